"""What explains a meter that reads no voltage: an open line or phase, or the meter itself."""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from fourwire.arrays import Bools, Floats
from fourwire.diagnosis.channels import FLOWS, RecordedChannels
from fourwire.diagnosis.draft import Draft
from fourwire.diagnosis.response import Response
from fourwire.diagnosis.suspects.base import Finding, Suspect
from fourwire.diagnosis.suspects.supply import Switch, likeliest_switch
from fourwire.grid.elements import LIVE_PU, NEUTRAL, PHASES, Branch
from fourwire.grid.network import Network
from fourwire.grid.runs import Run, Runs
from fourwire.grid.topology import feeding_buses

FLOWING_SIGMAS = 3.0


@dataclass(frozen=True)
class Feed(Switch):
    """A switch that makes buses, or one phase of them, live or dead. Only a solve can weigh it."""

    # The meters and phases beyond one open conductor. It floats, so their voltages are left out.
    floating: tuple[tuple[str, str], ...] = field(default=(), compare=False)

    def apply(self, draft: Draft, size: float) -> None:
        super().apply(draft, size)
        for meter, phase in self.floating:
            _blank(draft, meter, phase)

    def column(self, at: Response) -> Floats:
        return at.zeros()


@dataclass(frozen=True)
class NoVoltage(Suspect):
    """A meter reads none where its neighbours, or its own flows, show the grid to be live."""

    cause = "meter_voltage"

    meter: str
    phase: str
    bus: str = field(compare=False)

    def apply(self, draft: Draft, size: float) -> None:
        _blank(draft, self.meter, self.phase)

    def findings(self, size: float, sigma: float) -> list[Finding]:
        what = "it reads no voltage, and those readings are left blank"
        return [Finding(self.cause, self.meter, bus=self.bus, phase=self.phase, check=what)]

    def check(self) -> str:
        return f"see whether {self.meter} is dead or its customer is cut off"

    def label(self) -> str:
        return f"no voltage at {self.meter} on phase {self.phase}"


class Outages:
    """`is_dark` marks the channels that mostly read no voltage."""

    def __init__(
        self, network: Network, channels: RecordedChannels, values: Floats, sigmas: Floats
    ) -> None:
        self._network, self._channels = network, channels
        self.is_dark, self._is_lit, self._is_off = np.zeros((3, len(channels)), bool)
        is_read, lowest = np.isfinite(values).any(axis=0), min(network.nominal_volt.values())
        for k in np.flatnonzero((channels.kind == "v") & ~channels.is_guess & is_read):
            if channels.phase[k][0] == NEUTRAL:
                continue
            nominal = network.nominal_volt.get(channels.bus[k], lowest)
            self.is_dark[k] = np.nanmedian(values[:, k]) <= LIVE_PU * nominal
            if self.is_dark[k]:
                flows = channels.of(channels.device[k], FLOWS, channels.phase[k])
                sizes = np.nan_to_num(np.abs(values[:, flows]) / sigmas[:, flows])
                self._is_off[k] = not (sizes.mean(axis=0) > FLOWING_SIGMAS).any()
            self._is_lit[k] = not self._is_off[k]

    def suspects(self, runs: Runs) -> Iterator[Suspect]:
        yield from self._closed_feeds()
        if not self.is_dark.any():
            return
        channels, parent = self._channels, feeding_buses(self._network)
        dead = self._dark_part(np.ones(len(channels), bool), parent)
        for run in _entries(runs.all, dead):
            yield Feed(likeliest_switch(run), False, run.names)
        is_open = self.is_dark & ~np.isin(channels.bus, [*dead, *self._network.dead_buses])
        for phase in PHASES:
            part = self._dark_part(channels.phase == phase, parent) - dead
            for run in _entries(runs.all, part):
                own = self._is_off & (channels.phase == phase)
                own[own] = [run.buses[-1] in _upstream([bus], parent) for bus in channels.bus[own]]
                is_open &= ~own
                lines = _down_to_a_meter(run, runs.all, part, set(channels.bus[own]))
                floating = tuple((meter, phase) for meter in channels.device[own])
                yield Feed(likeliest_switch(run), False, lines, phase, floating)
        for k in np.flatnonzero(is_open):
            yield NoVoltage(channels.device[k], channels.phase[k], channels.bus[k])

    def _closed_feeds(self) -> Iterator[Feed]:
        network, dead = self._network, set(self._network.dead_buses)
        lit = self._channels.bus[self._is_lit]
        if {bus.lower() for bus in dead}.isdisjoint(map(str.lower, lit)):
            return
        for branch in (*network.branches, *network.dormant):
            if isinstance(branch, Branch) and (whole := branch.when_closed) is not None:
                live = [bus not in dead and bool(network.find_bus(bus)) for bus in whole.buses]
                if any(live) and not all(live):
                    yield Feed(branch.name, True, (branch.name,))

    def _dark_part(self, among: Bools, parent: dict[str, str]) -> set[str]:
        """The buses beyond which those channels show an outage, and nothing live."""
        off, lit = (self._channels.bus[among & x] for x in (self._is_off, self._is_lit))
        return _upstream(off, parent) - _upstream(lit, parent)


def _blank(draft: Draft, meter: str, phase: str) -> None:
    draft.offset[draft.channels.of(meter, ("v",), phase)] = math.nan


def _entries(runs: Iterable[Run], part: Collection[str]) -> Iterator[Run]:
    return (run for run in runs if run.buses[-1] in part and run.buses[0] not in part)


def _down_to_a_meter(
    first: Run, runs: Collection[Run], part: Collection[str], metered: Collection[str]
) -> tuple[str, ...]:
    """The lines in any of which one break would put out all those meters."""
    chain = [first]
    while (end := chain[-1].buses[-1]) not in metered:
        onward = [x for x in runs if x.buses[0] == end and x.buses[-1] in part and x not in chain]
        if len(onward) != 1:
            break
        chain += onward
    return tuple(name for run in chain for name in run.names)


def _upstream(buses: Iterable[str], parent: dict[str, str]) -> set[str]:
    found: set[str] = set()
    for bus in buses:
        while bus not in found:
            found.add(bus)
            bus = parent.get(bus, bus)
    return found
