"""A readings file converted block by block, to the same rows as when it is read whole."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from fourwire.arrays import Bools
from fourwire.data_io import limits
from fourwire.data_io.dialect import Dialect
from fourwire.data_io.readings import SCHEMA, Verdicts, convert_readings, long_table
from fourwire.data_io.tables.cells import Cells
from fourwire.data_io.tables.clock_changes import may_repeat
from fourwire.data_io.tables.reader import join_cells
from fourwire.data_io.tables.table import Table
from fourwire.errors import Fault, InputError
from fourwire.grid.network import Network
from fourwire.grid.readings import Readings

MOST_FAULTS = 10 * limits.MAX_FAULTS_OF_A_KIND
# These overrule what an earlier block took for granted: 1.234, and 03.04.2026.
_SURPRISES = {"decimal ,", "mdy"}


class CluesChanged(Exception):
    """A block has settled what earlier ones left open. Start again with the same `clues`."""


def reading_blocks(
    blocks: Iterator[Cells], network: Network | None, dialect: Dialect, clues: set[str]
) -> Iterator[Readings]:
    """Blocks with categorical text. The faults of all of them are raised after the last."""
    faults: list[Fault] = []
    causes: set[str] = set()  # a new one is still kept when the list is long
    verdicts: Verdicts = {}
    file, rows, known = "", 0, None
    for table in _tables(blocks, dialect, clues):
        table = long_table(table, network)
        readings = convert_readings(table, network, verdicts=verdicts)
        if known is not None and (news := clues - known):
            is_contradicted = {"dmy", "mdy"} <= clues or {"decimal .", "decimal ,"} <= clues
            if faults or news & _SURPRISES or is_contradicted:
                raise CluesChanged
        file, rows, known = table.file, rows + len(table), set(clues)
        for fault in table.faults:
            if len(faults) < MOST_FAULTS * (1 if fault.cause in causes else 2):
                faults.append(fault)
                causes.add(fault.cause)
        if len(table) and not faults:
            yield readings
    if faults:
        raise InputError(sorted(dict.fromkeys(faults), key=lambda fault: fault.row or 0))
    if not rows:
        raise InputError(Fault("the table has a header but no rows", file))


def _tables(blocks: Iterator[Cells], dialect: Dialect, clues: set[str]) -> Iterator[Table]:
    """The hours around a change of the clocks come last and together: they explain each other."""
    held: list[Cells] = []
    for cells in blocks:
        table = Table(cells, SCHEMA, dialect, clues)
        table.join_date_and_time()
        if (is_held := _is_near_a_repeat(table)).any():
            held.append(table.cells(np.flatnonzero(is_held)))
            faults = table.faults
            table = Table(table.cells(np.flatnonzero(~is_held)), SCHEMA, dialect, clues)
            table.faults = faults
        yield table
    if held:
        yield Table(join_cells(held), SCHEMA, dialect, clues)


def _is_near_a_repeat(table: Table) -> Bools:
    if "time" in table:
        codes, times, _ = table.distinct_times()
        if isinstance(times, pd.DatetimeIndex) and times.tz is None:
            hours = [times + pd.Timedelta(hours=shift) for shift in (-1, 0, 1)]
            is_near = np.any([may_repeat(x, table.dialect.timezone) for x in hours], axis=0)
            return np.asarray(is_near[codes])
    return np.zeros(len(table), bool)
