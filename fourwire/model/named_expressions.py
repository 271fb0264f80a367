"""Physical quantities by name, so that a user's constraint is one readable line.

Each entry is built when it is first used: a large grid has too many to build them all.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.expression import IndexedExpression

from fourwire.errors import InputError
from fourwire.grid.elements import EARTH, Branch, Load, Node
from fourwire.grid.probes import resolve_probe
from fourwire.model.network_laws import impedance_drop, voltage_drop
from fourwire.model.phasor import PARTS, Expression, active_power
from fourwire.model.readings import measured
from fourwire.model.record import Record

SMOOTHING = 1e-7  # volts or amperes
Keys = Callable[[pyo.ConcreteModel], Any]


class OnDemand(IndexedExpression):  # type: ignore[misc]
    """An indexed expression that accepts whatever its rule accepts, and iterates over `usual`."""

    def __init__(self, rule: Callable[..., Expression], usual: Keys, doc: str) -> None:
        super().__init__(pyo.Any, doc=doc)
        self._build, self._usual = rule, usual

    def _getitem_when_not_present(self, index: Any) -> Any:
        arguments = index if isinstance(index, tuple) else (index,)
        try:
            expression = self._build(self.parent_block(), *map(str, arguments))
        except InputError as error:
            raise KeyError(f"{self.name}{list(arguments)}: {error}") from None
        return self._setitem_when_not_present(index, expression)

    def __iter__(self) -> Iterator[Any]:
        return self.keys()

    def keys(self, *args: Any, **kwargs: Any) -> Iterator[Any]:
        yield from self._usual(self.parent_block())


def add_named_expressions(model: pyo.ConcreteModel) -> None:
    model.v_volt = OnDemand(_to_earth, _nodes, "[bus, phase]: magnitude to earth")
    model.v_pu = OnDemand(partial(_per_unit, _to_earth), _nodes, "the same in per unit")
    model.v_pn_volt = OnDemand(_metered, _nodes, "[bus, phase]: to the neutral, or `ab`")
    model.v_pn_pu = OnDemand(partial(_per_unit, _metered), _nodes, "the same in per unit")
    model.angle_deg = OnDemand(_angle, _nodes, "[bus, phase]: of the voltage to earth")
    model.p_kw = OnDemand(partial(_of_load, "p"), _legs, "[load, phase]: power drawn")
    model.q_kvar = OnDemand(partial(_of_load, "q"), _legs, "[load, phase]")
    model.i_amp = OnDemand(partial(_of_load, "i"), _legs, "[load, phase]")
    model.flow_kw = OnDemand(partial(_reading, "p"), _ends, "[branch, bus, phase]: into the branch")
    model.flow_kvar = OnDemand(partial(_reading, "q"), _ends, "[branch, bus, phase]")
    model.flow_amp = OnDemand(partial(_reading, "i"), _ends, "[branch, bus, phase]")
    model.loss_kw = OnDemand(_loss, _branches, "[branch]")
    model.voltage_drop = OnDemand(_voltage_drop, _rows, "[branch, conductor, part]: A v, per unit")
    model.impedance_drop = OnDemand(_impedance_drop, _rows, "[branch, conductor, part]: Z j")


def _reading(kind: str, model: pyo.ConcreteModel, element: str, bus: str, phase: str) -> Expression:
    record: Record = model.fourwire
    probe = resolve_probe(record.problem.network, kind, bus, element, phase)
    if probe is None:
        raise InputError("it lies outside the estimated part of the network")
    return measured(record, probe, SMOOTHING) / (1e3 if kind in "pq" else 1)


def _metered(model: pyo.ConcreteModel, bus: str, phase: str) -> Expression:
    return _reading("v", model, "", bus, phase)


def _to_earth(model: pyo.ConcreteModel, bus: str, phase: str) -> Expression:
    return _metered(model, bus, f"{phase}-{EARTH}")


def _per_unit(in_volts: Any, model: pyo.ConcreteModel, bus: str, phase: str) -> Expression:
    network = model.fourwire.problem.network
    return in_volts(model, bus, phase) / network.nominal_volt[network.find_bus(bus)]


def _angle(model: pyo.ConcreteModel, bus: str, phase: str) -> Expression:
    """The half-angle formula about the no-load angle: smooth up to 180° from it."""
    network = model.fourwire.problem.network
    node = Node(network.find_bus(bus), phase.lower())
    if node not in network.layout.node_index:
        raise InputError(f"the network has no conductor '{phase}' at bus '{bus}'")
    no_load = network.no_load[network.layout.node_index[node]]
    origin = float(np.angle(no_load)) if abs(no_load) > 1e-3 else 0.0
    turned = complex(np.exp(-1j * origin)) * model.fourwire.voltage(node)
    return (origin + 2 * pyo.atan(turned.im / (turned.magnitude() + turned.re))) * (180 / math.pi)


def _of_load(kind: str, model: pyo.ConcreteModel, name: str, phase: str) -> Expression:
    load = _find(model, name, Load)
    return _reading(kind, model, load.name, load.bus, phase)


def _loss(model: pyo.ConcreteModel, name: str) -> Expression:
    record: Record = model.fourwire
    branch = _find(model, name, Branch)
    first = record.problem.network.layout.first_current[branch.name]
    flows = zip(record.terminal_voltages(branch), record.state[first:], strict=False)
    return record.base_va / 1e3 * sum(active_power(*flow) for flow in flows)


def _voltage_drop(model: pyo.ConcreteModel, name: str, conductor: str, part: str) -> Expression:
    return voltage_drop(model, *_row(model, name, conductor), part)


def _impedance_drop(model: pyo.ConcreteModel, name: str, conductor: str, part: str) -> Expression:
    return impedance_drop(model.fourwire, *_row(model, name, conductor)).part(part)


def _row(model: pyo.ConcreteModel, name: str, conductor: str) -> tuple[Branch, int]:
    branch = _find(model, name, Branch)
    conductors = list(model.fourwire.series[branch.name])
    if conductor not in conductors:
        raise InputError(f"its conductors are {', '.join(conductors)}")
    return branch, conductors.index(conductor)


def _find(model: pyo.ConcreteModel, name: str, kind: type) -> Any:
    found = [x for x in model.fourwire.problem.network.find_elements(name) if isinstance(x, kind)]
    if len(found) != 1:
        raise InputError(f"'{name}' names {len(found) or 'no'} {kind.__name__.lower()} elements")
    return found[0]


def _nodes(model: pyo.ConcreteModel) -> Any:
    return model.nodes


def _legs(model: pyo.ConcreteModel) -> Any:
    return dict.fromkeys((x.name, leg.label) for x, leg in _layout(model).legs)


def _ends(model: pyo.ConcreteModel) -> Any:
    ends = ((branch.name, *branch.terminals[k]) for branch, k in _layout(model).terminals)
    return dict.fromkeys(end for end in ends if end[2] != EARTH)


def _branches(model: pyo.ConcreteModel) -> Any:
    return model.fourwire.series


def _rows(model: pyo.ConcreteModel) -> Any:
    return [(*conductor, part) for conductor in model.conductors for part in PARTS]


def _layout(model: pyo.ConcreteModel) -> Any:
    return model.fourwire.problem.network.layout
