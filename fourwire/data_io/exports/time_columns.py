"""Which columns give the time, judged by their headers and their values."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import timedelta, timezone

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fourwire.data_io.dialect import DAY_S, HOUR_S, Dialect, step_seconds
from fourwire.data_io.exports import vocabulary as words
from fourwire.data_io.tables.table import Table
from fourwire.data_io.tables.times import parse_times
from fourwire.errors import Fault, InputError
from fourwire.grid.readings import CHANNEL, row_codes
from fourwire.wording import shown

LENGTH = "\x1flength"  # of each row's interval in seconds, where the file states it
STAMP, DATE, CLOCK, NUMBER, LABEL = "stamp", "date", "clock", "number", "label"
LARGE_SNAPSHOT_ROWS = 10_000  # a first block of more may show each channel only once
# Periods in a day, by their length in seconds. A change of the clocks adds or takes an hour.
_PERIODS = {48: 1800, 46: 1800, 50: 1800, 96: 900, 92: 900, 100: 900, 288: 300, 144: 600}
_PERIODS |= {24: 3600, 23: 3600, 25: 3600}
_SINCE_1970 = re.compile(r"1[4-9]\d{8}(\d{3})?(\.\d+)?")
_MIDNIGHT = re.compile("0?0:00(:00)?")
_HEADER_ZONE = re.compile(r"(?<!o)(?:utc|gmt) ?(?:([+-]\d\d?):?(\d\d)?)?")
_OFFSET = re.compile(r"(?i)(utc|gmt)? ?[+-]\d\d?(:?\d\d)?|z|utc|gmt|[wce]es?t|mes?z")


class TimeColumns:
    """Decided on a file's first block; `apply` then gives any block one column `time`."""

    def __init__(
        self, table: Table, free: Sequence[str], varies: Callable[[str], bool], notes: list[str]
    ) -> None:
        """`free` are the columns without a role; `varies` tells if one does so within a channel."""
        self._table, self._varies = table, varies
        self.marks = ""  # start or end, where the headers say so
        self._date = self._time = self._end = self._zone = self._length = ""
        self._period_s, self._first_period = 0.0, 0
        self._is_clock_hour = False  # as the clock shows it, and not counted from midnight
        named = [name for name in ("time", "date") if name in table]
        self._forms = {name: _form(table, name) for name in (*named, *free)}
        self._choose()
        used = [name for name in (self._date, self._time) if name]
        self.used = {*used, self._end}
        others = [name for name in free if name not in self.used]
        self._header_zone = _zone_in(" ".join(table.headers[name] for name in used))
        self._ends_its_day = bool(self._date and self._time) and self._is_midnight_last()
        if used:
            self._find_zone_and_length(others)
            self.used.add(self._length)
        if set(used) - {"time", "date"}:
            listed = " and ".join(f"'{shown(table.headers[name])}'" for name in used)
            notes.append(f"the time is taken from {listed}")
        for name in [] if used else others:
            if self._forms[name] in (STAMP, DATE, CLOCK) or is_time_header(name):
                notes.append(
                    f"column '{shown(table.headers[name])}' is kept, but not as the time, "
                    "since it gives no quantity a second one"
                )
        del self._table, self._varies

    def apply(self, table: Table) -> None:
        table.header_zone = self._header_zone
        if self._length:
            lengths = table.text(self._length, lambda x: str(_seconds(x, self._length)))
            table.put(LENGTH, pa.array(np.array(lengths.categories, float)[lengths.codes]))
        elif self._end:
            table.put(LENGTH, pa.array(_lengths(table, self._time or self._date, self._end)))
        if self._end and self._time != "time":
            table.drop(self._end)
        if self._period_s:
            self._count_periods(table)
        elif self._date and self._time:
            if self._ends_its_day:
                table.rewrite(
                    self._time, lambda x: "24:00" if _MIDNIGHT.fullmatch(x.strip()) else x
                )
            table.join_columns("time", self._date, self._time)
        elif self._time or self._date:
            table.rename(self._time or self._date, "time")
        if self._zone and "/" in (first := next(iter(table.sample(self._zone)), "")):
            table.dialect = replace(table.dialect, timezone=table.dialect.timezone or first)
        elif self._zone:
            table.join_columns("time", "time", self._zone)

    def _choose(self) -> None:
        own = self._forms.get("time")
        if own in (STAMP, LABEL) or (own == NUMBER and not self._is_changing("date")):
            self._time = "time"
            ends = [name for name in self._having(STAMP) if words.END_HEADER.search(name)]
            if own == STAMP and len(ends) == 1:
                self._end, self.marks = ends[0], "start"
            return
        stamps = [name for name in self._having(STAMP) if name == "date" or self._is_time(name)]
        moves = any(map(self._varies, self._having(CLOCK))) and not any(map(self._varies, stamps))
        if stamps and own != CLOCK and not moves:
            self._time = self._one_of(["date"] if "date" in stamps else stamps)
            return
        dates, clocks = self._having(DATE), self._having(CLOCK)
        clocks = ["time"] if own == CLOCK else [name for name in clocks if self._is_time(name)]
        counts = [name for name in self._having(NUMBER) if self._is_counter(name)]
        named = [name for name in dates if name in ("time", "date")]
        is_partner = bool(clocks or counts)
        dates = named[:1] or [
            name
            for name in dates
            if self._is_time(name) or (is_partner and is_time_header(name) and own != CLOCK)
        ]
        self._date = self._one_of(dates) if dates else ""
        if "date" in self._forms and not dates and own is None:
            self._date = "date"  # whatever is wrong with it is a fault of its rows
        if clocks:
            self._time = self._one_of(clocks)
        elif counts and self._date:
            self._time = self._one_of(counts)
            self._find_period()
        elif not self._date:
            labels = [x for x in self._having(LABEL) if is_time_header(x) and self._varies(x)]
            found = ["time"] if own is not None else counts or labels
            self._time = self._one_of(found) if found else ""

    def _is_midnight_last(self) -> bool:
        """Whether an interval that ends at 00:00 has the date on which it began."""
        table = self._table
        if self._period_s or "end" not in (self.marks, table.dialect.time_marks):
            return False
        if self._end:
            return bool(words.END_HEADER.search(words.plain(self._time)))
        rows = pd.DataFrame({x: table.codes(x) for x in (self._date, *CHANNEL) if x in table})
        clocks = pd.Series(table.strings(self._time).to_pylist())
        before = clocks.groupby(row_codes(rows, list(rows))).shift(fill_value="")
        return bool((clocks.str.fullmatch(_MIDNIGHT.pattern) & before.str.match("2[23]:")).any())

    def _having(self, form: str) -> list[str]:
        return [name for name, own in self._forms.items() if own == form]

    def _is_changing(self, name: str) -> bool:
        return self._forms.get(name) == DATE and self._varies(name)

    def _is_time(self, name: str) -> bool:
        """One that merely differs from meter to meter, in one snapshot, is none."""
        is_constant = len(self._table.sample(name)) == 1 or len(self._table) > LARGE_SNAPSHOT_ROWS
        return self._varies(name) or (is_constant and is_time_header(name))

    def _is_counter(self, name: str) -> bool:
        is_worded = is_time_header(name) or words.HOUR_HEADER.search(name) or name in ("hh", "sp")
        is_worded = is_worded or all(map(_SINCE_1970.fullmatch, self._table.sample(name)))
        return name == "time" or (bool(is_worded) and self._varies(name))

    def _one_of(self, names: list[str]) -> str:
        names = [name for name in names if not words.HANDLED_HEADER.search(name)] or names
        starts = [name for name in names if words.START_HEADER.search(words.plain(name))]
        ends = [x for x in names if x not in starts and words.END_HEADER.search(words.plain(x))]
        names = starts or [name for name in names if name not in ends] or ends
        for is_better in (re.compile("utc|gmt").search, self._varies, is_time_header):
            names = [name for name in names if is_better(name)] or names
        if len(names) > 1:
            listed = " and ".join(f"'{shown(self._table.headers[name])}'" for name in names)
            cause = f'columns {listed} may each be the time: give `columns="HEADER=time"`'
            raise InputError(Fault(cause, self._table.file))
        self.marks = "start" if starts else "end" if names[0] in ends else self.marks
        self._end = ends[0] if len(ends) == 1 and names[0] not in ends else ""
        if self._end and self._table.dialect.time_marks != "end":
            self.marks = "start"
        elif self._end:
            names, self._end = ends, names[0]
        return names[0]

    def _find_period(self) -> None:
        """Hours or settlement periods count from 0 at their starts, or from 1 at their ends."""
        table, name = self._table, self._time
        numbers = table.numbers(name)
        least, most = np.nanmin(numbers), np.nanmax(numbers)
        self._first_period, self._end = int(least > 0), ""
        if table.dialect.interval and not words.HOUR_HEADER.search(name):
            self._period_s = step_seconds(table.dialect.interval)
        elif words.HOUR_HEADER.search(name) and most <= 25:
            self._period_s, self._is_clock_hour = HOUR_S, bool(least == 0 and most < 24)
        else:
            self._period_s = _PERIODS.get(int(most) + 1 - self._first_period, 0)
        if not self._period_s or most * self._period_s > DAY_S + HOUR_S:
            header = shown(table.headers[name])
            cause = f"column '{header}' counts periods of the day: give their length as `interval`"
            raise InputError(Fault(cause, table.file))
        self.marks = self.marks or ("end" if self._first_period else "start")

    def _count_periods(self, table: Table) -> None:
        """From midnight, so that a day of 25 hours counts on through the repeated one."""
        periods, days = table.numbers(self._time, needed=True), table.times(self._date)
        if self.marks == "start" and not words.HOUR_HEADER.search(self._time):
            periods = periods - self._first_period
        is_beyond = periods * self._period_s > DAY_S
        cause = "the day has 25 hours, as on the night the clocks go back: give `timezone`"
        table.fault(is_beyond & (table.dialect.timezone is None), cause, most=0)
        days = pd.Series(days)
        if self._is_clock_hour and days.dtype.kind == "M" and not self._header_zone:
            days = days.dt.tz_localize(None)
        times = days + pd.to_timedelta(periods * self._period_s, unit="s")
        if days.dtype.kind == "M" and table.dialect.timezone:
            is_past = times > days + pd.DateOffset(days=1) - pd.Timedelta(
                seconds=int(self.marks == "start")
            )
            table.fault(is_past.to_numpy(), "the period lies past the end of its day", most=0)
        table.drop(self._date)
        table.drop(self._time)
        table.put("time", pa.array(times))
        table.put(LENGTH, pa.array(np.full(len(table), float(self._period_s))))

    def _find_zone_and_length(self, names: list[str]) -> None:
        table = self._table
        for name in names:
            texts = table.sample(name)
            if words.ZONE_HEADER.fullmatch(name) and texts and self._is_local():
                is_named = len(texts) == 1 and re.fullmatch(r"[A-Z]\w+/[\w/+-]+", texts[0])
                is_vague = name == "offset" and not all(":" in text for text in texts)
                if is_named or (all(map(_OFFSET.fullmatch, texts)) and not is_vague):
                    self._zone = name
            is_worded = words.LENGTH_HEADER.search(name) and not words.HOUR_HEADER.fullmatch(name)
            if is_worded and texts and self._forms[name] != CLOCK and not self._varies_much(name):
                is_length = all(_seconds(text, name) > 0 for text in texts)
                self._length = name if is_length else self._length

    def _varies_much(self, name: str) -> bool:
        return len(self._table.sample(name)) > 4

    def _is_local(self) -> bool:
        texts = self._table.sample(self._time or self._date)
        has_offset = any(re.search(r"(?i):\d\d ?([+-]\d[\d:]*|z|utc)$", text) for text in texts)
        is_text = self._table.is_text(self._time or self._date) and not self._period_s
        return is_text and not has_offset and self._forms[self._time or self._date] != NUMBER


