"""Which channel of a plan a reading belongs to, and when it was taken."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fourwire.arrays import Floats, Ints
from fourwire.data_io.exports.rows import SIGMA_SOURCES
from fourwire.data_io.names import clean_kind, clean_phase, clean_unit, clean_word
from fourwire.errors import Fault, InputError
from fourwire.grid.meters import sigma_from_accuracy, sigma_from_class
from fourwire.grid.readings import CHANNEL, UNITS, Readings, first_rows, row_codes
from fourwire.tracking.clock import NO_TIME, Clock
from fourwire.tracking.stream import Arrival

CLEANERS: tuple[Callable[[str], str], ...] = (
    clean_word,
    clean_kind,
    clean_word,
    clean_word,
    clean_phase,
    clean_phase,
)


class ChannelIndex:
    """The distinct channels of a plan, in any letter case."""

    def __init__(self, plan: Readings, timezone: str | None = None) -> None:
        distinct = plan.take(first_rows(row_codes(plan.table, CHANNEL)))
        firsts: dict[tuple[str, ...], int] = {}
        for row, key in enumerate(_keys(distinct.table)):
            firsts.setdefault(key, row)
        self.channels = distinct.take(list(firsts.values()))
        self._places = {key: k for k, key in enumerate(firsts)}
        quantities = pd.Series([key[1:] for key in firsts], dtype=object)
        for k, quantity in quantities.drop_duplicates(keep=False).items():
            self._places.setdefault(("", *quantity), k)  # a reading need not name its meter
        self._units = self.channels.table["unit"].tolist()
        self._sigmas = self.channels.sigmas
        self._accuracies = _accuracies(self.channels)
        self._clock = Clock(timezone)

    def find(self, readings: Readings) -> Ints:
        """Each row's channel, or -1."""
        codes = row_codes(readings.table, CHANNEL)
        keys = _keys(readings.table.iloc[first_rows(codes)])
        return np.array([self._places.get(key, -1) for key in keys], int)[codes]

    def arrivals(self, readings: Readings, first_row: int) -> list[Arrival]:
        """The rows of a table, numbered on from `first_row`. All faults are refused at once."""
        if not readings.has_time:
            raise InputError(Fault(NO_TIME, readings.file))
        channels, rows = self.find(readings), readings.table.index
        if (channels < 0).any():
            cause = "this reading is not in the tracker's plan"
            raise InputError(Fault(cause, readings.file, int(row)) for row in rows[channels < 0])
        codes, times = pd.factorize(readings.table["time"])
        moments = [self._clock(time, readings.file) for time in times]
        columns = (codes, channels, readings.values, readings.sigmas)
        return [
            Arrival(*moments[code], *rest, row)  # type: ignore[call-arg]
            for row, (code, *rest) in enumerate(
                zip(*(x.tolist() for x in columns), strict=True), first_row
            )
        ]

    def arrival(self, reading: Mapping[str, Any], row: int) -> Arrival:
        """One reading. Its `unit` and `sigma` default to those of the plan."""
        key = _key(reading.get(name) for name in CHANNEL)
        if (channel := self._places.get(key)) is None:
            named = ", ".join(f"{name} {x}" for name, x in zip(CHANNEL, key, strict=True) if x)
            raise InputError(f"this reading is not in the tracker's plan: {named or 'no fields'}")
        unit = clean_unit(_text(reading.get("unit"))) or self._units[channel]
        kind, size = UNITS.get(unit, ("", math.nan))
        if kind != key[1]:
            raise InputError(f"'{unit}' is not a unit of {key[1]}")
        value, sigma = (size * _number(reading, name) for name in ("value", "sigma"))
        if math.isnan(sigma):
            sigma = self._derived_sigma(reading, channel, value, size)
        if not math.isnan(value) and not sigma > 0:
            raise InputError("a reading needs a positive sigma, of its own or from the plan")
        return Arrival(*self._clock(reading.get("time")), channel, value, sigma, row)

    def _derived_sigma(
        self, reading: Mapping[str, Any], channel: int, value: float, unit_size: float
    ) -> float:
        """As in a table: from its class, or else its accuracy, or else from the plan."""
        grade, scale, factor, percent, floor = (_number(reading, x) for x in SIGMA_SOURCES)
        if not math.isnan(of_class := sigma_from_class(grade, scale * unit_size, factor).item()):
            return of_class
        usual_percent, usual_floor = self._accuracies[channel]
        percent = usual_percent if math.isnan(percent) else percent
        floor = usual_floor if math.isnan(floor) else floor * unit_size
        of_accuracy = sigma_from_accuracy(value, percent, floor).item()
        return float(of_accuracy if of_accuracy > 0 else self._sigmas[channel])


def _accuracies(plan: Readings) -> Floats:
    """For each channel whose sigma follows its value: the percentage, and the floor in SI units."""
    percent, floor = (
        plan.table.reindex(columns=["accuracy_percent", "sigma_floor"]).to_numpy(float).T
    )
    floor = np.nan_to_num(floor * plan.unit_size)
    derived = sigma_from_accuracy(plan.values, percent, floor)
    follows = np.isnan(plan.sigmas) | np.isclose(plan.sigmas, derived)
    return np.column_stack([np.where(follows, percent, np.nan), floor])


def _number(reading: Mapping[str, Any], name: str) -> float:
    given = reading.get(name)
    try:
        number = float(given if _text(given).strip() else math.nan)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = -math.inf
    if math.isinf(number) and not (name == "sigma" and number > 0):  # that switches it off
        raise InputError(f"the {name} of a reading must be a number, not {given!r}")
    return number


def _text(cell: Any) -> str:
    return "" if cell is None or pd.isna(cell) is True else str(cell)


def _key(cells: Any) -> tuple[str, ...]:
    return tuple(clean(_text(cell)) for clean, cell in zip(CLEANERS, cells, strict=True))


def _keys(table: pd.DataFrame) -> Iterator[tuple[str, ...]]:
    return map(_key, table[CHANNEL].to_numpy(object).tolist())
