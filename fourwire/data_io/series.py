"""Readings of any length, checked in one pass and then served a few snapshots at a time."""

import copy
import hashlib
import itertools
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fourwire.arrays import Ints
from fourwire.data_io.dialect import Dialect
from fourwire.data_io.exports.clock import alignment_notes
from fourwire.data_io.exports.rows import SCHEMA, RowReader
from fourwire.data_io.exports.settling import Settler
from fourwire.data_io.programs import holds_program_readings
from fourwire.data_io.reading_blocks import NO_READINGS, CluesChanged, reading_blocks
from fourwire.data_io.readings import read_readings
from fourwire.data_io.sorted_runs import KEY, SortedRuns, copied
from fourwire.data_io.tables.cells import Cells
from fourwire.data_io.tables.reader import BLOCK_BYTES, TableSource, plain_frame, read_blocks
from fourwire.errors import Fault, InputError
from fourwire.grid.network import Network
from fourwire.grid.readings import CHANNEL, Readings, Snapshots, first_rows, row_codes

ROW, PLACE, SERIES = "\x1frow", "\x1fplace", "\x1fseries"
CHANNEL_SCAN_ROWS = 200_000
SETTLED_BYTES_A_ROW = 32  # of a block, to size the pieces in which an export is settled


@dataclass(frozen=True, eq=False)
class Chunk:
    """Consecutive snapshots. It is small to send to a worker, which unpacks it."""

    number: int
    file: str
    times: pd.Index
    table: pa.Table  # in file order
    row_snapshot: Ints
    row_channel: Ints
    notes: tuple[str, ...] = ()

    @property
    def places(self) -> Ints:
        """Numbers that put the rows of all chunks back in file order."""
        return np.asarray(self.table[PLACE].to_numpy())

    @cached_property
    def readings(self) -> Readings:
        """Its text columns are categorical."""
        frame = self.table.drop_columns([KEY, ROW, PLACE, SERIES]).to_pandas(use_threads=False)
        if self.times[0] is not None:
            frame.insert(0, "time", self.times.take(self.row_snapshot))
        frame.index = pd.Index(self.table[ROW].to_numpy())
        return Readings(frame, self.file, self.notes)

    def snapshots(self, channels: Readings) -> Snapshots:
        values, sigmas = np.full((2, len(self.times), len(channels)), np.nan)
        values[self.row_snapshot, self.row_channel] = self.readings.values
        sigmas[self.row_snapshot, self.row_channel] = self.readings.sigmas
        return Snapshots(channels, self.times, values, sigmas, self.row_snapshot, self.row_channel)


