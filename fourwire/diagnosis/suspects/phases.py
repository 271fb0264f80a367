"""Customers on another phase than recorded, and meters whose phases are in another order."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from fourwire.arrays import Complexes, Floats, Ints
from fourwire.diagnosis.channels import FLOWS, ROTATIONS, SWAPS, RecordedChannels, relabelled
from fourwire.diagnosis.draft import Draft
from fourwire.diagnosis.response import Response
from fourwire.diagnosis.suspects.base import Finding, Suspect
from fourwire.grid.elements import EARTH, NEUTRAL, PHASES, Load
from fourwire.grid.layout import Form, Layout
from fourwire.grid.network import Network
from fourwire.grid.topology import feeding_buses

RECORDED = "abc"


@dataclass(frozen=True)
class Connection:
    """What changes phase as one: a customer, a single-phase spur, or a meter's leads."""

    name: str
    bus: str = field(compare=False)  # where the phases are to be had
    label: str = field(compare=False)  # its recorded phase; `abc` for a meter of several
    # Its channels by device, phase and bus, as `Channels.of` takes them.
    channels: tuple[tuple[str, str, str], ...] = field(compare=False)
    loads: tuple[tuple[str, str, str], ...] = field(compare=False)  # name, bus and meter
    lines: tuple[str, ...] = field(default=(), compare=False)
    is_on_branch: bool = field(default=False, compare=False)

    def find(self, channels: RecordedChannels) -> Ints:
        found = [channels.of(device, (), phase, bus) for device, phase, bus in self.channels]
        return np.concatenate(found)


@dataclass(frozen=True)
class Rephase(Suspect):
    """What the records call a, b and c is on the phases of `order`."""

    cause = "phase"

    connection: Connection
    order: str

    @property
    def slot(self) -> Connection:
        return self.connection

    @property
    def is_recorded(self) -> bool:
        return self.order == RECORDED

    @property
    def phase(self) -> str:
        label = self.connection.label
        return self.order if label == RECORDED else relabelled(label, self.order)

    def apply(self, draft: Draft, size: float) -> None:
        connection = self.connection
        draft.orders[connection.name] = self.order
        if connection.label != RECORDED:
            names = [*(name for name, _, _ in connection.loads), *connection.lines]
            draft.moved |= dict.fromkeys(names, self.order)
        own = connection.find(draft.channels)
        for labels in (draft.labels["phase"], draft.labels["voltage_phase"]):
            labels[own] = [relabelled(label, self.order) for label in labels[own]]

    def column(self, at: Response) -> Floats:
        channels, now = at.draft.channels, at.draft.orders.get(self.connection.name, RECORDED)
        own = self.connection.find(channels)
        own = own[at.row[own] >= 0]
        if now == self.order or not len(own):
            return at.zeros()
        old = at.draft.labels["phase"][own]
        new = [relabelled(label, self.order) for label in channels.phase[own]]
        rows, kinds = at.row[own], channels.kind[own]
        if self.connection.is_on_branch:
            column, row = at.zeros(), dict(zip(zip(kinds, old, strict=True), rows, strict=True))
            others = [row[key] for key in zip(kinds, new, strict=True)]
            column[rows] = at.estimates[others] - at.estimates[rows]
            return column
        change = self._moved_currents(at, own, dict(zip(now, self.order, strict=True)))
        column, layout, bus = at.effect(change), at.transfer.layout, self.connection.bus
        column[rows] = 0
        for row, kind, before, after in zip(rows, kinds, old, new, strict=True):
            if kind == "v" and before != after:
                column[row] = np.abs(at.phasor(_across(layout, bus, after), change))
                column[row] -= np.abs(at.phasor(_across(layout, bus, before)))
        return column

    def _moved_currents(self, at: Response, own: Ints, target: dict[str, str]) -> Complexes:
        """Of the currents as they are read: the estimates are bent by the very fault."""
        transfer, channels, bus = at.transfer, at.draft.channels, self.connection.bus
        layout, labels = transfer.layout, at.draft.labels["phase"]
        change = np.zeros((len(transfer.seen), at.states.shape[1]), complex)
        for load in (transfer.loads.get(name) for name, _, _ in self.connection.loads):
            for k, leg in enumerate(load.legs if load else ()):
                assert load is not None
                rows = {
                    channels.kind[c]: at.row[c]
                    for c in own
                    if channels.loads[c] == (load.name,)
                    and (len(load.legs) == 1 or labels[c] == leg.label)
                }
                if len(load.legs) > 1 and not rows.keys() & set(FLOWS):
                    continue
                across = at.phasor(layout.across(load.bus, leg.phase, leg.returns))
                current = at.states[layout.first_current[load.name] + k].copy()
                for kind, turn in (("p", 1), ("q", 1j)):
                    if kind in rows:
                        error = at.values[rows[kind]] - at.estimates[rows[kind]]
                        current += np.conj(turn * error / across)
                is_there = leg.returns in (*layout.conductors[bus], EARTH)
                old = (leg.phase, leg.returns if is_there else EARTH)
                new = tuple(target.get(end, end) for end in old)
                turned = at.phasor(layout.across(bus, *old)) / at.phasor(layout.across(bus, *new))
                change += np.outer(transfer.of_load(bus, *new), current * turned.conj())
                change -= np.outer(transfer.of_load(bus, *old), current)
        return change

    def findings(self, size: float, sigma: float) -> list[Finding]:
        connection = self.connection
        check = f"recorded as {connection.label}"
        places = connection.loads or (("", connection.bus, connection.channels[0][0]),)
        return [
            Finding(self.cause, meter, load, bus, self.phase, check=check)
            for load, bus, meter in places
        ]

    def check(self) -> str:
        return f"trace {self.connection.name} with a phase identifier"

    def label(self) -> str:
        connection = self.connection
        names = [name for name, _, _ in connection.loads] or [connection.channels[0][0]]
        return f"{', '.join(names)} on phase {self.phase}"


@dataclass(frozen=True)
class FeederOrder(Rephase):
    """Of a meter on a line. It changes what all others are compared with, so it is tried alone."""


def phase_suspects(network: Network, channels: RecordedChannels) -> Iterator[Rephase]:
    """Each connection in each order that it can have, the recorded one among them."""
    customers = list(_customers(network, channels))
    taken = {device for x in customers for device, _, _ in x.channels}
    meters = [_meter(network, channels, name) for name in channels.meters if name not in taken]
    for connection in filter(None, [*customers, *meters]):
        present = {*network.layout.conductors[connection.bus], EARTH}
        orders = (RECORDED, *ROTATIONS, *(SWAPS if connection.label == RECORDED else ()))
        for order in orders:
            if set(relabelled(connection.label, order)) <= present:
                yield (FeederOrder if connection.is_on_branch else Rephase)(connection, order)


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


def _across(layout: Layout, bus: str, label: str) -> Form:
    second = label[1:] if label[1:] in (*layout.conductors[bus], EARTH) else layout.reference(bus)
    return layout.across(bus, label[0], second)


def _phases(network: Network, bus: str) -> set[str]:
    return set(network.layout.conductors[bus]).intersection(PHASES)


def _customers(network: Network, channels: RecordedChannels) -> Iterator[Connection]:
    """The single-phase ones that are metered, each with any spur of that phase alone."""
    parent, top = feeding_buses(network), dict[str, str]()  # the first bus of each one's spur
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
