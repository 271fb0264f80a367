"""The readings and the angle reference as functions of a few phasors, with their derivatives.

Derivatives are with respect to the phasors' real and imaginary parts, in turn. A gradient written
as a complex number g means that a change d of the phasor adds Re(conj(g) · d).
"""

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Complexes, Floats, Ints, Sparse
from fourwire.grid.layout import Form
from fourwire.grid.probes import wrap
from fourwire.grid.problem import Problem

TINY = 1e-9  # volts or amperes; a smaller phasor has no direction
NO_ANGLE = 1e-6  # the same; a smaller phasor fits any reading of its angle
STEADY_SHARE = 0.3  # of the lowest nominal voltage; a smaller phasor may point anywhere


class MeterFunctions:
    """`forms @ state` gives each distinct phasor that a meter sees."""

    def __init__(self, problem: Problem) -> None:
        numbers: dict[Form, int] = {}
        magnitudes: list[tuple[int, ...]] = []
        products: list[tuple[int, ...]] = []
        angles: list[tuple[int, ...]] = []
        for channel, probe in enumerate(problem.probes.probes):
            if problem.probes.is_angle[channel]:
                signs = (1 if probe.kind == "v_angle" else -1, 1)
                for sign, form in zip(signs, probe.terms[0], strict=True):
                    if form:
                        angles.append((channel, numbers.setdefault(form, len(numbers)), sign))
                continue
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
        # An angle is that of one phasor, or the difference between those of two.
        self.angle_channel, self.angle, self._sign = _columns(angles, 3)
        self.is_angle = problem.probes.is_angle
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
        channels = [self.magnitude_channel, *[self.product_channel] * 2, self.angle_channel]
        factors = np.concatenate([self.magnitude, self.voltage, self.current, self.angle])
        partners = np.concatenate([self.magnitude, self.current, self.voltage, self.angle])
        rows = np.repeat(np.concatenate(channels), 2)
        self._jacobian = FixedSparsity(rows, parts(factors), self.shape)
        self._curvature = FixedSparsity(*blocks(factors, partners), (self.shape[1],) * 2)

    def values(self, phasors: Complexes, read: Floats) -> Floats:
        """h, with each angle within half a turn of `read`. Columns of phasors give columns."""
        products = phasors[self.voltage] * phasors[self.current].conj()
        values = np.array((self._summation @ products).real)
        values[self.magnitude_channel] = np.abs(phasors[self.magnitude])
        if self.is_angle.any():
            measured, is_void = phasors[self.angle], np.zeros(values.shape, bool)
            np.add.at(values, self.angle_channel, (np.angle(measured).T * self._sign).T)
            np.logical_or.at(is_void, self.angle_channel, np.abs(measured) < NO_ANGLE)
            values[self.is_angle] = (read + ~is_void * wrap(values - read))[self.is_angle]
        return values

    def jacobian(self, phasors: Complexes) -> Sparse:
        measured = phasors[self.magnitude]
        gradients = [
            measured / np.maximum(np.abs(measured), TINY),
            self.turn * phasors[self.current],
            self.turn.conj() * phasors[self.voltage],
            self._sign * angle_slopes(phasors[self.angle]),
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
        pulls = precisions * (self.values(phasors, values) - values)
        if convex:
            across, pulls = across * (read < 0.8 * size), 0 * pulls
        pull = pulls[self.product_channel] * self.turn
        along = measured / np.maximum(size, TINY)
        x, y, p, q = along.real, along.imag, pull.real, pull.imag
        entries = [
            across[:, None] * np.column_stack([1 - x * x, -x * y, -x * y, 1 - y * y]),
            np.column_stack([p, -q, q, p]),
            np.column_stack([p, q, -q, p]),
            (pulls[self.angle_channel] * self._sign)[:, None] * angle_bends(phasors[self.angle]),
        ]
        return self._curvature.fill(np.concatenate(entries).ravel())


class MeanAngles:
    """The `mean` reference: over the nodes of phase b, and of c, the mean of sin(θ − θ₀) is 0.

    It has no rows unless it was asked for, nor under a balanced source, which fixes those angles.
    Where angles are read, θ counts from the source's phase a: those phasors follow the nodes'.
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
        self._means = (row == np.arange(len(counts))[:, None]) / counts[:, None]
        # Each node's voltage, turned back by θ₀.
        self.forms: Sparse = sp.csr_array(
            (np.exp(-1j * angles), (own, nodes)), shape=(len(nodes), problem.network.layout.size)
        )
        self._signs = np.array([1, -1] if problem.turning_sources and len(nodes) else [1])
        if len(self._signs) > 1:
            origins = problem.origins(problem.network.layout.nodes[k].bus for k in nodes)
            self.forms = sp.vstack([self.forms, origins], format="csr")
        self.shares: Floats = np.tile(self._means, len(self._signs))
        places = own + len(own) * np.arange(len(self._signs))[:, None]
        pairs = np.broadcast_arrays(places[:, None], places[None])
        self._curvature = FixedSparsity(*blocks(*map(np.ravel, pairs)), (2 * places.size,) * 2)

    def __len__(self) -> int:
        return len(self.phases)

    def values(self, phasors: Complexes) -> Floats:
        """c. Rows of phasors give rows."""
        return np.asarray(self._directions(phasors).imag @ self._means.T)

    def slopes(self, phasors: Complexes) -> Complexes:
        """The gradient of each sine."""
        cosines = self._directions(phasors).real
        signed = np.concatenate([sign * cosines for sign in self._signs], axis=-1)
        return np.asarray(signed * angle_slopes(phasors))

    def curvature(self, phasors: Complexes, multipliers: Floats) -> Sparse:
        weighted, sides = (multipliers @ self._means) * self._directions(phasors), len(self._signs)
        slopes = self._signs[:, None] * angle_slopes(phasors).reshape(sides, -1)
        slopes = slopes.view(float).reshape(sides, -1, 2)
        entries = np.einsum("k,aki,bkj->abkij", -weighted.imag, slopes, slopes)
        for side, bends in enumerate(angle_bends(phasors).reshape(sides, -1, 2, 2)):
            entries[side, side] += self._signs[side] * weighted.real[:, None, None] * bends
        return self._curvature.fill(entries.ravel())

    def _directions(self, phasors: Complexes) -> Complexes:
        """exp(j(θ − θ₀))"""
        if len(self._signs) > 1:
            phasors = np.divide(*np.split(phasors, 2, axis=-1))
        return np.asarray(phasors / np.abs(phasors))


def angle_slopes(phasors: Complexes) -> Complexes:
    squares = phasors.real**2 + phasors.imag**2
    return np.asarray(1j * phasors / np.where(squares < NO_ANGLE**2, np.inf, squares))


def angle_bends(phasors: Complexes) -> Floats:
    """The 2 by 2 second derivatives of each phasor's angle, as a row."""
    square = angle_slopes(phasors) ** 2
    return np.column_stack([-square.imag, square.real, square.real, square.imag])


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
