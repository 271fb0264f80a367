"""From a reader's elements to a `Network`: unique names, no dead parts, a base for every bus."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from fourwire.errors import Fault, InputError
from fourwire.grid.busbars import with_sources_apart
from fourwire.grid.connectivity import Groups, floating_groups, joined_buses, point, voltage_levels
from fourwire.grid.elements import EARTH, LOOP_OHM, PHASES, Branch, Bus, Element, Load, Node, Source
from fourwire.grid.equipment import earthing
from fourwire.grid.network import Network, spellings
from fourwire.grid.opening import open_terminals, opened, opened_sides

MAX_BUSES = 500_000
SMALLEST_TAP = 1e-3  # a no-load voltage this near the rated one serves as the nominal
# Of the highest no-load voltage on the same level; below it a conductor is not energised.
ENERGISED_SHARE = 0.2
LOOSE = "loose_"  # begins the name of what holds a conductor that touches nothing

Named = TypeVar("Named", Branch, Load, Source)


def assemble_network(
    name: str,
    *,
    branches: Iterable[Branch],
    loads: Iterable[Load],
    sources: Iterable[Source],
    buses: Iterable[Bus] = (),
    default_source: str = "free",
    notes: Iterable[str] = (),
    files: Iterable[Path] = (),
    spare: Iterable[Branch] = (),
    omitted: Iterable[str] = (),
) -> Network:
    """`buses` adds coordinates, nominal voltages and an order; each bus has one spelling.

    `spare` lines are out of service. They are no part of the network, until one is `switched`.
    `omitted` names, in lower case, what the reader left out: its readings are skipped.
    """
    branches, loads, sources, spare = list(branches), list(loads), list(sources), list(spare)
    _check(name, branches, loads, sources)
    elements: list[Element] = [*branches, *loads, *sources]
    uses = Counter(element.name.lower() for element in elements)
    known = {bus.name: bus for bus in buses}
    mentioned = [source.bus for source in sources]
    mentioned += [bus for branch in branches for bus in branch.buses]
    mentioned += [load.bus for load in loads]
    for bus_name in mentioned:
        known.setdefault(bus_name, Bus(bus_name))
    if len(known) > MAX_BUSES:
        raise InputError(f"{name}: {len(known):,} buses is past the limit of {MAX_BUSES:,}")

    whole = Network(
        name=name,
        buses=tuple(known.values()),
        branches=tuple(_open_ideal_loops([_qualified(b, uses) for b in branches])),
        loads=tuple(_qualified(load, uses) for load in loads),
        sources=tuple(_qualified(source, uses) for source in sources),
        default_source=default_source,
        notes=tuple(notes),
        files=tuple(files),
        omitted_elements=frozenset(omitted),
    )
    fed = {whole.islands.find(source.bus) for source in sources}
    live = {bus for bus in known if whole.islands.find(bus) in fed}
    network = replace(restrict(whole, live), dead_buses=tuple(b for b in known if b not in live))
    network = _earth_loose_conductors(_settle_voltages(with_sources_apart(network)))
    kept = {x.name for x in network.branches} | {x.name for x in network.loads}
    left_out: list[Branch | Load] = [*whole.branches, *whole.loads]
    dormant = (
        *(bus for bus in whole.buses if bus.name not in live),
        *(element for element in left_out if element.name not in kept),
        *(x if x.when_closed else opened_sides(x, [True, True]) for x in spare),
    )
    unused = {name for branch in spare for name in spellings(branch)}
    return replace(network, dormant=dormant, omitted_elements=network.omitted_elements | unused)


class Parts(NamedTuple):
    """All that a network was assembled from, dead or alive, but for its sources."""

    buses: list[Bus]
    branches: list[Branch]
    spare: list[Branch]
    loads: list[Load]


def parts_of(network: Network) -> Parts:
    """An open branch has the terminals on its dead side again."""
    parts = Parts([], [], [], [])
    for part in (*network.buses, *network.branches, *network.loads, *network.dormant):
        if isinstance(part, Bus):
            parts.buses.append(part)
        elif isinstance(part, Load):
            parts.loads.append(part)
        elif (whole := part.when_closed) is None:
            parts.branches.append(part)
        elif part in network.dormant and not part.incidence.size:
            parts.spare.append(part)
        elif len(whole.terminals) > len(part.terminals):
            parts.branches.append(opened(replace(whole, name=part.name), open_terminals(part)))
        else:
            parts.branches.append(part)
    return parts


def switched(
    network: Network,
    closed: Collection[str],
    open_: Collection[str] = (),
    cut: Collection[tuple[str, str]] = (),
) -> Network:
    """The network with some open branches closed, and some closed ones opened at both ends.

    `cut` names branches, each with a phase that is opened alone.
    """
    parts, branches = parts_of(network), []
    for branch in (*parts.branches, *(x for x in parts.spare if x.name in closed)):
        whole = replace(branch.when_closed or branch, name=branch.name)
        if branch.name in closed:
            branches.append(whole)
        elif branch.name in open_:
            branches.append(opened_sides(whole, [True] * len(whole.buses)))
        elif ends := [k for k, x in enumerate(branch.terminals) if (branch.name, x.phase) in cut]:
            branches.append(opened(branch, ends))
        elif not (branch.kind == "earthing" and branch.name.startswith(LOOSE)):
            branches.append(branch)
    changed = assemble_network(
        network.name,
        branches=branches,
        loads=parts.loads,
        sources=network.sources,
        buses=parts.buses,
        default_source=network.default_source,
        notes=network.notes,
        files=network.files,
        spare=[x for x in parts.spare if x.name not in closed],
    )
    return replace(
        changed,
        notes=tuple(dict.fromkeys(changed.notes)),
        omitted_buses=changed.omitted_buses
        | {name for name in network.omitted_buses if not changed.find_bus(name)},
        omitted_elements=changed.omitted_elements
        | {name for name in network.omitted_elements if not changed.find_elements(name)},
    )


def restrict(network: Network, buses: set[str]) -> Network:
    """The part on `buses`. A branch that carries current to another bus is left out."""
    branches = [
        _trimmed(branch, buses)
        for branch in network.branches
        if buses.intersection(branch.buses) and buses.issuperset(joined_buses(branch))
    ]
    loads = [load for load in network.loads if load.bus in buses]
    sources = [source for source in network.sources if source.bus in buses]
    kept: list[Element] = [*branches, *loads, *sources]
    before: list[Element] = [*network.branches, *network.loads, *network.sources]
    kept_names = {element.name for element in kept}
    gone = {s for element in before if element.name not in kept_names for s in spellings(element)}
    return replace(
        network,
        buses=tuple(bus for bus in network.buses if bus.name in buses),
        branches=tuple(branches),
        loads=tuple(loads),
        sources=tuple(sources),
        omitted_buses=network.omitted_buses
        | {bus.name.lower() for bus in network.buses if bus.name not in buses},
        omitted_elements=network.omitted_elements | gone,
    )


def _check(
    name: str, branches: Sequence[Branch], loads: Sequence[Load], sources: Sequence[Source]
) -> None:
    elements: list[Element] = [*branches, *loads, *sources]
    counts = Counter(f"{element.kind} {element.name.lower()}" for element in elements)
    causes = [f"{label} is defined {count} times" for label, count in counts.items() if count > 1]
    causes += [
        f"{b.kind} {b.name} has an impedance or admittance that is not finite"
        for b in branches
        if not (np.isfinite(b.impedance).all() and np.isfinite(b.shunt).all())
    ]
    if not sources:
        causes.append("the network has no source")
    if causes:
        raise InputError(Fault(cause, name) for cause in causes)


def _qualified(element: Named, uses: Counter[str]) -> Named:
    if uses[element.name.lower()] == 1:
        return element
    return replace(element, name=f"{element.kind}.{element.name}")


def _trimmed(branch: Branch, buses: set[str]) -> Branch:
    """An open branch without its terminals on other buses."""
    if buses.issuperset(branch.buses):
        return branch
    keep = [k for k, n in enumerate(branch.terminals) if n.bus in buses or n.phase == EARTH]
    return replace(
        branch,
        terminals=tuple(branch.terminals[k] for k in keep),
        sides=tuple(branch.sides[k] for k in keep),
        incidence=branch.incidence[:, keep],
        shunt=branch.shunt[np.ix_(keep, keep)],
    )


def _open_ideal_loops(branches: list[Branch]) -> list[Branch]:
    """Give `LOOP_OHM` to each ideal conductor that lies on a loop of ideal conductors."""
    ideal = [
        (k, row, [point(branch.terminals[t]) for t in np.flatnonzero(branch.incidence[row])])
        for k, branch in enumerate(branches)
        if not branch.is_transformer
        for row in np.flatnonzero(np.diagonal(branch.impedance) == 0)
    ]
    groups: Groups[Node] = Groups()
    closing = []
    for _, _, ends in ideal:
        if groups.joined(ends[0], ends[-1]):
            closing.append(ends[0])
        groups.join(ends)
    looped = {groups.find(node) for node in closing}
    for k, row, ends in ideal:
        if groups.find(ends[0]) in looped:
            impedance = branches[k].impedance.copy()
            impedance[row, row] = LOOP_OHM
            branches[k] = replace(branches[k], impedance=impedance)
    return branches


def _settle_voltages(network: Network) -> Network:
    """Fill in nominal voltages, and drop the load legs that no source energises."""
    layout = network.layout
    levels = voltage_levels(network.branches)
    highest = dict.fromkeys(layout.conductors, 0.0)
    for node, volt in zip(layout.nodes, np.abs(network.no_load).tolist(), strict=False):
        highest[node.bus] = max(highest[node.bus], volt)
    level_highest: dict[str, float] = {}
    for name, volt in highest.items():
        level_highest[levels.find(name)] = max(level_highest.get(levels.find(name), 0), volt)
    given = {levels.find(b.name): b.nominal_volt for b in network.buses[::-1] if b.nominal_volt}
    given |= {levels.find(s.bus): s.nominal_volt for s in network.sources[::-1] if s.nominal_volt}
    for level, volt in _by_ratings(network, levels, given).items():
        if not math.isclose(volt, level_highest[level], rel_tol=SMALLEST_TAP):
            given[level] = volt
    nominal = {
        bus.name: bus.nominal_volt
        or given.get(levels.find(bus.name))
        or max(level_highest[levels.find(bus.name)], 1.0)
        for bus in network.buses
    }

    def is_live(bus: str, volt: float) -> bool:
        return volt > ENERGISED_SHARE * min(nominal[bus], max(level_highest[levels.find(bus)], 1.0))

    across = iter(np.abs(layout.leg_voltages @ network.no_load).tolist())
    loads, notes, omitted = [], list(network.notes), set(network.omitted_elements)
    dead = [bus for bus, volt in highest.items() if not is_live(bus, volt)]
    for load in network.loads:
        legs = tuple(leg for leg in load.legs if is_live(load.bus, next(across)))
        if legs:
            loads.append(load if legs == load.legs else replace(load, legs=legs))
        if legs != load.legs:
            omitted |= spellings(load)
            unfed = ", ".join(leg.label for leg in load.legs if leg not in legs)
            notes.append(f"{load.kind} {load.name} at bus {load.bus} has no voltage on {unfed}")
    return replace(
        network,
        buses=tuple(replace(bus, nominal_volt=nominal[bus.name]) for bus in network.buses),
        loads=tuple(loads),
        dead_buses=(*network.dead_buses, *dead),
        notes=tuple(notes),
        omitted_elements=frozenset(omitted),
    )


def _by_ratings(network: Network, levels: Groups[str], given: dict[str, float]) -> dict[str, float]:
    """The nominal voltages of further levels, by the transformers' ratios without their taps."""
    known = dict(given)
    waiting = [
        {
            levels.find(x.bus): b.rating_volt[side]
            for x, side in zip(b.terminals, b.sides, strict=True)
            if x.phase != EARTH
        }
        for b in network.branches
        if b.rating_volt and b.when_closed is None
    ]
    while ready := [rated for rated in waiting if not known.keys().isdisjoint(rated)]:
        for rated in ready:
            waiting.remove(rated)
            share = next(known[level] / volt for level, volt in rated.items() if level in known)
            known = {level: share * volt for level, volt in rated.items()} | known
    return {level: volt for level, volt in known.items() if level not in given}


def _earth_loose_conductors(network: Network) -> Network:
    """Hold at zero volts each conductor that touches nothing: no current can flow in it."""
    if not network.floating:
        return network
    layout = network.layout
    loaded = {Node(x.bus, end) for x, leg in layout.legs for end in (leg.phase, leg.returns)}
    loose = [
        group[0]
        for group in floating_groups(layout.nodes, network.branches, network.sources)
        if loaded.isdisjoint(group)
    ]
    added = [earthing(f"{LOOSE}{node.bus}_{node.phase}", node) for node in loose]
    notes = [
        f"conductor {node.phase} of bus {node.bus} is connected to nothing live; it is set to 0 V"
        for node in loose
        if node.phase in PHASES
    ]
    return replace(network, branches=(*network.branches, *added), notes=(*network.notes, *notes))