def time_parts(table: Table) -> set[str]:
    """Those of `day`, `clock` and `packed` (as in 1215) that `join_time_parts` must see to."""
    names, texts = table.columns.keys(), table.sample("time")
    is_packed = all(re.fullmatch("([01][0-9]|2[0-4])[0-5][0-9]", text) for text in texts)
    found = {
        "day": {"year", "month", "day"} <= names and all(":" in text[:3] for text in texts),
        "clock": {"hour", "minute"} <= names and "time" not in names,
        "packed": is_packed and any(text[0] == "0" or int(text) % 60 for text in texts),
    }
    return {part for part in found if found[part]} - {"day" if "date" in names else "packed"}


def join_time_parts(table: Table, parts: set[str]) -> None:
    if "day" in parts:
        texts = [table.strings(name) for name in ("year", "month", "day")]
        table.put("date", pc.binary_join_element_wise(*texts, "-"))
    if "clock" in parts:
        minutes = pc.utf8_lpad(table.strings("minute"), 2, "0")
        table.put("time", pc.binary_join_element_wise(table.strings("hour"), minutes, ":"))
    if "packed" in parts:
        table.rewrite("time", lambda text: f"{text.strip()[:2]}:{text.strip()[2:]}")
    for name in ("year", "month", "day") * ("day" in parts) + ("hour", "minute") * (
        "clock" in parts
    ):
        table.drop(name)


