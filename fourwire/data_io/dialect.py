"""What a file cannot say about itself, and a user may have to."""

import codecs
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import timedelta
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from fourwire.errors import Fault, InputError

DAY_S, HOUR_S = 86_400, 3600
DATE_ORDERS = ("dmy", "mdy", "ymd")
_DECIMALS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}
_CHOICES = {
    "time_marks": ("start", "end"),
    "energy": ("interval", "cumulative"),
    "power_factor": ("lagging", "leading", "signed"),
}
_SECONDS: dict[str, float] = dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1)
_SECONDS |= dict.fromkeys(["m", "t", "min", "mins", "minute", "minutes"], 60)
_SECONDS |= dict.fromkeys(["h", "hr", "hour", "hours"], HOUR_S)
_SECONDS |= dict.fromkeys(["d", "day", "days"], DAY_S) | {"ms": 1e-3}
_LONGEST_STEP_S = 366 * DAY_S


def step_seconds(step: str | timedelta) -> float:
    """The length of `15min`, `PT15M` or `00:15`; NaN for what is no length, or names no unit."""
    text, seconds = str(step).strip().lower().removeprefix("pt"), math.nan
    if isinstance(step, timedelta):
        seconds = step.total_seconds()
    elif clock := re.fullmatch(r"(\d{1,3}):(\d\d)(?::(\d\d))?", text):
        seconds = 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3] or 0)
    elif length := re.fullmatch(r"(\d+\.?\d*|) ?([a-z]+)", text):
        seconds = float(length[1] or 1) * _SECONDS.get(length[2], math.nan)
    return seconds if 1e-3 <= seconds <= _LONGEST_STEP_S else math.nan


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """Each field is a keyword of every reader and a flag of every command. None: detect it."""

    decimal: str | None = None  # point or comma
    date_order: str | None = None  # one of DATE_ORDERS
    timezone: str | None = None  # of times without an offset, such as Europe/Madrid
    encoding: str | None = None  # of text files without a byte-order mark
    # The rest is about readings alone; see docs/meter-exports.md.
    meters: Any = None  # a table that says where each meter is
    columns: str | Sequence[str] | Mapping[str, str] | None = None  # HEADER=MEANING
    align: str | timedelta | None = None  # times within this step form a snapshot
    interval: str | timedelta | None = None  # that each energy belongs to
    time_marks: str | None = None  # the start or the end of its interval
    energy: str | None = None  # of each interval, or cumulative
    power_factor: str | None = None  # which way the reactive power behind one flows
    default_sigma: str | Mapping[str, float | str] | None = None  # by kind, such as v=0.5V,p=1%

    def __post_init__(self) -> None:
        causes = []
        if self.decimal is not None:
            if self.decimal.lower() not in _DECIMALS:
                causes.append(f"unknown decimal mark '{self.decimal}': use point or comma")
            object.__setattr__(self, "decimal", _DECIMALS.get(self.decimal.lower()))
        if self.date_order is not None:
            if self.date_order.lower() not in DATE_ORDERS:
                causes.append(f"unknown date order '{self.date_order}': use dmy, mdy or ymd")
            object.__setattr__(self, "date_order", self.date_order.lower())
        if self.timezone is not None:
            try:
                ZoneInfo(self.timezone)
            except (ZoneInfoNotFoundError, ValueError, OSError):
                causes.append(f"unknown time zone '{self.timezone}': use one like Europe/Madrid")
        if self.encoding is not None:
            try:
                b"1234".decode(self.encoding, "replace")
                codecs.getincrementaldecoder(self.encoding)
            except (LookupError, ValueError):
                causes.append(f"unknown encoding '{self.encoding}': use one like utf-8 or cp1250")
        for name, allowed in _CHOICES.items():
            if (word := getattr(self, name)) is not None and word not in allowed:
                causes.append(f"unknown {name} '{word}': use {' or '.join(allowed)}")
        for name in ("align", "interval"):
            if (step := getattr(self, name)) is not None and math.isnan(step_seconds(step)):
                causes.append(f"`{name}` takes a length with its unit, such as 15min, not '{step}'")
        if causes:
            raise InputError(map(Fault, causes))

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Dialect":
        known = [item.name for item in fields(cls)]
        if unknown := sorted(set(keywords) - set(known)):
            raise InputError(f"unknown option {', '.join(unknown)}: use {', '.join(known)}")
        return cls(**keywords)
