"""Where each phasor of a network stands in a state vector."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Sparse
from fourwire.grid.elements import EARTH, NEUTRAL, Branch, Load, Node, Source, conductor_order

Form = tuple[tuple[int, complex], ...]  # a linear form: (position in the state, coefficient)


class Layout:
    """A state is one complex vector in volts and amperes. It holds, in this order:

    the voltage to earth of each node; the current into each terminal of each branch; the current
    through each leg of each load; and the current out of each phase of each source.
    """

    def __init__(
        self,
        bus_names: Sequence[str],
        branches: Sequence[Branch],
        loads: Sequence[Load],
        sources: Sequence[Source],
    ) -> None:
        self.terminals = [(b, k) for b in branches for k in range(len(b.terminals))]
        self.legs = [(load, leg) for load in loads for leg in load.legs]
        self.feeds = [(source, phase) for source in sources for phase in source.phases]

        used = {node for branch in branches for node in branch.terminals}
        used |= {Node(x.bus, end) for x, leg in self.legs for end in (leg.phase, leg.returns)}
        used |= {Node(s.bus, end) for s, phase in self.feeds for end in (phase, s.returns)}
        rank = {bus: k for k, bus in enumerate(bus_names)}
        self.nodes = sorted(
            (node for node in used if node.phase != EARTH),
            key=lambda node: (rank[node.bus], conductor_order(node.phase)),
        )
        self.node_index = {node: k for k, node in enumerate(self.nodes)}
        self.conductors: dict[str, list[str]] = {bus: [] for bus in bus_names}
        for node in self.nodes:
            self.conductors[node.bus].append(node.phase)

        self.first_current: dict[str, int] = {}  # by element name
        position = len(self.nodes)
        counts = [(branch.name, len(branch.terminals)) for branch in branches]
        counts += [(load.name, len(load.legs)) for load in loads]
        counts += [(source.name, len(source.phases)) for source in sources]
        for name, count in counts:
            self.first_current[name] = position
            position += count
        self.size = position
        self.voltages = slice(0, len(self.nodes))
        self.terminal_currents = slice(len(self.nodes), len(self.nodes) + len(self.terminals))
        self.source_currents = slice(self.size - len(self.feeds), self.size)
        self.load_currents = slice(self.terminal_currents.stop, self.source_currents.start)

    def reference(self, bus: str, phase: str = "") -> str:
        """What a meter measures a conductor against: the neutral, or else earth."""
        return NEUTRAL if phase != NEUTRAL and NEUTRAL in self.conductors[bus] else EARTH

    def across(self, bus: str, first: str, second: str) -> Form:
        """The voltage from one conductor of a bus to another."""
        return tuple(
            (self.node_index[Node(bus, phase)], sign)
            for phase, sign in ((first, 1.0), (second, -1.0))
            if phase != EARTH
        )

    def matrix(self, forms: Sequence[Form]) -> Sparse:
        """A row for each form, to multiply a state by."""
        starts = np.cumsum([0, *map(len, forms)])
        columns = np.array([position for form in forms for position, _ in form], int)
        values = np.array([coefficient for form in forms for _, coefficient in form]) + 0.0
        return sp.csr_array((values, columns, starts), shape=(len(forms), self.size))

    def to_earth(self, nodes: Iterable[Node]) -> Sparse:
        """From the node voltages alone to those of some nodes, which may be earth itself."""
        return self.matrix([self.across(*node, EARTH) for node in nodes])[:, self.voltages]

    def legs_of(self, load: Load) -> range:
        """Where a load's legs stand among `legs`."""
        first = self.first_current[load.name] - self.load_currents.start
        return range(first, first + len(load.legs))

    @cached_property
    def attached(self) -> Sparse:
        """From the node voltages to the voltage of each terminal."""
        return self.to_earth(branch.terminals[k] for branch, k in self.terminals)

    @cached_property
    def leg_voltages(self) -> Sparse:
        """From a state to the voltage across each load leg."""
        return self.matrix([self.across(x.bus, leg.phase, leg.returns) for x, leg in self.legs])

    @cached_property
    def feed_voltages(self) -> Sparse:
        """From a state to the terminal voltage of each source phase."""
        return self.matrix([self.across(s.bus, phase, s.returns) for s, phase in self.feeds])
