"""A table that is written part by part, and gets its name only once it is whole."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from fourwire.data_io.output.whole_files import whole_file
from fourwire.data_io.output.writing import arrow_table, csv_header, csv_rows


@contextmanager
def growing_table(path: Path) -> Iterator[Callable[[pd.DataFrame], None]]:
    """Yields a function that appends rows: to CSV, or to Parquet if the name ends so."""
    with whole_file(path) as stream, ExitStack() as closing:
        parquet: Any = None

        def append_csv(frame: pd.DataFrame) -> None:
            if not stream.tell():
                stream.write(csv_header(frame.columns))
            stream.write(csv_rows(frame))

        def append_parquet(frame: pd.DataFrame) -> None:
            from pyarrow.parquet import ParquetWriter

            nonlocal parquet
            table = arrow_table(frame)
            parquet = parquet or closing.enter_context(ParquetWriter(stream, table.schema))
            parquet.write_table(table)

        yield append_parquet if path.suffix.lower() == ".parquet" else append_csv
