"""Conductors that no impedance separates, and the load legs that stand side by side on them."""

import numpy as np

from fourwire.arrays import Ints
from fourwire.grid.connectivity import Groups, point
from fourwire.grid.elements import Node
from fourwire.grid.network import Network


def busbars(network: Network) -> Groups[Node]:
    """Nodes that closed switches, or other branches without impedance, hold at one voltage."""
    bars = Groups[Node]()
    for branch in network.branches:
        if branch.is_transformer or branch.impedance.diagonal().all():
            continue
        for row in branch.incidence[~branch.impedance.any(axis=1)]:
            if np.count_nonzero(row) == 2 and not row.sum():
                bars.join([point(branch.terminals[k]) for k in np.flatnonzero(row)])
    return bars


def parallel_legs(network: Network) -> Ints:
    """A number for each load leg, shared by those between the same two busbars."""
    bars, numbers = busbars(network), dict[frozenset[Node], int]()
    ends = (
        frozenset(bars.find(point(Node(load.bus, end))) for end in (leg.phase, leg.returns))
        for load, leg in network.layout.legs
    )
    return np.array([numbers.setdefault(pair, len(numbers)) for pair in ends], int)
