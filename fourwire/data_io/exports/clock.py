"""The times of a file as numbers, and their alignment to a common step."""

from typing import Any

import numpy as np
import pandas as pd

from fourwire.arrays import Floats, Ints
from fourwire.data_io.dialect import DAY_S, HOUR_S, Dialect, step_seconds
from fourwire.data_io.tables.table import SERIAL_DATES
from fourwire.errors import Fault, InputError

NS = 10**9  # ticks in a second
APART = "the meters report at slightly different times, and each time is a snapshot of its own"
_MOST_TICKS = 5e18  # the year 2128
_USUAL_STEPS_S = (1, 5, 10, 30, 60, 120, 300, 600, 900, 1800, 3600)


class ExportClock:
    """`ticks` are nanoseconds, for each of the sorted `times`. Labels are only counted.

    Numbers are seconds, unless their size shows milliseconds or a spreadsheet's days.
    """

    def __init__(self, times: pd.Index, dialect: Dialect, file: str) -> None:
        self.times = times
        self.is_dated = times.dtype.kind in "mM"
        is_counted = times.dtype.kind in "iuf" and np.abs(times).max() < _MOST_TICKS
        self.is_timed = self.is_dated or is_counted
        self._scale = 1
        if self.is_dated:
            self.ticks: Ints = times.as_unit("ns").asi8
        elif times.dtype.kind == "f" and SERIAL_DATES[0] < times[0] <= times[-1] < SERIAL_DATES[1]:
            self._scale = DAY_S * NS
            self.ticks = np.round(times.to_numpy(float) * DAY_S).astype(np.int64) * NS
        elif self.is_timed:
            largest = float(np.abs(times).max())
            self._scale = next((x for x in (NS, 10**6, 10**3) if largest * x < _MOST_TICKS), 1)
            self.ticks = np.round(times.to_numpy(float) * self._scale).astype(np.int64)
        else:
            self.ticks = np.arange(len(times))
        self.step = round(step_seconds(dialect.align) * NS) if dialect.align else 0
        if self.step and not self.is_timed and times[0] is not None:
            raise InputError(Fault("`align` needs dates or seconds, not labels", file))
        self.step *= self.is_timed
        self._lead = _lead(self.ticks, self.step) if self.step else 0

    def ticks_of(self, frame: pd.DataFrame) -> Ints:
        if "time" not in frame:
            return np.zeros(len(frame), np.int64)
        return np.asarray(self.ticks[self.times.get_indexer(frame["time"])])

    def aligned(self, ticks: Ints) -> Ints:
        return (ticks + self._lead) // self.step * self.step if self.step else ticks

    def times_of(self, ticks: Ints) -> Any:
        if not self.step:
            return self.times.take(np.searchsorted(self.ticks, ticks)).array
        if self.is_dated:
            times = pd.Index(ticks.view(f"{self.times.dtype.kind}8[ns]"))
            zone = getattr(self.times, "tz", None)
            return (times.tz_localize("UTC").tz_convert(zone) if zone else times).array
        return ticks / self._scale if self.step % self._scale else ticks // self._scale


def _lead(ticks: Ints, step: int) -> int:
    """How early a time may be for its step. Steps are cut where no meter reports."""
    offsets = np.unique(ticks % step)
    gaps = np.diff(offsets, prepend=offsets[-1] - step)
    starts = offsets[gaps >= gaps.max() / 2]
    start = starts[np.argmin(np.minimum(starts, step - starts))]
    if gaps.max() < step / 50 or (start == offsets[0] and start < 0.9 * step):
        return 0
    lead = int(step - start)
    return lead if len(np.unique((ticks + lead) // step)) <= len(np.unique(ticks // step)) else 0


def usual_spacing(seconds: Floats) -> Floats:
    """Spacings without their jitter: 898 s is 900 s."""
    with np.errstate(divide="ignore", invalid="ignore"):
        digit = 10 ** (np.floor(np.log10(seconds)) - 2)
        spacing = np.round(seconds / digit) * digit
    for unit in (1, 60, 300, 900):
        nearest = np.round(seconds / unit) * unit
        is_near = np.abs(seconds - nearest) <= np.minimum(0.1 * nearest, unit / 6)
        spacing = np.where(is_near, nearest, spacing)
    return np.asarray(spacing)


def step_words(seconds: float) -> str:
    """As an option takes it: `15min`."""
    for unit, size in (("d", DAY_S), ("h", HOUR_S), ("min", 60)):
        if seconds >= size and seconds % size == 0:
            return f"{seconds / size:g}{unit}"
    return f"{seconds:g}s"


def alignment_notes(times: pd.Index, rows: int, signals: int) -> list[str]:
    """For a file that was not aligned, where sorted `times` each hold only some of the signals."""
    step = _burst_step(times) if rows < 0.9 * signals * len(times) else ""
    return [f'{APART}: `align="{step}"` would join them'] * bool(step)


def _burst_step(times: pd.Index) -> str:
    """A step for `align`, if sorted times come in bursts that it would join."""
    if len(times) < 2 or times.dtype.kind not in "mMiuf":
        return ""
    seconds = np.asarray(
        times.as_unit("ns").asi8 / NS if times.dtype.kind in "mM" else times, float
    )
    gaps = np.diff(seconds)
    pauses = np.flatnonzero(gaps > gaps.max() / 4)
    starts, ends = seconds[np.append(0, pauses + 1)], seconds[np.append(pauses, -1)]
    if gaps.max() >= 30 and len(starts) < 0.75 * len(seconds):
        step = np.median(np.diff(ends if len(ends) == 2 else ends[:-1]))
        if np.median(ends - starts) < step / 2:
            return step_words(min(_USUAL_STEPS_S, key=lambda usual: abs(usual - step)))
    return "15min" if times.dtype.kind in "mM" and seconds[-1] - seconds[0] < 60 else ""
