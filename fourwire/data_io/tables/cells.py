"""A table's cells as its file holds them, and where its header is."""

import datetime
import itertools
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from fourwire.arrays import Ints
from fourwire.data_io import limits
from fourwire.errors import Fault, InputError

Column: TypeAlias = Any  # a pyarrow array

# Marks a number that a workbook or DataFrame holds among text: no decimal mark is in doubt.
TYPED = "\x1a"
MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "<na>", "nat", "-", "--", "–", "—"]
)
TIME_ALIASES = dict.fromkeys(["timestamp", "datetime", "date_time", "time_stamp"], "time")
_MEASURED = re.compile(r"\s*\x1a?-?\d+[.,]\d+\s*$|\d{4}-\d\d-\d\d")  # no header has such a cell
INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\u202a-\u202e\x1a]")


@lru_cache(maxsize=1024)
def column_name(header: str) -> str:
    text = unicodedata.normalize("NFKC", INVISIBLE.sub("", header)).lower()
    return re.sub(r"[\W_]+", "_", text.replace("%", " percent")).strip("_")


@dataclass(frozen=True)
class Schema:
    """The columns that a kind of table may have. They show which row of a file is its header."""

    required: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()
    others: tuple[str, ...] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)
    is_quantity: Callable[[str], object] | None = None  # for a wide table's further numbers
    is_header: Callable[[str], object] | None = None  # for further names that a header may have
    spell: Callable[[str], str] = str  # puts into words what a name would lose of a header

    def name(self, header: str) -> str:
        """A header in lower case with underscores: `P (kW)` is `p_kw`."""
        name = column_name(self.spell(header))
        return self.aliases.get(name, name)

    def knows(self, name: str) -> bool:
        return name in self.required or name in self.others or self.is_number(name)

    def is_number(self, name: str) -> bool:
        if name in self.numbers:
            return True
        is_other = name in self.required or name in self.others
        return bool(self.is_quantity and not is_other and self.is_quantity(name))


@dataclass(frozen=True, eq=False)
class Cells:
    file: str
    headers: list[str]
    columns: list[Column]
    rows: Ints  # as a spreadsheet numbers them
    delimiter: str = ""
    faults: tuple[Fault, ...] = ()


def find_header(records: Sequence[Sequence[str]], schema: Schema) -> tuple[tuple[int, int], int]:
    """How well the likeliest of a file's first records serves as its header, and its position."""
    best, position = (0, 0), 0
    for k, record in enumerate(records):
        names = [name for cell in record if cell and (name := schema.name(cell))]
        if schema.required or schema.others or schema.numbers:
            score = (len({n for n in names if n in schema.required or n in schema.others}), 0)
            score = (score[0] + sum(n in schema.numbers for n in set(names)), len(names))
            if schema.is_header and not any(map(_MEASURED.match, record)):
                fixed = {*schema.required, *schema.others, *schema.numbers}
                further = sum(bool(schema.is_header(n)) for n in set(names[:200]) - fixed)
                score = (score[0] + further, score[1])
        else:  # any table: the first of the fullest rows
            score = (0, len(names))
        if score[0] > best[0] or (not best[0] and score[1] > best[1]):
            best, position = score, k
    return best, position


def check_titles(
    later: Iterable[Sequence[str]], width: int, known: int, schema: Schema, file: str
) -> None:
    """Refuse a header past the rows searched, whose best has `width` names, some `known`."""
    wider = (
        (k, x) for k, x in enumerate(later, limits.MAX_TITLE_ROWS) if sum(map(bool, x)) > width
    )
    for titles, record in itertools.islice(wider, 3):
        if find_header([record], schema)[0][0] > max(known, 1):
            limits.check_limit(file, titles, limits.MAX_TITLE_ROWS - 1, "rows above the header")


def header_of(record: Sequence[str], file: str) -> list[str]:
    """A header without the empty cells at its end."""
    headers = [INVISIBLE.sub("", cell).strip() for cell in record]
    while headers and not headers[-1]:
        headers.pop()
    if not headers:
        raise InputError(Fault("the table is empty", file))
    return headers


def cells_of_records(
    file: str, headers: list[str], records: Sequence[Sequence[str]], first: int, delimiter: str = ""
) -> Cells:
    """From rows of text of any lengths. `first` is the number of the first of them."""
    width = len(headers)
    kept, rows, faults = [], [], []
    for row, record in enumerate(records, first):
        if not any(record):
            continue
        if len(record) > width and any(INVISIBLE.sub("", cell).strip() for cell in record[width:]):
            if not record[0].startswith("#"):
                cause = f"the row has more cells than the header's {width}"
                hint = "; put a number or a name with a comma in quotes" * (delimiter == ",")
                faults.append(Fault(cause + hint, file, row))
            continue
        kept.append([*record[:width], *[""] * (width - len(record))])
        rows.append(row)
    by_column = zip(*kept, strict=True) if kept else [()] * width
    columns = [pa.array(column, pa.string()) for column in by_column]
    return Cells(file, headers, columns, np.array(rows, np.int64), delimiter, tuple(faults))


def cells_of_frame(frame: pd.DataFrame, file: str) -> Cells:
    """Rows are numbered as they would be in a file: the first is 2."""
    if named := [name for name in frame.index.names if name and name not in frame.columns]:
        frame = frame.reset_index(named)
    elif isinstance(frame.index, pd.DatetimeIndex) and "time" not in frame.columns:
        frame = frame.rename_axis("time").reset_index()
    headers = [
        " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        for label in frame.columns
    ]
    columns = [_column(series) for _, series in frame.items()]
    return Cells(file, headers, columns, np.arange(2, len(frame) + 2))


def cell_text(value: object) -> str:
    """One cell of a workbook or of a DataFrame's mixed column."""
    if isinstance(value, str):
        return value.encode(errors="replace").decode()
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix(".000000")
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else TYPED + repr(float(value))
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return str(value)


def plain_column(column: Column) -> Column:
    """One array of text, coded text, numbers, truth values or timestamps."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    kind = column.type
    if pa.types.is_dictionary(kind):
        if not (pa.types.is_string(kind.value_type) or pa.types.is_large_string(kind.value_type)):
            return plain_column(column.dictionary_decode())
        return used_only(column)
    if pa.types.is_large_string(kind) or pa.types.is_null(kind) or kind == pa.string_view():
        return column.cast(pa.string())
    if kind in (pa.string(), pa.float64(), pa.float32(), pa.bool_()):
        return column
    if pa.types.is_integer(kind) or pa.types.is_timestamp(kind):
        return column
    return pa.array([cell_text(value) for value in column.to_pylist()], pa.string())


def used_only(column: Column) -> Column:
    """Coded text without the entries that no row has: each entry gets parsed and judged."""
    if not pa.types.is_dictionary(column.type):
        return column
    recoded = column.indices.dictionary_encode()
    return pa.DictionaryArray.from_arrays(
        recoded.indices, column.dictionary.take(recoded.dictionary)
    )


def _column(series: pd.Series) -> Column:
    if series.dtype != object or pd.api.types.infer_dtype(series) == "string":
        try:
            return plain_column(pa.array(series, from_pandas=True))
        except (pa.ArrowException, ValueError, TypeError, OverflowError):
            pass
    return pa.array([cell_text(value) for value in series], pa.string())
