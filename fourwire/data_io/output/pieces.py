"""A result table in pieces: encoded by workers, appended to one file, finished at the end."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa

from fourwire.arrays import Ints
from fourwire.data_io.output.writing import arrow_table, csv_header, csv_rows
from fourwire.data_io.sorted_runs import KEY, SortedRuns, to_bytes

GROUP_ROWS = 65_536
_LENGTH_BYTES = 8


@dataclass(frozen=True)
class Piece:
    header: bytes  # for the start of the file
    body: bytes
    rows: int


def csv_piece(frame: pd.DataFrame) -> Piece:
    """Such pieces, one after another, are the finished file."""
    return Piece(csv_header(frame.columns), csv_rows(frame), len(frame))


def arrow_piece(frame: pd.DataFrame, places: Ints | None = None) -> Piece:
    """For `finish_pieces`. `places` says where each row belongs among those of all pieces."""
    table = arrow_table(frame)
    if places is not None:
        table = table.append_column(KEY, pa.array(places))
    data = to_bytes(table, "lz4").to_pybytes()
    return Piece(b"", len(data).to_bytes(_LENGTH_BYTES, "little") + data, len(frame))


def finish_pieces(path: Path, stream: BinaryIO, format: str) -> None:
    """Write the Arrow pieces in the file `path` as one table."""
    empty, schemas, last_place = None, set(), 0
    for table in _tables(path):
        empty = empty or table.schema
        if len(table):
            schemas.add(table.schema)
            if KEY in table.column_names:
                last_place = max(last_place, int(table[KEY].to_numpy().max()))
    schema = pa.unify_schemas(list(schemas) or [empty], promote_options="permissive")
    tables: Iterable[pa.Table] = (table.cast(schema) for table in _tables(path) if len(table))
    runs = SortedRuns(path.parent)
    try:
        if KEY in schema.names:
            for table in _grouped(tables):
                runs.add(table)
            schema = schema.remove(schema.get_field_index(KEY))
            ranges = runs.ranges(np.arange(0, last_place + 1, GROUP_ROWS))
            tables = (pa.concat_tables(x).sort_by(KEY).drop_columns([KEY]) for x in ranges if x)
        _write(_grouped(tables), schema, stream, format)
    finally:
        runs.close()


def _tables(path: Path) -> Iterator[pa.Table]:
    options = pa.ipc.IpcReadOptions(use_threads=False)
    with path.open("rb") as stream:
        while length := int.from_bytes(stream.read(_LENGTH_BYTES), "little"):
            yield pa.ipc.open_stream(stream.read(length), options=options).read_all()


def _grouped(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    waiting, rows = [], 0
    for table in tables:
        waiting.append(table)
        if (rows := rows + len(table)) >= GROUP_ROWS:
            yield pa.concat_tables(waiting).combine_chunks()
            waiting, rows = [], 0
    if waiting:
        yield pa.concat_tables(waiting).combine_chunks()


def _write(tables: Iterable[pa.Table], schema: pa.Schema, stream: BinaryIO, format: str) -> None:
    if format == "csv":
        stream.write(csv_header(schema.names))
        for table in tables:
            stream.write(csv_rows(table.to_pandas(use_threads=False)))
        return
    import pyarrow.parquet

    with pyarrow.parquet.ParquetWriter(stream, schema) as writer:
        for table in tables:
            writer.write_table(table)
