"""Many snapshots at once, on one factorisation.

The step has two parts. The shared gain matrix moves everything but the source angles. The angles,
whose curvature depends wholly on the snapshot, take a Newton step along the floor of their valley:
its direction and curvature come from differences of the exact gradient. A snapshot that does not
settle in this way is handed back, to be solved with matrices of its own.
"""

from collections.abc import Iterator

import numpy as np

from fourwire.arrays import Bools, Floats, Ints
from fourwire.solvers.engine import CONVERGED
from fourwire.solvers.newton.descent import LARGEST_TURN, LastIterate
from fourwire.solvers.newton.equations import Equations
from fourwire.solvers.newton.gains import Gain, Gains, Preconditioner
from fourwire.solvers.newton.polar import Polar
from fourwire.solvers.newton.stacks import equal_rows

MOST_ITERATIONS = 40
MOST_ANGLES, MOST_LOOSE = 12, 100  # beyond these, a snapshot's own matrices are cheaper
ENTRIES_AT_ONCE = 30_000  # of the points, so that the work stays in the processor's cache
STACKED_ENTRIES = 400_000  # of the gain matrices of snapshots that share them with few others
DIFFERENCE = 1e-5  # radians
SETTLED_LENGTH = 1e-3  # of a step, squared, in standard deviations; directions are then kept
NEAR_FLOOR = 5.0  # the same measure; the angles move only after a shorter step of the rest
FLATTEST = 1e-2  # curvature of the angles: a standard deviation of ten radians
SIDE_SHARE = 0.02  # of that curvature, the most that may come from an inexact direction
REFERENCE_SIGMA = 1e-3  # radians; makes an error of the angle reference comparable with `tol`


