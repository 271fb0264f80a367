"""Rows put in order through a scratch file, for tables that memory cannot hold."""

import mmap
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from fourwire.data_io.output.whole_files import output_errors

KEY = "\x1fkey"  # no table has a column of this name


class SortedRuns:
    """Takes tables in any order, and gives their rows back by ranges of the column `KEY`.

    One table stays in memory. More go to a nameless file in `folder`, which vanishes with the
    process however that ends.
    """

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._stack = ExitStack()
        self._file: BinaryIO | None = None
        self._first: pa.Table | None = None
        self._places: list[tuple[int, int]] = []  # the start and length of each run in the file

    def close(self) -> None:
        self._stack.close()

    def add(self, table: pa.Table) -> None:
        keys = table[KEY].to_numpy()
        if np.any(keys[1:] < keys[:-1]):
            table = table.take(np.argsort(keys, kind="stable"))
        if self._first is None and self._file is None:
            self._first = table
            return
        with output_errors(self._folder or Path(tempfile.gettempdir())):
            if self._file is None:
                scratch = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
                self._file = self._stack.enter_context(scratch)
            for run in (table,) if self._first is None else (self._first, table):
                self._spill(run, self._file)
        self._first = None

    def ranges(self, starts: Any) -> "Ranges":
        """The rows with keys from each of `starts` up to the next."""
        slices = [np.zeros((4, 0), np.int64)]
        for run in range(len(self._places) if self._first is None else 1):
            keys = self.run(run)[KEY].to_numpy()
            bounds = np.append(np.searchsorted(keys, starts), len(keys))
            filled = np.flatnonzero(np.diff(bounds))
            slices.append(np.stack([filled, 0 * filled + run, bounds[filled], bounds[filled + 1]]))
        return Ranges(self, np.hstack(slices), len(starts))

    def run(self, number: int) -> pa.Table:
        """Mapped, not read: only the pages that are used take memory, and only while they are."""
        if self._file is None:
            return self._first
        start, length = self._places[number]
        view = mmap.mmap(self._file.fileno(), length, offset=start, access=mmap.ACCESS_READ)
        return pa.ipc.open_stream(pa.py_buffer(view)).read_all()

    def _spill(self, table: pa.Table, file: BinaryIO) -> None:
        data = memoryview(to_bytes(table))
        start = -(-file.tell() // mmap.ALLOCATIONGRANULARITY) * mmap.ALLOCATIONGRANULARITY
        self._places.append((start, len(data)))
        file.seek(start)
        while data:
            data = data[file.write(data) :]


class Ranges:
    """Each range as a list of tables, one from each run that has rows in it."""

    def __init__(self, runs: SortedRuns, slices: Any, count: int) -> None:
        self._runs = runs
        self._slices = slices[:, np.argsort(slices[0], kind="stable")]
        self._bounds = np.searchsorted(self._slices[0], np.arange(count + 1))

    def __len__(self) -> int:
        return len(self._bounds) - 1

    def __iter__(self) -> Iterator[list[pa.Table]]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, number: int) -> list[pa.Table]:
        slices = self._slices[1:, self._bounds[number] : self._bounds[number + 1]].T.tolist()
        parts = []
        for run, start, stop in slices:
            part = self._runs.run(run).slice(start, stop - start)
            is_scattered = len(slices) > 4  # a range of a shuffled file has rows in every run
            parts.append(copied(part) if is_scattered else part)
        return parts


def copied(table: pa.Table) -> pa.Table:
    """A copy lets go of a run's mapping, which holds a file descriptor."""
    return pa.ipc.open_stream(to_bytes(table)).read_all()


def to_bytes(table: pa.Table, compression: str | None = None) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression=compression, use_threads=False)
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return sink.getvalue()
