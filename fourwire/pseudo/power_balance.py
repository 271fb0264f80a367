"""What the power readings say of each load leg, where losses are left out.

A reading is then a sum over the legs that it feeds. Of all powers that meet the readings, the
nearest to a first guess g is g + Π (x − g): Π projects on the sums that are read.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from fourwire.arrays import Bools, Floats, Ints, Sparse
from fourwire.grid.network import Network
from fourwire.grid.probes import Probes
from fourwire.matrices import row_norms, scale_rows

SLIGHT = 0.02  # a smaller share of a leg in a reading is leakage through shunts
TURNED = 0.35  # with a larger imaginary share, a reading mixes P and Q, as synthetic ones do
RIDGE = 1e-4  # lets sums repeat one another
OPEN = 0.02  # of a power's variance: if the readings leave more, they do not determine it
AT_ONCE = 64  # columns in one solve


def leg_shares(network: Network, probes: Probes) -> Sparse:
    """Channels by legs: how much of each leg's P a `p` reads, and of its Q a `q`."""
    layout, count = network.layout, len(network.layout.legs)
    is_power = np.isin(probes.kinds, ["p", "q"])
    powers = sp.diags_array(1.0 * is_power) @ probes.summation
    currents = sp.csr_array(probes.current[:, layout.load_currents], dtype=complex)
    in_branches = abs(probes.current).sum(axis=1) > abs(currents).sum(axis=1)
    if count and (in_branches & is_power[probes.owner]).any():
        parts = []
        for first in range(0, count, AT_ONCE):
            drawn = np.eye(count, min(AT_ONCE, count - first), -first, complex)
            emf = np.zeros((len(layout.feeds), drawn.shape[1]), complex)
            states = network.circuit.solve(emf, drawn)
            flows = probes.current @ states
            parts.append(sp.csr_array(np.where(np.abs(flows) > 1e-7, flows, 0)))
        currents = sp.hstack(parts, format="csr")
    across = layout.leg_voltages @ network.no_load
    at_probes = scale_rows(probes.voltage @ network.no_load, currents.conj())
    shares = sp.csr_array(powers @ at_probes @ sp.diags_array(1 / across, shape=(count, count)))
    is_turned = (abs(shares.imag) > TURNED).sum(axis=1) > 0
    shares = sp.csr_array(scale_rows(1.0 * ~is_turned, shares.real))
    shares.data[np.abs(shares.data) < SLIGHT] = 0
    shares.eliminate_zeros()
    return shares


class Projection:
    """For one set of sums that are read. Powers count in each leg's own size."""

    def __init__(self, sums: Sparse, groups: Sparse) -> None:
        is_single = np.diff(sums.indptr) == 1
        self._single, self._total = np.flatnonzero(is_single), np.flatnonzero(~is_single)
        singles = sums[self._single]
        weight = singles.power(2).sum(axis=0)
        self.is_read: Bools = weight > 0  # by a meter of its own
        self._own = singles @ sp.diags_array(1 / np.where(self.is_read, weight, 1))
        self._sums = sums
        unread = sp.diags_array(1.0 * ~self.is_read)
        rest = sp.csr_array(sums[self._total] @ unread)
        self._lengths = row_norms(rest, SLIGHT)
        self._rest = scale_rows(1 / self._lengths, rest)
        self._factor = splu(
            sp.csc_array(self._rest @ self._rest.T + RIDGE * sp.eye_array(len(self._total)))
        )
        # Π's diagonal: 1 for a leg that is read, and 1/n for each of n behind one meter.
        self.leverage = self.is_read + self._seen(sp.csr_array(unread))
        parts = sp.csr_array(groups @ unread)
        whole = parts.power(2).sum(axis=1)
        is_open = whole - self._seen(parts) > OPEN * whole
        self.is_open: Bools = (is_open @ parts) > 0

    def powers(self, values: Floats) -> Floats:
        """Π x, for rows of readings of these sums."""
        own = values[:, self._single] @ self._own
        left = (values - own @ self._sums.T)[:, self._total] / self._lengths
        return np.asarray(own + self._factor.solve(left.T).T @ self._rest)

    def __call__(self, powers: Floats) -> Floats:
        """Π g, for rows of powers."""
        return self.powers(powers @ self._sums.T)

    def _seen(self, rows: Sparse) -> Floats:
        """The diagonal of rows Π rowsᵀ."""
        read, seen = sp.csr_array(rows @ self._rest.T), np.zeros(rows.shape[0])
        for first in range(0, len(seen), 8 * AT_ONCE):
            part = read[first : first + 8 * AT_ONCE].toarray().T
            seen[first : first + 8 * AT_ONCE] = (part * self._factor.solve(part)).sum(axis=0)
        return seen


class PowerBalance:
    """For the `p` or the `q` channels. Legs with one number in `groups` count by their total."""

    def __init__(
        self, shares: Sparse, idle: Floats, is_own: Bools, sizes: Floats, groups: Ints
    ) -> None:
        self._channels = np.flatnonzero(is_own & (np.diff(shares.indptr) > 0))
        self._sums = sp.csr_array(shares[self._channels] @ sp.diags_array(sizes))
        self._idle = idle[self._channels]  # what each reads with no load: shunts
        self._groups = sp.csr_array((sizes, (groups, np.arange(len(groups)))), (len(groups),) * 2)
        self._projection = lru_cache(maxsize=32)(self._project)

    def __call__(self, values: Floats) -> Iterator[tuple[Ints, Projection, Floats]]:
        """For each set of rows in which the same channels are read: the rows, Π and Π x."""
        own = values[:, self._channels] - self._idle
        patterns: dict[bytes, list[int]] = {}
        for row, is_read in enumerate(np.isfinite(own)):
            patterns.setdefault(is_read.tobytes(), []).append(row)
        for pattern, rows in patterns.items():
            projection = self._projection(pattern)
            read = own[rows][:, np.frombuffer(pattern, bool)]
            yield np.array(rows), projection, projection.powers(read)

    def _project(self, pattern: bytes) -> Projection:
        return Projection(self._sums[np.flatnonzero(np.frombuffer(pattern, bool))], self._groups)
