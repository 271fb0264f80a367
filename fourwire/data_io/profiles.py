"""Load profiles from a table: the powers of customers over time."""

import re
from typing import Any

import numpy as np
import pandas as pd

from fourwire.data_io.dialect import Dialect
from fourwire.data_io.keywords import OF_FILES, OF_READINGS, known_keywords, set_keywords
from fourwire.data_io.names import clean_name, clean_phase, conductors_of
from fourwire.data_io.tables.cells import TIME_ALIASES, Schema
from fourwire.data_io.tables.reader import TableSource, plain_frame, read_table
from fourwire.data_io.tables.table import Table
from fourwire.errors import Fault, InputError
from fourwire.grid.readings import row_codes
from fourwire.wording import shown

COLUMNS = ["time", "load", "phase", "p_kw", "q_kvar"]
# column: (what it gives, kW or kvar in one of its units)
_POWERS = {
    f"{kind}_{prefix}{unit}": (f"{kind}_k{unit}", size)
    for kind, unit in (("p", "w"), ("q", "var"))
    for prefix, size in (("k", 1.0), ("", 1e-3), ("m", 1e3))
}
SCHEMA = Schema(
    numbers=tuple(_POWERS),
    others=("time", "date", "load", "phase"),
    aliases={**TIME_ALIASES, "element": "load"},
    is_quantity=bool,
)
_WIDE_HEADER = re.compile(
    r"(?P<load>.+?)(?:[ _.:/]+[pq])?[ _.:/(\[]+(?P<unit>[km]?(?:w|var))[)\]]?", re.IGNORECASE
)


@known_keywords(ignored=OF_READINGS)
def read_profiles(
    source: TableSource,
    *,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read the customers' powers over time.

    Parameters
    ----------
    source
        A file or a DataFrame: long, with `time, load, phase, p_kw, q_kvar`, or wide, with `time`
        and a column of kW for each load.
    decimal, date_order, timezone, encoding
        How the files are written, as for `read_readings`.

    Returns
    -------
    DataFrame
        A row for each time, load and phase ("" for the whole load), with NaN for a missing power.

    Examples
    --------
    >>> import pandas as pd
    >>> import fourwire as fw
    >>> wide = pd.DataFrame({"time": ["2026-06-01 12:00"], "SM1": [1.5], "SM2": [0.4]})
    >>> fw.read_profiles(wide)[["load", "p_kw"]].to_numpy().tolist()
    [['SM1', 1.5], ['SM2', 0.4]]
    """
    dialect = Dialect(**set_keywords(OF_FILES, locals()))
    table = read_table(source, SCHEMA, name="profiles", dialect=dialect)
    table.join_date_and_time()
    table.require(["time"])
    is_long = "load" in table or any(name in table for name in _POWERS)
    profiles = _long(table) if is_long else _wide(table)
    table.check()
    if profiles.empty or "time" not in profiles:
        raise InputError(Fault("the table has no powers with a time", table.file))
    return profiles[COLUMNS].reset_index(drop=True)


def _long(table: Table) -> pd.DataFrame:
    phases = table.text("phase", lambda text: "" if (p := clean_phase(text)) == "abc" else p)
    is_known = np.array([not p or bool(conductors_of(p)) for p in phases.categories], bool)
    table.fault(~is_known[phases.codes], lambda k: f"unknown phase '{shown(phases[k])}'")
    loads = table.text("load", clean_name, needed=True) if "load" in table else "load"
    profiles = plain_frame({"phase": phases}, table.rows).assign(load=np.asarray(loads)[()])
    for name, (power, size) in _POWERS.items():
        if name in table and power not in profiles:
            profiles[power] = table.numbers(name) * size
    if "p_kw" not in profiles:
        table.require(["p_kw"])
    if "q_kvar" not in profiles:
        profiles["q_kvar"] = np.nan
    if (times := table.times("time", lambda: row_codes(profiles, ["load", "phase"]))) is not None:
        profiles["time"] = times
        _refuse_repeats(table, profiles.duplicated(["time", "load", "phase"]))
    return profiles


def _wide(table: Table) -> pd.DataFrame:
    times = table.times("time")
    powers: dict[str, dict[str, Any]] = {}
    for name, header in table.headers.items():
        texts = table.text(name).categories if table.is_text(name) else ["0"]
        # A column of words alone holds remarks.
        if name != "time" and (not any(texts) or any(re.search(r"\d", text) for text in texts)):
            match = _WIDE_HEADER.fullmatch(header)
            load, unit = (match["load"], match["unit"].lower()) if match else (header, "kw")
            power, size = _POWERS[f"{'p' if unit.endswith('w') else 'q'}_{unit}"]
            of_load = powers.setdefault(clean_name(load), {})
            if power in of_load:
                table.faults.append(Fault(f"two columns give {power} of '{load}'", table.file))
            of_load[power] = table.numbers(name) * size
    if times is None or not powers:
        return pd.DataFrame()
    _refuse_repeats(table, pd.Index(times).duplicated())
    absent = np.full(len(table), np.nan)
    columns = {
        power: np.column_stack([of_load.get(power, absent) for of_load in powers.values()]).ravel()
        for power in ("p_kw", "q_kvar")
    }
    loads = np.tile(np.array(list(powers), object), len(table))
    return pd.DataFrame({"time": times.repeat(len(powers)), "load": loads, "phase": "", **columns})


def _refuse_repeats(table: Table, is_repeat: Any) -> None:
    if not table.faults:  # times that could not be read all look alike
        table.fault(is_repeat, "an earlier row already gives this load's power at this time")
