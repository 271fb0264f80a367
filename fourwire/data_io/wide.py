"""Readings with a column for each quantity, such as `V L1`, `p_kw` or `SM2 q a (kvar)`."""

import re
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from fourwire.arrays import Bools, Floats
from fourwire.data_io.names import clean_kind, clean_phase, clean_unit
from fourwire.data_io.tables.cells import Cells, Column
from fourwire.data_io.tables.columns import take
from fourwire.data_io.tables.table import Table
from fourwire.errors import Fault, FourwireWarning, InputError
from fourwire.grid.elements import Branch, Element
from fourwire.grid.network import Network
from fourwire.grid.readings import UNITS
from fourwire.wording import shown

_KIND = "(?P<kind>voltage|current|(?:re)?active_power|[vuipq])"
_ONE = "(?:l?[123]|[abcn])"
_PHASE = f"(?:abc|total|sum|{_ONE}(?:_?(?:{_ONE}|g))?)"
_UNIT = "(?P<unit>k?v|volts?|k?a|amps?|[km]?w|watts?|[km]?var)"
_ROLE = "sigma_floor|sigma|accuracy_percent|accuracy|class_factor|class|full_scale|unit|value"
_FORMS = [
    re.compile(rf"(?:(?P<place>.+?)_)??{body}(?:_{_UNIT})?")
    for body in (
        rf"{_KIND}(?:_?(?:phase_)?(?P<phase>{_PHASE}))?",
        rf"(?:phase_)?(?P<phase>{_PHASE})_{_KIND}",
    )
]
_POWER_UNIT = re.compile(rf"(?:({_PHASE})_)?([km]w|[km]?var)(?:_({_PHASE}))?")
_ROLE_WORD = re.compile(rf"(?:^|_)({_ROLE})(?=_|$)")
_ROLES = ("sigma", "class", "full_scale", "class_factor", "accuracy_percent", "sigma_floor")
_IN_UNITS = ("sigma", "full_scale", "sigma_floor")
_OBVIOUS_UNITS = {"v": "V", "i": "A"}


@dataclass(frozen=True)
class Quantity:
    """What the name of a column says. Empty parts come from other columns."""

    kind: str
    phase: str
    unit: str
    place: str  # an element or a bus
    role: str  # value, sigma, unit, ...

    def covers(self, other: "Quantity") -> bool:
        is_here = self.phase in ("", other.phase) and self.place in ("", other.place)
        return self.kind == other.kind and is_here


def parse_quantity(name: str) -> Quantity | None:
    role = found[1] if (found := _ROLE_WORD.search(name)) else "value"
    name = _ROLE_WORD.sub("", name, count=1).strip("_")
    if bare := _POWER_UNIT.fullmatch(name):  # `kW L1`: the unit tells the kind
        words = ["p" if bare[2].endswith("w") else "q", bare[1] or bare[3], bare[2]]
        name = "_".join(filter(None, words))
    quantities = []
    for form in _FORMS:
        if match := form.fullmatch(name[:200]):
            phase = re.sub(r"^l?([123])_?l?([123n])$", r"\1-\2", match["phase"] or "")
            quantities.append(
                Quantity(
                    kind=clean_kind(match["kind"]),
                    phase=clean_phase(phase.replace("_", "")),
                    unit=clean_unit(match["unit"] or ""),
                    place=match["place"] or "",
                    role="accuracy_percent" if role == "accuracy" else role,
                )
            )
    return min(quantities, key=lambda quantity: len(quantity.place), default=None)


def lengthen(table: Table, network: Network | None, *, is_plan: bool) -> Table:
    """A row for each cell of a quantity, row by row. A table without quantities stays as it is."""
    named = {
        name: _settled(quantity, table, name)
        for name in table.columns
        if not _is_fixed(table, name)
        and (quantity := parse_quantity(name))
        and not (quantity.place and "bus" in table)
    }
    wanted = {name: q for name, q in named.items() if q.role == "value"}
    if is_plan and not wanted:
        wanted = {name: q for name, q in named.items() if q.role == "sigma"}
    if not wanted:
        return table
    places = _places(table, network)
    parts = [_part(table, name, named, places) for name in wanted]
    if causes := [part for part in parts if isinstance(part, str)]:
        raise InputError(Fault(cause, table.file) for cause in causes)
    if rest := [h for n, h in table.headers.items() if n not in named and not _is_fixed(table, n)]:
        note = f"{table.file}: no readings are taken from the columns {shown(', '.join(rest), 200)}"
        warnings.warn(note, FourwireWarning, stacklevel=2)
    columns = [part for part in parts if isinstance(part, dict)]
    count, roles = len(table), {"sigma", *table.columns, *(q.role for q in named.values())}
    # A blank cell is an unavailable reading, unless nothing shows that there is a meter.
    is_kept = np.stack([_has_meter(part) for part in columns], axis=1)
    rows, which = np.nonzero(is_kept)
    long = {
        name: pa.concat_arrays([_arrow(part[name], count) for part in columns]).take(
            which * count + rows
        )
        for name in columns[0]
        if name not in _ROLES or name in roles
    }
    for name, column in table.columns.items():
        if name not in named and name not in long:
            long[name] = take(column, rows)
    faults = tuple(table.faults)
    cells = Cells(table.file, list(long), list(long.values()), table.rows[rows], "", faults)
    return Table(cells, replace(table.schema, is_quantity=None), table.dialect, table.clues)


