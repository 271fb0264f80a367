"""The rows of one file as signals with numbers, block by block."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fourwire.arrays import Bools, Floats, Ints
from fourwire.data_io.dialect import Dialect
from fourwire.data_io.exports import columns as roles
from fourwire.data_io.exports import vocabulary as words
from fourwire.data_io.exports.columns import Columns, flow_of, is_header, renamings
from fourwire.data_io.exports.meters import MeterTable
from fourwire.data_io.exports.quantities import (
    Quantity,
    is_unrelated,
    parse_quantity,
    quantity_in,
    spell,
)
from fourwire.data_io.exports.sigmas import DEFAULTS, chosen_sigmas
from fourwire.data_io.exports.signals import KINDS, POWERS, Signal, Sites, Words
from fourwire.data_io.exports.time_columns import LENGTH
from fourwire.data_io.names import (
    FILE_UNITS,
    clean_kind,
    clean_name,
    clean_optional_name,
    clean_unit,
)
from fourwire.data_io.tables.cells import TIME_ALIASES, Cells, Schema
from fourwire.data_io.tables.table import Table
from fourwire.data_io.wide import WideLayout
from fourwire.errors import Fault, InputError
from fourwire.grid.network import Network
from fourwire.grid.readings import CHANNEL, first_rows, row_codes
from fourwire.wording import shown, some_names

SIGNAL = "\x1fsignal"
SIGMA_SOURCES = ("class", "full_scale", "class_factor", "accuracy_percent", "sigma_floor")
FLAGS = ("pseudo",)
SCHEMA = Schema(
    numbers=("value", "sigma", *SIGMA_SOURCES, "cost"),
    others=("time", "date", *CHANNEL, "unit", *FLAGS),
    aliases={
        **TIME_ALIASES,
        **dict.fromkeys(["accuracy", "accuracy_pct"], "accuracy_percent"),
        **dict.fromkeys(["accuracy_class", "precision_class", "class_percent"], "class"),
        "fullscale": "full_scale",
        "voltagephase": "voltage_phase",
        "units": "unit",
    },
    is_quantity=lambda name: parse_quantity(name) or words.VALUE_HEADER.fullmatch(name),
    is_header=is_header,
    spell=spell,
)
NAMES_SHOWN = 5
_DIRECTIONS = (roles.DIRECTION, roles.P_DIRECTION, roles.Q_DIRECTION)
_WORDED = (*CHANNEL, "unit", roles.TARIFF, *_DIRECTIONS)


class RowReader:
    """`table` names the columns of a block, and `convert` makes its rows.

    Where `needs_settling`, those are not yet readings: they have the column `SIGNAL`, a position in
    `signals`. `is_stale` says that a block has changed the meaning of those before it.
    """

    def __init__(self, network: Network | None, dialect: Dialect, *, is_plan: bool = False) -> None:
        self.dialect, self.is_plan, self._network = dialect, is_plan, network
        self.meters = None if dialect.meters is None else MeterTable(dialect.meters, dialect)
        self.signals: list[Signal] = []
        self.clues: set[str] = set()
        self.needs_settling = dialect.align is not None and not is_plan
        self._chosen, self._renamed = chosen_sigmas(dialect), renamings(dialect)
        self._sites = Sites(network, self.meters)
        self._columns: Columns | None = None
        self._wide: WideLayout | None = None
        self._has_sigmas = False
        self._numbers: dict[tuple[str, ...], int] = {}  # of each row's words; -1 if left out
        self._words: list[Words] = []
        self._by_site: dict[tuple[str, ...], list[int]] = {}
        self._has_values: set[int] = set()
        self._unrelated: dict[str, None] = {}
        self._unused_names = set(self._renamed)
        self.restart()

    def restart(self) -> None:
        """Before the same file is read again."""
        self.is_stale = self._has_begun = False
        self._invalid = 0

    @property
    def marks(self) -> str:
        """Whether a time is the start or the end of its interval."""
        return self.dialect.time_marks or (self._columns.marks if self._columns else "") or "end"

    @property
    def notes(self) -> list[str]:
        notes = list(self._columns.notes if self._columns else ())
        listed = {
            "L1 is taken as the customer's own phase at {}": [
                x.name for x in self.signals if x.is_relabelled
            ],
            "rows of other quantities are left out: {}": list(self._unrelated),
            "meters without a load or bus in their table are left out: {}": [
                x.meter for x in self.signals if _is_unplaced(x)
            ],
            "`columns` names what the file does not have: {}": sorted(self._unused_names),
        }
        for note, names in listed.items():
            if names:
                notes.append(note.format(some_names(sorted(set(names)), NAMES_SHOWN)))
        if self._invalid:
            notes.append(f"{self._invalid:,} values that the file marks as invalid are left out")
        return notes

    def table(self, cells: Cells) -> Table:
        """The block with the roles of its columns as their names, and one column of times."""
        headers = [self._rename(header) for header in cells.headers]
        kept = [k for k, header in enumerate(headers) if header.lower() != roles.IGNORE]
        cells = replace(
            cells, headers=[headers[k] for k in kept], columns=[cells.columns[k] for k in kept]
        )
        table = Table(cells, SCHEMA, self.dialect, self.clues)
        if not len(table) and self._columns is None:
            return table
        self._columns = self._columns or Columns(table, self._network, self.meters)
        return self._columns.apply(table)

    def convert(self, table: Table) -> tuple[pd.DataFrame, Table]:
        """Rows whose text is categorical, and the long table that holds their faults."""
        if not len(table):
            return pd.DataFrame(), table
        table = self._long(table)
        values = table.numbers("value") * (factors := _factors(table))
        if roles.INVALID in table:
            is_invalid = table.columns[roles.INVALID].to_numpy(zero_copy_only=False)
            self._invalid += int(np.count_nonzero(is_invalid & ~np.isnan(values)))
            values = np.where(is_invalid, np.nan, values)
        numbers = self._signal_numbers(table, values)
        is_out = np.array([*(x.is_spare or _is_unplaced(x) for x in self.signals), True])[numbers]
        if is_out.any():
            kept = np.flatnonzero(~is_out)
            table, values, numbers = table.take(kept), values[kept], numbers[kept]
            factors = factors[kept]
        codes, present = pd.factorize(numbers)
        signals = [self.signals[number] for number in present]
        _add_faults(table, codes, [signal.faults for signal in signals])
        given = {name: _positive(table, name) for name in SIGMA_SOURCES if name in table}
        sigmas = self._sigmas(table, values, given, codes, present) * np.abs(factors)
        self._check_units(table, values, sigmas, codes, present)
        columns: dict[str, Any] = {name: coded(signals, name, codes) for name in CHANNEL}
        columns |= {"value": values, "sigma": sigmas, "unit": coded(signals, "unit", codes)}
        columns |= given
        for name in table.columns:
            if name in FLAGS:
                columns[name] = table.flags(name)
            elif name == "cost" and (self.is_plan or table.has_numbers(name)):
                columns[name] = table.numbers(name)
            elif name not in columns and name != "time" and not name.startswith("\x1f"):
                columns[name] = table.other(name)
        self._decide_settling(table, signals, values, sigmas)
        if self.needs_settling:
            columns |= {SIGNAL: numbers, LENGTH: table.numbers(LENGTH)}
        frame = pd.DataFrame(columns, index=pd.Index(table.rows), copy=False)
        if (times := table.times("time", lambda: codes)) is not None:
            frame.insert(0, "time", times)
        self._has_begun = True
        return frame, table

    def _rename(self, text: str) -> str:
        self._unused_names.discard(key := text.strip().lower())
        return self._renamed.get(key, text)

    def _long(self, table: Table) -> Table:
        if self._wide is None and "kind" not in table and "value" not in table:
            self._wide = WideLayout(table, self._network, self.meters, self.is_plan)
        if self._wide:
            table = self._wide.lengthen(table)
        elif not self._numbers:
            table.require(["kind"] * ("unit" not in table or "value" not in table))
            table.require(["value"] * (not self.is_plan))
            sources = ("sigma", "class", "accuracy_percent")
            self._has_sigmas = any(table.sample(name) for name in sources)
        return table

    def _signal_numbers(self, table: Table, values: Floats) -> Ints:
        texts = pd.DataFrame(
            {name: table.text(name, _cleaner(name)) for name in _WORDED if name in table}
        )
        codes = row_codes(texts, list(texts))
        rows = texts.iloc[first_rows(codes)].reindex(columns=_WORDED, fill_value="")
        has_values = np.bincount(codes, np.abs(values) > 0, len(rows)) > 0
        numbers, news, known = [], set(), len(self._words)
        for cells, has_value in zip(map(tuple, rows.to_numpy(object)), has_values, strict=True):
            is_new = cells not in self._numbers
            if is_new:
                said = self._said(dict(zip(_WORDED, cells, strict=True)), "kind" in table)
                self._numbers[cells] = -1 if said is None else len(self._words)
                if said is not None:
                    self._by_site.setdefault(self._sites.key(said), []).append(len(self._words))
                    self._words.append(said)
            numbers.append(number := self._numbers[cells])
            if number >= 0 and (is_new or (has_value and number not in self._has_values)):
                self._has_values |= {number} if has_value else set()
                if self._sites.learn(self._words[number], has_value or self.is_plan):
                    news.add(self._sites.key(self._words[number]))
        for number in (k for site in news for k in self._by_site[site] if k < known):
            signal = self._sites.signal(self._words[number])
            self.is_stale |= signal != self.signals[number]
            self.signals[number] = signal
        self.signals += map(self._sites.signal, self._words[known:])
        return np.array(numbers, np.int64)[codes]

    def _said(self, cells: dict[str, str], has_kinds: bool) -> Words | None:
        """None for a row about something else, such as the frequency."""
        label, unit = cells["kind"], cells["unit"]
        if self._wide:
            quantity, label = self._wide.quantities[label], self._wide.headers[label]
        elif not has_kinds:
            label = unit
            quantity = Quantity(FILE_UNITS[unit].kind if unit in FILE_UNITS else "", is_terse=True)
        elif (kind := clean_kind(text := self._rename(label))) in KINDS:
            quantity = Quantity(kind, is_terse=True)
        elif found := quantity_in(text):
            quantity = replace(found, is_terse=False)
            unit = unit or found.unit or {"v": "V", "i": "A"}.get(found.kind, "")
        elif kind == roles.IGNORE or is_unrelated(text):
            self._unrelated[shown(label)] = None
            return None
        else:
            quantity = Quantity(kind)
        is_any_power = quantity.kind == "p" and not re.search("(?i)^p|active|wirk|^a|[0-9]", label)
        if is_any_power and unit in FILE_UNITS and FILE_UNITS[unit].kind in POWERS:
            quantity = replace(quantity, kind=FILE_UNITS[unit].kind)  # as in `usage` in kvarh
        own = {"p": roles.P_DIRECTION, "q": roles.Q_DIRECTION}.get(quantity.kind, roles.DIRECTION)
        direction = cells[own] or cells[roles.DIRECTION]
        flow = flow_of(direction)
        if flow is None and quantity.kind in POWERS:
            flow = direction  # a fault of its rows
        if flow and quantity.kind in POWERS and quantity.flow in ("", words.IMPORT, words.NET):
            quantity = replace(quantity, flow=flow)
            label = label if direction in label else f"{label} {direction}"
        quantity = replace(quantity, tariff=quantity.tariff or cells[roles.TARIFF])
        place = cells["meter"], cells["bus"], cells["element"]
        return Words(*place, cells["phase"], cells["voltage_phase"], unit, label, quantity)

    def _sigmas(
        self, table: Table, values: Floats, given: dict[str, Floats], codes: Ints, present: Ints
    ) -> Floats:
        """A row's own sigma, or else that of its class, or else that of its accuracy."""
        sigmas = _positive(table, "sigma")
        if not np.isnan(sigmas).any():
            return sigmas
        absent = np.full(len(table), np.nan)
        grade, scale, factor, accuracy, floor = (given.get(name, absent) for name in SIGMA_SOURCES)
        signals = [self.signals[number] for number in present]
        # An accuracy is that of the net power, which the parts do not show yet.
        is_part = np.array([x.is_energy or x.flow not in ("", words.NET) for x in signals], bool)
        with np.errstate(over="ignore"):
            # Cano et al. 2021, eq. 8, and Groß et al., eq. 6
            of_class = np.nan_to_num(factor, nan=1.0) * grade * scale / 100
            of_accuracy = np.maximum(np.abs(values) * accuracy / 300, np.nan_to_num(floor))
        of_accuracy = np.where(is_part[codes], np.nan, of_accuracy)
        derived = np.where(np.isnan(of_class), of_accuracy, of_class)
        table.fault(
            np.isnan(sigmas) & (derived == 0) & (values == 0),
            "an accuracy in percent of a zero value makes sigma zero: give sigma_floor or sigma",
        )
        has_any = table.is_given("sigma") | table.is_given("accuracy_percent")
        has_any |= table.is_given("class") & table.is_given("full_scale")
        has_default = np.array([self._has_default(number) for number in present], bool)[codes]
        is_bare_plan = self.is_plan and bool(np.isnan(values).all())
        table.fault(
            ~has_any & (is_bare_plan | (~np.isnan(values) & ~has_default)),
            "sigma is missing: give sigma, or class and full_scale, or accuracy_percent"
            + ", or `default_sigma`" * (not is_bare_plan),
        )
        return np.where(np.isnan(sigmas), derived, sigmas)

    def _has_default(self, number: int) -> bool:
        """A blank among a file's own sigmas is more likely a slip than a wish for ours."""
        signal = self.signals[number]
        is_bare = not self._has_sigmas
        if self._wide:
            is_bare = any(
                signal.label.startswith(self._wide.headers[x]) for x in self._wide.without_sigma
            )
        is_listed = signal.kind in signal.device.sigmas or signal.device.accuracy_percent > 0
        is_indirect = signal.is_energy or signal.kind in ("s", "pf")
        is_chosen = signal.kind in self._chosen
        return signal.kind in DEFAULTS and (is_bare or is_listed or is_indirect or is_chosen)

    def _check_units(
        self, table: Table, values: Floats, sigmas: Floats, codes: Ints, present: Ints
    ) -> None:
        said = [self._words[number] for number in present]
        is_bare = np.array([not x.unit and x.quantity.kind != "pf" for x in said], bool)
        if is_bare.any():  # a row with no number in it needs no unit
            has_number = ~np.isnan(values) | (self.is_plan & ~np.isnan(sigmas))
            cause = (
                "unit is empty" if "unit" in table else "no column unit says what the value is in"
            )
            table.fault(is_bare[codes] & has_number, cause)
        is_kindless = np.array([not x.quantity.kind for x in said], bool)
        table.fault(is_kindless[codes] & ("kind" in table), "kind is empty")
        flows = [x.quantity.flow for x in said]
        is_lost = np.array([flow not in words.FLOW_SIGNS for flow in flows], bool)
        table.fault(
            is_lost[codes],
            lambda k: f"direction '{shown(flows[codes[k]])}' is not import or export",
        )
        limits = [
            1 / x.size if x.kind == "pf" else np.inf for x in map(self.signals.__getitem__, present)
        ]
        table.fault(
            np.abs(values) > 1.01 * np.array(limits, float)[codes],
            "a power factor lies between -1 and 1: give its unit if that is %",
        )

    def _decide_settling(
        self, table: Table, signals: list[Signal], values: Floats, sigmas: Floats
    ) -> None:
        is_plain = all(signal.is_plain for signal in signals)
        if self.is_plan and np.isnan(values).all():
            if any(x.kind in ("s", "pf") or x.is_energy or x.flow for x in signals):
                cause = "a plan without values takes no energy, direction, s or pf: list p and q"
                raise InputError(Fault(cause, table.file))
            return
        is_needed: Bools = np.isnan(sigmas) & ~np.isnan(values)
        if not self.needs_settling and (not is_plain or is_needed.any() or self.dialect.align):
            self.needs_settling, self.is_stale = True, self.is_stale or self._has_begun


