"""The Australian NEM12 format as a table, with a row for each interval of each data stream."""

import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from fourwire.data_io.tables.cells import Cells
from fourwire.errors import Fault, InputError

MARK = b"100,NEM12"
HEADERS = ["NMI", "suffix", "unit", "interval start", "minutes of interval", "quality", "value"]
# The first letter of a quality method.
_QUALITIES = {"N": "missing", "E": "estimated", "S": "substituted", "F": "substituted"}
_DAY_MINUTES = 1440


def read_nem12(path: Path, block_rows: int) -> Iterator[Cells]:
    """Record 200 opens a stream, 300 is one of its days, and 400 gives some intervals' quality."""
    stream: list[str] = []
    cells: list[list[str]] = []
    rows: list[int] = []
    minutes = count = 0
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        for row, line in enumerate(file, 1):
            try:
                record = [cell.strip() for cell in next(csv.reader([line]), [])] or [""]
                if record[0] in ("200", "300") and len(cells) >= block_rows:
                    yield _block(path, cells, rows)
                    cells, rows = [], []
                if record[0] == "200":
                    stream, minutes = [record[1], record[4], record[7]], int(record[8])
                    count = _DAY_MINUTES // minutes
                elif record[0] == "300":
                    cells += _day(record, stream, minutes, count)
                    rows += [row] * count
                elif record[0] == "400":
                    for cell in cells[-count:][int(record[1]) - 1 : int(record[2])]:
                        cell[-2] = _QUALITIES.get(record[3][:1], "actual")
            except (IndexError, ValueError, ZeroDivisionError, csv.Error):
                cause = "the record is not as NEM12 and its stream's interval length have it"
                raise InputError(Fault(cause, str(path), row)) from None
    yield _block(path, cells, rows)


def _day(record: list[str], stream: list[str], minutes: int, count: int) -> list[list[str]]:
    day, method = record[1], record[2 + count]
    if not stream or not method[:1].isalpha():
        raise ValueError
    quality = _QUALITIES.get(method[0], "actual")
    starts = (divmod(k * minutes, 60) for k in range(count))
    return [
        [*stream, f"{day[:4]}-{day[4:6]}-{day[6:]} {h:02}:{m:02}", str(minutes), quality, value]
        for (h, m), value in zip(starts, record[2 : 2 + count], strict=True)
    ]


def _block(path: Path, cells: list[list[str]], rows: list[int]) -> Cells:
    columns = [pa.array([cell[k] for cell in cells], pa.string()) for k in range(len(HEADERS))]
    return Cells(str(path), HEADERS, columns, np.array(rows, np.int64), ",")