def _is_fixed(table: Table, name: str) -> bool:
    return name in table.schema.others or name in table.schema.numbers


def _settled(quantity: Quantity, table: Table, name: str) -> Quantity:
    """In `i_a` and `I (A)`, the a is the unit if it is in brackets or a column gives the phase."""
    is_unit = "phase" in table or re.search(r"[(\[]\s*a\s*[)\]]", table.headers[name].lower())
    if (quantity.kind, quantity.phase, quantity.unit) == ("i", "a", "") and is_unit:
        return replace(quantity, phase="", unit="A")
    return quantity


def _places(table: Table, network: Network | None) -> dict[str, list[tuple[str, str]]]:
    """The bus and element that each name may mean when it is spelled as part of a header."""
    places: dict[str, list[tuple[str, str]]] = {}
    if network is None or "bus" in table:
        return places
    spell = replace(table.schema, aliases={}).name
    for bus in network.buses:
        for spelling in {spell(bus.name), spell(f"bus {bus.name}"), spell(f"bus{bus.name}")}:
            places.setdefault(spelling, []).append((bus.name, ""))
    elements: list[Element] = [*network.loads, *network.branches]
    for element in elements:
        for bus_name in element.buses if isinstance(element, Branch) else (element.bus,):
            names = {element.name, f"{bus_name} {element.name}", f"{element.name} {bus_name}"}
            for spelling in map(spell, names):
                places.setdefault(spelling, []).append((bus_name, element.name))
    return places


def _part(
    table: Table, name: str, named: dict[str, Quantity], places: dict[str, list[tuple[str, str]]]
) -> dict[str, Floats | Column | str] | str:
    """The long columns of one quantity, or why it has none."""
    quantity, header = named[name], table.headers[name]
    helpers = {
        q.role: helper
        for helper, q in sorted(named.items(), key=lambda x: (bool(x[1].place), bool(x[1].phase)))
        if q.covers(quantity)
    }
    part: dict[str, Floats | Column | str] = {"kind": quantity.kind}
    if quantity.place:
        found = list(dict.fromkeys(places.get(quantity.place, [])))
        if len(found) != 1:
            return (
                f"column '{header}' does not name one bus or element of the network: "
                "write the bus and then the element, or add a bus column"
            )
        part["bus"], part["element"] = found[0]
    elif "bus" not in table:
        return f"column '{header}' names no bus, and there is no column bus"
    if not quantity.phase and "phase" not in table:
        return f"column '{header}' names no phase, and there is no column phase"
    part["phase"] = quantity.phase or _texts(table, "phase")
    if "voltage_phase" in table:
        part["voltage_phase"] = _texts(table, "voltage_phase") if quantity.kind in "pq" else ""
    if quantity.unit or "unit" not in helpers:
        part["unit"] = quantity.unit or _OBVIOUS_UNITS.get(quantity.kind, "")
    else:
        part["unit"] = _texts(table, helpers["unit"])
    if isinstance(part["unit"], str) and not part["unit"]:
        example = "kW" if quantity.kind == "p" else "kvar"
        return f"column '{header}' names no unit: write it like '{header} ({example})'"
    part["value"] = table.numbers(name) if quantity.role == "value" else np.full(len(table), np.nan)
    for role in _ROLES:
        values = table.numbers(helpers.get(role, role))
        unit = named[helpers[role]].unit if role in helpers and role in _IN_UNITS else ""
        if unit and not isinstance(part["unit"], str):
            return f"column '{table.headers[helpers[role]]}' has a unit, but '{header}' has none"
        if unit and isinstance(own := part["unit"], str) and unit != own:
            if UNITS[unit][0] != quantity.kind:
                return f"the unit of column '{table.headers[helpers[role]]}' does not fit its kind"
            values = values * UNITS[unit][1] / UNITS[own][1]
        part[role] = values
    return part


def _has_meter(part: dict[str, Floats | Column | str]) -> Bools:
    numbers = np.array([part[role] for role in ("value", *_ROLES)], float)
    has_meter = ~np.isnan(numbers).all(axis=0)
    if part["kind"] in ("v", "i") and not isinstance(part["phase"], str):
        is_total = np.array([clean_phase(text) == "abc" for text in part["phase"].tolist()], bool)
        has_meter &= ~(is_total & np.isnan(numbers[0]))
    return np.asarray(has_meter)


def _texts(table: Table, name: str) -> Column:
    return pa.array(np.asarray(table.text(name), object), pa.string())


def _arrow(column: Floats | Column | str, count: int) -> Column:
    if isinstance(column, str):
        return pa.repeat(pa.scalar(column, pa.string()), count)
    return pa.array(column) if isinstance(column, np.ndarray) else column
