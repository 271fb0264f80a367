"""The readings and the angle reference as functions of a few phasors, with their derivatives.

Derivatives are with respect to the phasors' real and imaginary parts, in turn. A gradient written
as a complex number g means that a change d of the phasor adds Re(conj(g) · d).
"""

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Complexes, Floats, Ints, Sparse
from fourwire.grid.layout import Form
from fourwire.grid.problem import Problem

TINY = 1e-9  # volts or amperes; a smaller phasor has no direction
STEADY_SHARE = 0.3  # of the lowest nominal voltage; a smaller phasor may point anywhere


class MeterFunctions:
    """`forms @ state` gives each distinct phasor that a meter sees."""

    def __init__(self, problem: Problem) -> None:
        numbers: dict[Form, int] = {}
        magnitudes: list[tuple[int, ...]] = []
        products: list[tuple[int, ...]] = []
        for channel, probe in enumerate(problem.probes.probes):
            for term in probe.terms:
                forms = term if probe.kind in "pq" else (term[0] + term[1],)
                found = [numbers.setdefault(form, len(numbers)) for form in forms]
                (products if probe.kind in "pq" else magnitudes).append((channel, *found))
        self.forms: Sparse = problem.network.layout.matrix(list(numbers))
        self.kinds = problem.probes.kinds
        self.shape = (len(self.kinds), 2 * len(numbers))
        # Each magnitude's channel and phasor; each product's channel, voltage and current.
        self.magnitude_channel, self.magnitude = _columns(magnitudes, 2)
        self.product_channel, self.voltage, self.current = _columns(products, 3)
        # A product is Re(voltage · conj(turn · current)): p for a turn of 1, and q for j.
        self.turn = np.where(self.kinds[self.product_channel] == "q", 1j, 1)
        # A steady phasor is a voltage that stays near its value at no load; the rest get 0 here.
        no_load = self.forms @ problem.network.no_load
        is_voltage = np.zeros(len(numbers), bool)
        is_voltage[self.magnitude[self.kinds[self.magnitude_channel] == "v"]] = True
        is_voltage[self.voltage] = True
        lowest = STEADY_SHARE * problem.network.node_nominal_volt.min()
        self.steady: Complexes = no_load * (is_voltage & (np.abs(no_load) > lowest))
        # The magnitudes of the others: currents, and the voltages of neutrals.
        is_loose = self.steady[self.magnitude] == 0
        self.loose, self.loose_channel = self.magnitude[is_loose], self.magnitude_channel[is_loose]
        self._summation = sp.csr_array(
            (self.turn.conj(), (self.product_channel, np.arange(len(products)))),
            shape=(len(self.kinds), len(products)),
        )
        self._jacobian = FixedSparsity(
            np.repeat(np.concatenate([self.magnitude_channel, *[self.product_channel] * 2]), 2),
            parts(np.concatenate([self.magnitude, self.voltage, self.current])),
            self.shape,
        )
        self._curvature = FixedSparsity(
            *blocks(
                np.concatenate([self.magnitude, self.voltage, self.current]),
                np.concatenate([self.magnitude, self.current, self.voltage]),
            ),
            (self.shape[1],) * 2,
        )

    def values(self, phasors: Complexes) -> Floats:
        """h. Columns of phasors give columns."""
        products = phasors[self.voltage] * phasors[self.current].conj()
        values = np.array((self._summation @ products).real)
        values[self.magnitude_channel] = np.abs(phasors[self.magnitude])
        return values

    def jacobian(self, phasors: Complexes) -> Sparse:
        measured = phasors[self.magnitude]
        gradients = [
            measured / np.maximum(np.abs(measured), TINY),
            self.turn * phasors[self.current],
            self.turn.conj() * phasors[self.voltage],
        ]
        return self._jacobian.fill(np.concatenate(gradients).view(float))

    def curvature(
        self, phasors: Complexes, precisions: Floats, values: Floats, *, convex: bool = False
    ) -> Sparse:
        """Σ precision · (h − z) · ∇²h: what Gauss–Newton leaves out of half the Hessian.

        With `convex`, only that of the magnitudes which are far above their readings. Without it,
        a reading of 0 A would send the current round in circles.
        """
        measured = phasors[self.magnitude]
        size = np.abs(measured)
        read, weight = values[self.magnitude_channel], precisions[self.magnitude_channel]
        # The floor keeps the cusp at zero finite where the network allows no current at all.
        across = weight * (1 - read / np.maximum(size, np.maximum(1e-3 * read, TINY)))
        pull = (precisions * (self.values(phasors) - values))[self.product_channel] * self.turn
        if convex:
            across, pull = across * (read < 0.8 * size), 0 * pull
        along = measured / np.maximum(size, TINY)
        x, y, p, q = along.real, along.imag, pull.real, pull.imag
        entries = [
            across[:, None] * np.column_stack([1 - x * x, -x * y, -x * y, 1 - y * y]),
            np.column_stack([p, -q, q, p]),
            np.column_stack([p, q, -q, p]),
        ]
        return self._curvature.fill(np.concatenate(entries).ravel())