class Batch:
    def __init__(self, equations: Equations) -> None:
        self.equations, self.polar, self.gains = equations, Polar(equations), Gains(equations)

    @staticmethod
    def suits(equations: Equations) -> bool:
        angles, loose = equations.unknowns.free_angles, len(equations.meters.loose)
        is_square = len(equations.reference) in (0, angles)
        is_few = angles <= MOST_ANGLES and loose <= MOST_LOOSE
        return is_few and is_square and not equations.meters.is_angle.any()

    def solve(
        self, starts: Floats, values: Floats, precisions: Floats, max_iter: int, tol: float
    ) -> dict[int, LastIterate]:
        """The snapshots that converged, by row."""
        outcomes = {}
        for rows, gains in self._chunks(precisions):
            run = _Run(self, gains, starts[rows], values[rows], precisions[rows])
            for row, outcome in run.outcomes(min(max_iter, MOST_ITERATIONS), tol):
                outcomes[int(rows[row])] = outcome
        return outcomes

    def _chunks(self, precisions: Floats) -> Iterator[tuple[Ints, list[Gain]]]:
        size = self.equations.unknowns.size
        at_once, stacked = max(8, ENTRIES_AT_ONCE // size), STACKED_ENTRIES // size**2
        rows: list[int] = []
        gains: list[Gain] = []
        for group in equal_rows(precisions):
            own = precisions[group[0]]
            if np.count_nonzero(own) < size or (gain := self.gains.find(own)) is None:
                continue
            if 2 * len(group) > stacked or callable(gain.inverse):
                for part in np.array_split(group, -(-len(group) // at_once)):
                    yield part, [gain]
                continue
            rows, gains = rows + group.tolist(), gains + [gain] * len(group)
            if len(rows) >= stacked:
                yield np.array(rows), gains
                rows, gains = [], []
        if rows:
            yield np.array(rows), gains


class _Run:
    """The iteration of some snapshots. Every array has a row for each that is still under way."""

    def __init__(
        self, batch: Batch, gains: list[Gain], starts: Floats, values: Floats, precisions: Floats
    ) -> None:
        self._polar, unknowns = batch.polar, batch.equations.unknowns
        count, angles = len(starts), unknowns.free_angles
        self._has_reference = bool(len(batch.equations.reference))
        self._numbers = np.arange(count)
        self._points = self._polar.from_reduced(starts)
        self._values = values[:, self._polar.channels]
        self._precisions = precisions[:, self._polar.channels]
        self._loose = np.argsort(self._polar.channels)[batch.equations.meters.loose_channel]
        # A power's derivative by a current grows with the voltage, which the last unknown holds.
        scales = np.ones_like(starts)
        scales[:, 2 * angles : 2 * unknowns.pairs] = 1 / starts[:, -1:]
        self._inverse = Preconditioner(gains, batch.gains.loose, scales)
        self._valleys = np.zeros((count, angles, unknowns.size))
        self._valleys[:, :, self._polar.angles] = np.eye(angles)
        self._curvatures, self._axes = np.zeros((count, angles)), np.zeros((count, angles, angles))
        self._is_doubtful = np.zeros(count, bool)
        self._lengths, self._best = np.full((2, count), np.inf)
        self._reaches = np.full(count, LARGEST_TURN)

    def outcomes(self, max_iter: int, tol: float) -> Iterator[tuple[int, LastIterate]]:
        for iteration in range(1, max_iter + 1):
            costs, gradients = self._polar.gradients(self._points, self._values, self._precisions)
            if (is_moving := self._lengths > SETTLED_LENGTH).any():
                loose = self._values[:, self._loose], self._precisions[:, self._loose]
                self._inverse.aim(is_moving, self._points, *loose)
            self._reaches[costs > self._best + 0.01] /= 2
            if self._has_reference:
                steps, lengths = self._constrained_steps(gradients)
                is_minimum = np.ones(len(steps), bool)
            else:
                steps, lengths, is_minimum = self._free_steps(gradients, may_turn=iteration > 1)
            self._points += steps
            self._lengths, self._best = lengths, np.minimum(self._best, costs)

            is_small = (np.abs(lengths) < tol**2) & ~self._is_doubtful
            done = np.flatnonzero(is_small & is_minimum)
            for row, reduced in zip(done, self._polar.to_reduced(self._points[done]), strict=True):
                yield self._numbers[row], LastIterate(CONVERGED, iteration, reduced, "", True)
            goes_on = ~is_small & (costs < 2 * self._best + 10) & np.isfinite(lengths)
            if not goes_on.any():
                return
            if not goes_on.all():
                self._keep(goes_on)

    def _free_steps(self, gradients: Floats, may_turn: bool) -> tuple[Floats, Floats, Bools]:
        """The steps, their squared lengths, and whether each valley curves upward."""
        steps = -self._inverse(gradients[:, None])[:, 0]
        lengths = -np.vecdot(steps, gradients)
        if not self._valleys.shape[1]:
            return steps, lengths, np.ones(len(steps), bool)
        self._survey(gradients)
        curvatures, axes = self._curvatures, self._axes
        slopes = (axes.mT @ (self._valleys @ gradients[:, :, None]))[:, :, 0]
        brakes = np.abs(slopes) / self._reaches[:, None]
        turns = -slopes / np.maximum(np.maximum(curvatures, brakes), FLATTEST)
        falls = -np.vecdot(turns, slopes)
        # Far above the valley's floor, its slope cannot be told from that of its sides.
        turns *= may_turn * (lengths < np.minimum(1 + 10 * falls, NEAR_FLOOR))[:, None]
        steps += (turns[:, None] @ axes.mT @ self._valleys)[:, 0]
        return steps, lengths + falls, curvatures[:, 0] > FLATTEST

    def _constrained_steps(self, gradients: Floats) -> tuple[Floats, Floats]:
        """The reference settles the angles, and its multipliers take up the slope along them."""
        errors, rows = self._polar.reference(self._points)
        angles = self._polar.angles
        inverse = np.linalg.pinv(np.nan_to_num(rows[:, :, angles], posinf=0, neginf=0))
        gradients = gradients - (gradients[:, None, angles] @ inverse @ rows)[:, 0]
        steps = -self._inverse(gradients[:, None])[:, 0]
        lengths = -np.vecdot(steps, gradients) + np.vecdot(errors, errors) / REFERENCE_SIGMA**2
        steps[:, angles] = -(inverse @ (errors[:, :, None] + rows @ steps[:, :, None]))[:, :, 0]
        return steps, lengths

    def _survey(self, gradients: Floats) -> None:
        """Improve the valleys' directions, and measure the curvature along them."""
        is_stale = (self._lengths > SETTLED_LENGTH) | self._is_doubtful
        if not is_stale.any():
            return
        rows = slice(None) if is_stale.all() else is_stale
        values, precisions, changes = self._values[rows], self._precisions[rows], 0 * self._valleys
        for k in range(changes.shape[1]):
            nearby = self._points[rows] + DIFFERENCE * self._valleys[rows, k]
            moved = self._polar.gradients(nearby, values, precisions)[1]
            changes[rows, k] = (moved - gradients[rows]) / DIFFERENCE
        curvatures = self._valleys[rows] @ changes[rows].mT
        curvatures = np.nan_to_num(curvatures + curvatures.mT, posinf=0, neginf=0) / 2
        self._curvatures[rows], self._axes[rows] = np.linalg.eigh(curvatures)
        corrections = self._inverse(changes)
        self._valleys -= corrections
        # A direction that climbs the valley's side finds curvature even where the floor has none.
        excess = np.vecdot(corrections[rows], changes[rows]).sum(axis=1)
        self._is_doubtful[rows] = excess > SIDE_SHARE * np.maximum(
            self._curvatures[rows, 0], FLATTEST
        )

    def _keep(self, rows: Bools) -> None:
        self._inverse.keep(rows)
        self._numbers, self._points = self._numbers[rows], self._points[rows]
        self._values, self._precisions = self._values[rows], self._precisions[rows]
        self._valleys, self._curvatures = self._valleys[rows], self._curvatures[rows]
        self._lengths, self._best = self._lengths[rows], self._best[rows]
        self._reaches, self._axes = self._reaches[rows], self._axes[rows]
        self._is_doubtful = self._is_doubtful[rows]
