"""One estimation problem, as every solver receives it: what is unknown and what is read."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fourwire.arrays import Bools, Floats, Ints, Sparse
from fourwire.grid.circuit import Circuit
from fourwire.grid.connectivity import Groups, galvanic_links
from fourwire.grid.elements import LIVE_PU, Node, Source
from fourwire.grid.network import Network
from fourwire.grid.probes import Probes
from fourwire.grid.readings import Readings
from fourwire.grid.topology import hides_zero_sequence
from fourwire.options import Options


@dataclass(frozen=True, eq=False)
class Problem:
    """A network (already cut at its root), the channels that read it, and the options."""

    network: Network
    channels: Readings
    probes: Probes  # one for each channel
    options: Options
    anchors: int = 0  # so many of the last channels only hold what the readings leave open

    def __deepcopy__(self, memo: dict[int, Any]) -> "Problem":
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def is_anchor(self) -> Bools:
        return np.arange(len(self.probes))[::-1] < self.anchors

    @property
    def has_free_source(self) -> bool:
        """Free: unknown phasors at the source bus. Balanced: one unknown behind its impedance.

        Either way the first phase of each of `fixed_sources` keeps its angle; any other source
        has an unknown angle too.
        """
        return self.network.is_source_free(self.options.source)

    @cached_property
    def turning_sources(self) -> tuple[Source, ...]:
        """The first source of each island whose angles have their origin from readings."""
        network, buses = self.network, self.channels.table["bus"].to_numpy()
        read = [buses[k] for k, probe in enumerate(self.probes.probes) if probe.sets_frame]
        islands = {network.islands.find(network.find_bus(bus) or bus) for bus in read}
        return tuple(x for x in network.reference_sources if network.islands.find(x.bus) in islands)

    @cached_property
    def fixed_sources(self) -> tuple[Source, ...]:
        """The first source of each other island, whose first phase is that origin."""
        return tuple(x for x in self.network.reference_sources if x not in self.turning_sources)

    @property
    def is_origin(self) -> Bools:
        """The channels before the anchors: each turning source's angle, where no other is read."""
        from_end = np.arange(len(self.probes))[::-1] - self.anchors
        return np.asarray((from_end >= 0) & (from_end < len(self.turning_sources)))

    @cached_property
    def frame_channels(self) -> Bools:
        """A row for each turning source: the channels that change when its island turns."""
        network, buses = self.network, self.channels.table["bus"].to_numpy()
        rows = np.zeros((len(self.turning_sources), len(self.probes)), bool)
        for k, probe in enumerate(self.probes.probes if len(rows) else ()):
            if probe.sets_frame:
                bus = network.find_bus(buses[k]) or buses[k]
                rows[:, k] = [network.islands.joined(bus, x.bus) for x in self.turning_sources]
        return rows

    def origins(self, buses: Iterable[str]) -> Sparse:
        """For each bus, from a state to the first phase of its island's source, turned to 0°."""
        network, forms = self.network, {}
        for x in network.reference_sources:
            across = network.layout.across(x.bus, x.phases[0], x.returns)
            forms[network.islands.find(x.bus)] = tuple((k, c / x.pattern[0]) for k, c in across)
        islands = (network.islands.find(network.find_bus(bus) or bus) for bus in buses)
        return network.layout.matrix([forms[island] for island in islands])

    @cached_property
    def circuit(self) -> Circuit:
        """The linear network whose `emf` is what this problem leaves unknown at its sources."""
        if self.has_free_source and any(s.impedance.any() for s in self.network.sources):
            return Circuit(self.network, ideal_sources=True)
        return self.network.circuit

    @cached_property
    def pinned_sources(self) -> tuple[Source, ...]:
        """Free sources whose three voltages must sum to zero, because nothing sees that sum."""
        if not self.has_free_source:
            return ()
        return tuple(
            source
            for source in self.network.sources
            if hides_zero_sequence(self.network, source) and not self._is_read_to_earth(source)
        )

    def reference_nodes(self, phase: str) -> tuple[Ints, Floats]:
        """The nodes of phase b or c in the angle reference, and the angle θ₀ of each in radians.

        θ₀ is the no-load angle under a source with the reference angles, so it follows the phase
        shift of each transformer.
        """
        network = self.network
        turns = np.exp(1j * np.radians([0, *self.options.reference_angles]))
        is_default = not self.options.has_own_angles
        emf = [
            s.nominal_volt
            * (s.pattern if is_default or len(s.phases) != 3 else s.pattern[0] * turns)
            for s in network.sources
        ]
        no_load = self.circuit.solve(
            np.concatenate(emf), np.zeros(len(network.layout.legs), complex)
        )
        voltages = no_load[network.layout.voltages]
        is_phase = np.array([node.phase == phase for node in network.layout.nodes])
        nodes = np.flatnonzero(is_phase & (np.abs(voltages) > LIVE_PU * network.node_nominal_volt))
        return nodes, np.angle(voltages[nodes])

    def _is_read_to_earth(self, source: Source) -> bool:
        """Whether all three phases of the source's own level have a voltage reading to earth."""
        nodes = self.network.layout.nodes
        level = Groups(galvanic_links(self.network.branches))
        own = {level.find(Node(source.bus, phase)) for phase in source.phases}
        given = self.probes.probes[: len(self.probes) - self.anchors]
        forms = [probe.terms[0][0] for probe in given if probe.kind == "v"]
        read = [nodes[form[0][0]] for form in forms if len(form) == 1]
        return len({node.phase for node in read if level.find(node) in own}) >= 3
