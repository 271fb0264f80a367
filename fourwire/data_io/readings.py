"""Readings and plans from a table."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fourwire.arrays import Bools, Floats, Ints
from fourwire.data_io.case_names import bundled_readings
from fourwire.data_io.dialect import Dialect
from fourwire.data_io.names import clean_kind, clean_name, clean_phase, clean_unit, conductors_of
from fourwire.data_io.programs import holds_program_readings, program_readings
from fourwire.data_io.tables.cells import TIME_ALIASES, Schema
from fourwire.data_io.tables.reader import TableSource, plain_frame, read_table
from fourwire.data_io.tables.table import Table
from fourwire.data_io.wide import lengthen, parse_quantity
from fourwire.errors import Fault, InputError
from fourwire.grid.network import Network
from fourwire.grid.probes import probe_faults, resolve_probe
from fourwire.grid.readings import CHANNEL, QUANTITY, UNITS, Readings, first_rows, row_codes
from fourwire.grid.terms import PHASE_SUMS
from fourwire.wording import shown

KINDS = ("v", "i", "p", "q")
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
    is_quantity=parse_quantity,
)
_USUAL_UNITS = {"v": "V", "i": "A", "p": "kW", "q": "kvar"}

# Why each quantity does not fit the network, or "": the blocks of one file resolve it once.
Verdicts = dict[tuple[str, ...], str]


def read_readings(
    source: TableSource | Readings, *, network: Network | None = None, **dialect: Any
) -> Readings:
    """Readings from a file or a DataFrame. With `network`, its faults come with the file's own.

    `dialect` takes `decimal`, `date_order`, `timezone` and `encoding`; see docs/files.md.
    """
    return _read(source, network, Dialect.from_keywords(dialect), is_plan=False)


def read_plan(
    source: TableSource | Readings, *, network: Network | None = None, **dialect: Any
) -> Readings:
    """Like `read_readings`, for a table that needs no values."""
    return _read(source, network, Dialect.from_keywords(dialect), is_plan=True)


def _read(
    source: TableSource | Readings, network: Network | None, dialect: Dialect, is_plan: bool
) -> Readings:
    if isinstance(source, Readings):
        if network is not None and (faults := probe_faults(network, source)):
            raise InputError(faults)
        return source
    if (bundled := bundled_readings(source)) is not None:
        source, dialect = bundled, Dialect()
    name = "plan" if is_plan else "readings"
    notes: tuple[str, ...] = ()
    if holds_program_readings(source):
        (source, name, notes), dialect = program_readings(source, network), Dialect()
    table = read_table(source, SCHEMA, name=name, dialect=dialect)
    table = long_table(table, network, is_plan=is_plan)
    readings = convert_readings(table, network, is_plan=is_plan)
    if not len(table) and not table.faults:
        raise InputError(Fault("the table has a header but no rows", table.file))
    table.check()
    frame = plain_frame(readings.table, table.rows)
    return replace(readings, table=frame, notes=(*notes, *readings.notes))


def long_table(table: Table, network: Network | None, *, is_plan: bool = False) -> Table:
    """The table with a row for each reading, and its date and time in one column."""
    table.join_date_and_time()
    if "kind" not in table and "value" not in table:
        table = lengthen(table, network, is_plan=is_plan)
    table.require(["kind", "bus", "phase", *([] if is_plan else ["value", "unit"])])
    if not any(name in table for name in ("sigma", "class", "accuracy_percent")):
        cause = "no column sigma, nor class and full_scale, nor accuracy_percent"
        raise InputError(Fault(cause, table.file))
    return table


def convert_readings(
    table: Table,
    network: Network | None,
    *,
    is_plan: bool = False,
    verdicts: Verdicts | None = None,
) -> Readings:
    """A long table as readings whose text is categorical. Faults are left in `table.faults`."""
    columns: dict[str, Any] = {
        "meter": table.text("meter"),
        "kind": table.text("kind", clean_kind, needed=True),
        "bus": table.text("bus", clean_name, needed=True),
        "element": table.text("element"),
        "phase": table.text("phase", clean_phase, needed=True),
        "voltage_phase": table.text("voltage_phase", clean_phase),
        "value": table.numbers("value"),
    }
    _check_words(table, columns)
    given = {name: _positive(table, name) for name in SIGMA_SOURCES if name in table}
    columns["sigma"] = _sigmas(table, columns["value"], given, is_plan)
    columns["unit"] = _units(table, columns, is_plan)
    columns |= given
    for name in table.columns:
        if name in FLAGS:
            columns[name] = table.flags(name)
        elif name in SCHEMA.numbers and name not in columns:
            columns[name] = table.numbers(name)
        elif name not in columns and name != "time":
            columns[name] = table.other(name)
    frame = pd.DataFrame(columns, index=pd.Index(table.rows), copy=False)
    if (times := table.times("time", lambda: row_codes(frame, CHANNEL))) is not None:
        frame.insert(0, "time", times)
    if network is not None:
        _check_on_network(table, frame, network, {} if verdicts is None else verdicts)
    return Readings(frame, table.file)


def _is_in(column: pd.Categorical, allowed: Any) -> Bools:
    is_allowed = np.array([text in allowed for text in column.categories], bool)
    return np.ones(len(column), bool) if is_allowed.all() else np.take(is_allowed, column.codes)


def _check_words(table: Table, columns: dict[str, Any]) -> None:
    kind = columns["kind"]
    table.fault(
        ~_is_in(kind, (*KINDS, "")), lambda k: f"unknown kind '{shown(kind[k])}': use v, i, p or q"
    )
    for name in ("phase", "voltage_phase"):
        _check_phases(table, name, columns[name])


def _check_phases(table: Table, name: str, phases: pd.Categorical) -> None:
    known = [text for text in phases.categories if conductors_of(text) or text in PHASE_SUMS]
    table.fault(
        ~_is_in(phases, [*known, ""]),
        lambda k: f"unknown {name} '{shown(phases[k])}': use a, b, c, n, a pair like ab, or abc",
    )


def _units(table: Table, columns: dict[str, Any], is_plan: bool) -> pd.Categorical:
    kind, unit = columns["kind"], table.text("unit", clean_unit)
    if "" in unit.categories:
        # A row with no number in it needs no unit.
        is_bare = (unit == "") & np.isnan(columns["value"])
        is_bare &= np.isnan(columns["sigma"]) if is_plan else True
        usual = np.array([_USUAL_UNITS.get(text, "V") for text in kind.categories], object)
        unit = pd.Categorical(np.where(is_bare, usual[kind.codes], np.asarray(unit, object)))
        table.fault(unit == "", "unit is empty")
    table.fault(
        ~_is_in(unit, (*UNITS, "")),
        lambda k: f"unknown unit '{shown(unit[k])}': use {', '.join(UNITS)}",
    )
    misfits = np.array(
        [[u in UNITS and k in KINDS and UNITS[u][0] != k for u in unit.categories] for k in KINDS],
        bool,
    )
    position = np.array([KINDS.index(k) if k in KINDS else -1 for k in kind.categories], int)
    misfits = np.vstack([misfits, np.zeros(len(unit.categories), bool)])
    table.fault(
        misfits[position[kind.codes], unit.codes],
        lambda k: (
            f"unit '{unit[k]}' does not fit kind '{kind[k]}': use "
            + " or ".join(name for name, (of, _) in UNITS.items() if of == kind[k])
        ),
    )
    return unit


def _positive(table: Table, name: str) -> Floats:
    values = table.numbers(name, finite=name != "sigma")  # an infinite one switches a reading off
    table.fault(values <= 0, lambda k: f"{name} must be positive, not {values[k]:g}")
    return values


def _sigmas(table: Table, values: Floats, given: dict[str, Floats], is_plan: bool) -> Floats:
    """A row's own sigma, or else that of its class, or else that of its accuracy."""
    sigmas = _positive(table, "sigma")
    if not np.isnan(sigmas).any():
        return sigmas
    absent = np.full(len(table), np.nan)
    grade, scale, factor, accuracy, floor = (given.get(name, absent) for name in SIGMA_SOURCES)
    with np.errstate(over="ignore"):
        # Cano et al. 2021, eq. 8, and Groß et al., eq. 6
        of_class = np.nan_to_num(factor, nan=1.0) * grade * scale / 100
        of_accuracy = np.maximum(np.abs(values) * accuracy / 300, np.nan_to_num(floor))
    derived = np.where(np.isnan(of_class), of_accuracy, of_class)
    table.fault(
        np.isnan(sigmas) & (derived == 0) & (values == 0),
        "an accuracy in percent of a zero value makes sigma zero: give sigma_floor or sigma",
    )
    table.fault(np.isnan(sigmas) & np.isinf(derived), "sigma is infinite")
    has_any = table.is_given("sigma") | table.is_given("accuracy_percent")
    has_any |= table.is_given("class") & table.is_given("full_scale")
    table.fault(
        ~has_any & (is_plan | ~np.isnan(values)),
        "sigma is missing: give sigma, or class and full_scale, or accuracy_percent",
    )
    return np.where(np.isnan(sigmas), derived, sigmas)


