"""Customers on another phase than recorded, and meters whose phases are in another order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fourwire.arrays import Complexes, Floats, Ints
from fourwire.diagnosis.channels import FLOWS, ROTATIONS, SWAPS, RecordedChannels, relabelled
from fourwire.diagnosis.draft import Draft
from fourwire.diagnosis.response import Response
from fourwire.diagnosis.suspects.base import Finding, Suspect
from fourwire.diagnosis.suspects.connections import RECORDED, Connection, connections
from fourwire.grid.elements import EARTH
from fourwire.grid.layout import Form, Layout
from fourwire.grid.network import Network

UNLIKE = 2.0  # the mean squared difference of two phases' readings, over that of their noise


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
        if self.connection.beyond and now != self.order:
            return self._through_transformers(at, dict(zip(now, self.order, strict=True)))
        own = self.connection.find(channels)
        own = own[at.row[own] >= 0]
        if now == self.order or not len(own):
            return at.zeros()
        old = at.draft.labels["phase"][own]
        new = [relabelled(label, self.order) for label in channels.phase[own]]
        rows, kinds = at.row[own], channels.kind[own]
        if self.connection.is_on_branch:  # the readings change places, which is exactly linear
            column, row = at.zeros(), dict(zip(zip(kinds, old, strict=True), rows, strict=True))
            others = [row[key] for key in zip(kinds, new, strict=True)]
            column[others] = at.values[others] - at.values[rows]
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
                change += _moved(at, bus, current, old, new)
        return change

    def _through_transformers(self, at: Response, target: dict[str, str]) -> Floats:
        """Its current moves, and all its voltages follow the other phase's in proportion."""
        connection, channels, layout = self.connection, at.draft.channels, at.transfer.layout
        if (entry := at.transfer.branches.get(connection.lines[0])) is None:
            return at.zeros()
        bus = connection.bus
        ends = [k for k, node in enumerate(entry.terminals) if node.bus == bus]
        old = (*(entry.terminals[k].phase for k in ends), EARTH)[:2]
        new = tuple(target.get(end, end) for end in old)
        across = at.phasor(layout.across(bus, *old))
        own = np.flatnonzero(np.isin(channels.bus, connection.beyond))
        own = np.concatenate([connection.find(channels), own])
        own = own[at.row[own] >= 0]
        errors = at.values - at.estimates
        p, q = (
            errors[at.row[[k for k in own if channels.kind[k] == x and channels.loads[k]]]].sum(0)
            for x in "pq"
        )
        current = at.states[layout.first_current[entry.name] + ends[0]]
        change = _moved(at, bus, current + np.conj((p + 1j * q) / across), old, new)
        column, volts = at.effect(change), at.row[own[channels.kind[own] == "v"]]
        column[at.row[own]] = 0
        rise = np.abs(at.phasor(layout.across(bus, *new), change) / across) - 1
        column[volts] = at.estimates[volts] * rise
        return column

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


def phase_suspects(
    network: Network, channels: RecordedChannels, values: Floats, sigmas: Floats
) -> Iterator[Rephase]:
    """Each connection in each order that it can have, the recorded one among them."""
    for connection in connections(network, channels):
        present = {*network.layout.conductors[connection.bus], EARTH}
        orders = (RECORDED, *ROTATIONS, *(SWAPS if connection.label == RECORDED else ()))
        for order in orders:
            if connection.label == RECORDED != order and _reads_alike(
                channels, connection.find(channels), order, values, sigmas
            ):
                continue
            if set(relabelled(connection.label, order)) <= present:
                yield (FeederOrder if connection.is_on_branch else Rephase)(connection, order)


def _reads_alike(
    channels: RecordedChannels, own: Ints, order: str, values: Floats, sigmas: Floats
) -> bool:
    """Whether another order would only shuffle noise, which wins as often as it loses."""
    channel = {(channels.kind[k], channels.phase[k]): k for k in own}
    pairs = [(k, channel.get((kind, relabelled(x, order)))) for (kind, x), k in channel.items()]
    if any(other is None for _, other in pairs):
        return False
    old, new = np.array([x for x in pairs if x[0] != x[1]], int).reshape(-1, 2).T
    squares = (values[:, old] - values[:, new]) ** 2 / (sigmas[:, old] ** 2 + sigmas[:, new] ** 2)
    return bool(np.nansum(squares) <= UNLIKE * np.isfinite(squares).sum())


def _moved(
    at: Response, bus: str, current: Complexes, old: Sequence[str], new: Sequence[str]
) -> Complexes:
    """The change in what is seen, if the same power is drawn between other conductors."""
    transfer, layout = at.transfer, at.transfer.layout
    turned = at.phasor(layout.across(bus, *old)) / at.phasor(layout.across(bus, *new))
    change = np.outer(transfer.of_load(bus, *new), current * turned.conj())
    return np.asarray(change - np.outer(transfer.of_load(bus, *old), current))


def _across(layout: Layout, bus: str, label: str) -> Form:
    second = label[1:] if label[1:] in (*layout.conductors[bus], EARTH) else layout.reference(bus)
    return layout.across(bus, label[0], second)
