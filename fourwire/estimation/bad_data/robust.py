"""The criterion `robust`: find the fewest wrong readings, and fit the rest by least squares."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtri

from fourwire.arrays import Bools, Floats
from fourwire.errors import UnobservableError
from fourwire.estimation.bad_data.outliers import Residuals, select_outliers
from fourwire.estimation.bad_data.snapshot import LinearFit, Snapshot, standardized
from fourwire.estimation.verdict.weak_powers import own_readings
from fourwire.grid.meters import reading_sets
from fourwire.solvers.engine import CONVERGED, Engine, Solution

FALSE_ALARMS = 0.02  # good readings removed from a clean snapshot, on average
COMPANION_SIGMAS = 3.0  # enough to remove a reading once another of its set is known to be wrong
GROSS_RATIO = 0.3  # a voltage this far off spoils the powers that its meter computes from it
VISIBLE_SIGMAS = 4.5  # an error that the test would hardly miss
MODERATE_SIGMAS = 30.0  # the largest error that a customer's power can hide
LEAST_HIDDEN = 12.0  # as if one such power in twelve were 12σ off
WELL_CHECKED = 0.5  # the share of a reading's variance that is left in its residual
SPOILT = 20.0  # the gain in removing such a power: it goes if the others give it to 15σ
MOST_ROUNDS, MOST_APPEALS = 8, 3


class RobustFit:
    def __init__(self, engine: Engine) -> None:
        self._sets = reading_sets(engine.problem.channels)
        self._kinds = engine.problem.probes.kinds
        self._is_customers_power = own_readings(engine.problem).sum(axis=0) > 0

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
                fit = LinearFit(snapshot.engine, solution, weights)
                removed = self._select(snapshot, solution, fit)
            except UnobservableError:
                break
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

    def _select(self, snapshot: Snapshot, solution: Solution, fit: LinearFit) -> list[int]:
        """The outliers of one linearisation. A customer's power must also pass a second test.

        Errors too small to find add up along a phase, and the sum must not be laid at one
        customer's door. So the search is repeated with the variance that such errors add.
        """
        residuals = fit.unweighted()
        costs = partial(self._costs, solution)
        removed = select_outliers(residuals, costs, snapshot.exposures)
        if not self._is_customers_power[removed].any():
            return removed
        weights = 1 / (1 + self._is_customers_power * _hidden_variance(solution, residuals))
        confirmed = select_outliers(
            fit.reweighted(weights),
            partial(costs, weights=weights),
            snapshot.exposures / weights,
        )
        is_barred = self._kinds != "v"
        is_barred[removed] = self._is_customers_power[removed]
        is_barred[confirmed] = False
        return select_outliers(
            residuals,
            lambda gone, variances: np.where(is_barred, np.inf, costs(gone, variances)),
            snapshot.exposures,
        )

    def _costs(
        self, solution: Solution, removed: list[int], variances: Floats, weights: Any = 1.0
    ) -> Floats:
        """Each is the square of the normalised residual at which a reading goes."""
        values, kinds, sets = solution.values, self._kinds, self._sets
        costs = np.where(np.isin(sets, sets[removed]), COMPANION_SIGMAS**2, _first_cost(solution))
        costs *= 1 - variances * (1 - weights)  # a reading's own added variance is no excuse for it
        for reading in removed:
            read, true = values[reading], solution.estimates[reading]
            is_gross = abs(read - true) > max(GROSS_RATIO * true, 100 * solution.sigmas[reading])
            if kinds[reading] == "v" and is_gross:
                # Keep its P only if that would stand out, were it wrong by the same factor.
                least = np.maximum(np.abs(values / solution.sigmas) - 2, 0)
                error = least * abs(true - read) / max(abs(read), 1e-3 * true)
                is_hidden = error * np.sqrt(np.maximum(variances * weights, 0)) < VISIBLE_SIGMAS
                costs[is_hidden & (sets == sets[reading]) & (kinds == "p")] = -SPOILT
        return costs


def _hidden_variance(solution: Solution, residuals: Residuals) -> float:
    """In a reading's own variance. Those that are well checked show how common such errors are."""
    sizes = np.abs(standardized(solution))[residuals.variances > WELL_CHECKED]
    is_moderate = (sizes > VISIBLE_SIGMAS) & (sizes < MODERATE_SIGMAS)
    return LEAST_HIDDEN + 2 * float((sizes[is_moderate] ** 2).sum() / max(len(sizes), 1))


def _first_cost(solution: Solution) -> float:
    return float(chdtri(1, FALSE_ALARMS / max(np.isfinite(solution.values).sum(), 1)))


def _removed(solution: Solution) -> Bools:
    return np.asarray(solution.flagged, bool)
