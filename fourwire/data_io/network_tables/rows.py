"""A network's tables row by row, with one spelling for each bus and one list of faults."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fourwire.data_io.names import clean_name, clean_phase, clean_word, conductors_of
from fourwire.data_io.network_tables.other_columns import OtherColumns
from fourwire.data_io.network_tables.service import in_service, without_totals
from fourwire.data_io.tables.table import Table
from fourwire.errors import Fault, InputError
from fourwire.grid.elements import EARTH
from fourwire.wording import shown

# No impedance, power or voltage comes near it, and products of such numbers stay finite.
LARGEST = 1e30
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "lv_bus")
_FLAGS = {"closed": True, "isolating": False, "dormant": False, "rated_at_limits": False}


@dataclass(frozen=True, eq=False)
class TableRow:
    """Text is "" and a number is NaN where the table gives none."""

    table: Table
    row: int
    cells: dict[str, Any]
    in_service: bool = True

    def __getitem__(self, name: str) -> Any:
        return self.cells[name]

    def fault(self, cause: str) -> None:
        self.table.faults.append(Fault(cause, self.table.file, self.row))

    def has(self, name: str) -> bool:
        return not math.isnan(self.cells[name])

    def number(self, name: str, default: float | None = None, *, least: float = -math.inf) -> float:
        """Without a default the number must be there. After a fault it is 1, to go on with."""
        value: float = self.cells[name]
        if math.isnan(value) and default is not None:
            return default
        if math.isnan(value):
            if name not in self.cells["given"]:
                self.fault(f"{name} is missing")
        elif abs(value) > LARGEST:
            self.fault(f"{name} is too large: {value:g}")
        elif value < least:
            self.fault(f"{name} must be {'positive' if least else 'zero or more'}, not {value:g}")
        else:
            return value
        return 1.0

    def positive(self, name: str, default: float | None = None) -> float:
        return self.number(name, default, least=1 / LARGEST)

    def conductor(self, name: str, default: str = "") -> str:
        """One conductor, or earth; "" after a fault."""
        text = self.cells[name] or default
        if text.lower() in (EARTH, "0"):
            return EARTH
        if len(conductors := conductors_of(clean_phase(text))) == 1:
            return conductors[0]
        if text:
            self.fault(f"unknown {name} '{shown(text)}': use a, b, c, n, g or a number")
        return ""

    def conductors(self, default: str) -> tuple[str, ...]:
        """Such as `abcn`, `L1 N` or `1 2 3 10`."""
        text = (self.cells["conductors"] or default).lower()
        words = re.findall(r"l\d|\d+|[^\s,;+-]", "1 2 3" if text == "123" else text)
        found = tuple(c for word in words for c in conductors_of(word))
        if not words or len(set(found)) != len(words):
            self.fault(f"unknown conductors '{shown(text)}': list them like abcn, abc or an")
            return tuple(default)
        return found


class NetworkRows:
    def __init__(self, tables: Mapping[str, Table]) -> None:
        self.notes: list[str] = []
        self.tables = {name: without_totals(table, self.notes) for name, table in tables.items()}
        self._idle_buses: set[str] = set()
        self._spellings: dict[str, str] = {}
        self._rows = {
            name: list(self._convert(name))
            for name in sorted(tables, key=lambda n: (n != "buses", n != "source", n != "lines", n))
        }

    def __getitem__(self, name: str) -> list[TableRow]:
        return self._rows.get(name, [])

    def active(self, name: str) -> list[TableRow]:
        return [row for row in self[name] if row.in_service]

    def idle_names(self) -> set[str]:
        """Of what is out of service and is no branch, in lower case."""
        names = set()
        for table, kind in (("loads", "load"), ("capacitors", "capacitor"), ("source", "source")):
            for row in self[table]:
                if not row.in_service and row[kind]:
                    names |= {row[kind], f"{row.cells.get('kind') or kind}.{row[kind]}"}
        return {name.lower() for name in names}

    def grouped(self, name: str, column: str) -> dict[str, list[TableRow]]:
        """The rows in service, by a name in lower case, in order of first appearance."""
        groups: dict[str, list[TableRow]] = {}
        for row in self[name] if name in ("buses", "terminals") else self.active(name):
            groups.setdefault(row[column].lower(), []).append(row)
        return groups

    def check(self) -> None:
        faults: list[Fault] = []
        for table in self.tables.values():
            try:
                table.check()
            except InputError as error:
                faults += error.faults
        if faults:
            raise InputError(faults)

    def _convert(self, kind: str) -> Iterator[TableRow]:
        table = self.tables[kind]
        schema = table.schema
        columns: dict[str, Any] = {}
        for name in dict.fromkeys([*schema.required, *schema.others, *schema.numbers]):
            is_needed = name in schema.required
            if name in schema.numbers:
                columns[name] = table.numbers(name)
            elif name in _FLAGS:
                columns[name] = table.flags(name, default=_FLAGS[name]).tolist()
                table.fault(is_needed & ~table.is_given(name), f"{name} is empty")
            elif name in ("kind", "model", "matrix"):
                columns[name] = table.text(name, clean_word, needed=is_needed).tolist()
            elif is_needed:
                columns[name] = table.text(name, clean_name, needed=True).tolist()
            else:
                columns[name] = table.text(name).tolist()
            if name in _BUS_COLUMNS:
                columns[name] = [self._spellings.setdefault(x.lower(), x) for x in columns[name]]
        is_on, used = in_service(table, self.notes)
        others = OtherColumns(kind, table, columns, self.notes)
        self.notes += [  # a misspelt optional column would otherwise pass unseen
            f"{table.file}: column '{shown(table.headers[name])}' is not used"
            for name in others.read()
            if name not in used
        ]
        columns = {name: np.asarray(column, object).tolist() for name, column in columns.items()}
        given = {name: table.is_given(name) for name in schema.numbers if name in table}
        for k, row in enumerate(table.rows.tolist()):
            cells = {name: column[k] for name, column in columns.items()}
            cells["given"] = [name for name, is_given in given.items() if is_given[k]]
            buses = {cells[name] for name in _BUS_COLUMNS if name in cells}
            if kind == "buses" and not is_on[k]:
                self._idle_buses |= buses
            yield TableRow(table, row, cells, bool(is_on[k]) and not buses & self._idle_buses)
