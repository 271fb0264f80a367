"""A load or generator that no meter reads."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from fourwire.arrays import Complexes, Floats
from fourwire.diagnosis.channels import FLOWS, RecordedChannels
from fourwire.diagnosis.draft import Draft
from fourwire.diagnosis.response import Response
from fourwire.diagnosis.suspects.base import Finding, Passing, Sized
from fourwire.grid.elements import EARTH, LOW_VOLTAGE, NEUTRAL, PHASES, Bus, Leg, Load, Node
from fourwire.grid.equipment import line
from fourwire.grid.network import Network
from fourwire.grid.runs import Runs
from fourwire.grid.transfer import Transfer

SPACING_M, MOST_PLACES = 8.0, 300  # of the places that are tried along the runs
LEVEL_SHARE = 0.02  # of what is large: about a household
IMBALANCE = 0.02  # of a three-phase load's spread


@dataclass(frozen=True)
class Unmetered(Passing):
    """It is mended by one more load, with guesses whose sigma is the size."""

    cause = "unmetered_load"
    imaginary_share = 0.5

    bus: str
    phase: str
    legs: tuple[Leg, ...] = field(compare=False)
    nominal_volt: float = field(compare=False)
    large_watt: float = field(compare=False)
    covers: tuple[str, ...] = field(compare=False)  # buses where it would look the same
    is_bus_metered: bool = field(compare=False)  # a meter there sums whatever is at the bus

    @property
    def name(self) -> str:
        return f"unmetered_{self.bus}_{self.phase}"

    def apply(self, draft: Draft, size: float) -> None:
        name = self.name
        while draft.recorded.find_elements(name) or draft.recorded.find_bus(name):
            name += "_"
        bus = name if self.is_bus_metered else self.bus
        if self.is_bus_metered:
            wires = list(dict.fromkeys(x for leg in self.legs for x in leg[:2] if x != EARTH))
            starts, ends = ([Node(end, wire) for wire in wires] for end in (self.bus, bus))
            stub = line(f"to_{name}", starts, ends, np.zeros((len(wires),) * 2), kind="switch")
            draft.new += [Bus(bus, self.nominal_volt), stub]
        draft.new.append(Load("load", name, bus, self.legs))
        shares = {self.phase: 1.0}
        if len(self.legs) > 1:
            shares |= {"alpha": IMBALANCE, "beta": IMBALANCE}
        for kind, unit, part in (("p", "kW", 1.0), ("q", "kvar", self.imaginary_share)):
            draft.guesses += [
                {"meter": self.name, "kind": kind, "bus": bus, "element": name, "phase": phase}
                | {"voltage_phase": "", "unit": unit, "pseudo": True}
                | {"sigma": size * part * share * self.large_watt / 1e3}
                for phase, share in shares.items()
            ]

    def push(self, transfer: Transfer) -> Complexes:
        change = np.zeros(len(transfer.seen), complex)
        for leg in self.legs:
            form = transfer.layout.across(self.bus, leg.phase, leg.returns)
            volt = sum(factor * transfer.network.no_load[k] for k, factor in form)
            amperes = np.conj(self.large_watt / len(self.legs) / volt)
            change += amperes * transfer.of_load(self.bus, leg.phase, leg.returns)
        return change

    def findings(self, size: float, sigma: float) -> list[Finding]:
        place = Finding(self.cause, bus=self.bus, phase=self.phase)
        return [place._replace(size=size, sigma=sigma, unit="kW")]

    @property
    def is_vague(self) -> bool:
        return len(self.covers) > 1

    def check(self) -> str:
        return f"clamp phase {self.phase} on either side of bus {self.bus}"

    def label(self) -> str:
        return f"unmetered_load on phase {self.phase} at {', '.join(self.covers)}"


@dataclass(frozen=True)
class Level(Sized):
    """The mean of an unmetered load's P or Q, in kW or kvar, which its guesses then have."""

    load: Unmetered
    kind: str

    @property
    def crowd(self) -> Unmetered:
        return self.load

    def width(self, in_crowd: bool) -> float:
        return LEVEL_SHARE * self.load.large_watt / 1e3

    def apply(self, draft: Draft, size: float) -> None:
        draft.levels[self.load.name, self.kind, self.load.phase] = size

    def channel(self, draft: Draft) -> int:
        own = (self.load.name, self.kind, self.load.phase)
        keys = [(row["meter"], row["kind"], row["phase"]) for row in draft.guesses]
        return len(draft.channels) + keys.index(own)

    def column(self, at: Response) -> Floats:
        return -1e3 * at.only(np.array([self.channel(at.draft)]))


def unmetered_suspects(
    network: Network, channels: RecordedChannels, runs: Runs
) -> Iterator[Unmetered]:
    elements = channels.readings.table["element"].to_numpy(object)
    summed = set(channels.bus[(elements == "") & np.isin(channels.kind, FLOWS)])
    no_load, index = np.abs(network.no_load), network.layout.node_index
    # A load at a source that is not metered is part of the grid above.
    metered = {x.name for name in set(elements) for x in network.find_elements(name)}
    outside = {source.bus for source in network.sources if source.name not in metered}
    for bus, covers in _places(network, runs).items():
        if bus in outside:
            continue
        volt, present = network.nominal_volt[bus], network.layout.conductors[bus]
        live = [x for x in PHASES if x in present and no_load[index[Node(bus, x)]] > volt / 2]
        returns = network.layout.reference(bus)
        options: dict[str, tuple[Leg, ...]] = {phase: (Leg(phase, returns),) for phase in live}
        whole = tuple(Leg(phase, returns) for phase in live)
        if returns != NEUTRAL and volt > LOW_VOLTAGE and len(live) == 3:
            options, whole = {}, tuple(map(Leg, "abc", "bca"))
        if len(live) == 3:
            options["abc"] = whole
        options |= {x + y: (Leg(x, y),) for x, y in ("ab", "bc", "ca") if {x, y} <= set(live)}
        for phase, legs in options.items():
            yield Unmetered(bus, phase, legs, volt, 10 * network.typical_va, covers, bus in summed)


def _places(network: Network, runs: Runs) -> dict[str, tuple[str, ...]]:
    """The ends of every run and buses at intervals along it, with those that each stands for."""
    total = sum(line.length_m or 0 for run in runs.all for line in run.lines)
    spacing = max(SPACING_M, total / MOST_PLACES)
    nearest = {bus.name: bus.name for bus in network.buses if bus.name in runs.stops}
    for run in runs.all:
        metres = np.cumsum([0, *(line.length_m or spacing for line in run.lines)])
        marks = np.linspace(0, metres[-1], 2 + int(metres[-1] / spacing))
        chosen = np.abs(metres[:, None] - marks).argmin(axis=0)
        closest = chosen[np.abs(metres[:, None] - metres[chosen]).argmin(axis=1)]
        nearest |= {run.buses[k]: run.buses[closest[k]] for k in range(1, len(run.lines))}
    places: dict[str, list[str]] = {}
    for bus, place in nearest.items():
        places.setdefault(place, []).extend([bus, *runs.dead_ends.get(bus, ())])
    return {bus: tuple(covers) for bus, covers in places.items()}
