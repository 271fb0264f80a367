"""The nominal voltage across each customer, which on a delta secondary is not that of its bus."""

import math
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from fourwire.arrays import Floats
from fourwire.grid.connectivity import voltage_levels
from fourwire.grid.elements import LIVE_PU, NEUTRAL, Branch, Node

if TYPE_CHECKING:
    from fourwire.grid.network import Network

TAPPED_PU = (0.7, 1.35)  # where taps may leave a phase of a star at no load
SAME_BASE = 1.12  # a rating this near its bus's nominal voltage gives way to that


def live_terminals(network: "Network", branch: Branch, side: int) -> tuple[list[Node], bool]:
    """Those of a winding on its own bus, and whether it is one coil between two of them."""
    index, idle = network.layout.node_index, network.no_load
    nodes = [x for x, own in zip(branch.terminals, branch.sides, strict=True) if own == side]
    bus = next((x.bus for x in nodes if x in index), None)  # a series winding ends on another
    live = [
        x
        for x in dict.fromkeys(nodes)
        if x in index and x.bus == bus and abs(idle[index[x]]) > LIVE_PU * network.nominal_volt[bus]
    ]
    return live, len(live) == len(set(nodes)) == 2


def odd_secondaries(network: "Network") -> dict[str, list[float]]:
    """For each bus whose phases are no star about earth, the voltages that its customers may have.

    Such are an open, a corner-earthed or a high-leg delta, and one coil between two conductors.
    """
    levels = voltage_levels(network.branches)
    idle = np.abs(network.no_load[network.layout.voltages]) / network.node_nominal_volt
    rated: dict[str, set[float]] = {}
    odd = set()
    for branch in (x for x in network.branches if x.is_transformer):
        for side in set(branch.sides) - {0}:
            live, is_one_coil = live_terminals(network, branch, side)
            if not live:
                continue
            level, sizes = (
                levels.find(live[0].bus),
                [idle[network.layout.node_index[x]] for x in live],
            )
            if is_one_coil or not TAPPED_PU[0] < min(sizes) <= max(sizes) < TAPPED_PU[1]:
                odd.add(level)
            if branch.rating_volt:
                # A coil from one phase to earth may be a half of one with a centre tap.
                factors = (math.sqrt(3),) if is_one_coil else (1, 2) if len(live) == 1 else ()
                rated.setdefault(level, set()).update(branch.rating_volt[side] * x for x in factors)
    choices = {}
    for bus, volt in network.nominal_volt.items() if odd else ():
        if (level := levels.find(bus)) in odd:
            own = [volt, math.sqrt(3) * volt]
            choices[bus] = own + [
                x
                for x in sorted(rated.get(level, ()))
                if all(max(x / y, y / x) > SAME_BASE for y in own)
            ]
    return choices


def across_legs(network: "Network") -> Floats:
    layout = network.layout
    across = np.abs(layout.leg_voltages[:, layout.voltages] @ network.nominal_phasors)
    of_bus = np.array([network.nominal_volt[load.bus] for load, _ in layout.legs])
    nominal = np.where(across > LIVE_PU * of_bus, across, of_bus)
    idle, choices = np.abs(layout.leg_voltages @ network.no_load), odd_secondaries(network)
    for k, (load, _) in enumerate(layout.legs):
        if load.bus in choices:
            nominal[k] = min(choices[load.bus], key=lambda x: abs(math.log(idle[k] / x)))
    return np.asarray(nominal)


def unlike_their_customers(network: "Network") -> set[str]:
    """The buses at which a phase's voltage to `n`, or to earth, is not what customers see."""
    neutrals = compress(network.layout.nodes, network.is_neutral)
    return {*odd_secondaries(network), *(x.bus for x in neutrals if x.phase != NEUTRAL)}
