"""Result files: at full precision, and never in place of an input or of a user's own file."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fourwire.data_io.names import FORMULA
from fourwire.data_io.network_tables.files import is_network_folder, table_named
from fourwire.data_io.output.ledger import current_ledger
from fourwire.data_io.output.whole_files import output_errors, whole_file
from fourwire.data_io.tables.cells import TYPED, Column, cell_text
from fourwire.errors import Fault, InputError, OutputError

FORMATS = ("csv", "parquet")
BLOCK_CELLS = 500_000
_REPLACES_INPUT = "this result would replace an input: choose another `out`"

StrPath = str | os.PathLike[str]


class OutputFolder:
    """Where a command writes. Make it before the work: it refuses to replace an input.

    `inputs` holds paths, networks, readings and states; anything else in it is passed over.
    `names` are the files to come, checked at once. A name without a suffix is a table in `format`.
    `protected` are further paths that must not be replaced, but are no inputs of this run.
    """

    def __init__(
        self,
        folder: StrPath,
        *,
        inputs: Iterable[object],
        format: str = "csv",
        names: Iterable[str] = (),
        protected: Iterable[Path] = (),
    ) -> None:
        if format not in FORMATS:
            raise InputError(f"unknown format '{format}': use {' or '.join(FORMATS)}")
        self.folder, self.format = Path(folder).expanduser(), format
        own = input_paths(inputs)
        self.inputs = [*own, *protected]
        nearest = next(p for p in (self.folder, *self.folder.absolute().parents) if _exists(p))
        self.nearest = nearest  # the folder, or the closest one above it that exists
        if not nearest.is_dir():
            raise InputError(Fault("is a file, so it cannot hold the results", str(nearest)))
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise OutputError(Fault("no permission to write the results here", str(nearest)))
        self.check(names)
        self.ledger = current_ledger(self.folder)
        self.ledger.add_inputs(own)

    def check(self, names: Iterable[str]) -> None:
        """Refuse, all at once, the names that would replace an input or change a network."""
        paths = [self.place(name) for name in names]
        if faults := [Fault(cause, str(p)) for p in paths if (cause := self._objection(p))]:
            raise InputError(faults)

    def place(self, name: str) -> Path:
        """Where a file is or would be."""
        return self.folder / (name if Path(name).suffix else f"{name}.{self.format}")

    def path(self, name: str) -> Path:
        """Make room for a file. One of this name that is not ours is moved aside."""
        self.check([name])
        path = self.place(name)
        with output_errors(path):
            path.parent.mkdir(parents=True, exist_ok=True)
        self.ledger.make_room(Path(os.path.relpath(path, self.folder)).as_posix())
        return path

    def subfolder(self, name: str) -> Path:
        """Make room for a whole folder, such as a network's tables. It has no files afterwards."""
        path = self.folder / name
        if any(given.resolve().is_relative_to(path.resolve()) for given in self.inputs):
            raise InputError(Fault(_REPLACES_INPUT, str(path)))
        self.ledger.make_room(name)
        return path

    def keep_earlier(self) -> None:
        """For a run with no estimate: it moves an earlier run's results aside, and wipes none."""
        self.ledger.keep_earlier()

    def write(self, name: str, frame: pd.DataFrame) -> Path:
        path = write_table(frame, self.path(name))
        self.ledger.save()
        return path

    def write_text(self, name: str, text: str) -> Path:
        path = write_text(text, self.path(name))
        self.ledger.save()
        return path

    def write_json(self, name: str, data: object) -> Path:
        name = name if Path(name).suffix else f"{name}.json"
        return self.write_text(name, json.dumps(_plain(data), indent=2, allow_nan=False) + "\n")

    def _objection(self, path: Path) -> str:
        path = Path(os.path.realpath(path.parent)) / path.name  # also through a folder yet to come
        if any(_is_same(path, given) for given in self.inputs):
            return _REPLACES_INPUT
        if table_named(path) and is_network_folder(path.parent):
            return (
                "this result would be taken for a table of the network here: choose another `out`"
            )
        return "a folder has this result's name" if path.is_dir() else ""


