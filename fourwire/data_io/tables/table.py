"""One table's columns as text, numbers or times, with every fault noted by its row."""

import copy
import re
import warnings
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from datetime import timezone
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fourwire.arrays import Bools, Floats, Ints
from fourwire.data_io import limits
from fourwire.data_io.dialect import Dialect
from fourwire.data_io.names import clean_name, clean_optional_name, clean_text, clean_word
from fourwire.data_io.tables.cells import MISSING, Cells, Column, Schema, cell_text
from fourwire.data_io.tables.clock_changes import may_repeat, second_pass
from fourwire.data_io.tables.columns import (
    cast_numbers,
    coded_column,
    distinct_texts,
    filler_rows,
    is_text,
    take,
    telling_texts,
)
from fourwire.data_io.tables.decimals import decimal_clues, parse_number
from fourwire.data_io.tables.times import parse_times, regular_stamps
from fourwire.errors import Fault, FourwireWarning, InputError
from fourwire.wording import shown

_TRUTH = dict.fromkeys(["true", "yes", "y", "1", "x", "wahr", "vrai", "verdadero", "closed"], True)
_TRUTH |= dict.fromkeys(["false", "no", "n", "0", "falsch", "faux", "falso", "open"], False)
SAMPLE_CELLS = 200
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,'’ \u202f]*([eE][-+]?\d+)?")
SERIAL_DATES = (36_526, 55_153)  # the years 2000 to 2050, as a spreadsheet counts days