def is_time_header(name: str) -> bool:
    return bool(words.TIME_HEADER.search(words.plain(name))) and not words.HANDLED_HEADER.search(
        name
    )


def _zone_in(headers: str) -> timezone | None:
    """As in `Timestamp (UTC)` or `Date UTC+1`."""
    if not (found := _HEADER_ZONE.search(headers.lower())):
        return None
    hours, minutes = found[1] or "0", int(found[2] or 0)
    offset = timedelta(hours=int(hours), minutes=-minutes if hours[0] == "-" else minutes)
    return timezone(offset) if abs(offset) < timedelta(days=1) else None


def _form(table: Table, name: str) -> str:
    if pa.types.is_timestamp(table.columns[name].type):
        stamps = pd.DatetimeIndex(table.columns[name].to_pandas()).dropna()
        return DATE if len(stamps) and (stamps == stamps.normalize()).all() else STAMP
    texts = table.sample(name)
    for order in ("dmy", "mdy", "ymd") if texts else ():
        times, causes = parse_times(texts, Dialect(date_order=order, timezone="UTC"), set())
        if 2 * len(causes) > len(texts) or times.isna().all():
            continue
        if isinstance(times, pd.DatetimeIndex):
            is_bare = all(
                len(text.removesuffix("T00:00:00")) <= 11 or ":" not in text for text in texts
            )
            return DATE if is_bare and (times == times.normalize())[times.notna()].all() else STAMP
        return {"m": CLOCK, "f": NUMBER}.get(times.dtype.kind, LABEL)
    return ""


