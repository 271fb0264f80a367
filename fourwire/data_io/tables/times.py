"""Dates and times as people write them."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fourwire.data_io.dialect import Dialect
from fourwire.data_io.names import clean_text
from fourwire.data_io.tables.cells import MISSING, Column

_MONTHS = "january february march april may june july august september october november december"
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1}
_ZONES |= {"mesz": 2, "eet": 2, "eest": 3}
_CLOCK = (
    r"(?P<hour>\d{1,6})[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r" ?(?P<half>[ap])?(?(half)\.?m\.?) ?(?P<zone>[a-z]{1,4})? ?"
    r"(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?(?:\[[\w/+-]+\])?"
)
_DATE = r"(?P<x>\d{1,4}|[a-z]{3,9})(?P<mark>[./ -]) ?(?P<y>\d\d?|[a-z]{3,9})[./, -]+(?P<z>\d{1,4})"
_STAMP = re.compile(rf"(?:[a-z]{{3,9}},? )??{_DATE}(?:[t ,_]+{_CLOCK})?", re.ASCII)
_COMPACT = re.compile(
    r"((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[t _]?(\d\d):?(\d\d):?(\d\d)?(z|[+-]\d+)?)?"
)
# Spanish concentrators and Dutch P1 ports: Central European summer or winter time.
_SEASONAL = re.compile(r"(?:(20\d{12})(?:\d{3})?|(\d{12}))([sw])")
_TIME_OF_DAY = re.compile(_CLOCK, re.ASCII)
_FULL_LOCAL = r"^(\d\d)[./-](\d\d)[./-](\d{4})"
_TO_ISO = {"dmy": r"\3-\2-\1", "mdy": r"\3-\1-\2"}
_FIRST_YEAR, _LAST_YEAR = 1700, 2250


def regular_stamps(texts: Column, dialect: Dialect, clues: set[str]) -> pd.Index | None:
    """The fast way, for ISO times and for local dates with all their digits and a known order."""
    if (stamps := _iso_stamps(texts)) is not None:
        return stamps
    if not pc.all(pc.match_substring_regex(texts, _FULL_LOCAL)).as_py():
        return None
    known = clues & set(_TO_ISO)
    for order, start in (("dmy", 0), ("mdy", 3)):
        if int(pc.max(pc.utf8_slice_codeunits(texts, start, start + 2)).as_py()) > 12:
            known.add(order)
    order = dialect.date_order or ("".join(known) if len(known) == 1 else "")
    if order not in _TO_ISO:
        return None
    stamps = _iso_stamps(pc.replace_substring_regex(texts, _FULL_LOCAL, _TO_ISO[order]))
    clues |= set() if stamps is None else known
    return stamps


def parse_times(
    texts: Sequence[str], dialect: Dialect, clues: set[str]
) -> tuple[pd.Index, dict[int, str]]:
    """Distinct cells as timestamps, times of day, numbers or labels, and why some are none.

    Times with an offset come back in UTC. What the cells prove about the order of day and month
    is added to `clues`.
    """
    labels = [clean_text(text) for text in texts]
    tidy = [
        "" if x.lower() in MISSING else _spelled_out(" ".join(x.lower().split())) for x in labels
    ]
    matches = [_STAMP.fullmatch(text) for text in tidy]
    if any(matches):
        return _stamps(tidy, matches, dialect, clues)
    numbers = pd.to_numeric(pd.Index([x.replace(",", ".") for x in tidy]), errors="coerce")
    if np.isfinite(numbers).any():
        numbers = pd.Index(
            [
                float(text.replace(",", ".")) if is_number else np.nan
                for text, is_number in zip(tidy, np.isfinite(numbers), strict=True)
            ]
        )
        return numbers, _unread(tidy, numbers, "is not a number like the other times")
    clocks = pd.TimedeltaIndex([_time_of_day(text) for text in tidy]).as_unit("ns")
    if clocks.notna().any():
        return clocks, _unread(tidy, clocks, "is not a time of day like the other times")
    names = pd.Index([x if _is_label(y) else None for x, y in zip(labels, tidy, strict=True)])
    return names, _unread(tidy, names, "is not a date or time: write it like 2026-03-04 12:30")


def _iso_stamps(texts: Column) -> pd.Index | None:
    for zone in (None, "UTC"):
        try:
            texts[:1].cast(pa.timestamp("ns", zone))  # a failing cast is slow on a long column
            stamps = texts.cast(pa.timestamp("ns", zone))
        except pa.ArrowInvalid:
            continue
        return pd.DatetimeIndex(stamps.to_numpy(zero_copy_only=False), tz=zone)
    return None


def _spelled_out(text: str) -> str:
    if seasonal := _SEASONAL.fullmatch(text):
        stamp = seasonal[1] or f"20{seasonal[2]}"
        text = stamp + ("+02" if seasonal[3] == "s" else "+01")
    if not (compact := _COMPACT.fullmatch(text.replace("?+", "+"))):  # EDIFACT escapes its plus
        return text
    year, month, day, hour, minute, second, zone = compact.groups("")
    return f"{year}-{month}-{day} {hour or 0}:{minute or '00'}:{second or '00'}{zone}"


def _is_label(text: str) -> bool:
    return text[:1].isalpha() and not re.search(r"\d[:/]\d", text)


def _unread(texts: Sequence[str], values: pd.Index, cause: str) -> dict[int, str]:
    return {k: cause for k in np.flatnonzero(values.isna()).tolist() if texts[k]}


def _stamps(
    texts: list[str], matches: list[re.Match[str] | None], dialect: Dialect, clues: set[str]
) -> tuple[pd.Index, dict[int, str]]:
    for match in matches:
        if match and match["x"].isdigit() and match["y"].isdigit() and len(match["x"]) <= 2:
            first, second = int(match["x"]), int(match["y"])
            clues.update(["dmy"] * (first > 12 >= second) + ["mdy"] * (second > 12 >= first))
    stamps: list[dt.datetime | None] = [None] * len(texts)
    causes = {}
    for k, match in enumerate(matches):
        try:
            if match:
                stamps[k] = _stamp(match, dialect.date_order, clues)
            elif texts[k]:
                causes[k] = "is not a date like the other times"
        except ValueError as error:
            causes[k] = str(error)
    if not any(stamp and stamp.tzinfo for stamp in stamps):
        return pd.DatetimeIndex(stamps).as_unit("ns"), causes
    for k, stamp in enumerate(stamps):
        if stamp and not stamp.tzinfo:
            stamps[k] = _placed(stamp, dialect.timezone)
            if stamps[k] is None:
                causes[k] = (
                    "has no UTC offset, but other times have one: add it, or give `timezone`"
                )
    return pd.DatetimeIndex(pd.to_datetime(stamps, utc=True)).as_unit("ns"), causes


def _placed(stamp: dt.datetime, timezone: str | None) -> Any:
    if timezone is None:
        return None
    placed = pd.Timestamp(stamp).tz_localize(timezone, ambiguous="NaT", nonexistent="NaT")
    return None if placed is pd.NaT else placed


def _stamp(match: re.Match[str], order: str | None, clues: set[str]) -> dt.datetime:
    parts = dict(zip(_order(match, order, clues), match.group("x", "y", "z"), strict=True))
    try:
        months = [name[: len(parts["m"])] for name in _MONTHS.split()]
        month = int(parts["m"]) if parts["m"].isdigit() else months.index(parts["m"]) + 1
        year = int(parts["y"]) + (2000 if len(parts["y"]) == 2 else 0)
        stamp = dt.datetime(year, month, int(parts["d"]), tzinfo=_offset(match))
        clock = _clock(match) if match["hour"] else dt.timedelta()
        if _FIRST_YEAR <= year <= _LAST_YEAR and clock <= dt.timedelta(days=1):
            return stamp + clock
    except ValueError:
        pass
    if match["zone"] and match["zone"] not in _ZONES:
        raise ValueError("names an unknown zone: write its UTC offset, or give `timezone` instead")
    raise ValueError("is not a valid date and time" + (f" in the order {order}" if order else ""))


def _order(match: re.Match[str], given: str | None, clues: set[str]) -> str:
    first, second = match["x"], match["y"]
    if first.isalpha():
        return "mdy"
    if len(first) > 2:
        return "ymd"
    if second.isalpha():
        return "dmy"
    if given:
        return given
    proven = clues & {"dmy", "mdy"}
    if len(proven) == 2:
        raise ValueError("is among dates with the day first and others with the month first")
    if len(match["z"]) < 4 and match["mark"] == "-":
        raise ValueError("is ambiguous: give `date_order` dmy, mdy or ymd")
    if proven:
        return proven.pop()
    if match["mark"] == "." or int(first) == int(second) or min(int(first), int(second)) > 12:
        return "dmy"  # nobody writes the month first with points
    raise ValueError(
        "is ambiguous: give `date_order='dmy'` for day first, or `date_order='mdy'` for month first"
    )


def _offset(match: re.Match[str]) -> dt.tzinfo | None:
    if not match["zone"] and not match["sign"]:
        return None
    if match["zone"] and match["zone"] not in _ZONES:
        raise ValueError
    shift = dt.timedelta(hours=int(match["hours"] or 0), minutes=int(match["minutes"] or 0))
    zone = dt.timedelta(hours=_ZONES.get(match["zone"], 0))
    return dt.timezone(zone + (-shift if match["sign"] == "-" else shift))


def _clock(match: re.Match[str]) -> dt.timedelta:
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    if minute > 59 or second > 59 or (match["half"] and hour > 12):
        raise ValueError
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "p")
    fraction = float(f"0.{match['fraction'] or 0}")
    return dt.timedelta(hours=hour, minutes=minute, seconds=second + fraction)


def _time_of_day(text: str) -> dt.timedelta | None:
    match = _TIME_OF_DAY.fullmatch(text)
    try:
        is_plain = match and ":" in text and not match["zone"] and not match["sign"]
        return _clock(match) if match and is_plain else None
    except ValueError:
        return None