class Table:
    """Columns go by their names in lower case. A column that is absent reads as empty.

    Conversions never raise: they add to `faults`, and `check` refuses them all at once. Each
    distinct cell is parsed once. `clues` is what the file has proved about its decimal mark and
    order of dates; the blocks of one file share it.
    """

    def __init__(
        self, cells: Cells, schema: Schema, dialect: Dialect, clues: set[str] | None = None
    ) -> None:
        self.file, self.rows, self.delimiter = cells.file, cells.rows, cells.delimiter
        self.schema, self.dialect = schema, dialect
        self.clues = set() if clues is None else clues
        self.faults = list(cells.faults)
        self.columns: dict[str, Column] = {}
        self.headers: dict[str, str] = {}  # as the file spells them
        self.header_zone: timezone | None = None  # of times without an offset, where it says so
        self._has_searched = False
        for header, column in zip(cells.headers, cells.columns, strict=True):
            name = schema.name(header)
            if name in self.columns and schema.knows(name):
                cause = f"columns '{self.headers[name]}' and '{header}' both give {name}"
                raise InputError(Fault(cause, self.file))
            while name in self.columns:
                name += "_"
            if name and not name.startswith("unnamed_"):
                self.columns[name], self.headers[name] = column, clean_text(header)
        if len(filler := filler_rows(list(self.columns.values()), list(self.headers.values()))):
            kept = np.delete(np.arange(len(self)), filler)
            self.columns = {name: take(column, kept) for name, column in self.columns.items()}
            self.rows = self.rows[kept]

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def take(self, rows: Ints | None) -> "Table":
        """Some rows by position, or all of them, as a table that can be changed on its own."""
        if rows is None:
            return self.with_columns(dict(self.columns), self.rows)
        columns = {name: take(column, rows) for name, column in self.columns.items()}
        return self.with_columns(columns, self.rows[rows])

    def with_columns(self, columns: dict[str, Column], rows: Ints) -> "Table":
        other = copy.copy(self)
        other.columns, other.rows, other.faults = columns, rows, list(self.faults)
        other.headers = {name: self.headers.get(name, name) for name in columns}
        return other

    def put(self, name: str, column: Column) -> None:
        self.columns[name] = column
        self.headers.setdefault(name, name)

    def drop(self, name: str) -> Column:
        del self.headers[name]
        return self.columns.pop(name)

    def rename(self, name: str, new: str) -> None:
        if name != new:
            self.headers[new] = self.headers[name]
            self.columns[new] = self.drop(name)

    def rewrite(self, name: str, change: Callable[[str], str]) -> None:
        codes, texts = self._distinct(name)
        self.columns[name] = pa.array(map(change, texts), pa.string()).take(codes)

    def strings(self, name: str) -> Column:
        """`text` as a column for another table."""
        coded = self.text(name)
        return pa.array(list(coded.categories), pa.string()).take(coded.codes)

    def codes(self, name: str) -> Ints:
        """Equal cells have equal numbers."""
        return self._distinct(name)[0]

    def sample(self, name: str, keeps: Container[str] = ()) -> list[str]:
        """The first distinct cells that are not missing, by which to judge a column."""
        if name not in self:
            return []
        values = coded_column(self.columns[name]).dictionary[:SAMPLE_CELLS].to_pylist()
        texts = dict.fromkeys(clean_name(cell_text(value)) for value in values)
        return [text for text in texts if text.lower() not in MISSING or text in keeps]

    def has_numbers(self, name: str) -> bool:
        """Whether half of what a column holds, if anything, is numbers."""
        texts = self.sample(name)
        return 2 * sum(bool(_NUMBER.fullmatch(text)) for text in texts) >= len(texts)

    def require(self, names: Iterable[str]) -> None:
        if absent := [name for name in names if name not in self]:
            found = shown(", ".join(self.headers.values()), 200)
            cause = f"no column {', '.join(absent)}: the header has {found}"
            raise InputError([Fault(cause, self.file), *self.faults])

    def check(self) -> None:
        if self.faults:
            raise InputError(sorted(dict.fromkeys(self.faults), key=lambda fault: fault.row or 0))

    def fault(
        self,
        where: Any,
        cause: str | Callable[[int], str],
        *,
        codes: Ints | None = None,
        most: int = limits.MAX_FAULTS_OF_A_KIND,
    ) -> None:
        """Note a fault in the rows of a mask. A function is given each row's position.

        Past `most` rows the rest are counted, but for the first of each of `codes`.
        """
        positions = np.flatnonzero(where)
        listed = positions[:most]
        if codes is not None:
            firsts = positions[np.unique(codes[positions], return_index=True)[1]]
            listed = np.union1d(listed, firsts[:most])
        rest = np.setdiff1d(positions, listed, assume_unique=True)
        for k in [*listed.tolist(), *rest[:1].tolist()]:
            text = cause if isinstance(cause, str) else cause(k)
            count = len(rest) if len(rest) and k == rest[0] else 1
            self.faults.append(Fault(text, self.file, int(self.rows[k]), count))

    def text(
        self, name: str, clean: Callable[[str], str] = clean_optional_name, *, needed: bool = False
    ) -> pd.Categorical:
        codes, texts = self._distinct(name)
        recoded, categories = pd.factorize(np.array([clean(text) for text in texts], object))
        column = pd.Categorical.from_codes(recoded[codes], categories, validate=False)
        if needed and "" in categories:
            self.fault(column == "", f"{name} is empty")
        return column

    def numbers(
        self, name: str, *, needed: Any = False, default: float = np.nan, finite: bool = True
    ) -> Floats:
        """`needed` is true, or a mask, where a value may not be missing."""
        values, is_refused = self._numbers(name)
        if finite and (is_infinite := np.isinf(values)).any():
            self.fault(is_infinite, f"{name} is infinite")
            values, is_refused = np.where(is_infinite, np.nan, values), is_refused | is_infinite
        if np.any(needed):
            self.fault(np.isnan(values) & ~is_refused & needed, f"{name} is missing")
        return values if np.isnan(default) else np.where(np.isnan(values), default, values)

    def is_text(self, name: str) -> bool:
        return is_text(self.columns[name])

    def is_given(self, name: str) -> Bools:
        codes, texts = self._distinct(name)
        return np.array([clean_word(text) != "" for text in texts], bool)[codes]

    def flags(self, name: str, *, default: bool = False) -> Bools:
        codes, texts = self._distinct(name)
        words = [clean_word(text) for text in texts]
        causes = {k: "is neither true nor false" for k, w in enumerate(words) if w not in _TRUTH}
        self._refuse(name, codes, texts, {k: cause for k, cause in causes.items() if words[k]})
        return np.array([_TRUTH.get(word, default) for word in words], bool)[codes]

    def other(self, name: str) -> Any:
        """A column that we have no use for: numbers or truth values where it holds only those."""
        column = self.columns[name]
        if not is_text(column):
            return column.to_pandas().array
        codes, texts = self._distinct(name)
        words = [clean_text(text).lower() for text in texts]
        if words and set(words) <= {"true", "false"}:
            return self.flags(name)
        is_padded = any(word[:1] == "0" and word[1:2].isdigit() for word in words)
        if not is_padded:
            try:
                return np.array([self._number(text) for text in texts], float)[codes]
            except ValueError:
                pass
        return self.text(name, clean_text)

    def join_date_and_time(self) -> None:
        """Make one column `time` of a column `date` and, if there is one, the time of day."""
        if "date" not in self:
            return
        if all(":" in text[:3] for text in self.text("time", clean_text).categories if text):
            self.join_columns("time", "date", "time")  # or else the times stand on their own

    def join_columns(self, name: str, first: str, second: str) -> None:
        """Put a date and its time of day, or a time and its zone, into one column."""
        dates, clocks = (self.text(part, clean_text) for part in (first, second))
        days = pa.array([text.removesuffix("T00:00:00") for text in dates.categories], pa.string())
        hours = pa.array(list(clocks.categories), pa.string())
        joined = pc.binary_join_element_wise(days.take(dates.codes), hours.take(clocks.codes), " ")
        for part in {first, second}.intersection(self.columns):
            self.drop(part)
        self.put(name, joined)

    def distinct_times(self, name: str = "time") -> tuple[Ints, pd.Index, dict[int, str]]:
        """Each row's code, the times as the file gives them, and why some are none."""
        codes, times, causes = self._written_times(name)
        if self.header_zone and isinstance(times, pd.DatetimeIndex) and times.tz is None:
            times = times.tz_localize(self.header_zone)
        return codes, times, causes

    def _written_times(self, name: str) -> tuple[Ints, pd.Index, dict[int, str]]:
        column = self.columns[name]
        if pa.types.is_timestamp(column.type):
            coded = column.dictionary_encode(null_encoding="encode")
            times = pd.DatetimeIndex(coded.dictionary.to_pandas())
            try:
                return coded.indices.to_numpy(), times.as_unit("ns"), {}
            except pd.errors.OutOfBoundsDatetime:
                raise InputError(Fault(f"{name} holds a year out of range", self.file)) from None
        if is_text(column) and not column.null_count:
            coded = coded_column(column)
            stamps = regular_stamps(coded.dictionary.cast(pa.string()), self.dialect, self.clues)
            if stamps is not None:
                return coded.indices.to_numpy(), stamps, {}
        codes, texts = self._distinct(name)
        return codes, *parse_times(texts, self.dialect, self.clues)

    def times(self, name: str = "time", series: Callable[[], Ints] | None = None) -> Any:
        """None if the column is absent or empty.

        `series` numbers the quantities that the rows belong to: it tells a repeated hour from the
        rows of one snapshot. Without it, each row is a time of its own.
        """
        if name not in self:
            return None
        codes, times, causes = self.distinct_times(name)
        if causes:
            self._refuse(name, codes, self._distinct(name)[1], causes)
        elif times.isna()[codes].all():
            return None
        is_blank = np.array(times.isna())
        is_blank[list(causes)] = False
        self.fault(is_blank[codes], f"{name} is empty, but other rows have one")
        if isinstance(times, pd.DatetimeIndex):
            if times.tz is None:
                return self._wall_clock(name, times, codes, series or (lambda: 0 * self.rows))
            times = times.tz_convert(self.dialect.timezone or "UTC")
        elif times.dtype == float and np.all((times == np.round(times)) & (abs(times) < 2**53)):
            times = times.astype(np.int64)
        elif (
            times.dtype == float and SERIAL_DATES[0] < times.min() <= times.max() < SERIAL_DATES[1]
        ):
            note = "look like a spreadsheet's serial dates, but stay numbers: save them as dates"
            warnings.warn(f"{self.file}: the times {note}", FourwireWarning, stacklevel=2)
        return times.take(codes).array

    def _wall_clock(
        self, name: str, distinct: pd.DatetimeIndex, codes: Ints, series: Callable[[], Ints]
    ) -> Any:
        zone, times = self.dialect.timezone, distinct.take(codes)
        is_repeatable = may_repeat(distinct, zone)
        if is_repeatable.any():
            is_second = second_pass(times.asi8, is_repeatable[codes], series, by_order=bool(zone))
        else:
            is_second = np.zeros(len(codes), bool)
        if zone is None:
            cause = "comes twice, as on the night the clocks go back: give `timezone`"
            self.fault(
                is_second, lambda k: f"{name} {times[k]} {cause} (UTC if they do not)", most=0
            )
            return times.array
        placed = times.tz_localize(zone, ambiguous=~is_second, nonexistent="NaT")
        cause = f"does not exist in {zone}, where the clocks skip it: check `timezone`"
        self.fault(placed.isna() & times.notna(), lambda k: f"{name} {times[k]} {cause}", most=0)
        return placed.array

    def _distinct(self, name: str) -> tuple[Ints, list[str]]:
        if name not in self:
            return np.zeros(len(self), np.int64), [""]
        column = self.columns[name]
        coded = coded_column(column)
        texts = [cell_text(value) for value in coded.dictionary.to_pylist()]
        if coded.null_count:
            return coded.indices.cast(pa.int64()).fill_null(len(texts)).to_numpy(), [*texts, ""]
        return coded.indices.to_numpy(), texts

    def _numbers(self, name: str) -> tuple[Floats, Bools]:
        is_refused = np.zeros(len(self), bool)
        if name not in self:
            return np.full(len(self), np.nan), is_refused
        if (values := self._plain_numbers(self.columns[name])) is not None:
            return values, is_refused
        codes, texts = self._distinct(name)
        if name.endswith("percent") or name == "class":
            texts = [text.rstrip().removesuffix("%") for text in texts]
        if name == "class":  # a nameplate's 0.5S has the limit of class 0.5
            texts = [text.rstrip("sS") or text for text in texts]
        self._search_for_clues()
        parsed, causes = np.full(len(texts), np.nan), {}
        for k, text in enumerate(texts):
            try:
                parsed[k] = self._number(text)
            except ValueError as error:
                causes[k] = str(error)
        return parsed[codes], self._refuse(name, codes, texts, causes)

    def _number(self, text: str) -> float:
        return parse_number(text, self.dialect.decimal, self.clues, self.delimiter)

    def _plain_numbers(self, column: Column) -> Floats | None:
        """The fast way, for a column that leaves no doubt."""
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
            return np.asarray(column.to_numpy(zero_copy_only=False), float)
        if column.type != pa.string():
            return None
        mark = self.dialect.decimal
        if mark is None:
            if self.delimiter != "," or not self._are_all_plain():
                self._search_for_clues()
            marks = [clue[-1] for clue in self.clues if clue.startswith("decimal")]
            if len(marks) > 1 or (not marks and self.delimiter == ";"):
                return None
            mark = marks[0] if marks else "."
        return cast_numbers(column, mark)

    def _number_columns(self) -> list[str]:
        is_any = not (self.schema.required or self.schema.numbers)
        names = [name for name in self.columns if is_any or self.schema.is_number(name)]
        return [name for name in names if is_text(self.columns[name])]

    def _are_all_plain(self) -> bool:
        """Whether no column of numbers holds a comma."""
        texts = [distinct_texts(self.columns[name]).buffers()[2] for name in self._number_columns()]
        return not any(text is not None and b"," in text.to_pybytes() for text in texts)

    def _search_for_clues(self) -> None:
        if self._has_searched or self.dialect.decimal:
            return
        self._has_searched = True
        for name in self._number_columns():
            self.clues |= decimal_clues(telling_texts(self.columns[name]))

    def _refuse(
        self, name: str, codes: Ints, texts: Sequence[str], causes: Mapping[int, str]
    ) -> Bools:
        def describe(k: int) -> str:
            return f"{name} '{shown(texts[codes[k]])}' {causes[codes[k]]}"

        is_refused = np.isin(codes, list(causes))
        # One option settles all of these, so one of them is enough.
        is_open = np.isin(codes, [k for k, cause in causes.items() if "`" in cause])
        self.fault(is_open, describe, most=0)
        self.fault(is_refused & ~is_open, describe, codes=codes)
        return is_refused
