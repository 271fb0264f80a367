"""The tables from which pseudo-measurements are made: customers, and reference plants."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from fourwire.data_io.dialect import Dialect
from fourwire.data_io.names import clean_name, clean_word
from fourwire.data_io.tables.cells import TIME_ALIASES, Schema
from fourwire.data_io.tables.reader import TableSource, plain_frame, read_table
from fourwire.errors import Fault, FourwireWarning, InputError
from fourwire.grid.readings import row_codes
from fourwire.wording import some_names

MOST_OUTPUT = 2.0  # of the installed power
MOST_CUSTOMERS = 100_000  # in one row
CUSTOMERS = Schema(
    required=("load", "type"),
    numbers=("count", "annual_kwh", "peak_kw", "power_factor", "floor_kw"),
    aliases={"station": "load", "element": "load", "installed_kw": "peak_kw", "pf": "power_factor"},
)
REFERENCE = Schema(
    required=("p_kw", "installed_kw"),
    numbers=("p_kw", "installed_kw"),
    others=("time", "date", "type"),
    aliases={**TIME_ALIASES, "peak_kw": "installed_kw"},
)


def read_customers(source: TableSource, **dialect: Any) -> pd.DataFrame:
    """Groups of like customers, or plants, by load. Its index is each row's number in the file."""
    table = read_table(source, CUSTOMERS, name="customers", dialect=Dialect.from_keywords(dialect))
    columns: dict[str, Any] = {
        name: table.text(name, clean_name, needed=True) for name in CUSTOMERS.required
    }
    columns |= {name: table.numbers(name) for name in CUSTOMERS.numbers}
    count = columns["count"] = np.nan_to_num(columns["count"], nan=1)
    table.fault(
        (count < 0) | (count > MOST_CUSTOMERS) | (count % 1 > 0),
        f"count must be a whole number from 0 to {MOST_CUSTOMERS:,}",
    )
    for name in ("annual_kwh", "peak_kw"):
        table.fault(columns[name] < 0, f"{name} is negative")
    table.fault(columns["floor_kw"] <= 0, "floor_kw must be positive")
    factor = np.abs(columns["power_factor"])
    table.fault(
        (factor == 0) | (factor > 1), "power_factor must lie between -1 and 1, and not be 0"
    )
    table.check()
    others = [x for x in table.columns if not CUSTOMERS.knows(x) and table.has_numbers(x)]
    if others:
        text = (
            f"{table.file}: {some_names([table.headers[x] for x in others], 5)} is not used; the "
            f"columns of numbers are {', '.join(CUSTOMERS.numbers)}"
        )
        warnings.warn(text, FourwireWarning, stacklevel=2)
    customers = plain_frame(columns, table.rows)
    customers.attrs["file"] = table.file
    return customers


def read_reference(source: TableSource, **dialect: Any) -> pd.DataFrame:
    """The measured output of reference plants: `time`, `type`, `p_kw` and `installed_kw`."""
    table = read_table(source, REFERENCE, name="reference", dialect=Dialect.from_keywords(dialect))
    table.join_date_and_time()
    table.require(["time"])
    columns = {
        "type": table.text("type", lambda text: clean_word(text) or "pv"),
        "p_kw": table.numbers("p_kw"),
        "installed_kw": table.numbers("installed_kw", needed=True),
    }
    table.fault(np.asarray(columns["installed_kw"]) <= 0, "installed_kw must be positive")
    table.fault(
        np.abs(columns["p_kw"]) > MOST_OUTPUT * np.asarray(columns["installed_kw"]),
        "p_kw is far above installed_kw: are both in kW?",
    )
    reference = plain_frame(columns, table.rows)
    times = table.times("time", lambda: row_codes(reference, ["type", "installed_kw"]))
    table.check()
    if times is None:
        raise InputError(Fault("the table has no powers with a time", table.file))
    return reference.assign(time=times)
