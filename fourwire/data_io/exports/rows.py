"""The rows of one file as signals with numbers, block by block."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fourwire.arrays import Bools, Floats, Ints
from fourwire.data_io.dialect import Dialect
from fourwire.data_io.exports import columns as roles
from fourwire.data_io.exports import vocabulary as words
from fourwire.data_io.exports.columns import Columns, is_header, renamings
from fourwire.data_io.exports.meters import MeterTable
from fourwire.data_io.exports.quantities import (
    parse_quantity,
    spell,
)
from fourwire.data_io.exports.sigmas import DEFAULTS, chosen_sigmas
from fourwire.data_io.exports.signal_index import SignalIndex
from fourwire.data_io.exports.signals import Signal, coded, listed
from fourwire.data_io.exports.sites import Sites
from fourwire.data_io.exports.stray_units import StrayUnits
from fourwire.data_io.exports.time_columns import LENGTH
from fourwire.data_io.exports.wide import WideLayout
from fourwire.data_io.tables.cells import TIME_ALIASES, Cells, Schema
from fourwire.data_io.tables.table import Table
from fourwire.errors import Fault, InputError
from fourwire.grid.meters import sigma_from_accuracy, sigma_from_class
from fourwire.grid.network import Network
from fourwire.grid.readings import CHANNEL
from fourwire.wording import shown

SIGNAL = "\x1fsignal"
LARGEST_VALUE = 1e30  # such as a float's greatest, which some systems write for none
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


class RowReader:
    """`table` names the columns of a block, and `convert` makes its rows.

    Where `needs_settling`, those are not yet readings: they have the column `SIGNAL`, a position in
    `signals`. `is_stale` says that a block has changed the meaning of those before it.
    """

    def __init__(self, network: Network | None, dialect: Dialect, *, is_plan: bool = False) -> None:
        self.dialect, self.is_plan, self._network = dialect, is_plan, network
        self.meters = None if dialect.meters is None else MeterTable(dialect.meters, dialect)
        self.clues: set[str] = set()
        self.needs_settling = dialect.align is not None and not is_plan
        self._chosen, self._renamed = chosen_sigmas(dialect), renamings(dialect)
        self._index = SignalIndex(Sites(network, self.meters, is_plan), self._rename)
        self.signals = self._index.signals
        self._columns: Columns | None = None
        self._units: StrayUnits | None = None
        self._wide: WideLayout | None = None
        self._has_sigmas = False
        self._unused_names = set(self._renamed)
        self.restart()

    def restart(self) -> None:
        """Before the same file is read again."""
        self._index.has_changed = self._began_plain = self._has_begun = False
        self._invalid = 0

    @property
    def is_stale(self) -> bool:
        return self._index.has_changed or (self._began_plain and self.needs_settling)

    @property
    def marks(self) -> str:
        """Whether a time is the start or the end of its interval."""
        return self.dialect.time_marks or (self._columns.marks if self._columns else "") or "end"

    @property
    def directions(self) -> list[str]:
        """The file's own columns of them."""
        return self._columns.directions if self._columns else []

    @property
    def notes(self) -> list[str]:
        notes = list(self._columns.notes if self._columns else ())
        lists = {
            "L1 is taken as the customer's own phase at {}": [
                x.name for x in self.signals if x.is_relabelled
            ],
            "rows of other quantities are left out: {}": list(self._index.unrelated),
            "meters without a load or bus in their table are left out: {}": [
                x.meter for x in self.signals if _is_unplaced(x)
            ],
            "`columns` names what the file does not have: {}": sorted(self._unused_names),
        }
        notes += [note.format(listed(names)) for note, names in lists.items() if names]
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
        if self._units is None and len(cells.rows):
            self._units = StrayUnits(cells)
        table = Table(
            self._units.apply(cells) if self._units else cells, SCHEMA, self.dialect, self.clues
        )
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
        numbers = self._index.numbers(table, values, self._wide)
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
            table.fault(np.abs(values) > LARGEST_VALUE, "value is too large to be a reading")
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
            understood = self._columns.understood if self._columns else []
            self._wide = WideLayout(table, self._network, self.meters, self.is_plan, understood)
        if self._wide:
            table = self._wide.lengthen(table)
        elif not self._index.words:
            if "kind" not in table and "value" not in table:
                found = shown(", ".join(table.headers.values()), 200)
                cause = (
                    f"no column kind and value, nor a known quantity: the header has {found}"
                    '. Say what a column is, such as `columns="HEADER=P(kW)"`'
                )
                raise InputError([Fault(cause, table.file), *table.faults])
            table.require(["kind"] * ("unit" not in table))
            table.require(["value"] * (not self.is_plan))
            sources = ("sigma", "class", "accuracy_percent")
            self._has_sigmas = any(table.sample(name) for name in sources)
        return table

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
            of_class = sigma_from_class(grade, scale, factor)
            of_accuracy = sigma_from_accuracy(values, accuracy, np.nan_to_num(floor))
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
        is_indirect = signal.is_energy or signal.kind in ("s", "pf")
        is_chosen = signal.kind in self._chosen
        return signal.kind in DEFAULTS and (
            is_bare or signal.has_listed_sigma or is_indirect or is_chosen
        )

    def _check_units(
        self, table: Table, values: Floats, sigmas: Floats, codes: Ints, present: Ints
    ) -> None:
        said = [self._index.words[number] for number in present]
        is_bare = np.array([not x.unit and x.quantity.kind != "pf" for x in said], bool)
        if is_bare.any():  # a row with no number in it needs no unit
            has_number = ~np.isnan(values) | (self.is_plan & ~np.isnan(sigmas))
            cause = (
                "unit is empty"
                if "unit" in table
                else "no column unit says what the value is in: add one, or name it with `columns`"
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
            self.needs_settling, self._began_plain = True, self._has_begun


def _is_unplaced(signal: Signal) -> bool:
    device = signal.device
    return bool(device.name) and not (signal.bus or signal.element)


def _factors(table: Table) -> Floats:
    if roles.FACTOR not in table and roles.EXPONENT not in table:
        return np.ones(len(table))
    exponents = np.clip(table.numbers(roles.EXPONENT, default=0), -30, 30)
    return np.asarray(table.numbers(roles.FACTOR, default=1) * 10.0**exponents)


def _add_faults(table: Table, codes: Ints, faults: list[tuple[str, ...]]) -> None:
    for rank in range(max(map(len, faults), default=0)):
        causes = [own[rank] if rank < len(own) else "" for own in faults]
        is_faulty = np.array([bool(cause) for cause in causes])[codes]
        table.fault(is_faulty, lambda k, causes=causes: causes[codes[k]], codes=codes)  # type: ignore[misc]


def _positive(table: Table, name: str) -> Floats:
    values = table.numbers(name, finite=name != "sigma")  # which switches a reading off
    table.fault(values <= 0, lambda k: f"{name} must be positive, not {values[k]:g}")
    return values