def input_paths(inputs: Iterable[object]) -> list[Path]:
    """The files behind some paths, networks, readings and states."""
    paths = []
    for given in inputs:
        for item in getattr(given, "files", None) or [getattr(given, "file", given)]:
            if isinstance(item, str | os.PathLike):
                path = Path(item).expanduser()
                paths += [path, Path(str(path).rpartition(", sheet ")[0] or path)]
    return [path for path in dict.fromkeys(paths) if _exists(path)]


def write_table(frame: pd.DataFrame, path: StrPath) -> Path:
    """CSV, or Parquet if the name ends so. A named index becomes the first columns."""
    path = Path(path)
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    with whole_file(path) as stream:
        if path.suffix.lower() == ".parquet":
            import pyarrow.parquet

            pyarrow.parquet.write_table(arrow_table(frame), stream)
        else:
            stream.write(csv_header(frame.columns))
            step = max(BLOCK_CELLS // max(frame.shape[1], 1), 1)
            for start in range(0, len(frame), step):
                stream.write(csv_rows(frame.iloc[start : start + step]))
    return path


def write_text(text: str, path: StrPath) -> Path:
    with whole_file(Path(path)) as stream:
        stream.write(text.encode(errors="replace"))
    return Path(path)


def csv_header(names: Iterable[object]) -> bytes:
    return (",".join(_field(name) for name in names) + "\n").encode()


def csv_rows(frame: pd.DataFrame) -> bytes:
    if frame.empty:
        return b""
    fields = [_fields(series) for _, series in frame.items()]
    fields[-1] = pc.binary_join_element_wise(fields[-1], "", "\n")
    lines = pc.binary_join_element_wise(*fields, ",")
    _, offsets, text = lines.buffers()
    return bytes(memoryview(text)[: np.frombuffer(offsets, np.int32)[len(lines)]])


def arrow_table(frame: pd.DataFrame) -> pa.Table:
    """With text as plain strings, so that the blocks of a long run all have one schema."""
    columns = []
    for _, series in frame.items():
        try:
            column = pa.array(series, from_pandas=True)
        except (pa.ArrowException, ValueError, TypeError, OverflowError):
            column = pa.array([cell_text(value).removeprefix(TYPED) for value in series])
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        columns.append(column.cast(pa.string() if kind == pa.large_string() else kind))
    return pa.table(columns, names=[str(name) for name in frame.columns])


def _fields(series: pd.Series) -> Column:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
        return pa.array(series.to_numpy(), from_pandas=True).cast(pa.string()).fill_null("")
    try:
        codes, distinct = pd.factorize(series)
    except TypeError:
        codes, distinct = np.arange(len(series)), series
    texts = pa.array([*map(_field, distinct), ""], pa.string())
    return texts.take(np.where(codes < 0, len(distinct), codes))


def _field(value: object) -> str:
    text = cell_text(value)
    if not isinstance(value, str):
        text = text.removeprefix(TYPED)
    elif FORMULA.match(text):
        text = f"'{text}"
    # Semicolons and tabs too: a spreadsheet that splits at them would start a cell there.
    return '"' + text.replace('"', '""') + '"' if any(c in text for c in ',";\t\r\n') else text


def _plain(data: Any) -> Any:
    """What JSON can hold; NaN and infinity become null."""
    if isinstance(data, pd.DataFrame):
        data = data.to_dict("records")
    elif isinstance(data, np.ndarray | np.generic | pd.Index):
        data = data.tolist()
    if isinstance(data, Mapping | pd.Series):
        return {str(key): _plain(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_plain(value) for value in data]
    if isinstance(data, float):
        return data if math.isfinite(data) else None
    return data if data is None or isinstance(data, str | int) else cell_text(data) or None


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except (OSError, ValueError):
        return False


def _is_same(first: Path, second: Path) -> bool:
    return _exists(first) and _exists(second) and first.samefile(second)
