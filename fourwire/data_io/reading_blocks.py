"""A readings file converted block by block, to the same rows as when it is read whole."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from fourwire.arrays import Bools
from fourwire.data_io import limits
from fourwire.data_io.exports.rows import RowReader
from fourwire.data_io.tables.cells import Cells
from fourwire.data_io.tables.clock_changes import may_repeat
from fourwire.data_io.tables.reader import join_columns
from fourwire.data_io.tables.table import Table
from fourwire.errors import Fault, InputError
from fourwire.grid.readings import Readings

MOST_FAULTS = 10 * limits.MAX_FAULTS_OF_A_KIND
NO_ROWS = "the table has a header but no rows"
NO_READINGS = "no row of the table holds a reading"
# These overrule what an earlier block took for granted: 1.234, and 03.04.2026.
_SURPRISES = {"decimal ,", "mdy"}


class CluesChanged(Exception):
    """A block has settled what earlier ones left open. Start again with the same reader."""


def reading_blocks(blocks: Iterator[Cells], reader: RowReader) -> Iterator[Readings]:
    """Blocks with categorical text. The faults of all of them are raised after the last."""
    faults: list[Fault] = []
    latest: dict[str, int] = {}  # where each cause last stands in the list
    file, has_rows, has_readings, known, clues = "", False, False, None, reader.clues
    reader.restart()
    for table in _tables(blocks, reader):
        has_rows |= len(table) > 0
        frame, table = reader.convert(table)
        if known is not None and (news := clues - known):
            is_contradicted = {"dmy", "mdy"} <= clues or {"decimal .", "decimal ,"} <= clues
            if faults or news & _SURPRISES or is_contradicted:
                raise CluesChanged
        file, known = table.file, set(clues)
        for fault in dict.fromkeys(table.faults):
            # A new cause is still kept when the list is long. The rest are counted.
            if len(faults) < MOST_FAULTS * (1 if fault.cause in latest else 2):
                latest[fault.cause] = len(faults)
                faults.append(fault)
            else:
                like = faults[position := latest.get(fault.cause, -1)]
                faults[position] = replace(like, count=like.count + fault.count)
        if len(frame) and not faults and not reader.is_stale:
            has_readings = True
            yield Readings(frame, file)
    if reader.is_stale:  # only now, so that one more pass is enough
        raise CluesChanged
    if faults:
        raise InputError(sorted(dict.fromkeys(faults), key=lambda fault: fault.row or 0))
    if not has_readings:
        cause = "; ".join([NO_READINGS, *reader.notes]) if has_rows else NO_ROWS
        raise InputError(Fault(cause, file))


def _tables(blocks: Iterator[Cells], reader: RowReader) -> Iterator[Table]:
    """The hours around a change of the clocks come last and together: they explain each other."""
    held: list[Table] = []
    for cells in blocks:
        table = reader.table(cells)
        if (is_held := _is_near_a_repeat(table)).any():
            held.append(table.take(np.flatnonzero(is_held)))
            table = table.take(np.flatnonzero(~is_held))
        yield table
    if held:
        columns = {x: join_columns([part.columns[x] for part in held]) for x in held[0].columns}
        joined = held[0].with_columns(columns, np.concatenate([part.rows for part in held]))
        joined.faults = []
        yield joined


def _is_near_a_repeat(table: Table) -> Bools:
    if "time" in table:
        codes, times, _ = table.distinct_times()
        if isinstance(times, pd.DatetimeIndex) and times.tz is None:
            hours = [times + pd.Timedelta(hours=shift) for shift in (-1, 0, 1)]
            is_near = np.any([may_repeat(x, table.dialect.timezone) for x in hours], axis=0)
            return np.asarray(is_near[codes])
    return np.zeros(len(table), bool)
