"""The criterion `ps`: de-weighting by projection statistics (Ahmed et al. 2022, eq. 12 to 17)."""

import numpy as np

from fourwire.arrays import Floats
from fourwire.errors import UnobservableError
from fourwire.estimation.bad_data.leverage import flat_jacobian, leverage
from fourwire.estimation.bad_data.snapshot import (
    LIGHTEST,
    LinearFit,
    Snapshot,
    with_far_flagged,
    worst_in_set,
)
from fourwire.grid.meters import reading_sets
from fourwire.grid.problem import Problem
from fourwire.solvers.engine import CONVERGED, Engine, Solution

PAPER_Y = 0.5
# Short cables make most customers' powers leverage points, with ω down to 0.001. Without a floor
# they are all de-weighted until they no longer count.
LOWEST_OMEGA = 0.3
MOST_SOLVES, MOST_STEPS = 8, 200


class LeverageWeights:
    """ω of eq. 12. It is computed again only when a reading comes, goes or changes its sigma."""

    def __init__(self, problem: Problem) -> None:
        self._jacobian = flat_jacobian(problem)
        self._sigmas = self._weights = np.zeros(0)

    def __call__(self, values: Floats, sigmas: Floats) -> Floats:
        sigmas = np.where(np.isfinite(values), sigmas, np.nan)
        if not np.array_equal(sigmas, self._sigmas, equal_nan=True):
            weights = leverage(self._jacobian, sigmas).weights
            self._sigmas, self._weights = sigmas, np.maximum(weights, LOWEST_OMEGA)
        return self._weights


class Deweighting:
    def __init__(self, engine: Engine) -> None:
        self._options = engine.problem.options
        self._sets = reading_sets(engine.problem.channels)
        self.leverage_weights = LeverageWeights(engine.problem)

    def solve(self, snapshot: Snapshot) -> Solution:
        """A snapshot whose readings are simultaneous, so that every OD of eq. 15 is 1."""
        omegas = self.leverage_weights(snapshot.values, snapshot.sigmas)
        return self.deweight(snapshot, omegas, self._options.y or PAPER_Y)

    def deweight(self, snapshot: Snapshot, omegas: Floats, y: float) -> Solution:
        """Inflate the variances of each set by 1 + y until all its readings pass eq. 14.

        As in the paper, a step costs one linear solve. The program itself is solved before and
        after, until its own residuals pass.
        """
        solution, weights = snapshot.resistant(self._sets)
        limits = self._options.tp * omegas * solution.sigmas
        for _ in range(MOST_SOLVES):
            if solution.status != CONVERGED:
                return solution
            try:
                lighter = self._steps(snapshot.engine, solution, weights, limits, y)
            except UnobservableError:
                break
            if lighter is weights:
                break
            weights = lighter
            solution = snapshot.solve(weights, solution.point)
        return with_far_flagged(solution)

    def _steps(
        self, engine: Engine, solution: Solution, weights: Floats, limits: Floats, y: float
    ) -> Floats:
        residuals = np.nan_to_num(solution.values - solution.estimates)
        fit, solved_with = None, weights
        for _ in range(MOST_STEPS):
            fails = (np.abs(residuals) * np.sqrt(weights) > limits) & (weights > LIGHTEST)
            if not fails.any():
                break
            fit = fit or LinearFit(engine, solution, solved_with)
            weights = weights / (1 + y * worst_in_set(fails.astype(float), self._sets))
            residuals = fit.residuals(weights)
        return weights
