"""The sheets of an xlsx workbook, as text."""

import re
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from fourwire.data_io import limits
from fourwire.data_io.tables.cells import (
    Cells,
    Schema,
    cell_text,
    cells_of_records,
    check_titles,
    find_header,
    header_of,
)
from fourwire.errors import Fault, InputError

Records = list[list[str]]
SMALL_WORKBOOK_BYTES = 2**24  # unpacked; harmless whatever its expansion
SHEET_ROWS = 2**20  # all that the format allows


def read_sheets(path: Path, is_wanted: Callable[[str], object] = bool) -> dict[str, Records]:
    """The rows of each wanted sheet, by its title."""
    import openpyxl

    try:
        _check_expansion(path)
        with path.open("rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and validations, which hold no data
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            return {s.title: _records(s, path) for s in book.worksheets if is_wanted(s.title)}
    except InputError:
        raise
    except Exception as error:  # a damaged archive surfaces as nearly any type
        cause = f"the file is not a readable xlsx workbook ({type(error).__name__}: {error})"
        raise InputError(Fault(cause, str(path))) from None


def cells_of_sheet(records: Records, schema: Schema, file: str) -> Cells:
    (known, width), position = find_header(records[: limits.MAX_TITLE_ROWS], schema)
    check_titles(records[limits.MAX_TITLE_ROWS :], width, known, schema, file)
    headers = header_of(records[position] if records else [], file)
    body = records[position + 1 :]
    width = max(map(len, body), default=0)  # notes beside a table shift none of its cells
    return cells_of_records(file, headers + [""] * (width - len(headers)), body, position + 2)


def read_workbook(path: Path, schema: Schema, name: str) -> Cells:
    """The sheet called `name`, or else the only one whose header fits."""
    sheets = {title: rows for title, rows in read_sheets(path).items() if any(rows)}
    titles = [title for title in sheets if title.strip().lower() == name]
    if not titles:
        scores = {
            title: find_header(rows[: limits.MAX_TITLE_ROWS], schema)[0][0]
            for title, rows in sheets.items()
        }
        titles = [title for title, score in scores.items() if score == max(scores.values())]
    if len(titles) > 1:
        cause = f"sheets {', '.join(titles)} fit equally: call the one to read '{name}'"
        raise InputError(Fault(cause, str(path)))
    file = f"{path}, sheet {titles[0]}" if len(sheets) > 1 else str(path)
    return cells_of_sheet(sheets[titles[0]] if titles else [], schema, file)


def _check_expansion(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:  # it never unpacks more than a member declares
        unpacked = sum(member.file_size for member in archive.infolist())
    limits.check_limit(path, unpacked, limits.MAX_WORKBOOK_BYTES, "bytes unpacked")
    if unpacked > SMALL_WORKBOOK_BYTES:
        expansion = unpacked / path.stat().st_size
        limits.check_limit(
            path, expansion, limits.MAX_WORKBOOK_EXPANSION, "times its size unpacked"
        )


def _records(sheet: Any, path: Path) -> Records:
    sheet.reset_dimensions()  # some programs state a size that is too small
    records: Records = []
    cells = 0
    for row in sheet.iter_rows():
        cells += len(row)
        limits.check_limit(path, cells, limits.MAX_WORKBOOK_CELLS, "cells in a sheet")
        limits.check_limit(path, len(records) + 1, SHEET_ROWS, "rows in a sheet")
        record = ["" if cell.value is None else _shown(cell) for cell in row]
        while record and not record[-1]:
            record.pop()
        records.append(record)
    return records


def _shown(cell: Any) -> str:
    """A cell as the user sees it where its format changes the meaning: 007, or 2%."""
    value = cell.value
    if type(value) in (int, float) and (pattern := cell.number_format) != "General":
        if re.fullmatch("00+", pattern) and isinstance(value, int):
            return str(value).zfill(len(pattern))
        if re.fullmatch("[0#.,]+ ?%", pattern):
            return cell_text(round(value * 100.0, 12)) + "%"
    return cell_text(value)
