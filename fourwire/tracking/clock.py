"""Times of any sort, as seconds."""

import datetime as dt
import math
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fourwire.errors import Fault, InputError

NO_TIME = "tracking needs a time for each reading: a date and time, or a number of seconds"


class Clock:
    def __init__(self) -> None:
        self._origin: Any = None

    def __call__(self, time: Any, file: str = "") -> tuple[Any, float]:
        """A time as the results give it, and in seconds from the first that was seen."""
        time = _parsed_time(time)
        if time is None:
            raise InputError(Fault(NO_TIME, file))
        origin = time if self._origin is None else self._origin
        if _sort(time) != _sort(origin):
            raise InputError(Fault(f"the time {time} cannot be compared with {origin}", file))
        self._origin, since = origin, time - origin
        return time, float(since) if isinstance(since, Real) else since.total_seconds()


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
