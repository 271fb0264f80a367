"""Readings with a column for each quantity, such as `V L1`, `A- (kWh)` or `SM2 q a (kvar)`."""

import re
import warnings
from collections.abc import Container
from dataclasses import replace

import numpy as np
import pyarrow as pa

from fourwire.arrays import Bools, Floats
from fourwire.data_io.exports import vocabulary as words
from fourwire.data_io.exports.columns import FACTOR
from fourwire.data_io.exports.meters import MeterTable
from fourwire.data_io.exports.quantities import Quantity, parse_quantity
from fourwire.data_io.exports.signals import POWERS, USUAL_UNITS
from fourwire.data_io.names import FILE_UNITS, clean_phase
from fourwire.data_io.tables.cells import Column, column_name
from fourwire.data_io.tables.columns import coded_column, take
from fourwire.data_io.tables.table import Table
from fourwire.errors import Fault, FourwireWarning, InputError
from fourwire.grid.elements import Branch, Element
from fourwire.grid.network import Network
from fourwire.grid.readings import UNITS, measure
from fourwire.wording import shown

_ROLES = ("sigma", "class", "full_scale", "class_factor", "accuracy_percent", "sigma_floor")
_IN_UNITS = ("sigma", "full_scale", "sigma_floor")
OBVIOUS_UNITS = {"v": "V", "i": "A"}
Part = dict[str, Floats | Column | str]
Place = tuple[str, str, str]  # a meter, a bus and an element


