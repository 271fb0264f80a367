"""Readings as a validated table, and the same readings arranged by snapshot."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fourwire.arrays import Floats, Ints
from fourwire.errors import InputError

# unit: (the kind that it measures, SI units in one of it)
UNITS = {
    "V": ("v", 1.0),
    "kV": ("v", 1e3),
    "A": ("i", 1.0),
    "kA": ("i", 1e3),
    "W": ("p", 1.0),
    "kW": ("p", 1e3),
    "MW": ("p", 1e6),
    "var": ("q", 1.0),
    "kvar": ("q", 1e3),
    "Mvar": ("q", 1e6),
    "deg": ("angle", np.pi / 180),
    "rad": ("angle", 1.0),
}
ANGLES = ("v_angle", "i_angle")
IMBALANCES = ("alpha", "beta")  # as a `phase`: the two measures of a power's unbalance
QUANTITY = ["kind", "bus", "element", "phase", "voltage_phase"]
CHANNEL = ["meter", *QUANTITY]
BALANCE_METER = "balance"  # its rows hold every customer balanced, for readings of a balanced grid


def measure(kind: str) -> str:
    """What a kind's units measure: the kind itself, or `angle`."""
    return "angle" if kind in ANGLES else kind


@dataclass(frozen=True, eq=False, repr=False)
class Readings:
    """Readings or a plan, in file order. `read_readings` makes one from a file or a DataFrame.

    `table` has the columns of `CHANNEL` (text, "" where empty), `value` and `sigma` (floats in the
    row's own unit; NaN for an unavailable value) and `unit` (a key of `UNITS`). It may have `time`,
    `pseudo` (true or false), `accuracy_percent` (in a plan, where sigma follows the value) and any
    other column of the file. Its index is each row's number in the file. `notes` says what the
    reader assumed, and `files` what it read, where that is more than `file`.
    """

    table: pd.DataFrame
    file: str = "readings"
    notes: tuple[str, ...] = ()
    files: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        return f"<Readings {self.file}: {len(self)} rows>"

    def __deepcopy__(self, memo: dict[int, Any]) -> "Readings":
        return self

    @property
    def has_time(self) -> bool:
        """Whether the rows have times, and so may form several snapshots."""
        return "time" in self.table

    @cached_property
    def unit_size(self) -> Floats:
        """SI units in one unit of each row."""
        codes, units = pd.factorize(self.table["unit"])
        sizes: Floats = np.array([UNITS[unit][1] for unit in units])[codes]
        return sizes

    @property
    def values(self) -> Floats:
        """In V, A, W, var and radians."""
        return np.asarray(self.table["value"].to_numpy(float) * self.unit_size)

    @property
    def sigmas(self) -> Floats:
        """Each row's standard deviation in SI units."""
        return np.asarray(self.table["sigma"].to_numpy(float) * self.unit_size)

    def take(self, rows: Any) -> "Readings":
        """Some rows, by position or by a mask."""
        return replace(self, table=self.table.iloc[np.asarray(rows)])


@dataclass(frozen=True, eq=False)
class Snapshots:
    """Readings as arrays of snapshots by channels, in SI units, with NaN where there is none.

    A channel is one quantity from one meter; a quantity read twice at one time has two.
    """

    channels: Readings  # the first row of each channel
    times: pd.Index  # sorted; a single None if the readings have no time
    values: Floats
    sigmas: Floats
    row_snapshot: Ints  # for each row of the readings
    row_channel: Ints


def group_snapshots(readings: Readings) -> Snapshots:
    table = readings.table
    if readings.has_time:
        snapshot, times = pd.factorize(table["time"], sort=True)
    else:
        snapshot, times = np.zeros(len(table), int), pd.Index([None])
    channel = row_codes(table, CHANNEL)
    repeats = pd.Series(snapshot * (channel.max(initial=0) + 1) + channel)
    if not repeats.is_unique:
        occurrence = repeats.groupby(repeats).cumcount().to_numpy()
        channel = pd.factorize(channel * (occurrence.max() + 1) + occurrence)[0]
    first = first_rows(channel)
    values, sigmas = np.full((2, len(times), len(first)), np.nan)
    values[snapshot, channel] = readings.values
    sigmas[snapshot, channel] = readings.sigmas
    return Snapshots(readings.take(first), pd.Index(times), values, sigmas, snapshot, channel)


def row_codes(table: pd.DataFrame, columns: list[str]) -> Ints:
    """Numbers for the distinct combinations of some columns, in order of first appearance."""
    codes = np.zeros(len(table), np.int64)
    span = 1
    for column in columns:
        column_codes, uniques = pd.factorize(table[column])  # −1 for a blank, at half the cost
        count = len(uniques) + 1
        if span * count >= 2**62:
            codes, span = pd.factorize(codes)[0], len(table)
        codes, span = codes * count + column_codes + 1, span * count
    return np.asarray(pd.factorize(codes)[0], np.int64)


def first_rows(codes: Ints) -> Ints:
    """Where each code first appears, for codes numbered in order of first appearance."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def find_time(times: pd.Index, time: Any) -> int:
    """Where a time stands, which may be given as text."""
    if time is None:
        if len(times) > 1:
            raise InputError(f"there are {len(times)} snapshots: choose a time, like {times[0]}")
        return 0
    clock = times
    try:
        if isinstance(times, pd.DatetimeIndex):
            time = pd.Timestamp(time)
            clock = times.tz_localize(None) if time.tz is None else times
        elif isinstance(times, pd.TimedeltaIndex):
            time = pd.Timedelta(time)
        elif pd.api.types.is_numeric_dtype(times):
            time = float(time)
        first, *others = np.flatnonzero(clock == time).tolist()
    except (TypeError, ValueError):
        raise InputError(f"no snapshot has the time {time}; the first is {times[0]}") from None
    if others and times[others[0]] != times[first]:
        raise InputError(
            f"the clocks show {time} twice: choose {times[first]} or {times[others[0]]}"
        )
    return int(first)
