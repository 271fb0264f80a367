"""Units that stand in a row below the header, or in the cells beside their numbers."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from fourwire.data_io.exports.quantities import parse_quantity, spell
from fourwire.data_io.names import FILE_UNITS, clean_optional_name, clean_unit
from fourwire.data_io.tables.cells import Cells, Column, cell_text, column_name
from fourwire.data_io.tables.columns import coded_column, is_text, take

_CELL = re.compile(r"\s*([-+]?[\d.,]*\d)[ *]?([A-Za-z]{1,5}\d?)\s*")
_SAMPLE_ROWS = 50


class StrayUnits:
    """Decided on a file's first block; `apply` then moves the units of any block to headers."""

    def __init__(self, cells: Cells) -> None:
        self._units: dict[int, str] = {}  # by position; empty where they differ from row to row
        self._in_cells: set[int] = set()
        tops = [
            [cell_text(x) for x in column[:_SAMPLE_ROWS].to_pylist()] for column in cells.columns
        ]
        first = [clean_unit(top[0].strip("()[] ")) if top else "" for top in tops]
        has_row = any(x in FILE_UNITS for x in first) and not any(
            re.search(r"\d", x) for x in first
        )
        self._row = int(cells.rows[0]) if has_row else None
        has_column = any(column_name(header) in ("unit", "units") for header in cells.headers)
        for k, (header, top) in enumerate(zip(cells.headers, tops, strict=True)):
            name = column_name(spell(header))
            is_value, quantity = name == "value" and not has_column, parse_quantity(name)
            if not (quantity or is_value) or not is_text(cells.columns[k]):
                continue
            found = [_CELL.fullmatch(x) for x in top[has_row:] if clean_optional_name(x)]
            units = {clean_unit(match[2]) for match in found if match}
            if has_row and first[k] in FILE_UNITS and quantity and not quantity.unit:
                self._units[k] = first[k]
            elif all(found) and units & FILE_UNITS.keys() and (is_value or len(units) == 1):
                self._in_cells.add(k)
                self._units[k] = quantity.unit or units.pop() if quantity else ""
        self._row = self._row if set(self._units) - self._in_cells else None

    def apply(self, cells: Cells) -> Cells:
        if not self._units:
            return cells
        headers, columns, rows = list(cells.headers), list(cells.columns), cells.rows
        for k, unit in self._units.items():
            if k in self._in_cells:
                columns[k], units = _split(columns[k], unit)
            quantity = parse_quantity(column_name(spell(headers[k])))
            if not unit:
                headers, columns = [*headers, "unit"], [*columns, units]
            elif quantity and not quantity.unit:
                headers[k] += f" ({unit})"
        if len(rows) and rows[0] == self._row:
            columns, rows = [take(x, np.arange(1, len(rows))) for x in columns], rows[1:]
        return replace(cells, headers=headers, columns=columns, rows=rows)


def _split(column: Column, unit: str) -> tuple[Column, Column]:
    """Numbers and their units. A cell in another unit than `unit` stays, and is then no number."""
    coded = coded_column(column)
    pairs = [
        (match[1], match[2])
        if (match := _CELL.fullmatch(text or "")) and unit in ("", clean_unit(match[2]))
        else (text, "")
        for text in coded.dictionary.to_pylist()
    ]
    numbers, units = (pa.array([pair[k] for pair in pairs], pa.string()) for k in (0, 1))
    return numbers.take(coded.indices), units.take(coded.indices)