class WideLayout:
    """Decided on a file's first block. It is false for a table without such columns."""

    def __init__(
        self,
        table: Table,
        network: Network | None,
        meters: MeterTable | None,
        is_plan: bool,
        understood: Container[str],
    ) -> None:
        self._has_site = any(name in table for name in ("bus", "meter", "element"))
        self._places = {} if "bus" in table else _places(network, meters)
        found = {
            name: _settled(quantity, table, name)
            for name in table.columns
            if not _is_fixed(table, name) and (quantity := self._parsed(name))
        }
        self._named = {n: q for n, q in found.items() if self._is_read(table, n, found, network)}
        self._named = _with_units(table, self._named)
        # The quantities of the long table, by what stands in its column `kind`.
        self.quantities = {n: q for n, q in self._named.items() if q.role == "value"}
        if is_plan and not self.quantities:
            self.quantities = {n: q for n, q in self._named.items() if q.role == "sigma"}
        if causes := [cause for name in self.quantities if (cause := self._fault(table, name))]:
            raise InputError(Fault(cause, table.file) for cause in causes)
        self.headers = {name: table.headers[name] for name in self.quantities}
        self.without_sigma = {name for name in self.quantities if not self._has_sigma(table, name)}
        rest = [
            header
            for name, header in table.headers.items()
            if name not in self._named and not _is_fixed(table, name)
            if name not in understood and not words.QUALITY_HEADER.search(name)
        ]
        if rest and self:
            self._refuse_directions(table)
            listed = shown(", ".join(rest), 200)
            note = f"{table.file}: no readings are taken from the columns {listed}"
            warnings.warn(note, FourwireWarning, stacklevel=2)

    def __bool__(self) -> bool:
        return bool(self.quantities)

    def lengthen(self, table: Table) -> Table:
        """A row for each cell of a quantity, row by row."""
        parts = [self._part(table, name) for name in self.quantities]
        count, roles = len(table), {*table.columns, *(q.role for q in self._named.values())}
        # A blank cell is an unavailable reading, unless nothing shows that there is a meter.
        kinds = [quantity.kind for quantity in self.quantities.values()]
        rows, which = np.nonzero(np.stack(list(map(_has_meter, parts, kinds)), axis=1))
        long = {
            name: pa.concat_arrays([_arrow(part[name], count) for part in parts]).take(
                which * count + rows
            )
            for name in parts[0]
            if name not in _ROLES or name in roles
        }
        has_powers = {"p", "q"} <= {q.kind for q in self.quantities.values() if q.is_terse}
        for name, column in table.columns.items():
            # Beside P and Q, a power factor or an energy may be only a remark.
            is_remark = has_powers and name in self.quantities and not self._named[name].is_terse
            if (name not in self._named or is_remark) and name not in long:
                long[name] = take(column, rows)
        lengthened = table.with_columns(long, table.rows[rows])
        lengthened.schema = replace(table.schema, is_quantity=None)
        return lengthened

    def _parsed(self, name: str) -> Quantity | None:
        """Where a column says whose row it is, `L1 Power` is not that of a line called L1."""
        bare = parse_quantity(name) if self._has_site else None
        return bare if bare and not bare.place else parse_quantity(name, self._places)

    def _is_read(
        self, table: Table, name: str, found: dict[str, Quantity], network: Network | None
    ) -> bool:
        """A header in loose words yields to one that leaves no doubt."""
        quantity = found[name]
        if quantity.place and quantity.place not in self._places:
            return quantity.is_terse and not self._has_site
        if quantity.is_terse or quantity.role != "value":
            return True
        if not _has_digits(table, name) or (quantity.unit == "pu" and network is None):
            return False
        rivals = [
            other
            for key, other in found.items()
            if key != name and other.role == "value" and other.unit
            if (other.kind, other.place) == (quantity.kind, quantity.place)
        ]
        if words.GENERATION.search(name):
            return not any(other.flow in ("", words.NET, words.EXPORT) for other in rivals)
        is_half = quantity.flow in (words.IMPORT, words.EXPORT)
        if not quantity.unit and quantity.kind in POWERS and rivals and not is_half:
            return False
        if quantity.flow or _is_indirect(quantity):
            return True
        return not any(
            other.is_terse and clean_phase(other.phase) == clean_phase(quantity.phase)
            for key, other in found.items()
            if (other.kind, other.place, other.role) == (quantity.kind, quantity.place, "value")
        )

    def _refuse_directions(self, table: Table) -> None:
        """An unread column that names a direction may be the other half of a power."""
        powers = {n: q for n, q in self.quantities.items() if q.kind == "p"}
        is_signed = any(
            x[0] == "-" for n, q in powers.items() if not q.flow for x in table.sample(n)
        )
        if is_signed or {words.IMPORT, words.EXPORT} <= {q.flow for q in powers.values()}:
            return
        for name, header in table.headers.items():
            if name in self._named or _is_fixed(table, name) or not _has_digits(table, name):
                continue
            parts = words.plain(name).split("_")
            has_flow = any(x in words.FLOW_WORDS and len(x) > 3 for x in parts)
            has_unit = any(re.fullmatch("[km]?wh?|power|energy", x) for x in parts)
            is_aside = any(x.search(name) for x in (words.GENERATION, words.UNRELATED, words.ASIDE))
            is_half = has_unit and any(
                q.flow in (words.IMPORT, words.EXPORT) for q in powers.values()
            )
            is_marked = re.match(r"(?i)\W*[ap] ?[+-]", header) or (has_flow and has_unit)
            if (is_marked or is_half) and not is_aside:
                raise InputError(Fault(_unclear(header), table.file))

    def _helpers(self, name: str) -> dict[str, str]:
        """The columns that give a quantity its sigma or unit, of which the closest wins."""
        ranked = sorted(
            self._named.items(), key=lambda x: (bool(x[1].place), bool(x[1].phase), bool(x[1].flow))
        )
        return {q.role: helper for helper, q in ranked if q.covers(self._named[name])}

    def _has_sigma(self, table: Table, name: str) -> bool:
        roles = {*self._helpers(name), *table.columns}
        return not roles.isdisjoint(["sigma", "class", "accuracy_percent"])

    def _fault(self, table: Table, name: str) -> str:
        quantity, header, helpers = self._named[name], table.headers[name], self._helpers(name)
        if quantity.place and len(self._places.get(quantity.place, [])) != 1:
            return (
                f"column '{header}' does not name one bus or element of the network: "
                "write the bus and then the element, or add a bus column"
            )
        unit = quantity.unit or OBVIOUS_UNITS.get(quantity.kind, "")
        is_by_row = not quantity.unit and ("unit" in helpers or "unit" in table)
        if not unit and not is_by_row and quantity.kind in POWERS:
            example = USUAL_UNITS[quantity.kind]
            example += "h" * (quantity.nature in (words.INTERVAL, words.CUMULATIVE))
            return (
                f"column '{header}' names no unit: write it like '{header} ({example})', "
                "in the file or with `columns`"
            )
        for role in set(_IN_UNITS).intersection(helpers):
            helper, own = table.headers[helpers[role]], self._named[helpers[role]].unit
            if own and not quantity.unit and "unit" in helpers:
                return f"column '{helper}' has a unit, but '{header}' has none"
            is_other = own and own != unit
            if is_other and (
                own not in FILE_UNITS or FILE_UNITS[own].kind != measure(quantity.kind)
            ):
                return f"the unit of column '{helper}' does not fit its kind"
            if is_other and "pu" in (own, unit):
                return f"columns '{helper}' and '{header}' must both be in pu, or neither"
        return ""

    def _part(self, table: Table, name: str) -> Part:
        quantity, helpers = self._named[name], self._helpers(name)
        part: Part = {"kind": name}
        if any(q.place for q in self.quantities.values()):
            given = self._places[quantity.place][0] if quantity.place else ("", "", "")
            for key, text in zip(("meter", "bus", "element"), given, strict=True):
                is_own = quantity.place and (text or key == "element")
                part[key] = text if is_own else table.strings(key)
        if "phase" in table:
            part["phase"] = "" if quantity.phase and quantity.is_terse else table.strings("phase")
        if "voltage_phase" in table:
            is_power = quantity.kind in ("p", "q")
            part["voltage_phase"] = table.strings("voltage_phase") if is_power else ""
        unit = quantity.unit or OBVIOUS_UNITS.get(quantity.kind, "")
        part["unit"] = unit
        if not quantity.unit and "unit" in helpers:
            part["unit"] = table.strings(helpers["unit"])
        elif not unit and quantity.kind in POWERS:
            part["unit"] = table.strings("unit")
        blank = np.full(len(table), np.nan)
        part["value"] = table.numbers(name) if quantity.role == "value" else blank
        for role in _ROLES:
            if role not in helpers and quantity.kind == "pf":
                part[role] = blank
                continue
            values = table.numbers(helpers.get(role, role), finite=role != "sigma")
            own = self._named[helpers[role]].unit if role in helpers and role in _IN_UNITS else ""
            if own and own != unit and unit in FILE_UNITS:
                given_in, wanted_in = FILE_UNITS[own], FILE_UNITS[unit]
                values = values * UNITS[given_in.becomes][1] / UNITS[wanted_in.becomes][1]
                values = values if given_in.is_energy == wanted_in.is_energy else blank
            part[role] = values
        return part


