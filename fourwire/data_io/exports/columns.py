"""What each column of an export is for.

A column that may change the meaning of a reading is understood, or refused by name. Its values
count as much as its header: one that only shares such a name is kept, with a note.
"""

import re
from collections.abc import Callable, Mapping
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa

from fourwire.arrays import Ints
from fourwire.data_io.dialect import Dialect
from fourwire.data_io.exports import vocabulary as words
from fourwire.data_io.exports.day_rows import DayRows, is_clock
from fourwire.data_io.exports.directions import DIRECTION, P_DIRECTION, judge_directions
from fourwire.data_io.exports.meters import MeterTable
from fourwire.data_io.exports.quantities import is_unrelated, parse_quantity, quantity_in
from fourwire.data_io.exports.time_columns import (
    TimeColumns,
    is_time_header,
    join_time_parts,
    time_parts,
)
from fourwire.data_io.names import FILE_UNITS, clean_unit
from fourwire.data_io.tables.cells import column_name
from fourwire.data_io.tables.table import Table
from fourwire.errors import Fault, InputError
from fourwire.grid.network import Network
from fourwire.grid.readings import CHANNEL, row_codes
from fourwire.wording import shown

TARIFF, FACTOR, EXPONENT, INVALID = "\x1ftariff", "\x1ffactor", "\x1fexponent", "\x1finvalid"
IGNORE = "ignore"
# The first letter of an Australian data stream, such as E1.
_SUFFIXES = {"E": "p import", "B": "p export", "Q": "q import", "K": "q export"}
_VAGUE_FACTORS = ("ratio", "factor", "faktor", "scale", "constant")
_ROUND_FACTOR = re.compile(r"-?\d+( ?[/:] ?\d+)?|0[.,]0*1|1e-?\d+")
_GENERATOR = re.compile("(?i)gener|produ[cz]|erzeug|inject|source|ezs")
_EXTREME = re.compile("(?i)(max|min)(imum)?|peak")
_HEADERS = (words.METER_HEADER, words.UNIT_HEADER, words.VALUE_HEADER, words.LOAD_HEADER)


@lru_cache(maxsize=1024)
def is_header(name: str) -> bool:
    """Whether a cell looks like the header of an export."""
    name = words.plain(name)
    if any(header.fullmatch(name) for header in _HEADERS) or is_clock(name.replace("_", ":")):
        return True
    quantity = parse_quantity(name)
    return bool(words.TIME_HEADER.search(name) or name.startswith("obis") or quantity)


def renamings(dialect: Dialect) -> dict[str, str]:
    """The user's own word for some headers, or for some cells of the column `kind`."""
    given = dialect.columns or {}
    if isinstance(given, Mapping):
        return {str(old).strip().lower(): str(new).strip() for old, new in given.items()}
    pairs = [text.rpartition("=") for text in ([given] if isinstance(given, str) else given)]
    if not all(old.strip() and new.strip() for old, _, new in pairs):
        raise InputError("`columns` takes HEADER=MEANING, such as Zeit=time or Remark=ignore")
    return {old.strip().lower(): new.strip() for old, _, new in pairs}