class Series:
    """What `group_snapshots` gives, for readings that need not fit in memory or be in order.

    Making one reads the whole source and refuses all its faults. Beyond one block, the rows wait
    in a scratch file in `folder` until `close`. `reads_ahead` lets a second thread help.
    """

    notes: tuple[str, ...]

    def __init__(
        self,
        source: TableSource | Readings | Generator[Readings, None, None],
        *,
        network: Network | None = None,
        dialect: Dialect | None = None,
        folder: Path | None = None,
        block_bytes: int = BLOCK_BYTES,
        reads_ahead: bool = False,
        progress: Callable[[int], object] | None = None,
    ) -> None:
        dialect = dialect or Dialect()
        if holds_program_readings(source):
            source = read_readings(source, network=network)
        reader = RowReader(network, dialect)
        blocks: Iterator[Readings]
        while True:
            self._start(folder)
            if isinstance(source, Generator):  # of blocks that were read already
                blocks = source
            elif isinstance(source, Readings):
                blocks = iter([read_readings(source, network=network, align=dialect.align)])
            else:
                cells = read_blocks(
                    source, SCHEMA, name="readings", dialect=dialect, block_bytes=block_bytes
                )
                blocks = reading_blocks(_ahead(cells) if reads_ahead else cells, reader)
            try:
                for block in blocks:
                    self._add(block)
                    if progress:
                        progress(self.rows)
                if not isinstance(source, Readings | Generator):
                    self._sort_times()
                    apart = alignment_notes(self.times, self.rows, len(reader.signals))
                    self.notes = (*reader.notes, *([] if dialect.align else apart))
                    if reader.needs_settling:
                        self._settle(reader, folder, max(block_bytes // SETTLED_BYTES_A_ROW, 1))
                self._finish()
                return
            except BaseException as error:
                self.close()
                if not isinstance(error, CluesChanged):
                    raise

    def __enter__(self) -> "Series":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._runs.close()

    @property
    def digest(self) -> str:
        """Changes with any time, channel, value or sigma."""
        return self._hash.hexdigest()

    def chunks(self, size: int, first: int = 0) -> Iterator[Chunk]:
        """`size` snapshots each, from chunk number `first` on."""
        ranges = self._runs.ranges(self._keys[::size])
        for number in range(first, len(ranges)):
            table = copied(self._joined(ranges[number]))  # a slice would pickle its whole run
            span = slice(number * size, (number + 1) * size)
            snapshot = np.searchsorted(self._keys[span], table[KEY].to_numpy())
            series = table[SERIES].to_numpy()
            channel = self._channel_of[self._first_slot[series] + _visits(snapshot, series)]
            yield Chunk(number, self.file, self.times[span], table, snapshot, channel, self.notes)

    def _start(self, folder: Path | None) -> None:
        self.file, self.rows = "", 0
        self.notes = ()
        self._runs, self._hash = SortedRuns(folder), hashlib.sha256()
        self._series: dict[tuple[str, ...], int] = {}
        self._times: list[pd.Index] = []
        self._types: dict[str, set[pa.DataType]] = {}
        self._last: tuple[int, Any] | None = None
        self.is_in_order = True  # whether chunks one after another are in file order

    def _settle(self, reader: RowReader, folder: Path | None, rows: int) -> None:
        """Replace the signals of an export by its readings, some `rows` at a time."""
        raw, notes = copy.copy(self), self.notes
        self._start(folder)
        with raw:
            firsts = np.arange(0, len(raw.times), max(rows * len(raw.times) // raw.rows, 1))
            pieces = raw._runs.ranges(raw._keys[firsts])
            settler = Settler(reader, raw.times, map(raw._frame, pieces), raw.file)
            ticks, reach = settler.clock.ticks, settler.reach
            if reach:  # a piece shorter than its surroundings would mostly repeat their work
                firsts = firsts[np.unique(ticks[firsts] // reach, return_index=True)[1]]
            cuts = ticks[firsts[1:]]
            lows = np.append(0, np.searchsorted(ticks, cuts - reach))
            highs = np.append(np.searchsorted(ticks, cuts + reach), len(ticks))
            starts = np.union1d(lows, highs[highs < len(ticks)])
            ranges = raw._runs.ranges(raw._keys[starts])
            spans = itertools.pairwise([-np.inf, *cuts.tolist(), np.inf])
            for span, *ends in zip(spans, lows, highs, strict=True):
                parts = [x for k in range(*np.searchsorted(starts, ends)) for x in ranges[k]]
                if len(frame := settler.settle(raw._frame(parts), span)):
                    self._add(Readings(frame, raw.file))
        self.notes = (*notes, *settler.notes)
        if not self.rows:
            raise InputError(Fault("; ".join([NO_READINGS, *self.notes]), raw.file))

    def _frame(self, parts: list[pa.Table]) -> pd.DataFrame:
        table = self._joined(parts)
        snapshot = np.searchsorted(self._keys, table[KEY].to_numpy())
        return Chunk(0, self.file, self.times, table, snapshot, snapshot).readings.table

    def _add(self, block: Readings) -> None:
        frame, self.file, self.notes = block.table, block.file, block.notes
        if frame.empty:
            raise InputError(Fault("the table has no rows", self.file))
        codes = row_codes(frame, CHANNEL)
        names = frame[CHANNEL].iloc[first_rows(codes)].to_numpy(object).tolist()
        known = [self._series.setdefault(tuple(name), len(self._series)) for name in names]
        rows = frame.index.to_numpy(np.int64)
        columns = {name: _arrow(frame[name]) for name in frame.columns if name != "time"}
        for name, column in columns.items():
            self._types.setdefault(str(name), set()).add(column.type)
        keys = self._keys_of(block)
        # Readings that were made in Python may number their rows in any way.
        is_numbered = self.rows > 0 or bool(np.all(np.diff(rows) >= 0))
        places = rows if is_numbered else np.arange(len(rows))
        if np.any(keys[1:] < keys[:-1]) or (
            self._last and (places[0] < self._last[0] or keys[0] < self._last[1])
        ):
            self.is_in_order = False
        self._last = places[-1], keys[-1]
        series = np.array(known, np.int32)[codes]
        self._runs.add(pa.table({KEY: keys, ROW: rows, PLACE: places, SERIES: series, **columns}))
        self.rows += len(frame)
        self._hash.update(repr((names, list(frame.columns))).encode())
        for array in (series, block.values, block.sigmas, np.asarray(frame.get("pseudo", False))):
            self._hash.update(array.tobytes())
        self._hash.update(repr(keys.tolist()).encode() if keys.dtype == object else keys.tobytes())

    def _keys_of(self, block: Readings) -> Any:
        times = pd.Index(block.table["time"] if block.has_time else [None] * len(block))
        if self._times and _time_kind(times) != _time_kind(self._times[0]):
            kinds = f"{_time_kind(times)} from here on, but {_time_kind(self._times[0])} above"
            raise InputError(Fault(f"the times are {kinds}", block.file, block.table.index[0]))
        self._times.append(times.unique())
        if sum(map(len, self._times)) > 2 * len(self._times[0]):
            self._times = [self._times[0].append(self._times[1:]).unique()]
        return _sort_keys(times)

    def _sort_times(self) -> None:
        times = self._times[0].append(self._times[1:]).unique().rename(None)
        self.times = times if times[0] is None else times.sort_values()
        self._keys = _sort_keys(self.times)

    def _finish(self) -> None:
        self._sort_times()
        self._hash.update(str(self.times.dtype).encode())
        self._number_channels()

    def _number_channels(self) -> None:
        """As in `group_snapshots`: a series that is read twice at one time has two channels."""
        size = max(CHANNEL_SCAN_ROWS * len(self.times) // self.rows, 1)
        # By series and visit: the first row's place in the file, and its position in `found`.
        firsts: dict[tuple[int, int], tuple[int, int]] = {}
        found: list[pa.Table] = []
        for parts in self._runs.ranges(self._keys[::size]):
            table = _in_file_order(pa.concat_tables(p.select([KEY, PLACE, SERIES]) for p in parts))
            series, places = table[SERIES].to_numpy(), table[PLACE].to_numpy()
            visits = _visits(pd.factorize(table[KEY].to_numpy())[0], series)
            rows = first_rows(pd.factorize(series + visits * len(self._series))[0]).tolist()
            slots = {(int(series[k]), int(visits[k])): k for k in rows}
            new = {s: k for s, k in slots.items() if s not in firsts or places[k] < firsts[s][0]}
            if new:
                numbered = enumerate(new.items(), sum(map(len, found)))
                firsts |= {slot: (places[k], position) for position, (slot, k) in numbered}
                found.append(copied(self._joined(parts).take(list(new.values()))))
        slots_in_order = sorted(firsts, key=firsts.__getitem__)
        series, visits = np.array(slots_in_order).T
        self._first_slot = np.cumsum(counts := np.bincount(series)) - counts
        self._channel_of = np.argsort(self._first_slot[series] + visits)
        table = (
            pa.concat_tables(found).combine_chunks().take([firsts[x][1] for x in slots_in_order])
        )
        snapshot = np.searchsorted(self._keys, table[KEY].to_numpy())
        frame = Chunk(0, self.file, self.times, table, snapshot, series).readings.table
        self.channels = Readings(plain_frame(frame, frame.index), self.file, self.notes)

    def _joined(self, parts: list[pa.Table]) -> pa.Table:
        """A column of the user's that is numbers in one block and text in another becomes text."""
        for name in (name for name, types in self._types.items() if len(types) > 1):
            texts = [part[name].to_pandas().astype(object) for part in parts]
            parts = [
                part.set_column(part.schema.get_field_index(name), name, _arrow(_as_text(text)))
                for part, text in zip(parts, texts, strict=True)
            ]
        return _in_file_order(pa.concat_tables(parts).combine_chunks())


def _ahead(blocks: Iterator[Cells]) -> Iterator[Cells]:
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(lambda: next(blocks, None))
        while (block := coming.result()) is not None:
            coming = thread.submit(lambda: next(blocks, None))
            yield block


def _arrow(column: pd.Series) -> pa.Array:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return pa.array(column.to_numpy())
    if column.dtype.kind in "mM":
        return pa.array(column)
    if isinstance(column.array, pd.Categorical):
        codes, texts = column.array.codes, column.array.categories
    else:
        codes, texts = pd.factorize(column)
    words = list(map(str, texts))
    if np.any(codes < 0):
        words += [""] * ("" not in words)
        codes = np.where(codes < 0, words.index(""), codes)
    return pa.DictionaryArray.from_arrays(codes.astype(np.int32), pa.array(words, pa.string()))


def _as_text(column: pd.Series) -> pd.Series:
    return column.map(lambda x: str(x).removesuffix(".0") if isinstance(x, float) else x, "ignore")


def _time_kind(times: pd.Index) -> str:
    if isinstance(times, pd.DatetimeIndex):
        return "dates " + ("with" if times.tz else "without") + " a UTC offset"
    if times.dtype.kind in "iufm":
        return "times of day" if times.dtype.kind == "m" else "numbers"
    return "empty" if times[0] is None else "labels"


def _sort_keys(times: pd.Index) -> Any:
    if isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex):
        return times.as_unit("ns").asi8
    if times[0] is None:
        return np.zeros(len(times))
    return times.to_numpy(float) if times.dtype.kind in "iuf" else times.to_numpy(object)


def _in_file_order(table: pa.Table) -> pa.Table:
    places = table[PLACE].to_numpy()
    is_mixed = np.any(places[1:] < places[:-1])
    return table.take(np.argsort(places, kind="stable")) if is_mixed else table


def _visits(snapshot: Ints, series: Ints) -> Ints:
    """How many earlier rows have the same snapshot and series."""
    cells = snapshot.astype(np.int64) * (int(series.max()) + 1) + series
    is_dense = cells.max() < 8 * len(cells)
    if np.bincount(cells).max() == 1 if is_dense else pd.Index(cells).is_unique:
        return np.zeros(len(cells), np.int64)
    return np.asarray(pd.Series(cells).groupby(cells).cumcount())
