"""The criterion `robust`: find the fewest wrong readings, and fit the rest by least squares."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import chdtri

from fourwire.arrays import Bools, Floats
from fourwire.errors import UnobservableError
from fourwire.estimation.bad_data.outliers import select_outliers
from fourwire.estimation.bad_data.snapshot import LinearFit, Snapshot
from fourwire.grid.meters import reading_sets
from fourwire.solvers.engine import CONVERGED, Engine, Solution

FALSE_ALARMS = 0.02  # good readings removed from a clean snapshot, on average
COMPANION_SIGMAS = 3.0  # enough to remove a reading once another of its set is known to be wrong
GROSS_RATIO = 0.3  # a voltage this far off spoils the powers that its meter computes from it
VISIBLE_SIGMAS = 4.5  # an error that the test would hardly miss
MOST_ROUNDS, MOST_APPEALS = 8, 3


class RobustFit:
    def __init__(self, engine: Engine) -> None:
        self._sets = reading_sets(engine.problem.channels)
        self._kinds = engine.problem.probes.kinds

    def solve(self, snapshot: Snapshot) -> Solution:
        best = self._search(snapshot, *snapshot.resistant(self._sets, harshness=2))
        # The start trusts the customers' powers, and may have blamed a whole set for one of them.
        sets, counts = np.unique(self._sets[_removed(best)], return_counts=True)
        for doubted in sets[counts > 1][:MOST_APPEALS]:
            is_doubted = _removed(best) & (self._sets == doubted)
            if not (is_doubted & (self._kinds == "v")).any():
                weights = 1.0 - (_removed(best) & ~is_doubted)
                other = self._search(snapshot, snapshot.solve(weights, best.point), weights)
                best = min(best, other, key=self._total_cost)
        return best

    def _search(self, snapshot: Snapshot, solution: Solution, weights: Floats) -> Solution:
        """Search on the linearised problem, solve without the outliers, and search again there."""
        tried = (
            [set(np.flatnonzero(weights == 0).tolist())] if np.isin(weights, (0, 1)).all() else []
        )
        while solution.status == CONVERGED and len(tried) < MOST_ROUNDS:
            try:
                residuals = LinearFit(snapshot.engine, solution, weights).unweighted()
            except UnobservableError:
                break
            removed = select_outliers(residuals, partial(self._costs, solution))
            if set(removed) in tried:
                break
            tried.append(set(removed))
            weights = np.ones(len(weights))
            weights[removed] = 0
            solution = snapshot.solve(weights, solution.point)
        return replace(solution, flagged=(weights == 0) & (solution.status == CONVERGED))

    def _total_cost(self, solution: Solution) -> float:
        if solution.status != CONVERGED:
            return np.inf
        sets = self._sets[_removed(solution)]
        firsts = len(set(sets))
        removals = firsts * _first_cost(solution) + (len(sets) - firsts) * COMPANION_SIGMAS**2
        return solution.cost + removals

    def _costs(self, solution: Solution, removed: list[int], variances: Floats) -> Floats:
        """Each is the square of the normalised residual at which a reading goes."""
        values, kinds, sets = solution.values, self._kinds, self._sets
        costs = np.where(np.isin(sets, sets[removed]), COMPANION_SIGMAS**2, _first_cost(solution))
        for reading in removed:
            read, true = values[reading], solution.estimates[reading]
            is_gross = abs(read - true) > max(GROSS_RATIO * true, 100 * solution.sigmas[reading])
            if kinds[reading] == "v" and is_gross:
                # Keep its P only if that would stand out, were it wrong by the same factor.
                least = np.maximum(np.abs(values / solution.sigmas) - 2, 0)
                error = least * abs(true - read) / max(abs(read), 1e-3 * true)
                is_hidden = error * np.sqrt(np.maximum(variances, 0)) < VISIBLE_SIGMAS
                costs[is_hidden & (sets == sets[reading]) & (kinds == "p")] = -1
        return costs


def _first_cost(solution: Solution) -> float:
    return float(chdtri(1, FALSE_ALARMS / max(np.isfinite(solution.values).sum(), 1)))


def _removed(solution: Solution) -> Bools:
    return np.asarray(solution.flagged, bool)