def _is_fixed(table: Table, name: str) -> bool:
    return name in table.schema.others or name in table.schema.numbers or name.startswith("\x1f")


def _has_digits(table: Table, name: str) -> bool:
    """Or nothing at all: a column of words only shares its name with a quantity."""
    texts = table.sample(name)
    return not texts or any(re.match(r"\W*\d", text) for text in texts)


def _is_indirect(quantity: Quantity) -> bool:
    unit = FILE_UNITS.get(quantity.unit)
    return quantity.kind in ("s", "pf") or bool(unit and unit.is_energy)


def _unclear(header: str) -> str:
    return (
        f"column '{shown(header)}' may be an import or an export: say what it is, such as "
        '`columns="HEADER=P-(kW)"`, or HEADER=ignore'
    )


def _settled(quantity: Quantity, table: Table, name: str) -> Quantity:
    """What only the other columns can tell about a header."""
    header = table.headers[name].lower()
    others = [column_name(text).split("_") for text in table.headers.values()]
    # In `i_a` and `I (A)`, the a is the unit if it is in brackets or a column gives the phase.
    is_unit = "phase" in table or re.search(r"[(\[]\s*a\s*[)\]]", header)
    if (quantity.kind, quantity.phase, quantity.unit) == ("i", "a", "") and is_unit:
        return replace(quantity, phase="", unit="A")
    twins = {header.replace("-", "+", 1)} - {header}
    if not quantity.flow and twins & {text.lower() for text in table.headers.values()}:
        return replace(quantity, flow=words.EXPORT, is_terse=False)  # `P-L1` beside `P+L1`
    quadrant = re.search("(?:^|_)(q[123])(?:_|$)", name)
    if quadrant and quantity.kind == "q" and any("q4" in other for other in others):
        return replace(quantity, phase="", flow=quadrant[1], is_terse=False)
    if "ae" in name.split("_") and not any("ai" in other for other in others):
        # In Spain, AE is exported beside AI, but it is what enters beside AS, which leaves.
        if not any("as" in other for other in others):
            raise InputError(Fault(_unclear(table.headers[name]), table.file))
        return replace(quantity, flow=words.IMPORT)
    return quantity


def _with_units(table: Table, named: dict[str, Quantity]) -> dict[str, Quantity]:
    """A Spanish S02 report counts in Wh and varh, times its column Magn."""
    if table.headers.get(FACTOR, "").lower() != "magn":
        return named
    units = {"p": "Wh", "q": "varh"}
    return {
        name: replace(q, unit=units[q.kind]) if q.flow and not q.unit else q
        for name, q in named.items()
        if q.kind in units or not q.flow
    }


def _places(network: Network | None, meters: MeterTable | None) -> dict[str, list[Place]]:
    """What each name may mean when it is spelled as part of a header."""
    places: dict[str, dict[Place, None]] = {}
    for bus in network.buses if network else ():
        for name in (bus.name, f"bus {bus.name}", f"bus{bus.name}"):
            places.setdefault(column_name(name), {})["", bus.name, ""] = None
    elements: list[Element] = [*network.loads, *network.branches] if network else []
    for element in elements:
        for bus_name in element.buses if isinstance(element, Branch) else (element.bus,):
            for name in (element.name, f"{bus_name} {element.name}", f"{element.name} {bus_name}"):
                places.setdefault(column_name(name), {})["", bus_name, element.name] = None
    for meter in meters.meters.values() if meters else ():
        places[column_name(meter.name)] = {(meter.name, "", ""): None}
    return {name: list(found) for name, found in places.items() if name}


def _has_meter(part: Part, kind: str) -> Bools:
    numbers = np.array([part[role] for role in ("value", *_ROLES)], float)
    has_meter = ~np.isnan(numbers).all(axis=0)
    if kind in ("v", "i") and not isinstance(phases := part.get("phase", ""), str):
        coded = coded_column(phases)
        is_total = np.array(
            [clean_phase(text) == "abc" for text in coded.dictionary.tolist()], bool
        )
        has_meter &= ~(is_total[coded.indices.to_numpy()] & np.isnan(numbers[0]))
    return np.asarray(has_meter)


def _arrow(column: Floats | Column | str, count: int) -> Column:
    if isinstance(column, str):
        return pa.repeat(pa.scalar(column, pa.string()), count)
    return pa.array(column) if isinstance(column, np.ndarray) else column
