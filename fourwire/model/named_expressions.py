"""Physical quantities by name, so that a user's constraint is one readable line."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from fourwire.errors import InputError
from fourwire.grid.elements import EARTH, Branch, Load, Node
from fourwire.grid.probes import resolve_probe
from fourwire.model.formulation import active_power, h, impedance_drop, voltage_drop
from fourwire.model.indexing import OnDemand
from fourwire.model.phasor import PARTS, Expression, Phasors, angle
from fourwire.model.record import SnapshotRecord

SMOOTHING = 1e-7  # volts or amperes


def add_named_expressions(block: Any) -> None:
    layout, nodes = block.fourwire.problem.network.layout, block.nodes
    legs = _index((load.name, leg.label) for load, leg in layout.legs)
    terminals = ((branch.name, *branch.terminals[k]) for branch, k in layout.terminals)
    ends = _index(end for end in terminals if end[2] != EARTH)
    branches, rows = _index(block.fourwire.grid.branches), block.conductors * _index(PARTS)

    block.v_volt = OnDemand(nodes, _to_earth, "[bus, phase]: magnitude to earth")
    block.v_pu = OnDemand(nodes, partial(_per_unit, _to_earth), "the same in per unit")
    block.v_pn_volt = OnDemand(nodes, _metered, "[bus, phase]: to the neutral, or `ab`")
    block.v_pn_pu = OnDemand(nodes, partial(_per_unit, _metered), "the same in per unit")
    block.angle_deg = OnDemand(nodes, _angle, "[bus, phase]: of the voltage to earth")
    block.p_kw = OnDemand(legs, partial(_of_load, "p"), "[load, phase]: power drawn")
    block.q_kvar = OnDemand(legs, partial(_of_load, "q"), "[load, phase]")
    block.i_amp = OnDemand(legs, partial(_of_load, "i"), "[load, phase]")
    block.flow_kw = OnDemand(ends, partial(_reading, "p"), "[branch, bus, phase]: into the branch")
    block.flow_kvar = OnDemand(ends, partial(_reading, "q"), "[branch, bus, phase]")
    block.flow_amp = OnDemand(ends, partial(_reading, "i"), "[branch, bus, phase]")
    block.loss_kw = OnDemand(branches, _loss, "[branch]")
    block.voltage_drop = OnDemand(rows, partial(_side, voltage_drop), "[branch, conductor, part]")
    block.impedance_drop = OnDemand(rows, partial(_side, impedance_drop), "the same index")


def _index(keys: Any) -> pyo.Set:
    index = pyo.Set(initialize=list(dict.fromkeys(keys)))
    index.construct()
    return index


def _reading(kind: str, block: Any, element: str, bus: str, phase: str) -> Expression:
    record: SnapshotRecord = block.fourwire
    probe = resolve_probe(record.problem.network, kind, bus, element, phase)
    if probe is None:
        raise InputError("it lies outside the estimated part of the network")
    return h(record.unknowns, probe, SMOOTHING) / (1e3 if kind in "pq" else 1)


def _metered(block: Any, bus: str, phase: str) -> Expression:
    return _reading("v", block, "", bus, phase)


def _to_earth(block: Any, bus: str, phase: str) -> Expression:
    return _metered(block, bus, f"{phase}-{EARTH}")


def _per_unit(in_volts: Any, block: Any, bus: str, phase: str) -> Expression:
    network = block.fourwire.problem.network
    return in_volts(block, bus, phase) / network.nominal_volt[network.find_bus(bus)]


def _angle(block: Any, bus: str, phase: str) -> Expression:
    """Smooth up to 180° from the no-load angle."""
    network = block.fourwire.problem.network
    node = Node(network.find_bus(bus), phase.lower())
    if node not in network.layout.node_index:
        raise InputError(f"the network has no conductor '{phase}' at bus '{bus}'")
    no_load = network.no_load[network.layout.node_index[node]]
    origin = float(np.angle(no_load)) if abs(no_load) > 1e-3 else 0.0
    v = block.fourwire.unknowns.v[node]
    return angle(v.re, v.im, origin) * (180 / math.pi)


def _of_load(kind: str, block: Any, name: str, phase: str) -> Expression:
    load = _find(block, name, Load)
    return _reading(kind, block, load.name, load.bus, phase)


def _loss(block: Any, name: str) -> Expression:
    record: SnapshotRecord = block.fourwire
    branch, x = _find(block, name, Branch), record.unknowns
    flows = zip(x.v.at(branch.terminals), x.i[branch.name], strict=True)
    return record.base_va / 1e3 * sum(active_power(*flow) for flow in flows)


def _side(
    side: Callable[..., Phasors], block: Any, name: str, conductor: str, part: str
) -> Expression:
    """Of one row of `branch_law`."""
    record: SnapshotRecord = block.fourwire
    branch = record.grid.branches[_find(block, name, Branch).name]
    conductors = [label for _, label in branch.conductors]
    if conductor not in conductors or part not in PARTS:
        raise InputError(f"its conductors are {', '.join(conductors)}, and the parts re and im")
    return side(record.unknowns, branch, record.shared)[conductors.index(conductor)].part(part)


def _find(block: Any, name: str, kind: type) -> Any:
    found = [x for x in block.fourwire.problem.network.find_elements(name) if isinstance(x, kind)]
    if len(found) != 1:
        raise InputError(f"'{name}' names {len(found) or 'no'} {kind.__name__.lower()} elements")
    return found[0]
