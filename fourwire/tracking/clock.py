"""Times of any sort, as seconds."""

import datetime as dt
import math
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fourwire.errors import Fault, InputError
from fourwire.tracking.stream import Arrival

NO_TIME = "tracking needs a time for each reading: a date and time, or a number of seconds"


class Clock:
    def __init__(self, timezone: str | None = None) -> None:
        self._timezone = timezone
        self._origin: Any = None

    def __call__(self, time: Any, file: str = "") -> tuple[Any, float]:
        """A time as the results give it, and in seconds from the first that was seen."""
        time = _parsed_time(time)
        if time is None:
            raise InputError(Fault(NO_TIME, file))
        if self._timezone and isinstance(time, pd.Timestamp) and time.tz is None:
            placed = time.tz_localize(self._timezone, ambiguous=True, nonexistent="NaT")
            if pd.isna(placed):
                raise InputError(Fault(f"the time {time} does not exist in {self._timezone}", file))
            time = placed
        origin = time if self._origin is None else self._origin
        if _sort(time) != _sort(origin):
            raise InputError(Fault(f"the time {time} cannot be compared with {origin}", file))
        self._origin, since = origin, time - origin
        return time, float(since) if isinstance(since, Real) else since.total_seconds()


class RepeatedHour:
    """When the clocks go back, a live feed shows only by its order which pass a time is of."""

    def __init__(self, timezone: str | None) -> None:
        self._timezone = timezone
        self._latest: dict[int, Arrival] = {}
        self._newest_s = -math.inf

    def placed(self, arrivals: list[Arrival]) -> list[Arrival]:
        if not self._timezone:
            return arrivals
        shifts = {time: self._to_second_pass(time) for time in {x.time for x in arrivals}}
        placed = []
        for arrival in arrivals:
            if shift := shifts[arrival.time]:
                last = self._latest.get(arrival.channel, arrival)
                has_turned = last.seconds > arrival.seconds or (
                    last.seconds == arrival.seconds and abs(last.value - arrival.value) > 0
                )
                if has_turned or self._newest_s > arrival.seconds + shift / 2:
                    later = arrival.time + pd.Timedelta(seconds=shift)
                    arrival = arrival._replace(time=later, seconds=arrival.seconds + shift)
            self._latest[arrival.channel] = arrival
            placed.append(arrival)
        self._newest_s = max((x.seconds for x in placed), default=self._newest_s)
        return placed

    def _to_second_pass(self, time: Any) -> float:
        """In seconds; 0 unless the same wall-clock time comes again."""
        if not isinstance(time, pd.Timestamp) or str(time.tz) != self._timezone:
            return 0.0
        again = time.tz_localize(None).tz_localize(self._timezone, ambiguous=False)
        return float((again - time).total_seconds())


def _parsed_time(time: Any) -> Any:
    try:
        if isinstance(time, dt.timedelta | np.timedelta64):
            time = pd.Timedelta(time)
        elif isinstance(time, str):
            time = float(time) if _is_number(time) else dt.datetime.fromisoformat(time.strip())
        if isinstance(time, dt.datetime | np.datetime64):
            time = pd.Timestamp(time)
    except (ValueError, OverflowError):
        return None
    is_number = isinstance(time, Real) and not isinstance(time, bool) and math.isfinite(time)
    return time if is_number or isinstance(time, pd.Timestamp | pd.Timedelta) else None


def _is_number(text: str) -> bool:
    return text.strip().removeprefix("-").replace(".", "", 1).isdecimal()


def _sort(time: Any) -> Any:
    return Real if isinstance(time, Real) else (type(time), getattr(time, "tz", None) is None)