def _check_on_network(
    table: Table, frame: pd.DataFrame, network: Network, verdicts: Verdicts
) -> None:
    codes: Ints = row_codes(frame, QUANTITY)
    causes = []
    for quantity in map(tuple, frame[QUANTITY].iloc[first_rows(codes)].to_numpy(object).tolist()):
        if quantity not in verdicts:
            verdicts[quantity] = _verdict(network, *quantity)
        causes.append(verdicts[quantity])
    table.fault(
        np.array([bool(c) for c in causes], bool)[codes], lambda k: causes[codes[k]], codes=codes
    )


def _verdict(network: Network, kind: str, bus: str, element: str, phase: str, probe: str) -> str:
    """What the network has against a quantity, apart from the faults of its own words."""
    is_worded = kind in KINDS and (conductors_of(phase) or phase in PHASE_SUMS)
    is_worded = is_worded and (not probe or conductors_of(probe) or probe in PHASE_SUMS)
    try:
        if is_worded and bus:
            resolve_probe(network, kind, bus, element, phase, probe)
        elif bus:  # with a phase that cannot fit, so that only the bus and element are judged
            resolve_probe(network, "p", bus, element, "?")
    except InputError as error:
        return str(error) if is_worded or not str(error).startswith("unknown phase") else ""
    return ""
