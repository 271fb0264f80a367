"""The one reader of tables: CSV and its relatives, xlsx, Parquet, and DataFrames."""

import codecs
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from fourwire.arrays import Ints
from fourwire.data_io import limits
from fourwire.data_io.dialect import Dialect
from fourwire.data_io.tables.cells import Cells, Column, Schema, cells_of_frame, plain_column
from fourwire.data_io.tables.nem12 import MARK, read_nem12
from fourwire.data_io.tables.table import Table
from fourwire.data_io.tables.text_files import read_text
from fourwire.data_io.tables.workbooks import read_workbook
from fourwire.errors import Fault, InputError

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".parquet")
BLOCK_BYTES = 2**22
BYTES_A_ROW = 64  # of readings as text; it sizes the blocks of a Parquet file alike
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook: save it as plain xlsx or as CSV",
    b"\x1f\x8b": "compressed: unpack it first",
}


def read_table(
    source: TableSource,
    schema: Schema | None = None,
    *,
    name: str = "table",
    dialect: Dialect | None = None,
) -> Table:
    """A whole table. `name` stands for a DataFrame in messages, and picks a workbook's sheet."""
    schema, dialect = schema or Schema(), dialect or Dialect()
    blocks = read_blocks(source, schema, name=name, dialect=dialect, is_streamed=False)
    table = Table(join_cells(list(blocks)), schema, dialect)
    table.require(schema.required)
    return table


def read_blocks(
    source: TableSource,
    schema: Schema,
    *,
    name: str,
    dialect: Dialect,
    is_streamed: bool = True,
    block_bytes: int = BLOCK_BYTES,
) -> Iterator[Cells]:
    """A table in blocks of rows: one at least, and only one from a workbook or a DataFrame."""
    if isinstance(source, pd.DataFrame):
        yield cells_of_frame(source, name)
        return
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{name} must be a path or a DataFrame, not {type(source).__name__}")
    path = Path(source).expanduser()
    most_bytes = limits.MAX_STREAMED_BYTES if is_streamed else limits.MAX_FILE_BYTES
    most_rows = limits.MAX_STREAMED_ROWS if is_streamed else limits.MAX_ROWS
    try:
        if not path.is_file():
            is_other = "a folder" if path.is_dir() else "not a regular file"
            cause = f"the {name} file " + (f"is {is_other}" if path.exists() else "does not exist")
            raise InputError(Fault(cause, str(path)))
        limits.check_limit(path, path.stat().st_size, most_bytes, "bytes")
        form = file_format(path)
        if form == "xlsx":
            blocks = iter([read_workbook(path, schema, name)])
        elif form == "parquet":
            blocks = _read_parquet(path, most_rows, max(block_bytes // BYTES_A_ROW, 1))
        elif name in ("readings", "plan") and _starts_with(path, MARK):
            blocks = read_nem12(path, max(block_bytes // BYTES_A_ROW, 1))
        else:
            blocks = read_text(path, schema, dialect.encoding, block_bytes)
        rows = 0
        for block in blocks:
            rows += len(block.rows)
            limits.check_limit(path, rows, most_rows, "rows")
            yield block
    except OSError as error:
        raise InputError(Fault(f"cannot be read: {error.strerror or error}", str(path))) from None


def file_format(path: Path) -> str:
    """`xlsx`, `parquet` or `text`, by the file's first bytes, whatever its name."""
    with path.open("rb") as stream:
        head = stream.read(4)
    for mark, cause in _REFUSED.items():
        if head.startswith(mark):
            raise InputError(Fault(f"the file is {cause}", str(path)))
    return {b"PK\x03\x04": "xlsx", b"PAR1": "parquet"}.get(head, "text")


def _starts_with(path: Path, mark: bytes) -> bool:
    with path.open("rb") as stream:
        return stream.read(len(mark) + 3).removeprefix(codecs.BOM_UTF8).startswith(mark)


def join_cells(blocks: Sequence[Cells]) -> Cells:
    first = blocks[0]
    if len(blocks) == 1:
        return first
    columns = list(map(join_columns, zip(*(block.columns for block in blocks), strict=True)))
    rows = np.concatenate([block.rows for block in blocks])
    faults = tuple(fault for block in blocks for fault in block.faults)
    return Cells(first.file, first.headers, columns, rows, first.delimiter, faults)


def join_columns(parts: Sequence[Column]) -> Column:
    is_uniform = len({part.type for part in parts}) == 1
    alike = parts if is_uniform else [part.cast(pa.string()) for part in parts]
    return pa.chunked_array(alike).combine_chunks()


def plain_frame(columns: Mapping[str, Any] | pd.DataFrame, rows: Ints | pd.Index) -> pd.DataFrame:
    """Converted columns as a DataFrame of ordinary text, indexed by row number."""
    plain = {}
    for name, column in columns.items():
        series = pd.Series(column, copy=False).reset_index(drop=True)
        if isinstance(coded := series.array, pd.Categorical):
            texts = coded.categories.take(coded.codes)
            series = pd.Series(texts, dtype=texts.dtype)
        plain[name] = series
    frame = pd.DataFrame(plain, copy=True)  # Arrow's buffers are read-only, and users edit tables
    frame.index = pd.Index(rows)
    return frame


def _read_parquet(path: Path, most_rows: int, block_rows: int) -> Iterator[Cells]:
    import pyarrow.parquet

    try:
        with path.open("rb") as stream:
            metadata = pyarrow.parquet.read_metadata(stream)
            limits.check_limit(path, metadata.num_rows, most_rows, "rows")
            limits.check_limit(path, metadata.num_columns, limits.MAX_COLUMNS, "columns")
            fields = metadata.schema.to_arrow_schema()
            coded = [f.name for f in fields if f.type in (pa.string(), pa.large_string())]
            file = pyarrow.parquet.ParquetFile(
                stream,
                metadata=metadata,
                read_dictionary=coded,
                buffer_size=2**16,
                pre_buffer=False,
            )
            names = [name for name in fields.names if not name.startswith("__index_level_")]
            batches = file.iter_batches(block_rows, columns=names, use_threads=False)
            row = 2
            for batch in batches if metadata.num_rows else [fields.empty_table().select(names)]:
                batch.validate(full=True)
                columns = [plain_column(column) for column in batch.columns]
                yield Cells(
                    str(path), batch.schema.names, columns, np.arange(row, row + len(batch))
                )
                row += len(batch)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        cause = f"the file is not readable Parquet ({str(error).strip()})"
        raise InputError(Fault(cause, str(path))) from None
