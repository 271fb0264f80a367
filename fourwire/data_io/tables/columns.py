"""Work on whole Arrow columns, so that a large clean file never meets a Python loop."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fourwire.arrays import Floats, Ints
from fourwire.data_io.tables.cells import MISSING, Column, used_only
from fourwire.data_io.tables.decimals import IN_DOUBT


def is_text(column: Column) -> bool:
    return bool(column.type == pa.string() or pa.types.is_dictionary(column.type))


def coded_column(column: Column) -> Column:
    return column if pa.types.is_dictionary(column.type) else column.dictionary_encode()


def distinct_texts(column: Column) -> Column:
    """Every text of a column, with fewer repeats where that costs nothing."""
    return column.dictionary if pa.types.is_dictionary(column.type) else column


def take(column: Column, rows: Ints) -> Column:
    return used_only(column.take(rows))


def telling_texts(column: Column) -> list[str]:
    """Cells that prove as much about the decimal mark as the whole column does."""
    texts, telling = distinct_texts(column), []
    texts = texts.filter(pc.invert(pc.match_substring_regex(texts, f"^{IN_DOUBT}$")))
    for mark in ".,":
        is_simple = pc.match_substring_regex(texts, f"^-?[0-9]+[{mark}][0-9]+$")
        telling += texts.filter(is_simple)[:1].to_pylist()
        texts = texts.filter(pc.invert(is_simple))
    return [*telling, *texts.unique().drop_null().to_pylist()]


def cast_numbers(column: Column, mark: str) -> Floats | None:
    """Text as numbers, correctly rounded; None unless every cell is plain or missing."""
    if mark == ",":
        if pc.any(pc.match_substring(column, ".")).as_py():
            return None
        column = pc.replace_substring(column, ",", ".")
    for is_tidied in (False, True):
        if is_tidied:
            column = pc.ascii_lower(pc.ascii_trim_whitespace(column))
            column = pc.if_else(pc.is_in(column, pa.array(sorted(MISSING))), None, column)
        elif pc.min(pc.binary_length(column)).as_py() == 0:
            column = pc.if_else(pc.equal(column, ""), None, column)
        try:
            return np.asarray(column.cast(pa.float64()).to_numpy(zero_copy_only=False))
        except pa.ArrowInvalid:
            continue
    return None


def filler_rows(columns: Sequence[Column], headers: Sequence[str]) -> Ints:
    """Empty rows, comments, and the header where joined files repeat it."""
    rows = np.arange(len(columns[0]) if columns else 0)
    for position, (column, header) in enumerate(zip(columns, headers, strict=True)):
        if not len(rows):
            break
        column = column.take(rows) if position else column
        if is_text(column):
            coded = coded_column(column)
            texts = pc.utf8_trim(coded.dictionary, " \t\n\xa0\x1a\ufeff")
            is_filler = pc.is_in(texts, pa.array(["", header], texts.type))
            if not position:
                is_filler = pc.or_(is_filler, pc.starts_with(texts, "#"))
            is_filler = is_filler.take(coded.indices).fill_null(True)
        else:
            is_filler = column.is_null(nan_is_null=True)
        rows = rows[is_filler.to_numpy(zero_copy_only=False)]
    return rows
