"""Tables with a row for each day, and a column for each of its intervals."""

import re

import numpy as np
import pyarrow as pa

from fourwire.data_io.dialect import DAY_S
from fourwire.data_io.exports.time_columns import LENGTH
from fourwire.data_io.names import FILE_UNITS, clean_unit
from fourwire.data_io.tables.cells import cell_text
from fourwire.data_io.tables.columns import take
from fourwire.data_io.tables.table import Table

_CLOCK = re.compile(r"\D*?(\d\d?):(\d\d)(?::00)?(\s*[-–]\s*\d\d?:\d\d(?::00)?)?\D*")
_NUMBERED = re.compile(r"([a-z_]*?)_?(\d{1,3})")
_WHOLE_DAYS = (24, 48, 96, 144, 288)


def is_clock(header: str) -> bool:
    return bool(_CLOCK.fullmatch(header))


class DayRows:
    """Decided on a file's first block. `columns` is empty if the table has another shape."""

    def __init__(self, table: Table) -> None:
        self.marks, self._length = "start", np.nan
        self.columns = self._by_clock(table) or self._by_number(table)  # seconds from midnight
        said = re.findall("[a-z]+", table.headers[next(iter(self.columns))].lower()) if self else []
        self._unit = next((x for x in map(clean_unit, said) if x in FILE_UNITS and x != "V"), "")

    def __bool__(self) -> bool:
        return bool(self.columns)

    def apply(self, table: Table) -> Table:
        """A row for each cell, with its time of day."""
        count, width = len(table), len(self.columns)
        rows, which = np.divmod(np.arange(count * width), width)
        cells = [table.columns[name] for name in self.columns]
        if len({column.type for column in cells}) > 1:
            cells = [pa.array(map(cell_text, x.to_pylist()), pa.string()) for x in cells]
        clocks = [f"{s // 3600:02}:{s // 60 % 60:02}" for s in self.columns.values()]
        columns = {n: take(x, rows) for n, x in table.columns.items() if n not in self.columns}
        columns["value"] = pa.concat_arrays(cells).take(which * count + rows)
        if "time" in columns:
            columns["date"] = columns.pop("time")
        columns["time"] = pa.array(clocks).take(which)
        columns[LENGTH] = pa.array(np.full(len(rows), self._length))
        if self._unit and "unit" not in columns:
            columns["unit"] = pa.repeat(self._unit, len(rows))
        return table.with_columns(columns, table.rows[rows])

    def _by_clock(self, table: Table) -> dict[str, int]:
        found = {n: match for n, h in table.headers.items() if (match := _CLOCK.fullmatch(h))}
        seconds = [3600 * int(match[1]) + 60 * int(match[2]) for match in found.values()]
        if len(seconds) < 2 or "value" in table:
            return {}
        seconds[-1] = seconds[-1] or DAY_S
        if len(steps := set(np.diff(seconds))) != 1 or min(steps) <= 0:
            return {}
        self._length = float(min(steps))
        is_start = seconds[0] == 0 or any(match[3] for match in found.values())
        self.marks = "start" if is_start else "end"
        return dict(zip(found, seconds, strict=True))

    def _by_number(self, table: Table) -> dict[str, int]:
        runs: dict[str, dict[str, int]] = {}
        for name in table.columns:
            if match := _NUMBERED.fullmatch(name):
                runs.setdefault(match[1], {})[name] = int(match[2])
        for run in runs.values():
            first = min(run.values())
            is_counted = first < 2 and list(run.values()) == list(range(first, first + len(run)))
            if is_counted and len(run) in _WHOLE_DAYS and "value" not in table:
                self._length = float(step := DAY_S // len(run))
                return {name: (number - first) * step for name, number in run.items()}
        return {}
