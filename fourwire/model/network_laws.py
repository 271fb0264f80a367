"""Ohm's and Kirchhoff's laws. In currents, all of them are linear."""

from typing import Any

import pyomo.environ as pyo

from fourwire.grid.elements import EARTH, NEUTRAL, Branch, Node
from fourwire.model.phasor import PARTS, Expression, Phasor, dot, equations, total
from fourwire.model.record import Record


def add_branch_laws(model: pyo.ConcreteModel) -> None:
    """A v = Z j for each series conductor: the impedance form, in which Z may be zero."""
    record: Record = model.fourwire
    ohm: dict[tuple[str, ...], Any] = {}
    windings: dict[tuple[str, ...], Any] = {}
    for branch in record.problem.network.branches:
        incidence, impedance, _ = record.matrices[branch.name]
        series = record.series[branch.name]
        if branch.is_transformer:
            for k, label in enumerate(series):
                drop = impedance_drop(record, branch, k)
                ohm[branch.name, label] = {
                    part: voltage_drop(model, branch, k, part) - drop.part(part) for part in PARTS
                }
            windings |= _winding_laws(model, branch)
            continue
        phasors = [*record.terminal_voltages(branch), *series.values()]
        for label, a, z in zip(series, incidence.tolist(), (-impedance).tolist(), strict=True):
            ohm[branch.name, label] = dot(a + z, phasors)
    model.branch_law = equations(ohm, "A v = Z j")
    model.winding_law = equations(windings, "i = Aᵀ j + Y v at a transformer's terminals")
    record.laws += [model.branch_law, model.winding_law]


def add_kirchhoff_laws(model: pyo.ConcreteModel) -> None:
    """One equation for each conductor of each bus, so that none of them is redundant.

    The neutral's is the sum over the whole bus (Ahmed et al. 2022, eq. 5). Deactivating a
    `zero_injection` therefore frees a current between that phase and the neutral.
    """
    record: Record = model.fourwire
    layout = record.problem.network.layout
    leaving: dict[Node, list[Phasor]] = {node: [] for node in layout.nodes}
    injected = set()

    for (branch, k), current in zip(
        layout.terminals, record.state[layout.terminal_currents], strict=True
    ):
        if branch.terminals[k].phase != EARTH:
            leaving[branch.terminals[k]].append(current)
    ends = [(load.bus, leg.phase, leg.returns) for load, leg in layout.legs]
    ends += [(source.bus, source.returns, phase) for source, phase in layout.feeds]
    for (bus, start, end), current in zip(
        ends, record.state[layout.load_currents.start :], strict=True
    ):
        for phase, sign in ((start, 1), (end, -1)):
            if phase != EARTH:
                leaving[Node(bus, phase)].append(sign * current)
                injected.add(Node(bus, phase))

    sums = {node: total(currents) for node, currents in leaving.items()}
    phases = [node for node in sums if node.phase != NEUTRAL]
    model.zero_injection = equations(
        {node: sums[node] for node in phases if node not in injected},
        "no current leaves the grid where there is no customer",
    )
    model.injection = equations(
        {node: sums[node] for node in phases if node in injected},
        "the branches carry what the customers and sources draw",
    )
    model.current_balance = equations(
        {
            (bus,): total(sums[Node(bus, phase)] for phase in conductors)
            for bus, conductors in layout.conductors.items()
            if NEUTRAL in conductors
        },
        "the currents of all conductors, earth included, sum to zero",
    )
    record.laws += [model.zero_injection, model.injection, model.current_balance]


def voltage_drop(model: pyo.ConcreteModel, branch: Branch, row: int, part: str) -> Expression:
    """A row of A v. A transformer's `ratio` multiplies every winding but the first."""
    record: Record = model.fourwire
    factors = record.matrices[branch.name].incidence[row].tolist()
    voltages = record.terminal_voltages(branch)
    if not branch.is_transformer:
        return dot(factors, voltages).part(part)
    first = [factor * (side == 0) for factor, side in zip(factors, branch.sides, strict=True)]
    others = [factor * (side > 0) for factor, side in zip(factors, branch.sides, strict=True)]
    ratio = model.ratio[branch.name]
    return dot(first, voltages).part(part) + ratio * dot(others, voltages).part(part)


def impedance_drop(record: Record, branch: Branch, row: int) -> Phasor:
    """A row of Z j."""
    impedance = record.matrices[branch.name].impedance[row].tolist()
    return dot(impedance, record.series[branch.name].values())


def _winding_laws(model: pyo.ConcreteModel, branch: Branch) -> dict[tuple[str, ...], Any]:
    record: Record = model.fourwire
    incidence, _, shunt = record.matrices[branch.name]
    first = record.problem.network.layout.first_current[branch.name]
    voltages = record.terminal_voltages(branch)
    laws: dict[tuple[str, ...], Any] = {}
    for k, side in enumerate(branch.sides):
        coupled = dot(incidence[:, k].tolist(), record.series[branch.name].values())
        rest = record.state[first + k] - dot(shunt[k].tolist(), voltages)
        ratio = model.ratio[branch.name] if side else 1
        laws[branch.name, str(k + 1)] = {
            part: rest.part(part) - ratio * coupled.part(part) for part in PARTS
        }
    return laws
