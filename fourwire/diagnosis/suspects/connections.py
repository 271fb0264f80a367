"""What can be on the wrong phase as one: a customer, a spur, or a meter's leads."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from fourwire.arrays import Ints
from fourwire.diagnosis.channels import FLOWS, RecordedChannels, relabelled
from fourwire.grid.elements import NEUTRAL, PHASES, Branch, Load
from fourwire.grid.network import Network
from fourwire.grid.topology import feeding_buses

RECORDED = "abc"


@dataclass(frozen=True)
class Connection:
    """With buses `beyond`, its `loads` are transformers, and the labels there stay as they are."""

    name: str
    bus: str = field(compare=False)  # where the phases are to be had
    label: str = field(compare=False)  # its recorded phase; `abc` for a meter of several
    # Its channels by device, phase and bus, as `Channels.of` takes them.
    channels: tuple[tuple[str, str, str], ...] = field(compare=False)
    loads: tuple[tuple[str, str, str], ...] = field(compare=False)  # name, bus and meter
    lines: tuple[str, ...] = field(default=(), compare=False)
    is_on_branch: bool = field(default=False, compare=False)
    beyond: tuple[str, ...] = field(default=(), compare=False)  # buses behind its transformers

    def find(self, channels: RecordedChannels) -> Ints:
        found = [channels.of(device, (), phase, bus) for device, phase, bus in self.channels]
        return np.concatenate([np.zeros(0, int), *found])


def connections(network: Network, channels: RecordedChannels) -> list[Connection]:
    parent = feeding_buses(network)
    customers = list(_customers(network, channels, parent))
    taken = {device for x in customers for device, _, _ in x.channels}
    meters = [_meter(network, channels, name) for name in channels.meters if name not in taken]
    return [*customers, *_transformer_spurs(network, channels, parent), *filter(None, meters)]


def narrowed_loads(network: Network, channels: RecordedChannels) -> list[Load]:
    """Customers that the records spread over three phases, but whose meter has one."""
    labels = defaultdict(set)
    for k in np.flatnonzero(np.isin(channels.kind, FLOWS)):
        for name in channels.loads[k]:
            labels[name].add(channels.phase[k])
    return [
        replace(load, legs=(leg._replace(power=sum(x.power for x in load.legs)),))
        for load in network.loads
        for leg in load.legs
        if len(load.legs) == 3 and labels[load.name] == {leg.label}
    ]


def _phases(network: Network, bus: str) -> set[str]:
    return set(network.layout.conductors[bus]).intersection(PHASES)


def _customers(
    network: Network, channels: RecordedChannels, parent: dict[str, str]
) -> Iterator[Connection]:
    """The single-phase ones that are metered, each with any spur of that phase alone."""
    top = dict[str, str]()  # the first bus of each one's spur
    for bus, above in parent.items():
        if len(_phases(network, bus)) == 1:
            top[bus] = top.get(above, bus)
    places: dict[str, set[tuple[str, str, str]]] = defaultdict(set)
    for k in np.flatnonzero(np.isin(channels.kind, FLOWS)):
        for name in channels.loads[k]:
            places[name].add((channels.device[k], channels.phase[k], channels.bus[k]))
    groups: dict[tuple[str, ...], list[Load]] = defaultdict(list)
    for load in network.loads:
        if load.bus in top:
            groups["spur", top[load.bus]].append(load)
        elif len(load.legs) == 1 and places[load.name]:
            real = [x for x in places[load.name] if not channels.is_guess[channels.of(x[0])[0]]]
            groups[min(real or places[load.name])].append(load)
    for key, loads in groups.items():
        bus, lines = loads[0].bus, []
        own = {place for load in loads for place in places[load.name]}
        own |= {(device, loads[0].legs[0].label, at) for device, _, at in own}
        if len(key) == 2:
            inside = {name for name in top if top[name] == key[1]}
            bus = parent[key[1]]
            lines = list(
                dict.fromkeys(
                    x for name in top if name in inside for x in network.branches_at[name]
                )
            )
            if any(x.is_transformer or not set(x.buses) <= {*inside, bus} for x in lines):
                continue
            own = {
                (channels.device[k], "", channels.bus[k])
                for k in np.flatnonzero(np.isin(channels.bus, list(inside)))
            }
        meters = set(channels.meters)
        named = [
            (x.name, x.bus, min((d for d, _, _ in places[x.name] if d in meters), default=""))
            for x in loads
        ]
        label = loads[0].legs[0].label
        if any(device in meters for device, _, _ in own) and set(label) <= set(PHASES):
            name = f"load {loads[0].name}"
            yield Connection(
                name, bus, label, tuple(sorted(own)), tuple(named), tuple(x.name for x in lines)
            )


def _transformer_spurs(
    network: Network, channels: RecordedChannels, parent: dict[str, str]
) -> Iterator[Connection]:
    """Each single-phase transformer that has meters beyond it, with the spur that it is on."""
    top, beyond = dict[str, str](), set[str]()
    for bus, above in parent.items():
        links = [x for x in network.branches_at[bus] if above in x.buses]
        is_single = len(links) == 1 and len(_letters(links[0], above)) < 3
        if (
            above in top
            or (is_single and links[0].is_transformer)
            or len(_phases(network, bus)) == 1
        ):
            top[bus] = top.get(above, bus)
            if above in beyond or links[0].is_transformer:
                beyond.add(bus)
    members = defaultdict(list)
    for bus, first in top.items():
        members[first].append(bus)
    for first, inside in members.items():
        bus, primary = parent[first], [x for x in inside if x not in beyond]
        branches = dict.fromkeys(x for name in inside for x in network.branches_at[name])
        moved = [x for x in branches if not beyond.issuperset(x.buses)]
        moved.sort(key=lambda x: bus not in x.buses)
        transformers = [x for x in moved if x.is_transformer]
        is_spur = all(set(x.buses) <= {bus, *inside} for x in moved) and not any(
            bus in x.buses for x in moved[1:]
        )
        is_plain = not any(x.buses[0] in beyond for x in transformers)
        is_plain &= not any(network.loads_at.get(x) for x in primary)
        if not (transformers and is_spur and is_plain):
            continue
        if len(read := np.flatnonzero(np.isin(channels.bus, inside) & ~channels.is_guess)):
            places = {(channels.device[k], "", channels.bus[k]) for k in read}
            yield Connection(
                f"transformer {transformers[0].name}",
                bus,
                _letters(moved[0], bus),
                tuple(sorted(x for x in places if x[2] not in beyond)),
                tuple((x.name, x.buses[0], "") for x in transformers),
                tuple(x.name for x in moved),
                beyond=tuple(x for x in inside if x in beyond),
            )


def _letters(branch: Branch, bus: str) -> str:
    phases = [x.phase for x in branch.terminals if x.bus == bus and x.phase in PHASES]
    return relabelled("".join(dict.fromkeys(phases)), RECORDED)


def _meter(network: Network, channels: RecordedChannels, meter: str) -> Connection | None:
    """A meter of three phases, or a voltmeter of one."""
    own = channels.of(meter)
    own = own[[len(x) <= 2 and x[0] != NEUTRAL for x in channels.phase[own]]]
    buses, labels = set(channels.bus[own]), set(channels.phase[own])
    if len(buses) != 1 or (bus := buses.pop()) not in network.nominal_volt:
        return None
    place, name = ((meter, "", bus),), f"meter {meter}"
    flows = own[np.isin(channels.kind[own], FLOWS)]
    if len(labels) == 1:
        label = labels.pop()
        is_alone = not len(flows) and set(label) <= set(PHASES)
        return Connection(name, bus, label, place, ()) if is_alone else None
    keys = set(zip(channels.kind[own], channels.phase[own], strict=True))
    is_whole = all((kind, relabelled(x, "bca")) in keys for kind, x in keys)
    loads = {name for k in flows for name in channels.loads[k]}
    is_on_branch = bool(channels.is_on_branch[flows].any())
    if (is_on_branch and not is_whole) or any(
        len(load.legs) != 3 for load in network.loads_at[bus] if load.name in loads
    ):
        return None
    customers = tuple((load, bus, meter) for load in sorted(loads))
    return Connection(name, bus, RECORDED, place, customers, is_on_branch=is_on_branch)