def _seconds(text: str, name: str) -> float:
    """`PT15M`, or a number whose header or size tells minutes from seconds."""
    if not re.fullmatch(r"\d+(\.0+)?", text := text.strip()):
        return step_seconds(text)
    if re.search("min", name):
        return 60 * float(text)
    if re.search("sec|_s$", name) or float(text) in (300, 600, 900, 1800, 3600, DAY_S):
        return float(text)
    return 60 * float(text) if float(text) in (5, 10, 15, 20, 30, 60) else np.nan


def _lengths(table: Table, first: str, second: str) -> np.ndarray:
    (codes, starts, _), (others, ends, _) = map(table.distinct_times, (first, second))
    if starts.dtype != ends.dtype or starts.dtype.kind not in "mM":
        return np.full(len(table), np.nan)
    seconds = np.asarray((ends.take(others) - starts.take(codes)).total_seconds())
    seconds = -seconds if words.END_HEADER.search(first) else seconds
    seconds = seconds % DAY_S if starts.dtype.kind == "m" else seconds
    # An interval may be written as ending on its last second or minute.
    seconds = seconds + (seconds % 60 == 59)
    seconds = seconds + 60 * (seconds % 300 == 240)
    if words.END_HEADER.search(first):
        starts, codes = ends, others
    is_off = (seconds > HOUR_S) & (seconds % DAY_S > 0) & _may_skip_an_hour(starts)[codes]
    return np.where((seconds > 0) & ~is_off, seconds, np.nan)  # the others take the usual length


def _may_skip_an_hour(starts: pd.Index) -> np.ndarray:
    """Whether an interval from each local time may span the hour that the clocks skip in spring."""
    if isinstance(starts, pd.TimedeltaIndex):
        return np.asarray(starts < pd.Timedelta(hours=3))
    assert isinstance(starts, pd.DatetimeIndex)
    is_night = (starts.dayofweek == 6) & (starts.hour < 3) & starts.month.isin([3, 4, 9, 10])
    return np.asarray(is_night & (starts.tz is None))
