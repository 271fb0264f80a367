"""From readings as they arrive to batches in order of time. Nothing here grows with the stream."""

import math
from collections import deque
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fourwire.arrays import Bools

SILENT_INTERVALS = 3.0  # a meter is silent once it has missed about two turns
MOST_OPEN_TIMES = 1000
MOST_EVENTS = 100_000


class Arrival(NamedTuple):
    time: Any
    seconds: float
    channel: int
    value: float  # in SI units, like the sigma
    sigma: float
    row: int


class Event(NamedTuple):
    time: Any
    meter: str
    event: str
    row: int | None = None


class Instant(NamedTuple):
    """The readings of one time, with those that came too late for their own."""

    time: Any
    seconds: float
    arrivals: list[Arrival]
    is_due: bool  # every meter has reported, or has been waited for long enough
    is_silent: Bools  # by channel
    silent_meters: int


class Stream:
    """A time closes when a reading arrives that is more than `lateness_s` after it.

    `meters` names the meter of each channel. `wait_s` is how long to wait for the meters' first
    readings; None waits until most of them have reported three times.
    """

    def __init__(self, meters: Iterable[str], lateness_s: float, wait_s: float | None) -> None:
        self._meter_of, self._names = pd.factorize(np.array(list(meters), object))
        self._lateness_s, self._wait_s = lateness_s, wait_s
        self._open: dict[float, dict[int, Arrival]] = {}
        self._late: dict[int, Arrival] = {}
        self._used: dict[int, Arrival] = {}  # the newest of each channel
        self._closed_s = self._previous_s = -math.inf
        self._first_s = math.nan
        self._heard_s, self._interval_s = np.full((2, len(self._names)), np.nan)
        self._reports = np.zeros(len(self._names), int)
        self._is_silent = np.zeros(len(self._names), bool)
        self._is_due = False
        self.events: deque[Event] = deque(maxlen=MOST_EVENTS)

    @property
    def awaited(self) -> list[str]:
        """The meters that hold back the first estimate."""
        return [] if self._is_due else list(self._names[self._reports == 0])

    def add(self, arrival: Arrival) -> list[Instant]:
        """The batches that this arrival closes."""
        seconds, channel = arrival.seconds, arrival.channel
        is_late = seconds <= self._closed_s
        if math.isnan(arrival.value):
            self._note(arrival, "blank")
            return []
        if is_late:
            rival = self._late.get(channel) or self._used.get(channel)
        else:
            rival = self._open.get(seconds, {}).get(channel)
        if rival is not None and rival.seconds == seconds:
            self._note(arrival, "repeated" if rival.value == arrival.value else "conflicting")
        elif rival is not None and rival.seconds > seconds:
            self._note(arrival, "superseded")
        elif is_late:
            if channel in self._late:
                self._note(self._late[channel], "superseded")
            self._late[channel] = arrival
            self._note(arrival, "late")
        else:
            if seconds < self._previous_s:
                self._note(arrival, "out_of_order")
            self._open.setdefault(seconds, {})[channel] = arrival
            self._previous_s = seconds
        # Measured from this arrival, not the newest, so that one wrong clock closes little.
        return self._close(seconds - self._lateness_s)

    def flush(self) -> list[Instant]:
        return self._close(math.inf)

    def _close(self, before_s: float) -> list[Instant]:
        batches = []
        while self._open and (min(self._open) < before_s or len(self._open) > MOST_OPEN_TIMES):
            self._closed_s = min(self._open)
            batches.append(self._batch(self._open.pop(self._closed_s)))
        return batches

    def _batch(self, arrivals: dict[int, Arrival]) -> Instant:
        time, seconds = next(iter(arrivals.values()))[:2]
        for channel, arrival in self._late.items():
            if arrivals.setdefault(channel, arrival) is not arrival:
                self._note(arrival, "superseded")
        self._late = {}
        self._used |= arrivals
        if math.isnan(self._first_s):
            self._first_s = seconds
        self._hear(np.unique(self._meter_of[list(arrivals)]), time, seconds)
        if self._wait_s is None:
            is_overdue = np.median(self._reports) >= SILENT_INTERVALS
        else:
            is_overdue = seconds - self._first_s >= self._wait_s
        self._is_due |= bool(self._reports.all() or is_overdue)
        self._listen(time, seconds)
        silent = self._is_silent[self._meter_of], int(self._is_silent.sum())
        return Instant(time, seconds, list(arrivals.values()), self._is_due, *silent)

    def _hear(self, meters: Any, time: Any, seconds: float) -> None:
        for meter in meters[self._is_silent[meters]]:
            self.events.append(Event(time, self._names[meter], "resumed"))
        gaps, usual = seconds - self._heard_s[meters], self._interval_s[meters]
        # It rises at once and falls slowly, since a meter's turns may be uneven. An outage counts
        # for little.
        learnt = np.maximum(0.9 * usual + 0.1 * gaps, gaps)
        learnt = np.where(self._is_silent[meters], 1.5 * usual, learnt)
        self._interval_s[meters] = np.where(np.isnan(usual), gaps, learnt)
        self._heard_s[meters], self._is_silent[meters] = seconds, False
        self._reports[meters] += 1

    def _listen(self, time: Any, seconds: float) -> None:
        is_known = np.isfinite(self._interval_s)
        usual = np.median(self._interval_s[is_known]) if is_known.mean() >= 0.5 else math.inf
        limits = SILENT_INTERVALS * np.where(is_known, self._interval_s, usual)
        is_silent = (seconds - self._heard_s > limits) | (self._is_due & (self._reports == 0))
        for meter in np.flatnonzero(is_silent & ~self._is_silent):
            self.events.append(Event(time, self._names[meter], "silent"))
        self._is_silent |= is_silent

    def _note(self, arrival: Arrival, event: str) -> None:
        meter = self._names[self._meter_of[arrival.channel]]
        self.events.append(Event(arrival.time, meter, event, arrival.row))
