"""Telemetry that comes as a folder: a file for each meter, and a column for each quantity."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd

from fourwire.data_io.dialect import Dialect
from fourwire.data_io.exports.quantities import Quantity, parse_quantity, spell
from fourwire.data_io.inputs import NetworkSource
from fourwire.data_io.keywords import OF_FILES, known_keywords, set_keywords
from fourwire.data_io.names import clean_kind, clean_name, clean_phase, clean_unit, clean_word
from fourwire.data_io.networks import read_network
from fourwire.data_io.readings import read_readings
from fourwire.data_io.tables.cells import TIME_ALIASES, Schema
from fourwire.data_io.tables.reader import SUFFIXES, TableSource, plain_frame, read_table
from fourwire.data_io.tables.table import Table
from fourwire.errors import Fault, FourwireWarning, InputError
from fourwire.grid.meters import sigma_from_accuracy
from fourwire.grid.probes import probe_faults
from fourwire.grid.readings import UNITS, Readings

METERS = Schema(
    required=("meter", "bus"),
    numbers=("sign",),
    others=("element", "kinds", "power_unit", "voltage_unit"),
)
TELEMETRY = Schema(
    others=("time", "date"),
    aliases=TIME_ALIASES,
    is_quantity=bool,
    spell=spell,
)
ACCURACY_PERCENT = {"v": 2.0, "i": 3.0, "p": 3.0, "q": 3.0}  # Groß et al., section V.B
SIGMA_FLOOR = {"v": 0.1, "i": 0.1, "p": 100.0, "q": 100.0}  # V, A, W and var
_LINE_TO_LINE = {"a": "ab", "b": "bc", "c": "ca"}
_NO_SIGMA = 1e-30  # so that what the reader adds to a sigma stands alone
_REACTIVE = {"W": "var", "kW": "kvar", "MW": "Mvar"}


@known_keywords()
def read_meter_folder(
    folder: str | os.PathLike[str],
    meters: TableSource,
    *,
    network: NetworkSource | None = None,
    line_to_line: bool = False,
    columns: Mapping[str, tuple[str, str]] | None = None,
    accuracy_percent: Mapping[str, float] | None = None,
    sigma_floor: Mapping[str, float] | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
) -> Readings:
    """Read telemetry that has a file for each meter, and a column for each quantity.

    Parameters
    ----------
    folder
        It holds the files, each named after its meter.
    meters
        A table of `meter` and `bus`, and perhaps `element`; see docs/medium-voltage.md.
    network
        If given, each meter's place is checked against it.
    line_to_line
        The voltages are read between phases.
    columns
        The kind and phase of headers that do not explain themselves as `v1`, `I L2` and `p` do.
    accuracy_percent, sigma_floor
        By kind: three sigmas in percent of the value, and the least sigma in V, A, W or var.
    decimal, date_order, timezone, encoding
        How the files are written, as for `read_readings`.

    Returns
    -------
    Readings
        All in one table, in order of time.

    Examples
    --------
    >>> from pathlib import Path
    >>> import pandas as pd
    >>> import fourwire as fw
    >>> Path("telemetry").mkdir()
    >>> export = pd.DataFrame({"time": ["2026-06-01 12:00"], "v1": [229.5]})
    >>> export.to_csv("telemetry/M1.csv", index=False)
    >>> meters = pd.DataFrame({"meter": ["M1"], "bus": ["2"]})
    >>> readings = fw.read_meter_folder("telemetry", meters, network="four-bus")
    >>> readings.table[["meter", "kind", "phase", "value"]].to_numpy().tolist()
    [['M1', 'v', 'a', 229.5]]
    """
    dialect = set_keywords(OF_FILES, locals())
    options = Dialect(**dialect)
    network = None if network is None else read_network(network, **dialect)
    accuracy = _by_kind("accuracy_percent", ACCURACY_PERCENT, accuracy_percent)
    floor = _by_kind("sigma_floor", SIGMA_FLOOR, sigma_floor)
    named = {TELEMETRY.name(header): meaning for header, meaning in (columns or {}).items()}
    listed, source = _read_meters(meters, options)
    parts, faults, notes = [], list[Fault](), list[str]()
    for row, path in _files(Path(folder).expanduser(), listed).items():
        meter = listed.loc[row]
        try:
            table = read_table(path, TELEMETRY, name=meter["meter"], dialect=options)
            channels = _channels(table, meter, named, line_to_line, options, notes)
        except InputError as error:
            faults += error.faults
            continue
        parts += [channel for channel in channels if len(channel)]
        if network is not None and len(table) and channels:
            firsts = pd.concat([channel[:1] for channel in channels])
            faults += probe_faults(network, Readings(firsts.set_axis([row] * len(firsts)), source))
    if faults or not parts:
        raise InputError(dict.fromkeys(faults) or Fault("the files have no rows", str(folder)))
    if len({(part["time"].dtype.kind, hasattr(part["time"].dtype, "tz")) for part in parts}) > 1:
        raise InputError(Fault("the files write their times in different ways", str(folder)))
    rows = pd.concat(parts, ignore_index=True).sort_values("time", kind="stable")
    size = rows["unit"].map({unit: size for unit, (_, size) in UNITS.items()})
    sigma = sigma_from_accuracy(
        rows["value"], rows["kind"].map(accuracy), rows["kind"].map(floor) / size
    )
    rows.insert(8, "sigma", np.hypot(sigma, rows.pop("allowance").fillna(0)))
    rows = rows.set_axis(pd.RangeIndex(2, len(rows) + 2))
    return Readings(rows, str(folder), tuple(dict.fromkeys(notes)))


def _by_kind(
    name: str, defaults: dict[str, float], given: Mapping[str, float] | None
) -> dict[str, float]:
    merged = {**defaults, **(given or {})}
    if len(merged) > len(defaults) or not all(0 < value < np.inf for value in merged.values()):
        raise InputError(f"{name} takes a positive number for any of v, i, p and q")
    return merged


def _read_meters(source: TableSource, dialect: Dialect) -> tuple[pd.DataFrame, str]:
    table = read_table(source, METERS, name="meters", dialect=dialect)
    columns = {
        "meter": table.text("meter", clean_name, needed=True),
        "bus": table.text("bus", clean_name, needed=True),
        "element": table.text("element"),
        "kinds": table.text("kinds", lambda text: clean_word(text) or "vipq"),
        "power_unit": table.text("power_unit", lambda text: clean_unit(text) or "kW"),
        "voltage_unit": table.text("voltage_unit", lambda text: clean_unit(text) or "V"),
        "sign": table.numbers("sign", default=1),
    }
    meters = plain_frame(columns, table.rows)
    table.fault(meters["meter"].str.lower().duplicated(), "an earlier row names this meter")
    table.fault(meters["kinds"].str.contains("[^vipq ,]"), "kinds takes the letters v, i, p and q")
    table.fault(~meters["power_unit"].isin(list(_REACTIVE)), "power_unit must be W, kW or MW")
    table.fault(~meters["voltage_unit"].isin(["V", "kV"]), "voltage_unit must be V or kV")
    table.fault(meters["sign"].abs() != 1, "sign must be 1 or -1")
    table.check()
    return meters, table.file


def _files(folder: Path, meters: pd.DataFrame) -> dict[int, Path]:
    """The file of each row of the meters table that has one."""
    try:
        paths = sorted(p for p in folder.iterdir() if p.suffix.lower() in SUFFIXES)
    except OSError as error:
        raise InputError(
            Fault(f"cannot be read as a folder: {error.strerror}", str(folder))
        ) from None
    rows = dict(zip(meters["meter"].str.lower(), meters.index, strict=True))
    files: dict[int, Path] = {}
    for path in paths:
        if (row := rows.get(path.stem.lower())) is not None and files.setdefault(row, path) != path:
            cause = f"{files[row].name} and {path.name} belong to one meter: keep one"
            raise InputError(Fault(cause, str(folder)))
    if not files:
        raise InputError(Fault("no file here is named after a meter", str(folder)))
    unlisted = [p.name for p in paths if p.stem.lower() not in rows and p.name[0] not in ".~"]
    absent = meters["meter"].drop(list(files))
    for names, cause in ((unlisted, "left out, as no meter has its name"), (absent, "no file")):
        if len(names):
            warnings.warn(f"{folder}: {cause}: {', '.join(names)}", FourwireWarning, stacklevel=4)
    return files


def _channels(
    table: Table,
    meter: pd.Series,
    named: Mapping[str, tuple[str, str]],
    line_to_line: bool,
    dialect: Dialect,
    notes: list[str],
) -> list[pd.DataFrame]:
    """The rows of each quantity in one file."""
    table.join_date_and_time()
    times = table.times("time" if "time" in table else next(iter(table.columns), "time"))
    usual_units = {"v": meter["voltage_unit"], "i": "A", "p": meter["power_unit"]}
    usual_units["q"] = _REACTIVE[meter["power_unit"]]
    channels, worded = [], dict[str, Quantity]()
    for name in table.columns:
        quantity = parse_quantity(name)
        if name in named:
            kind, phase, unit = clean_kind(named[name][0]), clean_phase(named[name][1]), ""
        elif quantity and quantity.is_terse and quantity.role == "value" and not quantity.place:
            kind, phase, unit = quantity.kind, clean_phase(quantity.phase), quantity.unit
            phase = _LINE_TO_LINE.get(phase, phase) if kind == "v" and line_to_line else phase
        else:
            if quantity and quantity.role == "value" and not quantity.place:
                is_power = name.startswith(("p_", "q_")) and quantity.flow
                worded |= {name: quantity} if quantity.unit or is_power else {}
            continue
        phase = phase or ("abc" if kind in ("p", "q") else "")
        if kind not in usual_units or not phase or (unit and UNITS[unit][0] != kind):
            cause = f"column '{table.headers[name]}' needs a kind (v, i, p or q) and a phase"
            table.faults.append(Fault(f"{cause}, and a unit that fits", table.file))
        elif kind in meter["kinds"]:
            channel = {
                "time": times,
                "meter": meter["meter"],
                "kind": kind,
                "bus": meter["bus"],
                "element": "" if kind == "v" else meter["element"],
                "phase": phase,
                "voltage_phase": "",
                "value": table.numbers(name) * (meter["sign"] if kind in "pq" else 1),
                "unit": unit or usual_units[kind],
                "allowance": 0.0,
            }
            channels.append(pd.DataFrame(channel))
    read = {channel["kind"].iloc[0] for channel in channels if len(channel)}
    wanted = {
        name: q
        for name, q in worded.items()
        if q.kind in set(meter["kinds"]) & set(usual_units) - read
    }
    notes += [
        f"column '{table.headers[name]}' is left out, since {quantity.kind} is read too"
        for name, quantity in worded.items()
        if quantity.flow and quantity.kind in read
    ]
    if wanted and len(table) and times is not None:
        columns = {
            table.headers[name] + f" ({usual_units[q.kind]})" * (not q.unit): table.numbers(name)
            for name, q in wanted.items()
        }
        table.check()
        channels += _converted(
            pd.DataFrame({"time": times, **columns}), meter, table, dialect, notes
        )
    if len(table) and (times is None or not channels):
        cause = "the file needs a column of times, and quantities such as v1, i1, p and q"
        table.faults.append(Fault(cause, table.file))
    table.check()
    return channels


def _converted(
    wide: pd.DataFrame, meter: pd.Series, table: Table, dialect: Dialect, notes: list[str]
) -> list[pd.DataFrame]:
    """The channels behind columns such as `P-`, `A+ (kWh)` or an OBIS code."""
    wide = wide.assign(meter=meter["meter"], bus=meter["bus"], sigma=_NO_SIGMA)
    try:
        readings = read_readings(wide, **asdict(replace(dialect, align=None)))
    except InputError as error:
        raise InputError(Fault(fault.cause, table.file) for fault in error.faults) from None
    notes += readings.notes
    rows = readings.table.rename(columns={"sigma": "allowance"})
    rows["element"] = np.where(rows["kind"] == "v", "", meter["element"])
    rows["value"] *= np.where(rows["kind"].isin(["p", "q"]), meter["sign"], 1)
    return [channel for _, channel in rows.groupby(["kind", "phase"], sort=False)]