class Columns:
    """Decided on a file's first block; `apply` then gives the columns of any block their roles."""

    def __init__(self, table: Table, network: Network | None, meters: MeterTable | None) -> None:
        self.notes: list[str] = []
        self._directions: dict[str, tuple[str, Callable[[str], str]]] = {}  # by role
        self._roles: dict[str, str] = {}
        self._unit = ""  # of all values, where their header names it
        self._quality: list[str] = []
        self._is_suffixed = False
        self._days = DayRows(table)
        self._table = table = self._days.apply(table) if self._days else table.take(None)
        self._name_places(network, meters)
        self._name_values()
        self._find_direction()
        self._time_parts = time_parts(table)
        join_time_parts(table, self._time_parts)
        self._time = TimeColumns(table, self._free(), self._varies, self.notes)
        self.marks = self._days.marks if self._days else self._time.marks
        self._time.apply(table)
        self._judge_direction()
        for name in self._free():
            self._judge(name)
        del self._table

    @property
    def directions(self) -> list[str]:
        """The file's own columns of them. They are kept too, in case they change no value."""
        return list(dict.fromkeys(name for name, _ in self._directions.values()))

    @property
    def understood(self) -> list[str]:
        """The file's own columns that have served, and keep their names."""
        return [*self.directions, *self._time.used]

    def apply(self, table: Table) -> Table:
        table = self._days.apply(table) if self._days else table
        for name, role in self._roles.items():
            table.rename(name, role)
        for role, (name, words_of) in self._directions.items():
            table.put(role, table.columns[name])
            table.rewrite(role, words_of)
        join_time_parts(table, self._time_parts)
        self._time.apply(table)
        if self._unit:
            table.put("unit", pa.repeat(self._unit, len(table)))
        if self._is_suffixed:
            table.rewrite("kind", lambda x: f"{_SUFFIXES.get(x[:1], x)} t{x[1:2]}")
        if self._quality:
            marks = [_is_invalid(table, name) for name in self._quality]
            table.put(INVALID, pa.array(np.any(marks, axis=0)))
        return table

    def _free(self) -> list[str]:
        """Columns without a role so far. In a wide table, one of numbers may be a quantity."""
        table = self._table
        return [
            name
            for name in table.columns
            if name not in (*table.schema.others, *table.schema.numbers)
            and not name.startswith("\x1f")
            and ("value" in table or not parse_quantity(name) or not table.has_numbers(name))
        ]

    def _matching(self, header: re.Pattern[str]) -> list[str]:
        return [name for name in self._free() if header.fullmatch(words.plain(name))]

    def _give(self, name: str, role: str) -> None:
        self._roles[name] = role
        self._table.rename(name, role)

    def _said(self, name: str) -> str:
        return f"column '{shown(self._table.headers[name])}'"

    def _refuse(self, name: str, cause: str, meaning: str) -> None:
        advice = f'give `columns="HEADER={meaning or IGNORE}"`' + f", or {IGNORE} it" * bool(
            meaning
        )
        raise InputError(Fault(f"{self._said(name)} {cause}: {advice}", self._table.file))

    def _name_places(self, network: Network | None, meters: MeterTable | None) -> None:
        table = self._table
        if meters is not None and "meter" not in table:
            ids = [
                name for name in table.columns if name in self._free() or not table.is_text(name)
            ]
            listed = {name: sum(bool(meters.find(x)) for x in table.sample(name)) for name in ids}
            worded = [name for name in self._matching(words.METER_HEADER) if name in listed]
            texts = [name for name in ids if listed[name] and not table.has_numbers(name)]
            if names := [name for name in worded if listed[name]] or texts or worded:
                self._give(max(names, key=listed.__getitem__), "meter")
        elif not {"meter", "bus"} & set(table.columns):
            for name in sorted(self._matching(words.METER_HEADER), key=lambda x: x == "id")[:1]:
                self._give(name, "meter")
        for name in [x for x in table.columns if words.LOAD_HEADER.fullmatch(x)]:
            texts, has_numbers = table.sample(name), table.has_numbers(name)
            if network is None:
                is_named = name == "load" and not has_numbers
            else:
                found = sum(bool(network.find_elements(text)) for text in texts)
                is_named = 2 * found > len(texts) or (found > 0 and not has_numbers)
            is_needed = not ("bus" in table or "meter" in table or has_numbers)
            if texts and "element" not in table and (is_named or is_needed):
                self._give(name, "element")
            elif name == "load" and texts and not (has_numbers and "value" not in table):
                self.notes.append(f"{self._said(name)} is kept, but not as the readings' element")
        for role, header in (("phase", words.PHASE_HEADER), ("unit", words.UNIT_HEADER)):
            if role not in table and (names := self._matching(header)):
                self._give(names[0], role)

    def _name_values(self) -> None:
        """The columns `value` and `kind` of a long table, under other headers."""
        table = self._table
        kinds = [] if "kind" in table else [x for x in self._free() if self._names_quantities(x)]
        kinds.sort(key=lambda name: ("obis" not in name, -len(table.sample(name))))
        for name in [] if "value" in table else list(table.columns):
            match = words.VALUE_HEADER.fullmatch(words.plain(name))
            if match and table.has_numbers(name):
                unit = clean_unit(match["unit"] or "")
                if unit in FILE_UNITS and "unit" not in table and (kinds or "kind" in table):
                    self._unit = unit
                elif unit or not (kinds or "kind" in table or "unit" in table):
                    continue
                self._give(name, "value")
                break
        if kinds and "value" in table:
            self._is_suffixed = self._are_suffixes(kinds[0])
            self._give(kinds[0], "kind")

    def _are_suffixes(self, name: str) -> bool:
        texts = self._table.sample(name)
        is_coded = all(re.fullmatch("[EBQK][1-9]", text) for text in texts)
        return is_coded and any(text[0] in "EB" for text in texts)

    def _names_quantities(self, name: str) -> bool:
        if words.DIRECTION_HEADER.search(name) or not self._table.is_text(name):
            return False
        texts = self._table.sample(name)
        known = [text for text in texts if quantity_in(text)]
        other = sum(is_unrelated(text) for text in texts if text not in known)
        if words.KIND_HEADER.search(words.plain(name)):
            return self._are_suffixes(name) or (
                bool(known) and 2 * (len(known) + other) > len(texts)
            )
        return len(known) > 1 and len(known) + other == len(texts)

    def _find_direction(self) -> None:
        table = self._table
        for name in [x for x in table.columns if x in self._free() or "port" in x]:
            found = judge_directions(table, name, self._varies)
            self.notes += [found.note] * bool(found.note)
            for role, words_of in found.roles.items():
                if role in table:
                    self._refuse(name, "is a second column of directions", "direction")
                self._directions[role] = name, words_of
                table.put(role, table.columns[name])
                table.rewrite(role, words_of)
        for name in self.directions:
            table.drop(name)

    def _judge_direction(self) -> None:
        """In a wide table with one row a time, a direction is that of the active power."""
        is_wide = {"value", P_DIRECTION}.isdisjoint(self._table.columns)
        if DIRECTION in self._table and is_wide and not self._varies(DIRECTION, ["time"]):
            self._directions[P_DIRECTION] = self._directions.pop(DIRECTION)

    def _judge(self, name: str) -> None:
        table, word = self._table, words.plain(name)
        texts = table.sample(name)
        if words.EXPONENT_HEADER.fullmatch(word) and table.has_numbers(name):
            self._give(name, EXPONENT)
        elif words.FACTOR_HEADER.search(word) and any(re.search(r"\d", text) for text in texts):
            if name == "magn" or table.headers[name].lower() in _asked_factors(table.dialect):
                self._give(name, FACTOR)
            elif name in _VAGUE_FACTORS and not all(map(_ROUND_FACTOR.fullmatch, texts)):
                self.notes.append(f"{self._said(name)} is kept, but scales no value")
            elif not all(re.fullmatch(r"1([.,]0*)?", text) for text in texts):
                self._refuse(name, "may or may not be in the values already", "multiplier")
        elif words.CONVENTION_HEADER.search(word) and any(map(_GENERATOR.search, texts)):
            self._refuse(
                name, "says that generation counts as positive, where here it is negative", ""
            )
        elif words.TARIFF_HEADER.fullmatch(word) and self._has_energy():
            self._give(name, TARIFF)
        elif words.QUALITY_HEADER.search(word):
            self._quality.append(name)
            if any(column_name(words.plain(text)) in words.ESTIMATED_WORDS for text in texts):
                self.notes.append(f"values that {self._said(name)} calls estimated count as read")
        elif self._varies(name, ["time"]):
            self._judge_split(name)
        elif "value" in table and (quantity := parse_quantity(name)) and table.has_numbers(name):
            is_aside = quantity.place or words.GENERATION.search(name)
            is_signed = any(text.startswith("-") for text in table.sample("value"))
            if quantity.flow == words.EXPORT and not (is_aside or is_signed):
                self._refuse(name, "may be the other half of the values, but has no rows", "")

    def _judge_split(self, name: str) -> None:
        """A column that tells apart the rows of one channel at one time."""
        table = self._table
        if self._channels(name, ["time"]).max() >= 0.75 * len(table):
            return  # a few repeats, such as those of the hour that comes twice
        if extremes := [text for text in table.sample(name) if _EXTREME.fullmatch(text)]:
            self._refuse(name, f"marks rows as '{extremes[0]}'; remove those, or to count them", "")
        is_series = len(table.sample(name)) > 2 and not words.REPEAT_HEADER.search(name)
        if is_time_header(name) and "time" in table:
            self._refuse(name, "looks like a further part of the time", "time")
        is_own = 2 * len(set(table.codes(name))) > len(table)
        if table.has_numbers(name) and (is_own or not all(map(str.isdigit, table.sample(name)))):
            return  # a number of each row's own, such as its residual
        powers = [x for x in table.columns if (q := parse_quantity(x)) and q.kind == "p"]
        for values in ["value"] if "value" in table else powers[:1]:
            is_zero = np.asarray(table.text(values, lambda x: x.strip("0.,\x1a ")) == "")
            shares = pd.Series(is_zero).groupby(self._channels(name, ["time"])).mean()
            if shares.between(0, 1, inclusive="neither").mean() > 0.25:
                self._refuse(name, "tells apart rows that look like import and export", "direction")
        if is_series and "time" not in table:
            self._refuse(name, "repeats every reading, as a time would", "time")
        self.notes.append(
            f"rows that differ in {self._said(name)} count as repeated readings of one quantity"
        )

    def _has_energy(self) -> bool:
        table = self._table
        said = [self._unit, *table.sample("unit"), *table.columns, *table.sample("kind")]
        return any(re.search("(?i)(w|var|va)h(_|$|[)\\]])", text) for text in said)

    def _varies(self, name: str, also: list[str] | None = None) -> bool:
        """Whether some channel has more than one value in a column."""
        channels = self._channels(name, also or [])
        pairs = pd.DataFrame({"channel": channels, "cell": self._table.codes(name)})
        return bool(row_codes(pairs, list(pairs)).max(initial=0) > channels.max(initial=0))

    def _channels(self, without: str, also: list[str]) -> Ints:
        table = self._table
        keys = [*CHANNEL, "unit", DIRECTION, P_DIRECTION, TARIFF, *also]
        keys = [key for key in keys if key in table and key != without]
        frame = pd.DataFrame({key: table.codes(key) for key in keys}, index=range(len(table)))
        return row_codes(frame, keys)


def _asked_factors(dialect: Dialect) -> set[str]:
    return {new.lower() for new in renamings(dialect).values()} & {"multiplier"}


def _is_invalid(table: Table, name: str) -> np.ndarray:
    def says_so(text: str) -> str:
        word = column_name(words.plain(text))
        flag = re.fullmatch("(?:is_)?(in)?valid(?:_flag)?", name)
        if flag and word in words.YES_WORDS | words.NO_WORDS:
            return "x" * ((word in words.YES_WORDS) == bool(flag[1]))
        parts = set(word.split("_"))
        is_denied = bool(parts & {"no", "not", "nicht", "non"})
        return "x" * bool(parts & (words.VALID_WORDS if is_denied else words.INVALID_WORDS))

    return np.asarray(table.text(name, says_so) == "x")
