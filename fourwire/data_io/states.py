"""Voltages from a table: a true state, or another program's answer."""

from typing import Any

import numpy as np

from fourwire.data_io.dialect import Dialect
from fourwire.data_io.names import clean_name, clean_phase, conductors_of
from fourwire.data_io.tables.cells import TIME_ALIASES, Schema
from fourwire.data_io.tables.reader import TableSource, plain_frame, read_table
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


def read_state(source: TableSource | State, **dialect: Any) -> State:
    """A state from a file or a DataFrame, such as the `voltages.csv` of any command."""
    if isinstance(source, State):
        return source
    table = read_table(source, SCHEMA, name="state", dialect=Dialect.from_keywords(dialect))
    magnitude = "v_pu" if "v_pu" in table and "v_volt" not in table else "v_volt"
    table.require([magnitude])
    phases = table.text("phase", clean_phase, needed=True)
    is_known = np.array([len(conductors_of(p)) == 1 or not p for p in phases.categories], bool)
    table.fault(
        ~is_known[phases.codes],
        lambda k: (
            f"unknown phase '{shown(phases[k])}': a state has voltages to earth of a, b, c, n"
        ),
    )
    volts = table.numbers(magnitude)
    table.fault(volts < 0, f"{magnitude} is a magnitude, and cannot be negative")
    columns = {
        "bus": table.text("bus", clean_name, needed=True),
        "phase": phases,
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
