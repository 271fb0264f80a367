"""The solver `current-based`: the estimator of Groß et al., section III-B.

Each iteration turns powers into equivalent currents at the latest voltages. Currents are linear in
rectangular voltages, so the gain matrix is constant. It leaves out how the equivalent currents move
with the voltages, so the iteration settles near the least-squares optimum and not on it.
"""

import warnings

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Complexes, Floats, Ints
from fourwire.errors import FourwireWarning, InputError
from fourwire.grid.problem import Problem
from fourwire.solvers.engine import CONVERGED, FAILED, ITERATION_LIMIT
from fourwire.solvers.newton.base import NumpyEngine
from fourwire.solvers.newton.descent import LastIterate
from fourwire.solvers.newton.hachtel import REGULAR_SHARE, Factor, Hachtel
from fourwire.solvers.newton.meters import TINY, parts
from fourwire.solvers.newton.stacks import Mixer, equal_rows

UNSEEN_ANGLE = np.radians(1)  # a source angle with a larger standard deviation is held
ENTRIES_AT_ONCE = 100_000
HELD_ANGLES = (
    "solver 'current-based' cannot see the angles between the source voltages and holds them at "
    "their nominal values; solvers 'newton' and 'ipopt' estimate them"
)


class CurrentBasedEngine(NumpyEngine):
    name = "current-based"
    max_iter = 500

    def __init__(self, problem: Problem) -> None:
        if problem.probes.is_angle.any():
            raise InputError(
                "solver 'current-based' takes no v_angle or i_angle: use 'newton' or 'ipopt'"
            )
        super().__init__(problem)
        equations, network = self.equations, problem.network
        meters = equations.meters
        self._flat = equations.space.lift(
            equations.unknowns.from_start(
                network.nominal_emf[None], np.zeros((1, len(network.layout.legs)), complex)
            )[0]
        )
        # A magnitude without a settled direction becomes a phasor along the latest estimate.
        own_parts = sp.eye_array(meters.shape[1], format="csr")[parts(meters.loose)]
        self._matrix = sp.vstack([meters.jacobian(meters.steady), own_parts]) @ equations.basis
        self._partner = _partners(problem)
        terms = np.bincount(meters.product_channel, minlength=meters.shape[0])
        self._mean_of_terms = sp.csr_array(
            (1 / terms[meters.product_channel], (meters.product_channel, meters.voltage)),
            shape=(meters.shape[0], len(meters.steady)),
        )
        self._last: tuple[Floats, Hachtel, Factor | None, bool] | None = None
        self._has_warned = False

    def _iterate(self, starts: Floats, values: Floats, precisions: Floats) -> list[LastIterate]:
        outcomes: dict[int, LastIterate] = {}
        size = max(1, ENTRIES_AT_ONCE // self.equations.space.size)
        for group in equal_rows(precisions):
            for first in range(0, len(group), size):
                rows = group[first : first + size]
                found = self._settle(starts[rows], values[rows], precisions[rows[0]])
                outcomes.update(zip(rows.tolist(), found, strict=True))
        return [outcomes[row] for row in range(len(starts))]

    def _settle(self, reduced: Floats, values: Floats, precisions: Floats) -> list[LastIterate]:
        """Snapshots that have the same weights, and so the same gain matrix."""
        blocks, factor, has_full_rank = self._factorise(precisions)
        if factor is None:
            return [LastIterate(FAILED, 0, row, "the gain matrix is singular") for row in reduced]
        space, size = self.equations.space, reduced.shape[1]
        outcomes: dict[int, LastIterate] = {}
        active, mixer = np.arange(len(reduced)), Mixer()
        for iteration in range(1, self.max_iter + 1):
            points = space.lift(reduced.T)
            violations = np.zeros((space.laws.shape[0] + len(blocks.rows), len(active)))
            if count := len(self.equations.reference):
                errors = [self.equations.angle_errors(point) for point in points.T]
                violations[space.laws.shape[0] :][:count] = np.transpose(errors)
            residuals = self._residuals(points, values[active].T, precisions)
            steps = factor.solve(residuals, violations, 0 * points)[0]
            lengths = blocks.precisions @ (self._matrix @ steps) ** 2 + (violations**2).sum(axis=0)
            steps = steps[-size:].T
            is_small = (lengths < self.tol**2) | (np.abs(steps).max(axis=1) < 1e-5 * self.tol)
            goes_on = ~is_small & np.isfinite(lengths)
            for k in np.flatnonzero(~goes_on):
                outcomes[int(active[k])] = (
                    LastIterate(CONVERGED, iteration, reduced[k] + steps[k], "", has_full_rank)
                    if is_small[k]
                    else LastIterate(FAILED, iteration, reduced[k], "the iteration diverges")
                )
            mixer.keep(goes_on)
            active, reduced = active[goes_on], reduced[goes_on]
            if not len(active):
                break
            reduced = mixer.advance(reduced, steps[goes_on])
        message = f"not converged after {self.max_iter} iterations"
        for row, point in zip(active.tolist(), reduced, strict=True):
            outcomes[row] = LastIterate(ITERATION_LIMIT, self.max_iter, point, message)
        return [outcomes[row] for row in range(len(values))]

    def _residuals(self, points: Floats, values: Floats, precisions: Floats) -> Floats:
        """A column for each point. Equivalent currents are scaled by their no-load voltages."""
        meters, phasors = self.equations.meters, self.equations.phasors(points)
        residuals = (values - meters.values(phasors, values)) * (precisions > 0)[:, None]
        ratios: Complexes = np.ones_like(phasors)
        is_steady = meters.steady != 0
        ratios[is_steady] = meters.steady[is_steady, None] / phasors[is_steady]
        ratios = self._mean_of_terms @ ratios
        # ΔS · V₀/V, from the p and the q of one meter; a missing one is taken as estimated.
        kinds = meters.kinds[:, None]
        other = residuals[self._partner] * (self._partner >= 0)[:, None]
        turned = ratios.real * residuals + np.where(kinds == "q", 1, -1) * ratios.imag * other
        directions = phasors[meters.loose] / np.maximum(np.abs(phasors[meters.loose]), TINY)
        loose = residuals[meters.loose_channel] * directions
        return np.vstack(
            [
                np.where((kinds == "p") | (kinds == "q"), turned, residuals),
                np.stack([loose.real, loose.imag], axis=1).reshape(-1, points.shape[1]),
            ]
        )

    def _factorise(self, precisions: Floats) -> tuple[Hachtel, Factor | None, bool]:
        """The gain matrix, its factor, and whether it shows that the state is observable."""
        if self._last is not None and np.array_equal(self._last[0], precisions):
            return self._last[1:]
        laws, rows = self.equations.space.laws, self.equations.angle_rows(self._flat)
        loose = np.repeat(precisions[self.equations.meters.loose_channel], 2)

        def factorise(loose: Floats, rows: Floats) -> tuple[Hachtel, Factor | None]:
            weights = np.concatenate([precisions, loose])
            size, anchors = self.equations.unknowns.size, self.equations.anchors
            blocks = Hachtel(self._matrix, weights, laws, rows, size, anchors)
            return blocks, blocks.factorise()

        # A magnitude taken as a phasor would seem to determine more than it does.
        blocks, factor = factorise(0 * loose, rows)
        has_full_rank = factor is not None and blocks.undetermined_share(factor) < REGULAR_SHARE
        if factor is not None and len(held := self._unseen_angles(blocks, factor)):
            if not self._has_warned:
                warnings.warn(HELD_ANGLES, FourwireWarning, stacklevel=2)
                self._has_warned = True
            blocks, factor = factorise(loose, np.vstack([rows, held]))
        elif loose.any():
            blocks, factor = factorise(loose, rows)
        self._last = (precisions.copy(), blocks, factor, has_full_rank)
        return self._last[1:]

    def _unseen_angles(self, blocks: Hachtel, factor: Factor) -> Floats:
        """A row for each source angle that the constant matrix leaves all but open."""
        unknowns, size = self.equations.unknowns, self.equations.space.size
        places = size - unknowns.size + 1 + 2 * np.arange(unknowns.free_angles)
        rows = np.zeros((len(places), size))
        rows[np.arange(len(places)), places] = 1
        variances = np.array([row @ blocks.respond(factor, row) for row in rows])
        return np.asarray(rows[variances > UNSEEN_ANGLE**2])


def _partners(problem: Problem) -> Ints:
    """For each p the channel of a q of the same phasors, and the reverse; otherwise −1."""
    probes = problem.probes.probes
    places = {(probe.kind, probe.terms): k for k, probe in enumerate(probes)}
    other = {"p": "q", "q": "p"}
    return np.array([places.get((other.get(x.kind, ""), x.terms), -1) for x in probes], int)
