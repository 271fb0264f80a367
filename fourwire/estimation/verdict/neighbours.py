"""Which meters lie near one another along the grid."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from fourwire.arrays import Bools, Ints
from fourwire.estimation.verdict.evidence import Channel
from fourwire.grid.connectivity import joined_buses
from fourwire.grid.network import Network

NEAREST, NEAREST_SHARE = 2, 0.1  # of the other meters are a meter's neighbours, whichever is more
UNKNOWN_METRES = 1.0


class Neighbours:
    def __init__(self, network: Network, channels: Sequence[Channel]) -> None:
        number = {bus.name.lower(): k for k, bus in enumerate(network.buses)}
        links = [
            (number[buses[0].lower()], number[other.lower()], branch.length_m or UNKNOWN_METRES)
            for branch in network.branches
            for buses in [list(joined_buses(branch))]
            for other in buses[1:]
        ]
        first, second, metres = np.array(links, float).reshape(-1, 3).T
        ends = (first.astype(np.int32), second.astype(np.int32))
        self._graph = sp.csr_array((metres, ends), shape=(len(number), len(number)))
        _, firsts, self._meter = np.unique(
            [channel.device for channel in channels], return_index=True, return_inverse=True
        )
        self._buses: Ints = np.array([number[channels[k].bus.lower()] for k in firsts])
        self._near: dict[int, Bools] = {}

    def pairs(self, channels: Bools) -> tuple[float, float]:
        """Among the meters of some channels: the pairs of neighbours, and how many by chance."""
        meters = np.unique(self._meter[channels[: len(self._meter)]])
        if len(meters) < 2:
            return 0.0, 0.0
        near = np.array([self._neighbours(int(meter)) for meter in meters])
        among = near[:, meters]
        share = near.sum() / (len(meters) * (len(self._buses) - 1))
        return float(among.sum() / 2), float(share * len(meters) * (len(meters) - 1) / 2)

    def _neighbours(self, meter: int) -> Bools:
        if meter not in self._near:
            metres = dijkstra(self._graph, directed=False, indices=self._buses[meter])[self._buses]
            metres[meter] = np.inf
            count = min(max(NEAREST, int(NEAREST_SHARE * len(metres))), len(metres) - 1)
            self._near[meter] = np.isfinite(metres) & (metres <= np.sort(metres)[count - 1])
        return self._near[meter]