class MeanAngles:
    """The `mean` reference: over the nodes of phase b, and of c, the mean of sin(θ − θ₀) is 0.

    It has no rows unless it was asked for, nor under a balanced source, which fixes those angles.
    """

    def __init__(self, problem: Problem) -> None:
        is_used = problem.options.angle_reference == "mean" and problem.has_free_source
        found = {phase: problem.reference_nodes(phase) for phase in ("bc" if is_used else "")}
        self.phases = [phase for phase, (nodes, _) in found.items() if len(nodes)]
        nodes = np.concatenate([np.zeros(0, int), *(nodes for nodes, _ in found.values())])
        angles = np.concatenate([np.zeros(0), *(angles for _, angles in found.values())])
        counts = np.array([len(found[phase][0]) for phase in self.phases], int)
        own = np.arange(len(nodes))
        row = np.repeat(np.arange(len(counts)), counts)
        self.shares: Floats = (row == np.arange(len(counts))[:, None]) / counts[:, None]
        # Each node's voltage, turned back by θ₀.
        self.forms: Sparse = sp.csr_array(
            (np.exp(-1j * angles), (own, nodes)), shape=(len(nodes), problem.network.layout.size)
        )
        self._curvature = FixedSparsity(*blocks(own, own), (2 * len(own),) * 2)

    def __len__(self) -> int:
        return len(self.phases)

    def values(self, phasors: Complexes) -> Floats:
        """c. Rows of phasors give rows."""
        return np.asarray((phasors.imag / np.abs(phasors)) @ self.shares.T)

    def slopes(self, phasors: Complexes) -> Complexes:
        """The gradient of each sine."""
        return np.asarray(1j * phasors * (phasors.real / np.abs(phasors) ** 3))

    def curvature(self, phasors: Complexes, multipliers: Floats) -> Sparse:
        x, y = phasors.real, phasors.imag
        factor = multipliers @ self.shares / np.abs(phasors) ** 5
        mixed = x * (2 * y * y - x * x)
        entries = np.column_stack([y * (2 * x * x - y * y), mixed, mixed, -3 * x * x * y])
        return self._curvature.fill((factor[:, None] * entries).ravel())


class FixedSparsity:
    """A sparse matrix whose entries change and whose places do not. Repeated places add up."""

    def __init__(self, rows: Ints, columns: Ints, shape: tuple[int, int]) -> None:
        width = max(shape[1], 1)
        places, self._place = np.unique(rows * width + columns, return_inverse=True)
        self._columns = (places % width).astype(np.int32)
        self._starts = np.searchsorted(places // width, np.arange(shape[0] + 1)).astype(np.int32)
        self._shape = shape

    def fill(self, entries: Floats) -> Sparse:
        data = np.bincount(self._place, entries, len(self._columns)).astype(float)
        return sp.csr_array((data, self._columns, self._starts), shape=self._shape)


def parts(phasors: Ints) -> Ints:
    """Where the real and the imaginary part of each phasor stand."""
    return np.column_stack([2 * phasors, 2 * phasors + 1]).ravel()


def blocks(rows: Ints, columns: Ints) -> tuple[Ints, Ints]:
    """The places of the 2 by 2 blocks that join pairs of phasors, row by row."""
    return np.repeat(parts(rows), 2), parts(np.repeat(columns, 2))


def _columns(rows: list[tuple[int, ...]], width: int) -> list[Ints]:
    return list(np.array(rows, np.int64).reshape(-1, width).T.copy())
