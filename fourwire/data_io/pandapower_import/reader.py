"""Read a pandapower net as a three-wire network whose neutral is earth."""

import json
import math
from contextlib import suppress
from dataclasses import fields, replace

import numpy as np

from fourwire.data_io.pandapower_import import equipment
from fourwire.data_io.pandapower_import.net import ENDS, IndexedNetwork, Net
from fourwire.data_io.pandapower_import.options import saved_options
from fourwire.data_io.pandapower_import.transformers import read_transformer
from fourwire.data_io.records import Assumptions, ElementRow
from fourwire.errors import Fault, InputError
from fourwire.grid.assembly import assemble_network
from fourwire.grid.elements import Branch, Bus, Load, Source
from fourwire.grid.load_laws import VoltageLaw
from fourwire.grid.network import Network
from fourwire.grid.opening import opened_sides

LOADS = ("load", "asymmetric_load", "motor", "storage", "ward", *equipment.GENERATING)
KNOWN = ("ext_grid", *ENDS, "shunt", *LOADS)
SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
# A row of any other table is equipment if it has one of these.
CONNECTING_COLUMNS = ("bus", "from_bus", "hv_bus", "bus_dc", "from_bus_dc")


def network_of_net(net: Net) -> Network:
    return _Import(net).network()


class _Import:
    def __init__(self, net: Net) -> None:
        self._net = net
        self._buses = {row.index: row for row in net.rows("bus")}
        self._options, self._notes = saved_options(net)
        self._solved_gens = {row.index: row for row in net.rows("res_gen")}
        self._branches: list[Branch] = []
        self._spare: list[Branch] = []
        self._loads: list[Load] = []
        self._sources: list[Source] = []
        self._open_ends: set[tuple[str, str, str]] = set()  # table, index, bus index
        self._omitted: set[str] = set()
        self._assumed = Assumptions()

    def network(self) -> Network:
        net = self._net
        places = {row.index: row for row in net.rows("bus_geodata")}
        others = [t for t in net.tables if t not in KNOWN and not t.startswith(("res_", "_"))]
        tables = ["switch", *(table for table in KNOWN if table != "switch"), *others]
        buses, faults = [], []
        for row in (row for table in tables for row in net.rows(table)):
            try:
                if row.table == "bus":
                    buses.append(Bus(row.name, _volt(row), *_place(row, places.get(row.index))))
                else:
                    self._add(row)
            except (InputError, ArithmeticError, np.linalg.LinAlgError) as error:
                faults.append(Fault(f"{row} cannot be represented: {error}", net.file))
        if faults:
            raise InputError(faults)
        self._note_mixed_laws()
        if not self._loads and net.rows("measurement"):
            self._add_unknown_loads()
        network = assemble_network(
            str(net.setting("name") or (net.path.stem if net.path else "pandapower")),
            branches=self._branches,
            loads=self._loads,
            sources=self._sources,
            buses=buses,
            default_source="balanced",
            notes=[*self._notes, *self._assumed.notes()],
            files=[net.path.resolve()] if net.path else [],
            spare=self._spare,
            omitted=self._omitted,
        )
        parts = {item.name: getattr(network, item.name) for item in fields(network)}
        return IndexedNetwork(**parts, indices=net.indices(KNOWN))

    def _add(self, row: ElementRow) -> None:
        if not row.in_service:
            self._omit(row)
            if row.table == "line":
                self._keep_spare(row)
        elif row.table == "controller":
            self._assume(row, "not run; taps and powers stay as the tables have them")
        elif row.table not in KNOWN:
            if any(column in row.cells for column in CONNECTING_COLUMNS):
                raise InputError(
                    "fourwire has no model of it; set it out of service, or replace it"
                )
        elif row.table == "switch" and row.text("et") != "b":
            if row.text("et") not in SWITCHED:
                raise InputError(f"its et '{row.text('et')}' is not known")
            if not row.cells.get("closed", True):
                table = SWITCHED[row.text("et")]
                self._open_ends.add((table, row.reference("element"), row.reference("bus")))
        elif row.table in ENDS:
            self._add_branch(row)
        elif (bus := self._bus(row, "bus")).in_service:
            self._add_at_bus(row, bus.name, _volt(bus))
        else:
            self._omit(row)

    def _keep_spare(self, row: ElementRow) -> None:
        """A line out of service is never refused, whatever its data."""
        with suppress(InputError, ArithmeticError, np.linalg.LinAlgError):
            ends = [self._bus(row, column) for column in ENDS[row.table]]
            names, volt = [bus.name for bus in ends], _volt(ends[0])
            self._spare.append(equipment.read_line(row, names, volt, self._options, lambda _: None))

    def _add_branch(self, row: ElementRow) -> None:
        ends = [self._bus(row, column) for column in ENDS[row.table]]
        names, assume = [bus.name for bus in ends], self._assumed.about(row)
        if row.table == "line":
            branch = equipment.read_line(row, names, _volt(ends[0]), self._options, assume)
        elif row.table == "switch":
            branch = equipment.read_switch(row, names, self._options, assume)
        elif row.table == "impedance":
            branch = equipment.read_impedance(row, names, [_volt(bus) for bus in ends], assume)
        else:
            branch = read_transformer(row, names, self._options, assume)
        is_open = [
            not (bus.in_service and row.cells.get("closed", True))
            or (row.table, row.index, bus.index) in self._open_ends
            for bus in ends
        ]
        # pandapower keeps only a line, or the other windings of three, alive at a dead bus.
        is_dropped = row.table in ("trafo", "impedance") and not all(x.in_service for x in ends)
        if self._options.cells["neglect_open_switch_branches"] and len(ends) == 2:
            is_dropped |= any((row.table, row.index, x.index) in self._open_ends for x in ends)
        if row.table in ("line", "switch") and not math.isclose(*map(_volt, ends)):
            assume("its buses differ in vn_kv; it joins them in volts, and pandapower in per unit")
        self._branches.append(opened_sides(branch, [x or is_dropped for x in is_open]))

    def _add_at_bus(self, row: ElementRow, bus: str, volt: float) -> None:
        if row.table in ("shunt", "ward"):
            self._branches.append(equipment.read_shunt(row, bus, volt))
        if row.table == "ext_grid" or (row.table == "gen" and row.cells.get("slack")):
            self._sources.append(equipment.read_source(row, bus, volt, self._assumed.about(row)))
        elif row.table == "gen":
            solved = self._solved_gens.get(row.index)
            q_mvar = solved.number("q_mvar", 0) if solved else 0
            self._loads.append(equipment.read_load(row, bus, volt, q_mvar))
            self._assume(
                row, "the power flow takes Q from res_gen, or as zero; it holds no voltage"
            )
        elif row.table in LOADS:
            load = equipment.read_load(row, bus, volt)
            has_law = self._options.cells["voltage_depend_loads"]
            self._loads.append(load if has_law else replace(load, law=VoltageLaw()))
            if len(load.legs) < 3:
                self._omit(row)  # so that a reading of such a phase is skipped, not refused
                self._assume(row, "a phase whose P and Q are zero is taken as not connected")

    def _note_mixed_laws(self) -> None:
        laws: dict[str, set[VoltageLaw]] = {}
        for load in self._loads:
            laws.setdefault(load.bus, set()).add(load.law)
        for bus in self._buses.values():
            if len(laws.get(bus.name, ())) > 1:
                cause = "each load keeps its own const_z and const_i; pandapower averages them"
                self._assume(bus, cause)

    def _add_unknown_loads(self) -> None:
        """pandapower's estimator needs no loads, and its users often leave them out."""
        fused = equipment.fused_buses(self._branches)
        fed = {fused.find(source.bus) for source in self._sources}
        for bus in self._buses.values():
            if bus.in_service and fused.find(bus.name) not in fed:
                fed.add(fused.find(bus.name))
                row = ElementRow("load", bus.index, f"at_{bus.name}", {"p_mw": 0})
                self._loads.append(equipment.read_load(row, bus.name, _volt(bus)))
        self._notes.append("the net has measurements but no loads: every bus gets an unknown one")

    def _bus(self, row: ElementRow, column: str) -> ElementRow:
        if (index := row.reference(column)) not in self._buses:
            raise InputError(f"its {column} {index} is not in the bus table")
        return self._buses[index]

    def _omit(self, row: ElementRow) -> None:
        if row.table in KNOWN:
            self._omitted |= {row.name.lower(), f"{row.table}.{row.name}".lower()}

    def _assume(self, row: ElementRow, assumption: str) -> None:
        self._assumed.about(row)(assumption)


def _volt(bus: ElementRow) -> float:
    return bus.positive("vn_kv") * 1e3 / math.sqrt(3)


def _place(bus: ElementRow, geodata: ElementRow | None) -> tuple[float | None, float | None]:
    """From GeoJSON in the bus table, or from the table that pandapower 2 keeps."""
    try:
        if geodata:
            return geodata.number("x"), geodata.number("y")
        geo = bus.cells["geo"]
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return float(x), float(y)
    except (KeyError, TypeError, ValueError, RecursionError):
        return None, None
