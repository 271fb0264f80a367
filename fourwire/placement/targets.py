"""What a placement should make accurate."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from fourwire.arrays import Complexes, Floats, Ints, Sparse
from fourwire.errors import Fault, InputError
from fourwire.grid.assembly import ENERGISED_SHARE
from fourwire.grid.elements import PHASES, Node
from fourwire.grid.network import Network
from fourwire.grid.quantities import Column, branch_quantities, voltage_quantities

# quantity: its column in the result tables, its unit, and its name in a sentence
QUANTITIES = {
    "voltage": ("v_pu", "pu", "voltage magnitudes"),
    "angle": ("angle_deg", "deg", "voltage angles"),
    "current": ("i_amp", "A", "line currents"),
}
D_OPTIMAL = "d-optimal"
TARGETS = (*QUANTITIES, D_OPTIMAL)
STATISTICS = ("rms", "worst")


@dataclass(frozen=True)
class Target:
    name: str = "voltage"
    statistic: str = "rms"
    buses: tuple[str, ...] | None = None

    def faults(self, network: Network) -> list[Fault]:
        causes = []
        if self.name not in TARGETS:
            causes.append(f"unknown target '{self.name}': use {', '.join(TARGETS)}")
        if self.statistic not in STATISTICS:
            causes.append(f"unknown statistic '{self.statistic}': use {' or '.join(STATISTICS)}")
        if self.name == D_OPTIMAL and (self.buses is not None or self.statistic != "rms"):
            causes.append(
                "the d-optimal target covers the whole state: it takes no statistic or buses"
            )
        causes += [
            f"target bus '{bus}' is not an energised bus of {network.name}"
            for bus in self.buses or ()
            if network.find_bus(bus) is None
        ]
        return list(map(Fault, causes))

    @property
    def unit(self) -> str:
        return "pu" if self.name == D_OPTIMAL else QUANTITIES[self.name][1]

    def __str__(self) -> str:
        if self.name == D_OPTIMAL:
            return "geometric-mean sigma of the state"
        where = "" if self.buses is None else f" at {_listed(self.buses)}"
        statistic = "RMS" if self.statistic == "rms" else "worst"
        return f"{statistic} sigma of {QUANTITIES[self.name][2]}{where}"


@dataclass(frozen=True, eq=False)
class Watch:
    """One quantity on each live phase of some buses: the rows `rows` of a result table."""

    table: str
    column: Column
    rows: Ints

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def base_volt(self) -> float | None:
        """Of voltages in per unit: the nominal one that most of them have."""
        if self.column.name != "v_pu":
            return None
        scales, counts = np.unique(self.column.scale, return_counts=True)
        return float(1 / scales[counts.argmax()])

    def values(self, states: Complexes) -> Floats:
        return self.column.values(states)

    def gradient(self, state: Complexes) -> Sparse:
        return self.column.gradient(state)


def watch(network: Network, quantity: str, buses: Iterable[str] | None = None) -> Watch:
    is_current = quantity == "current"
    table = branch_quantities(network) if is_current else voltage_quantities(network)
    layout, labels = network.layout, table.labels
    is_live = np.abs(network.no_load[layout.voltages]) > ENERGISED_SHARE * network.node_nominal_volt
    wanted = None if buses is None else {network.find_bus(bus) for bus in buses}
    nodes = {
        node
        for node, live in zip(layout.nodes, is_live, strict=True)
        if live and node.phase in PHASES and (wanted is None or node.bus in wanted)
    }
    places = zip(labels["bus"].tolist(), labels["phase"].tolist(), strict=True)
    is_kept = np.array([Node(*place) in nodes for place in places], bool)
    if is_current:
        lines = [branch.name for branch in network.branches if branch.kind == "line"]
        is_kept &= labels["element"].isin(lines).to_numpy()
    rows, column = np.flatnonzero(is_kept), table[QUANTITIES[quantity][0]]
    scale = np.broadcast_to(column.scale, len(labels))[rows]
    column = replace(column, first=column.first[rows], scale=scale)
    return Watch("branches" if is_current else "voltages", column, rows)


def target_watch(network: Network, target: Target) -> Watch | None:
    if target.name == D_OPTIMAL:
        return None
    watched = watch(network, target.name, target.buses)
    if not len(watched):
        raise InputError(f"{network.name} has nothing to measure the {target} on")
    return watched


def _listed(buses: tuple[str, ...]) -> str:
    if len(buses) > 4:
        return f"{len(buses)} buses"
    return f"bus {buses[0]}" if len(buses) == 1 else f"buses {', '.join(buses)}"
