"""One snapshot: Gauss–Newton steps with a line search, and Newton's own steps to finish.

Where angles are weakly observable, the second derivatives that Gauss–Newton omits are as large as
those that it keeps, and it crawls. They are added once the objective has stopped falling fast.
"""

from dataclasses import dataclass

import numpy as np

from fourwire.arrays import Floats, Matrix
from fourwire.solvers.engine import CONVERGED, FAILED, ITERATION_LIMIT, UNOBSERVABLE
from fourwire.solvers.newton.equations import Equations
from fourwire.solvers.newton.hachtel import REGULAR_SHARE, SINGULAR_SHARE, Hachtel, LowRank

LARGEST_TURN = 0.3  # radians in one step
FAST_FALL = 0.5  # of the objective in one step; Gauss–Newton goes on while it does better
LEAST_BRAKE, FULL_BRAKE, BRAKE_RATIO = 0.1, 1e11, 5.0  # curvature added to that of the angles
ROUNDING = 1e-9  # of the objective; a smaller fall cannot be checked


@dataclass(frozen=True)
class LastIterate:
    status: str
    iterations: int
    reduced: Floats  # a point of `Unknowns`
    message: str = ""
    has_full_rank: bool = False


@dataclass(frozen=True)
class _Step:
    change: Floats
    multipliers: Floats
    length: float  # squared, in standard deviations


class Descent:
    """`values` has no NaN: a channel that was not read has a precision of zero."""

    def __init__(self, equations: Equations, values: Floats, precisions: Floats) -> None:
        self._equations, self._values, self._precisions = equations, values, precisions
        self._size = equations.unknowns.size
        self._brake = 0.0
        self._penalty = 0.0  # on the angle reference's errors, in the line search

    def run(self, reduced: Floats, max_iter: int, tol: float) -> LastIterate:
        equations = self._equations
        point = equations.space.lift(reduced)
        multipliers = None
        for iteration in range(1, max_iter + 1):
            reduced = point[-self._size :]
            blocks = equations.hachtel(point, self._precisions)
            step = self._step(point, blocks, multipliers)
            if step is None:
                return LastIterate(FAILED, iteration, reduced, "Hachtel's matrix is singular")
            change = step.change[-self._size :]
            if step.length < tol**2 or np.abs(change).max() < 1e-5 * tol:
                return _verdict(LastIterate(CONVERGED, iteration, reduced + change), blocks)
            self._penalty = 4 * np.abs(step.multipliers[equations.space.laws.shape[0] :]).sum()
            before = self._merit(point)
            found = self._search(reduced, change, before, step.length)
            if found is None:
                stuck = LastIterate(FAILED, iteration, reduced, "no step lowers the objective")
                return _verdict(stuck, blocks)
            point, after = found
            multipliers = step.multipliers if after > FAST_FALL * before else None
            if iteration == max_iter:
                message = f"not converged after {max_iter} iterations"
                return _verdict(
                    LastIterate(ITERATION_LIMIT, iteration, point[-self._size :], message), blocks
                )
        return LastIterate(ITERATION_LIMIT, 0, reduced, "no iteration was allowed")

    def _step(self, point: Floats, blocks: Hachtel, multipliers: Floats | None) -> _Step | None:
        """Newton's step if `multipliers` are given and it leads downhill, else Gauss–Newton's."""
        equations, known = self._equations, (self._precisions, self._values)
        gradient = np.zeros(self._size)
        if multipliers is not None:
            errors = equations.estimates(point, self._values) - self._values
            gradient = blocks.jacobian.T @ (self._precisions * errors)
            gradient += multipliers[blocks.laws.shape[0] :] @ blocks.rows
            gradient = equations.space.reduce(gradient)
        rows = equations.unknowns.arc_curvature(point[-self._size :], gradient)
        turns, bends = (np.pad(x, ((0, 0), (len(point) - self._size, 0))) for x in rows)
        if multipliers is not None:
            exact = equations.curvature(point, *known, multipliers)
            for share in (1.0, 0.5):
                if step := self._braked(point, blocks, share * exact, turns, share * bends):
                    return step
        convex = equations.curvature(point, *known, None)
        return self._braked(point, blocks, convex, turns, 0 * bends)

    def _braked(
        self, point: Floats, blocks: Hachtel, curvature: Matrix, turns: Floats, bends: Floats
    ) -> _Step | None:
        """With just enough added curvature of the angles for a downhill step of a modest turn."""

        def attempt(brake: float) -> _Step | None:
            arcs = np.vstack([turns, bends]), np.vstack([bends + brake * turns, turns])
            step = self._solve(point, blocks, curvature, arcs)
            if step is None or len(blocks.rows):  # an angle reference dictates the turn
                return step
            return step if np.abs(turns @ step.change).max(initial=0) < 2 * LARGEST_TURN else None

        if (step := attempt(0)) or not len(turns):
            return step
        brake = max(self._brake / BRAKE_RATIO, LEAST_BRAKE)
        if not (step := attempt(brake)) and not attempt(FULL_BRAKE):
            return None  # the angles are not to blame
        while not step and brake < FULL_BRAKE:
            brake = min(brake * BRAKE_RATIO, FULL_BRAKE)
            step = attempt(brake)
        self._brake = brake
        return step

    def _solve(
        self, point: Floats, blocks: Hachtel, curvature: Matrix, arcs: LowRank
    ) -> _Step | None:
        factor = blocks.factorise(curvature, arcs)
        if factor is None:
            return None
        residuals = self._values - self._equations.estimates(point, self._values)
        violations = self._equations.violations(point)
        change, multipliers = factor.solve(residuals, violations, np.zeros(len(point)))
        length = self._precisions @ (blocks.jacobian @ change) ** 2 + blocks.damping @ change**2
        length += change @ (curvature @ change) + (arcs[0] @ change) @ (arcs[1] @ change)
        return _Step(change, multipliers, length) if 0 <= length < np.inf else None

    def _search(
        self, reduced: Floats, change: Floats, before: float, length: float
    ) -> tuple[Floats, float] | None:
        """The next point and its merit. `length` is also the fall that a whole step promises."""
        unknowns, space = self._equations.unknowns, self._equations.space
        turn = np.abs(unknowns.turns(reduced, change)).max(initial=0)
        fraction = LARGEST_TURN / max(turn, LARGEST_TURN)
        slack = ROUNDING * (1 + before)
        for _ in range(40):
            point = space.lift(unknowns.advance(reduced, fraction * change))
            after = self._merit(point)
            if after <= before - 0.1 * fraction * length + slack:
                return point, after
            fraction /= 2
        return None

    def _merit(self, point: Floats) -> float:
        residuals = self._values - self._equations.estimates(point, self._values)
        errors = np.abs(self._equations.angle_errors(point)).sum()
        return float(self._precisions @ residuals**2 + self._penalty * errors)


def _verdict(outcome: LastIterate, blocks: Hachtel) -> LastIterate:
    """The outcome in the light of the rank. A doubtful rank is left to the layer above."""
    # Second derivatives can hide a singular gain matrix, so the test is made without them.
    factor = blocks.factorise()
    share = blocks.undetermined_share(factor) if factor else np.nan
    if share > SINGULAR_SHARE:
        message = "the readings do not determine the state"
        return LastIterate(UNOBSERVABLE, outcome.iterations, outcome.reduced, message)
    return LastIterate(
        outcome.status, outcome.iterations, outcome.reduced, outcome.message, share < REGULAR_SHARE
    )
