"""The verdict on a stream, whose successive estimates may rest on the same readings."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fourwire.arrays import Bools, Floats
from fourwire.estimation.estimator import Estimator
from fourwire.estimation.verdict.evidence import Evidence
from fourwire.estimation.verdict.review import Review, Reviewed
from fourwire.grid.readings import Readings
from fourwire.solvers.engine import Solution
from fourwire.tracking.stream import Arrival


class StreamVerdict:
    def __init__(self, estimator: Estimator, channels: Readings, method: str) -> None:
        self._estimator, self._method = estimator, method
        self._review = Review(estimator.problem.network, channels, [estimator])
        self._latest = np.full((2, len(channels)), np.nan)  # values, then sigmas
        self._counted_s = -np.inf
        self._used: Floats | float = np.nan  # the values behind the last estimate
        self._next_search = 1
        self.so_far = Evidence()

    def see(self, arrival: Arrival) -> None:
        """Every reading, also one outside the part that is estimated."""
        self._latest[:, arrival.channel] = arrival.value, arrival.sigma

    def __call__(
        self, snapshots: pd.DataFrame, solutions: Sequence[Solution], seconds: Sequence[float]
    ) -> Reviewed:
        values, sigmas = np.repeat(self._latest[:, None], len(snapshots), axis=1)
        if self._method == "wls":
            is_fresh = self._fresh(snapshots["oldest_age_s"], seconds)
            reviewed = self._review.test(snapshots, [solutions], values, sigmas, is_fresh)
        else:  # the cost has the filter's prior, and the weights of age
            weighed = snapshots.assign(chi_squared=[solution.cost for solution in solutions])
            news = [self._new_readings(solution) for solution in solutions]
            reviewed = self._review.test(weighed, [news], values, sigmas)
            reviewed = reviewed._replace(evidence=replace(reviewed.evidence, allows_for_age=True))
        count = self.so_far.counts.snapshots + len(snapshots)
        if count >= self._next_search:  # ever more seldom, since it costs several estimates
            self._next_search = 2 * count
            latest = np.vstack(self._estimator.arrangement(values[:1], sigmas[:1]))
            reviewed = self._review.with_causes(reviewed, [solutions], latest)
        if self._method == "filter":  # its prior determines every power
            reviewed = reviewed._replace(evidence=replace(reviewed.evidence, weak_powers={}))
        if self._method == "wls" and snapshots["oldest_age_s"].any():
            reviewed = reviewed._replace(evidence=replace(reviewed.evidence, ignores_age=True))
        self.so_far += reviewed.evidence
        return reviewed

    def _fresh(self, ages: pd.Series, seconds: Sequence[float]) -> Bools:
        """The estimates whose readings have all been renewed since the last fresh one."""
        is_fresh = np.zeros(len(ages), bool)
        for k, age in enumerate(ages):
            if seconds[k] - age > self._counted_s:
                is_fresh[k], self._counted_s = True, seconds[k]
        return is_fresh

    def _new_readings(self, solution: Solution) -> Solution:
        """So that each reading counts once. Those of the filter are all new."""
        if self._method == "filter" or solution.flagged is None:
            return solution
        is_new, self._used = solution.values != self._used, solution.values
        weights = solution.weights * (is_new & ~solution.flagged)
        return replace(solution, weights=weights, flagged=solution.flagged & is_new)
