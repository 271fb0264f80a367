"""What is left to estimate once the network's linear equations are eliminated."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Complexes, Floats, Ints, Sparse
from fourwire.grid.connectivity import floating_groups
from fourwire.grid.problem import Problem

COLUMNS_AT_ONCE = 32  # bounds the memory of solves on a large network
KEPT_ENTRIES = 3_000_000  # of a dense basis of the whole state
OWN_SHARE = 0.7  # of a leg's voltage that one source phasor must supply for it to turn with it


class Unknowns:
    """Source voltages, load currents and the voltages of floating star points.

    A point is a real vector: the real and imaginary parts of `pairs` phasors in turn, then the
    magnitude of each reference source. Every phasor is in per unit and relative to its no-load
    voltage angle. The first `free_angles` phasors are source voltages whose angle is unknown.
    """

    def __init__(self, problem: Problem) -> None:
        network = problem.network
        self._circuit, self._layout = problem.circuit, network.layout
        turning, fixed = _source_columns(problem)
        across = self._layout.leg_voltages @ network.no_load
        self._leg_base = network.typical_va / across.conj()
        legs, self._kept_legs, stars = _leg_columns(problem, self._leg_base)
        self.free_angles = turning.shape[1]
        self.pairs = self.free_angles + legs.shape[1] + stars.shape[1]
        self.size = 2 * self.pairs + fixed.shape[1]

        # A column for each phasor and each magnitude; rows for the sources, legs and nodes.
        self.columns: Sparse = sp.block_array(
            [[turning, None, None, fixed], [None, legs, None, None], [None, None, stars, None]],
            format="csr",
            dtype=complex,
        )
        feeds = len(self._layout.feeds)
        self.emf: Sparse = self.columns[:feeds]
        self.load_currents: Sparse = self.columns[feeds : feeds + len(across)]
        self.offsets: Sparse = self.columns[feeds + len(across) :]
        self._from_emf = np.linalg.pinv(np.hstack([turning.toarray(), fixed.toarray()]))
        self.leaders = self._leaders(across)

    def from_start(self, emf: Complexes, load_currents: Complexes) -> Floats:
        """A point for each row of source voltages and load currents."""
        sources = emf @ self._from_emf.T
        currents = (load_currents / self._leg_base)[:, self._kept_legs]
        phasors = np.zeros((len(emf), self.pairs), complex)
        phasors[:, : self.free_angles] = sources[:, : self.free_angles]
        phasors[:, self.free_angles : self.free_angles + currents.shape[1]] = currents
        return np.hstack([phasors.view(float), sources[:, self.free_angles :].real])

    def amplitudes(self, points: Floats) -> Complexes:
        """The factor on each of `columns`. Columns of points give columns."""
        end = 2 * self.pairs
        return np.concatenate([points[0:end:2] + 1j * points[1:end:2], points[end:]])

    def states(self, points: Floats) -> Complexes:
        """The state vector, which is linear in the point. Columns of points give columns."""
        if self._basis is None:
            return self._states(self.amplitudes(points))
        return self._basis @ self.amplitudes(points)

    def through(self, forms: Sparse) -> Complexes:
        """The dense matrix from a point to `forms @ state`."""
        phasors = self._through(forms) if self._basis is None else forms @ self._basis
        return np.ascontiguousarray(phasors @ self.expansion())

    @cached_property
    def _basis(self) -> Complexes | None:
        """The state of each column, where that is small enough to keep."""
        if self.columns.shape[1] * self._layout.size > KEPT_ENTRIES:
            return None
        return self._through(sp.eye_array(self._layout.size, format="csr"))

    def expansion(self) -> Sparse:
        """The sparse matrix from a point to its amplitudes."""
        end = 2 * self.pairs
        rows = np.concatenate([np.arange(end) // 2, np.arange(self.pairs, self.size - self.pairs)])
        values = np.concatenate([np.tile([1, 1j], self.pairs), np.ones(self.size - end)])
        return sp.csr_array((values, (rows, np.arange(self.size))))

    def turns(self, point: Floats, step: Floats) -> Floats:
        """By how many radians a step turns each source phasor, to first order."""
        end = 2 * self.free_angles
        return np.asarray((step[:end].view(complex) / point[:end].view(complex)).imag)

    def advance(self, point: Floats, step: Floats) -> Floats:
        """`point + step` to first order, along the arc on which each phase turns as a whole.

        Ordinary meters hardly notice such a turn, so the objective has a long, curved valley there,
        and a straight step would climb out of it.
        """
        end = 2 * self.pairs
        turn = np.append(self.turns(point, step), 0)[self.leaders]
        moved = point + step
        straight = moved[:end].view(complex) - 1j * turn * point[:end].view(complex)
        moved[:end] = (straight * np.exp(1j * turn)).view(float)
        return moved

    def arc_curvature(self, point: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        """Rows T and B, one for each free angle. T @ step gives `turns`, and along the arcs of
        `advance` a function with this gradient has TᵀB + BᵀT more curvature than along lines.
        """
        end, own = 2 * self.pairs, np.arange(self.free_angles)
        phasors, slopes = point[:end].view(complex), gradient[:end].view(complex)
        members = self.leaders == own[:, None]
        turns, bends = np.zeros((2, self.free_angles, self.size))
        turns[:, :end].view(complex)[own, own] = 1j / phasors[own].conj()
        bends[:, :end] = (members * (-1j * slopes)).view(float)
        bends += 0.5 * (members @ (slopes.conj() * phasors).real)[:, None] * turns
        return turns, bends

    def _through(self, forms: Sparse) -> Complexes:
        count = self.columns.shape[1]
        units = (
            np.eye(count, min(COLUMNS_AT_ONCE, count - first), -first, complex)
            for first in range(0, count, COLUMNS_AT_ONCE)
        )
        return np.hstack([forms @ self._states(unit) for unit in units])

    def _states(self, amplitudes: Complexes) -> Complexes:
        states = self._circuit.solve(self.emf @ amplitudes, self.load_currents @ amplitudes)
        if self.offsets.nnz:
            states[self._layout.voltages] += self.offsets @ amplitudes
        return states

    def _leaders(self, across: Complexes) -> Ints:
        """For each phasor, the source phasor that it turns with; `free_angles` stands for none."""
        leaders = np.full(self.pairs, self.free_angles)
        leaders[: self.free_angles] = np.arange(self.free_angles)
        if self.free_angles:
            states = self._states(np.eye(self.columns.shape[1], self.free_angles, dtype=complex))
            shares = (self._layout.leg_voltages @ states / across[:, None])[self._kept_legs]
            legs, sources = np.nonzero(np.abs(shares - 1) < 1 - OWN_SHARE)
            leaders[self.free_angles + legs] = sources
        return leaders


def _source_columns(problem: Problem) -> tuple[Sparse, Sparse]:
    """The source voltages that one unit of each unknown gives: with a free angle, and without."""
    network = problem.network
    turning: list[Complexes] = []
    fixed: list[Complexes] = []
    for source in network.sources:
        own = np.array([owner is source for owner, _ in network.layout.feeds])
        columns = [own * network.nominal_emf]
        if problem.has_free_source:
            columns = list(np.diag(network.nominal_emf)[own])
        if source in problem.pinned_sources:
            last = columns.pop() != 0
            columns = [column - column.sum() * last for column in columns]
        if source in problem.fixed_sources:
            fixed.append(columns.pop(0))
        turning += columns
    feeds = len(network.nominal_emf)
    return (
        sp.csr_array(np.reshape(turning, (-1, feeds)).T),
        sp.csr_array(np.reshape(fixed, (-1, feeds)).T),
    )


def _leg_columns(problem: Problem, base: Complexes) -> tuple[Sparse, Ints, Sparse]:
    """Columns of load currents, the leg that each stands for, and columns of star-point voltages.

    The currents into a floating star point sum to zero, so one of them gives way to its voltage.
    """
    network, layout = problem.network, problem.network.layout
    columns = sp.diags_array(base, shape=(len(base),) * 2, format="csc")
    kept = np.arange(len(base))
    stars = []
    groups = floating_groups(layout.nodes, network.branches, network.sources)
    for group in groups if network.floating else ():
        inside = np.zeros(layout.size)
        inside[[layout.node_index[node] for node in group]] = 1
        balance = (layout.leg_voltages @ inside) @ columns
        if not np.abs(balance).max(initial=0) > 1e-9:
            continue  # no load leaves the group, so nothing settles its voltage: it stays at zero
        pivot = int(np.argmax(np.abs(balance)))
        columns = columns - columns[:, [pivot]] @ sp.csr_array(balance[None] / balance[pivot])
        others = np.delete(np.arange(len(kept)), pivot)
        columns, kept = columns[:, others], kept[others]
        stars.append(inside[layout.voltages] * network.nominal_volt[group[0].bus])
    return columns, kept, sp.csr_array(np.reshape(stars, (-1, len(layout.nodes))).T)
