"""The network and the channels as they would be if some suspects were guilty."""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fourwire.arrays import Complexes, Floats
from fourwire.diagnosis.channels import FLOWS, RecordedChannels
from fourwire.grid.assembly import switched
from fourwire.grid.connectivity import EARTH_NODE, Groups, galvanic_links
from fourwire.grid.elements import NEUTRAL, Branch, Bus, Load, Source
from fourwire.grid.network import Network
from fourwire.grid.opening import opened
from fourwire.grid.readings import Readings, Snapshots
from fourwire.grid.terms import PLUS


class _Skewed(Source):
    """A source whose unbalance is known, so that only its level is estimated."""

    @property
    def pattern(self) -> Complexes:
        return np.asarray(self.emf / np.abs(self.emf).mean())


def negative_sequence(source: Source) -> Complexes:
    """Unit phasors in the order opposite to the source's own, alike in the first phase."""
    pattern = Source(**vars(source)).pattern
    return np.asarray(pattern[0] ** 2 / pattern)


class Draft:
    """Suspects write their changes here, in any order, before anything is read."""

    def __init__(self, network: Network, channels: RecordedChannels) -> None:
        self.recorded, self.channels = network, channels
        self.closed: set[str] = set()
        self.opened: set[str] = set()
        self.cut: set[tuple[str, str]] = set()  # lines, each with an open phase
        self.broken_neutrals: set[str] = set()
        self.scales: dict[str, float] = defaultdict(lambda: 1.0)
        self.shunt_scales: dict[str, float] = {}
        self.joints: dict[str, float] = {}  # ohm in the neutral
        self.ratios: dict[str, float] = {}
        self.skews: dict[str, complex] = defaultdict(complex)  # negative sequence, by source bus
        self.orders: dict[str, str] = {}  # what a, b and c become, by what was moved
        self.moved: dict[str, str] = {}  # the same, by the name of a load or a line
        self.new: list[Bus | Branch | Load] = []
        self.source = network.default_source
        # A true value is (reading − offset) / gain, in SI units.
        self.gain, self.spread = np.ones((2, len(channels)))
        self.noise_rank = np.zeros(len(channels), int)  # of the class that gave each its spread
        self.offset = np.zeros(len(channels))
        table = channels.readings.table
        self.labels = {x: np.array(table[x], object) for x in ("phase", "voltage_phase", "element")}
        self.guesses: list[dict[str, Any]] = []  # rows of a readings table, for every snapshot
        self.levels: dict[tuple[str, str, str], float] = {}  # their values, by meter, kind, phase
        self.set_aside: list[tuple[int, int]] = []  # snapshots and channels

    @cached_property
    def network(self) -> Network:
        network = self.recorded
        if self.closed or self.opened or self.cut:
            network = switched(network, self.closed, self.opened, self.cut)
        new = [x for x in self.new if not isinstance(x, Load) or x.bus not in network.dead_buses]
        branches = [*map(self._branch, network.branches), *(x for x in new if type(x) is Branch)]
        return replace(
            network,
            buses=(*network.buses, *(x for x in new if isinstance(x, Bus))),
            branches=tuple(self._let_float(branches) if self.broken_neutrals else branches),
            loads=(*map(self._load, network.loads), *(x for x in new if isinstance(x, Load))),
            sources=tuple(map(self._source, network.sources)),
            default_source=self.source,
        )

    @property
    def mended_network(self) -> Network:
        """For others to use. They can follow an unbalanced source only by leaving it free."""
        if not self.skews:
            return self.network
        sources = tuple(Source(**vars(source)) for source in self.network.sources)
        return replace(self.network, sources=sources, default_source="free")

    @cached_property
    def all_channels(self) -> Readings:
        """The given ones, corrected, and then those that were added."""
        given = self.channels.readings
        table = self._corrected(given, np.arange(len(given)))
        return replace(given, table=_with_guesses(table, self._guesses))

    def arrays(self, values: Floats, sigmas: Floats) -> tuple[Floats, Floats]:
        """Rows over the given channels, as corrected rows over `all_channels`."""
        every, count = self.all_channels, len(self.channels)
        levels, spreads = (
            np.tile(x[count:], (len(values), 1)) for x in (every.values, every.sigmas)
        )
        return (
            np.hstack([(values - self.offset) / self.gain, levels]),
            np.hstack([sigmas * self.spread / np.abs(self.gain), spreads]),
        )

    def readings(self, readings: Readings, snapshots: Snapshots) -> Readings:
        """Corrected. The draft must be of the channels of `snapshots`."""
        guesses = self._guesses
        if len(guesses):  # a load that has been steady may yet be switched off
            guesses = guesses.assign(sigma=np.hypot(guesses["sigma"], guesses["value"]))
        if len(guesses) and readings.has_time:
            guesses = pd.DataFrame({"time": snapshots.times}).merge(guesses, how="cross")
        table = self._corrected(readings, snapshots.row_channel)
        return replace(readings, table=_with_guesses(table, guesses))

    @cached_property
    def _guesses(self) -> pd.DataFrame:
        keys = [(row["meter"], row["kind"], row["phase"]) for row in self.guesses]
        return pd.DataFrame(self.guesses).assign(value=[self.levels.get(x, 0.0) for x in keys])

    def _corrected(self, readings: Readings, channel: Any) -> pd.DataFrame:
        table, gain = readings.table, self.gain[channel]
        return table.assign(
            value=(table["value"] - self.offset[channel] / readings.unit_size) / gain,
            sigma=table["sigma"] * self.spread[channel] / np.abs(gain),
            **{name: labels[channel] for name, labels in self._labels.items()},
        )

    @cached_property
    def _labels(self) -> dict[str, Any]:
        """Where a customer has moved, a flow at its bus names whom it was of."""
        channels, element = self.channels, self.labels["element"].copy()
        buses = {load.bus for load in self.recorded.loads if load.name in self.moved}
        for k, loads in enumerate(channels.loads):
            if channels.bus[k] in buses and channels.kind[k] in FLOWS and not element[k]:
                element[k] = PLUS.join(loads)
        return self.labels | {"element": element}

    def _source(self, source: Source) -> Source:
        if source.bus not in self.skews:
            return source
        emf = source.pattern + self.skews[source.bus] * negative_sequence(source)
        emf *= np.abs(source.emf).mean() * np.exp(1j * np.angle(source.pattern[0] / emf[0]))
        return _Skewed(**vars(replace(source, emf=emf)))

    def _branch(self, branch: Branch) -> Branch:
        name = branch.name
        if name in self.scales:
            branch = replace(branch, impedance=branch.impedance * self.scales[name])
        if name in self.shunt_scales:
            branch = replace(branch, shunt=branch.shunt * self.shunt_scales[name])
        if name in self.joints:
            path = return_path(branch)
            joint = self.joints[name] * np.outer(path, path)
            branch = replace(branch, impedance=branch.impedance + joint)
        if name in self.ratios:
            branch = with_ratio(branch, self.ratios[name])
        if name in self.moved:
            letters = str.maketrans("abc", self.moved[name])
            nodes = [
                x
                if side and branch.is_transformer
                else x._replace(phase=x.phase.translate(letters))
                for x, side in zip(branch.terminals, branch.sides, strict=True)
            ]
            branch = replace(branch, terminals=tuple(nodes))
        if name in self.broken_neutrals:
            ends = [k for k, node in enumerate(branch.terminals) if node.phase == NEUTRAL]
            branch = replace(opened(branch, ends), when_closed=None)
        return branch

    def _load(self, load: Load) -> Load:
        if load.name not in self.moved:
            return load
        letters = str.maketrans("abc", self.moved[load.name])
        legs = [
            leg._replace(phase=leg.phase.translate(letters), returns=leg.returns.translate(letters))
            for leg in load.legs
        ]
        return replace(load, legs=tuple(legs))

    @staticmethod
    def _let_float(branches: list[Branch]) -> list[Branch]:
        """Beyond a break the customers hold the neutral. Its microamperes of charging current
        would make its voltage a difference of their currents times megohms."""
        groups = Groups(galvanic_links(branches))
        return [
            replace(x, shunt=0 * x.shunt)
            if x.kind == "line"
            and any(n.phase == NEUTRAL and not groups.joined(n, EARTH_NODE) for n in x.terminals)
            else x
            for x in branches
        ]


def with_ratio(branch: Branch, ratio: float) -> Branch:
    """A transformer with its turns ratio multiplied by a factor."""
    factors = np.where(np.array(branch.sides) > 0, ratio, 1)
    return replace(branch, incidence=branch.incidence * factors)


def return_path(line: Branch) -> Floats:
    """From a line's series currents to that in its neutral, or in all if it has none of its own."""
    is_neutral = np.array([node.phase == NEUTRAL for node in line.terminals])
    if not is_neutral.any():
        return np.ones(len(line.incidence))
    return np.asarray(1.0 * line.incidence[:, is_neutral].any(axis=1))


def _with_guesses(table: pd.DataFrame, guesses: pd.DataFrame) -> pd.DataFrame:
    if guesses.empty:
        return table
    guesses = guesses.set_axis(table.index.max() + 1 + np.arange(len(guesses)))
    both = pd.concat([table, guesses])
    return both.assign(pseudo=both["pseudo"].isin([True]))