def _cleaner(name: str) -> Any:
    if name in _DIRECTIONS:
        return str.strip
    return {"bus": clean_name, "unit": clean_unit}.get(name, clean_optional_name)


def _is_unplaced(signal: Signal) -> bool:
    device = signal.device
    return bool(device.name) and not (signal.bus or signal.element)


def _factors(table: Table) -> Floats:
    if roles.FACTOR not in table and roles.EXPONENT not in table:
        return np.ones(len(table))
    exponents = np.clip(table.numbers(roles.EXPONENT, default=0), -30, 30)
    return np.asarray(table.numbers(roles.FACTOR, default=1) * 10.0**exponents)


def coded(signals: list[Signal], name: str, codes: Ints) -> pd.Categorical:
    recoded, texts = pd.factorize(np.array([getattr(x, name) for x in signals], object))
    return pd.Categorical.from_codes(recoded[codes], texts, validate=False)


def _add_faults(table: Table, codes: Ints, faults: list[tuple[str, ...]]) -> None:
    for rank in range(max(map(len, faults), default=0)):
        causes = [own[rank] if rank < len(own) else "" for own in faults]
        is_faulty = np.array([bool(cause) for cause in causes])[codes]
        table.fault(is_faulty, lambda k, causes=causes: causes[codes[k]], codes=codes)  # type: ignore[misc]


def _positive(table: Table, name: str) -> Floats:
    values = table.numbers(name, finite=name != "sigma")  # which switches a reading off
    table.fault(values <= 0, lambda k: f"{name} must be positive, not {values[k]:g}")
    return values
