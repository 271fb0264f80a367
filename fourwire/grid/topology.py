"""Parts of a network: islands, the part downstream of a root, and distances along it."""

import heapq
from dataclasses import replace

import numpy as np

from fourwire.errors import InputError
from fourwire.grid.assembly import ENERGISED_SHARE, restrict
from fourwire.grid.connectivity import EARTH_NODE, Groups, galvanic_links, joined_buses, point
from fourwire.grid.elements import EARTH, NEUTRAL, Branch, Node, Source, conductor_order
from fourwire.grid.equipment import earthing
from fourwire.grid.network import Network
from fourwire.wording import some_names

SOLID_EARTH_OHM = 1e-3
DEAD_BUSES_SHOWN = 10


def split_islands(network: Network) -> list[Network]:
    """The parts that no branch joins, each with its own sources."""
    if len(network.reference_sources) == 1:
        return [network]
    find = network.islands.find
    return [
        restrict(network, {bus.name for bus in network.buses if find(bus.name) == find(s.bus)})
        for s in network.reference_sources
    ]


def dead_bus_notes(network: Network) -> list[str]:
    if not network.dead_buses:
        return []
    names = some_names(network.dead_buses, DEAD_BUSES_SHOWN)
    return [f"dead buses, which no source reaches: {names}"]


def part_to_estimate(network: Network, root: str | None) -> Network:
    """The whole network, or what lies downstream of a root."""
    return network if root is None else downstream_of(network, str(root))


def downstream_of(network: Network, root_name: str) -> Network:
    """The buses that are fed only through the root, with a free source in place of the rest."""
    root = network.find_bus(root_name)
    if root is None or root in network.dead_buses:
        raise InputError(f"root '{root_name}' is not an energised bus of {network.name}")
    apart = Groups([b for b in joined_buses(branch) if b != root] for branch in network.branches)
    upstream = {apart.find(source.bus) for source in network.sources if source.bus != root}
    buses = {
        bus.name
        for bus in network.buses
        if apart.find(bus.name) not in upstream and network.islands.joined(bus.name, root)
    }
    part = replace(restrict(network, buses), default_source="free")
    if part.sources:
        return part
    if len(buses) == 1 and not part.loads:
        raise InputError(f"nothing is fed only through root '{root_name}'")

    kept = {branch.name for branch in part.branches}
    cut = [branch for branch in network.branches_at[root] if branch.name not in kept]
    fed = {n.phase for branch in cut for n in branch.terminals if n.bus == root} - {EARTH}
    nominal = network.nominal_volt[root]
    no_load = {p: network.no_load[network.layout.node_index[Node(root, p)]] for p in fed}
    live = sorted(
        (p for p in fed if abs(no_load[p]) > ENERGISED_SHARE * nominal), key=conductor_order
    )
    idle = sorted(fed.difference(live), key=conductor_order)
    returns = NEUTRAL if NEUTRAL in idle else idle[0] if idle else EARTH
    stands_for = f"{cut[0].kind}.{cut[0].name.removeprefix(cut[0].kind + '.')}"
    source = _ideal_source("root", root, {p: no_load[p] for p in live}, returns, nominal)
    sources = [replace(source, stands_for=stands_for if len(cut) == 1 else None)]

    branches, notes = list(part.branches), list(part.notes)
    below = Groups(galvanic_links(part.branches))
    above = Groups(galvanic_links(b for b in network.branches if b.name not in kept))
    for load, leg in part.layout.legs:
        if leg.returns == EARTH and returns != EARTH:
            below.join([Node(load.bus, returns), EARTH_NODE])
    for phase in idle:
        node = Node(root, phase)
        if not below.joined(node, EARTH_NODE):
            branches.append(earthing(f"root_{phase}", node))
            notes.append(f"no earth below root {root}: its conductor {phase} is taken as 0 V")
        elif above.joined(node, EARTH_NODE) and not _is_solidly_earthed(node, part.branches):
            # Current can return around the root through earth, so this voltage is unknown too.
            sources.append(_ideal_source(f"root_{phase}", root, {phase: 0j}, EARTH, 0.0))
    return replace(part, branches=tuple(branches), sources=tuple(sources), notes=tuple(notes))


def _ideal_source(
    name: str, bus: str, emf: dict[str, complex], returns: str, nominal: float
) -> Source:
    impedance = np.zeros((len(emf), len(emf)), complex)
    return Source(name, bus, tuple(emf), returns, np.array([*emf.values()]), impedance, nominal)


def _is_solidly_earthed(node: Node, branches: tuple[Branch, ...]) -> bool:
    return any(
        {point(terminal) for terminal in branch.terminals} == {node, EARTH_NODE}
        and np.abs(branch.impedance).sum() < SOLID_EARTH_OHM
        for branch in branches
    )


def hides_zero_sequence(network: Network, source: Source) -> bool:
    """Whether a voltage common to a source's phases drives no current, as behind a delta."""
    groups = Groups(galvanic_links(network.branches))
    for load, leg in network.layout.legs:
        groups.join([point(Node(load.bus, end)) for end in (leg.phase, leg.returns)])
    return len(source.phases) == 3 and not any(
        groups.joined(Node(source.bus, phase), point(Node(source.bus, end)))
        for phase in source.phases
        for end in (source.returns, EARTH)
    )


def shortest_paths(network: Network) -> tuple[dict[str, float], dict[str, Branch]]:
    """Each bus's distance in metres from the nearest source, and the branch that leads to it.

    A branch of unknown length counts as none.
    """
    distance: dict[str, float] = {}
    feeding: dict[str, Branch] = {}
    queue: list[tuple[float, int, str, Branch | None]] = [
        (0.0, k, source.bus, None) for k, source in enumerate(network.sources)
    ]
    arrivals = len(queue)
    while queue:
        metres, _, bus, through = heapq.heappop(queue)
        if bus in distance:
            continue
        distance[bus] = metres
        if through is not None:
            feeding[bus] = through
        for branch in network.branches_at[bus]:
            for other in joined_buses(branch):
                arrivals += 1
                heapq.heappush(queue, (metres + (branch.length_m or 0), arrivals, other, branch))
    return distance, feeding


def feeding_buses(network: Network) -> dict[str, str]:
    """Each bus's neighbour towards the nearest source. A bus comes after the one that feeds it."""
    distance, feeding = shortest_paths(network)
    order = {bus: k for k, bus in enumerate(distance)}
    return {bus: min(joined_buses(b), key=order.__getitem__) for bus, b in feeding.items()}
