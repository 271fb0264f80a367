"""Conductors that no impedance separates, and the loads and sources that share them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from fourwire.arrays import Complexes, Floats, Ints
from fourwire.grid.connectivity import EARTH_NODE, Groups, point
from fourwire.grid.elements import LOOP_OHM, Branch, Leg, Load, Node, Source
from fourwire.grid.network import Network

SINGULAR = 1e-9  # of the largest singular value
STAND_IN_VA = 1e9  # the short-circuit power of a phase that is given an impedance


class Exchange(NamedTuple):
    """Currents that the loads and sources of one busbar can trade while no voltage changes."""

    parties: tuple[Load | Source, ...]
    positions: Ints  # in the state
    currents: Complexes  # a row for each position, and a column for each way to trade


def ideal_conductors(network: Network) -> Iterator[tuple[Branch, Ints]]:
    """Each conductor without impedance, such as a closed switch's: its branch and two terminals."""
    for branch in network.branches:
        if not branch.is_transformer and (abs(branch.impedance.diagonal()) <= LOOP_OHM).any():
            for row in branch.incidence[(abs(branch.impedance) <= LOOP_OHM).all(axis=1)]:
                if np.count_nonzero(row) == 2 and not row.sum():
                    yield branch, np.flatnonzero(row)


def busbars(network: Network) -> Groups[Node]:
    """Nodes that are held at one voltage."""
    return Groups([point(x.terminals[k]) for k in ends] for x, ends in ideal_conductors(network))


def parallel_legs(network: Network) -> Ints:
    """A number for each load leg, shared by those between the same two busbars."""
    bars, numbers = busbars(network), dict[frozenset[Node], int]()
    ends = (
        frozenset(bars.find(point(Node(load.bus, end))) for end in (leg.phase, leg.returns))
        for load, leg in network.layout.legs
    )
    return np.array([numbers.setdefault(pair, len(numbers)) for pair in ends], int)


def sites(network: Network) -> Groups[str]:
    """Buses that conductors without impedance join, other than through earth."""
    pairs = ([x.terminals[k] for k in ends] for x, ends in ideal_conductors(network))
    return Groups([x.bus for x in pair] for pair in pairs if EARTH_NODE not in map(point, pair))


def with_sources_apart(network: Network) -> Network:
    """Parallel sources that would short each other: the later gets an impedance in that sequence.

    No estimate depends on it, since the voltage behind it is unknown.
    """
    changed, notes = {}, []
    for first, source in _parallel_sources(network):
        _, sizes, right = la.svd(first.impedance + source.impedance)
        if len(shorted := right[sizes <= SINGULAR * sizes[0]]):
            ohm = max(sizes[0], source.nominal_volt**2 / STAND_IN_VA)
            added = ohm * shorted.conj().T @ shorted
            changed[source.name] = replace(source, impedance=source.impedance + added)
            notes.append(
                f"{first.name} and {source.name} hold one busbar: in a power flow, {first.name} "
                "carries its load"
            )
    if not changed:
        return network
    sources = tuple(changed.get(x.name, x) for x in network.sources)
    return replace(network, sources=sources, notes=(*network.notes, *notes))


def with_one_ideal_source(network: Network, is_free: bool) -> Network:
    """Beside a source that sets its busbar's voltages, another is unknown currents, like a load."""
    spare = [x for first, x in _parallel_sources(network) if is_free or not first.impedance.any()]
    if not spare:
        return network
    loads = [Load(x.kind, x.name, x.bus, tuple(Leg(p, x.returns) for p in x.phases)) for x in spare]
    sources = tuple(x for x in network.sources if x not in spare)
    return replace(network, sources=sources, loads=(*network.loads, *loads))


def exchanges(network: Network, is_free: bool) -> list[Exchange]:
    """Between parallel loads or sources, or around a delta. Kirchhoff's law alone limits them."""
    joined, layout = sites(network), network.layout
    parties: dict[str, list[Load | Source]] = {}
    everyone: list[Load | Source] = [*network.sources, *network.loads]
    for party in everyone:
        parties.setdefault(joined.find(party.bus), []).append(party)
    switches: dict[str, list[tuple[Branch, Ints]]] = {}
    for branch, ends in ideal_conductors(network):
        bus = next(x.bus for x in (branch.terminals[k] for k in ends) if point(x) != EARTH_NODE)
        switches.setdefault(joined.find(bus), []).append((branch, ends))

    found = []
    for site, own in parties.items():
        if len(own) == 1 and (isinstance(own[0], Source) or len(own[0].legs) == 1):
            continue
        # Each path takes its current from one node to another. A switch's is in the state twice.
        paths = [
            (layout.first_current[x.name] + k, Node(x.bus, start), Node(x.bus, end))
            for x in own
            for k, (start, end) in enumerate(_ends(x))
        ]
        ways = [_ways(x, is_free) for x in own]
        for branch, ends in switches.get(site, []):
            first = layout.first_current[branch.name]
            paths += [(first + k, branch.terminals[k], EARTH_NODE) for k in ends]
            ways.append(np.array([[1.0], [-1.0]]))
        balance: dict[Node, Floats] = {}
        for k, (_, *nodes) in enumerate(paths):
            for node, sign in zip(map(point, nodes), (1, -1), strict=True):
                balance.setdefault(node, np.zeros(len(paths)))[k] += sign
        balance.pop(EARTH_NODE, None)
        currents = la.block_diag(*ways).astype(complex)
        currents = currents @ la.null_space(np.array([*balance.values()]) @ currents, SINGULAR)
        if currents.size:
            found.append(Exchange(tuple(own), np.array([x[0] for x in paths]), currents))
    return found


def _ends(party: Load | Source) -> list[tuple[str, str]]:
    if isinstance(party, Load):
        return [(leg.phase, leg.returns) for leg in party.legs]
    return [(party.returns, phase) for phase in party.phases]


def _ways(party: Load | Source, is_free: bool) -> Complexes:
    """The currents that it can change at one voltage: a source's drop must keep to its pattern."""
    if isinstance(party, Load) or is_free or not party.impedance.any():
        return np.eye(len(_ends(party)), dtype=complex)
    drops = np.column_stack([party.impedance / np.abs(party.impedance).max(), party.pattern])
    return np.asarray(la.orth(la.null_space(drops, SINGULAR)[:-1], SINGULAR))


def _parallel_sources(network: Network) -> Iterator[tuple[Source, Source]]:
    """Each source that lies on the busbars of an earlier one, after the first that does."""
    if len(network.sources) < 2:
        return
    bars, firsts = busbars(network), dict[tuple[Node, ...], Source]()
    for source in network.sources:
        ends = tuple(
            bars.find(point(Node(source.bus, x))) for x in (*source.phases, source.returns)
        )
        if (first := firsts.setdefault(ends, source)) is not source:
            yield first, source
