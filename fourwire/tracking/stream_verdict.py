"""The verdict on a stream, whose successive estimates may rest on the same readings."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fourwire.estimation.estimator import Estimator
from fourwire.estimation.verdict.evidence import Evidence
from fourwire.estimation.verdict.review import Review, Reviewed
from fourwire.grid.readings import Readings
from fourwire.solvers.engine import Solution
from fourwire.tracking.stream import Arrival


class StreamVerdict:
    def __init__(self, estimator: Estimator, channels: Readings, method: str) -> None:
        self._estimator, self._is_filter = estimator, method == "filter"
        self._review = Review(estimator.problem.network, channels, [estimator])
        self._latest = np.full((2, len(channels)), np.nan)  # values, then sigmas
        self._counted_s = -np.inf
        self._next_search = 1
        self.so_far = Evidence()

    def see(self, arrival: Arrival) -> None:
        """Every reading, also one outside the part that is estimated."""
        self._latest[:, arrival.channel] = arrival.value, arrival.sigma

    def __call__(
        self, snapshots: pd.DataFrame, solutions: Sequence[Solution], seconds: Sequence[float]
    ) -> Reviewed:
        is_fresh = np.ones(len(snapshots), bool)
        if self._is_filter:  # it takes each reading once; its χ² includes the prior's share
            snapshots = snapshots.assign(chi_squared=[solution.cost for solution in solutions])
        else:
            for k, age in enumerate(snapshots["oldest_age_s"]):
                is_fresh[k] = seconds[k] - age > self._counted_s
                self._counted_s = seconds[k] if is_fresh[k] else self._counted_s
        values, sigmas = np.repeat(self._latest[:, None], len(snapshots), axis=1)
        reviewed = self._review.test(snapshots, [solutions], values, sigmas, is_fresh)
        count = self.so_far.counts.snapshots + len(snapshots)
        if count >= self._next_search:  # ever more seldom, since it costs several estimates
            self._next_search = 2 * count
            latest = np.vstack(self._estimator.arrange(values[:1], sigmas[:1]))
            reviewed = self._review.with_causes(reviewed, [solutions], latest)
        self.so_far += reviewed.evidence
        return reviewed
