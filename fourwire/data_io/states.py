"""Voltages from a table: a true state, or another program's answer."""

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
from fourwire.grid.state import State
from fourwire.wording import shown

SCHEMA = Schema(
    required=("bus", "phase", "angle_deg"),
    numbers=("v_volt", "v_pu", "angle_deg"),
    others=("time",),
    aliases={**TIME_ALIASES, "v_v": "v_volt", "v_volts": "v_volt", "v_p_u": "v_pu"},
)
ITERATES = Schema(
    required=("bus", "phase"),
    numbers=(*SCHEMA.numbers, "angle_rad", "iteration"),
    aliases={**SCHEMA.aliases, **dict.fromkeys(["iter", "k", "step"], "iteration")},
)


@known_keywords(ignored=OF_READINGS)
def read_state(
    source: TableSource | State,
    *,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
) -> State:
    """Read voltage phasors, such as the `voltages.csv` of any command.

    Parameters
    ----------
    source
        A file or a DataFrame with `bus`, `phase`, `v_volt` or `v_pu`, and `angle_deg`.
    decimal, date_order, timezone, encoding
        How the files are written, as for `read_readings`.

    Returns
    -------
    State
        To audit with `crosscheck`, or to take a `sensitivity` at.

    Examples
    --------
    >>> import fourwire as fw
    >>> len(fw.read_state(fw.powerflow("four-bus").voltages).table)
    16
    """
    dialect = Dialect(**set_keywords(OF_FILES, locals()))
    if isinstance(source, State):
        return source
    table = read_table(source, SCHEMA, name="state", dialect=dialect)
    magnitude = _either(table, "v_volt", "v_pu")
    volts = table.numbers(magnitude)
    table.fault(volts < 0, f"{magnitude} is a magnitude, and cannot be negative")
    columns = {
        **_nodes(table),
        magnitude: volts,
        # A phasor of next to nothing has no angle.
        "angle_deg": table.numbers("angle_deg", needed=volts > 1e-3),
    }
    frame = plain_frame(columns, table.rows)
    if (times := table.times("time", lambda: row_codes(frame, ["bus", "phase"]))) is not None:
        frame.insert(0, "time", times)
    table.check()
    if np.isnan(volts).all():
        raise InputError(Fault("the table has no voltages", table.file))
    return State(frame, table.file)


def read_iterates(source: TableSource | State, **dialect: Any) -> State:
    """Polar iterates, with a column `iteration` if the table has one.

    They stay as they were printed: a magnitude may be negative, the angle may be `angle_rad`, and
    a program that has run away may have left blanks.
    """
    if isinstance(source, State):
        return source
    table = read_table(source, ITERATES, name="iterates", dialect=Dialect.from_keywords(dialect))
    magnitude, angle = _either(table, "v_volt", "v_pu"), _either(table, "angle_deg", "angle_rad")
    columns = {**_nodes(table), magnitude: table.numbers(magnitude), angle: table.numbers(angle)}
    if "iteration" in table:
        columns["iteration"] = counts = table.numbers("iteration", needed=True)
        table.fault((counts < 0) | (counts % 1 > 0), "iteration must be a whole number from 0 up")
    table.check()
    if np.isnan(columns[magnitude]).all():
        raise InputError(Fault("the table has no voltages", table.file))
    return State(plain_frame(columns, table.rows), table.file)


def _either(table: Table, usual: str, other: str) -> str:
    name = other if other in table and usual not in table else usual
    table.require([name])
    return name


def _nodes(table: Table) -> dict[str, Any]:
    phases: pd.Categorical = table.text("phase", clean_phase, needed=True)
    is_known = np.array([len(conductors_of(p)) == 1 or not p for p in phases.categories], bool)
    table.fault(
        ~is_known[phases.codes],
        lambda k: (
            f"unknown phase '{shown(phases[k])}': a state has voltages to earth of a, b, c, n"
        ),
    )
    return {"bus": table.text("bus", clean_name, needed=True), "phase": phases}
