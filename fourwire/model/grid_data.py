"""The constants of the model, frozen and in per unit.

The bases are each bus's nominal phase voltage, and one power for each phase.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Complexes, Floats, Sparse
from fourwire.grid.circuit import block_diagonal
from fourwire.grid.elements import Branch, Node, Source
from fourwire.grid.network import Network
from fourwire.grid.problem import Problem

Key = tuple[str, str]  # an element, and one of its conductors


class BranchData(NamedTuple):
    name: str
    terminals: tuple[Node, ...]
    conductors: tuple[Key, ...]  # one for each series current
    windings: tuple[Key, ...]  # one for each terminal of a transformer; none for any other branch
    sides: tuple[int, ...]
    A: Floats  # incidence, with the turns ratios
    Z: Complexes  # series impedance
    Y: Complexes  # shunt admittance


class SourceData(NamedTuple):
    name: str
    feeds: tuple[Key, ...]
    terminals: tuple[Node, ...]
    returns: Node
    Z: Complexes  # zero for a free source
    pattern: list[complex]  # balanced unit phasors
    is_balanced: bool
    is_reference: bool  # its first phase is the origin of its island's angles, as none is read
    is_pinned: bool  # no reading can see its zero sequence


class ReferenceAngles(NamedTuple):
    """Phase b or c of one island."""

    source: SourceData  # the island's first
    members: list[tuple[Node, complex]]  # each node with the unit phasor at its angle θ₀


class LegData(NamedTuple):
    key: Key
    start: Node
    end: Node


@dataclass(frozen=True, eq=False)
class GridData:
    base_va: float
    buses: Mapping[str, list[str]]  # their conductors
    nodes: tuple[Node, ...]
    branches: Mapping[str, BranchData]
    legs: tuple[LegData, ...]
    sources: tuple[SourceData, ...]
    reference_angles: Mapping[tuple[str, ...], ReferenceAngles]
    bases: Floats  # volts or amperes in one per unit of each entry of a state vector
    from_state: Sparse  # the complex unknowns, in their order, from a state and the sources' emf

    def __deepcopy__(self, memo: dict[int, Any]) -> "GridData":
        return self


def grid_data(problem: Problem) -> GridData:
    network, base_kva = problem.network, problem.options.base_kva
    layout, base_va = network.layout, 1e3 * base_kva if base_kva else network.typical_va
    branches = {branch.name: _branch(branch, network, base_va) for branch in network.branches}
    keys = _distinct([(load.name, leg.label) for load, leg in layout.legs])
    bases = _state_bases(network, base_va)
    sources = {source.name: _source(source, problem, base_va) for source in network.sources}
    return GridData(
        base_va,
        layout.conductors,
        tuple(layout.nodes),
        branches,
        tuple(
            LegData(key, Node(load.bus, leg.phase), Node(load.bus, leg.returns))
            for key, (load, leg) in zip(keys, layout.legs, strict=True)
        ),
        tuple(sources.values()),
        _reference_angles(problem, sources),
        bases,
        _from_state(network, branches, bases),
    )


def _branch(branch: Branch, network: Network, base_va: float) -> BranchData:
    """A series current's base is that of its terminal with the most volts on the conductor."""
    nominal = network.nominal_volt
    fallback = nominal[branch.buses[0]]  # earth may be named after a bus that is left out
    terminal_volt = np.array([nominal.get(node.bus, fallback) for node in branch.terminals])
    incidence = branch.incidence * terminal_volt
    series_volt = np.abs(incidence).max(axis=1, initial=1e-30)
    windings = range(len(branch.terminals) if branch.is_transformer else 0)
    return BranchData(
        branch.name,
        branch.terminals,
        tuple((branch.name, label) for label in _conductor_labels(branch)),
        tuple((branch.name, str(k + 1)) for k in windings),
        branch.sides,
        incidence / series_volt[:, None],
        branch.impedance * (base_va / series_volt / series_volt[:, None]),
        branch.shunt * (terminal_volt / base_va * terminal_volt[:, None]),
    )


def _source(source: Source, problem: Problem, base_va: float) -> SourceData:
    to_per_unit = base_va / problem.network.nominal_volt[source.bus] ** 2
    return SourceData(
        source.name,
        tuple((source.name, phase) for phase in source.phases),
        tuple(Node(source.bus, phase) for phase in source.phases),
        Node(source.bus, source.returns),
        source.impedance * (0 if problem.has_free_source else to_per_unit),
        source.pattern.tolist(),
        not problem.has_free_source,
        source in problem.fixed_sources,
        source in problem.pinned_sources,
    )


def _reference_angles(
    problem: Problem, sources: Mapping[str, SourceData]
) -> dict[tuple[str, ...], ReferenceAngles]:
    """By phase; and first by source, where the network has several islands."""
    if problem.options.angle_reference == "none" or not problem.has_free_source:
        return {}
    network = problem.network
    island_source = {network.islands.find(s.bus): s.name for s in network.reference_sources}
    groups: dict[tuple[str, ...], ReferenceAngles] = {}
    for phase in "bc":
        for position, angle in zip(*problem.reference_nodes(phase), strict=True):
            node = network.layout.nodes[position]
            source = island_source[network.islands.find(node.bus)]
            key = (source, phase) if len(island_source) > 1 else (phase,)
            group = groups.setdefault(key, ReferenceAngles(sources[source], []))
            group.members.append((node, complex(np.exp(1j * angle))))
    return groups


def _state_bases(network: Network, base_va: float) -> Floats:
    layout, nominal = network.layout, network.nominal_volt
    current_volts = [
        nominal.get(branch.terminals[k].bus) or nominal[branch.buses[0]]
        for branch, k in layout.terminals
    ]
    current_volts += [nominal[load.bus] for load, _ in layout.legs]
    current_volts += [nominal[source.bus] for source, _ in layout.feeds]
    return np.concatenate([network.node_nominal_volt, base_va / np.array(current_volts)])


def _from_state(network: Network, branches: Mapping[str, BranchData], bases: Floats) -> Sparse:
    """Rows for v, j, the transformers' terminal currents, i_load, i_source and e."""
    layout = network.layout
    emf_bases = [network.nominal_volt[source.bus] for source, _ in layout.feeds]
    per_unit = sp.diags_array(1 / np.concatenate([bases, emf_bases]), format="csr")
    terminals = per_unit[layout.terminal_currents]
    series = [np.linalg.pinv(x.A.T) if x.windings else x.A / 2 for x in branches.values()]
    windings = np.flatnonzero([branch.is_transformer for branch, _ in layout.terminals])
    rows = [per_unit[layout.voltages], block_diagonal(series) @ terminals, terminals[windings]]
    return sp.vstack([*rows, per_unit[layout.load_currents.start :]], format="csr")


def _conductor_labels(branch: Branch) -> list[str]:
    """Each series current is named after the conductor where it starts, or else by its number."""
    starts = (branch.incidence != 0).argmax(axis=1).tolist() if branch.incidence.size else []
    labels = [branch.terminals[k].phase for k in starts]
    return labels if len(set(labels)) == len(labels) else [str(k + 1) for k in range(len(labels))]


def _distinct(keys: list[Key]) -> list[Key]:
    """A second leg of one load on phase a becomes `a2`."""
    seen: Counter[Key] = Counter()
    labelled = []
    for key in keys:
        seen[key] += 1
        labelled.append(key if seen[key] == 1 else (key[0], f"{key[1]}{seen[key]}"))
    return labelled
