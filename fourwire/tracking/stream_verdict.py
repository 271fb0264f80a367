"""The verdict on a stream, whose successive estimates may rest on the same readings."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fourwire.arrays import Bools, Floats
from fourwire.estimation.estimator import Estimator
from fourwire.estimation.verdict.evidence import Counts, Evidence
from fourwire.estimation.verdict.judgement import POOR
from fourwire.estimation.verdict.review import Review, Reviewed
from fourwire.grid.readings import Readings
from fourwire.solvers.engine import Solution
from fourwire.tracking.stream import Arrival
from fourwire.wording import Message

Span = tuple[float, float]  # the seconds of an estimate's oldest current reading, and its own
FEWEST_LOST = 3  # voltages; fewer are bad readings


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
        self, snapshots: pd.DataFrame, solutions: Sequence[Solution], spans: Sequence[Span]
    ) -> Reviewed:
        values, sigmas = np.repeat(self._latest[:, None], len(snapshots), axis=1)
        if self._method == "wls":
            is_fresh = self._fresh(spans)
            reviewed = self._review.test(snapshots, [solutions], values, sigmas, is_fresh)
        else:  # the cost has the filter's prior, and the weights of age
            weighed = snapshots.assign(chi_squared=[solution.cost for solution in solutions])
            news = [self._new_readings(solution) for solution in solutions]
            reviewed = self._review.test(weighed, [news], values, sigmas)
            reviewed = reviewed._replace(evidence=replace(reviewed.evidence, allows_for_age=True))
            reviewed = self._with_outages(reviewed, snapshots, solutions)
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

    def _with_outages(
        self, reviewed: Reviewed, snapshots: pd.DataFrame, solutions: Sequence[Solution]
    ) -> Reviewed:
        """Where most voltages are discarded, the estimate is only what was believed before."""
        fit, warnings, counts = (
            list(reviewed.fit),
            list(reviewed.warnings),
            reviewed.evidence.counts,
        )
        is_voltage = self._estimator.problem.probes.kinds == "v"
        for k, solution in enumerate(solutions):
            if solution.flagged is None or not fit[k]:
                continue
            is_read = is_voltage & np.isfinite(solution.values)
            lost = np.count_nonzero(is_read & solution.flagged)
            if lost >= FEWEST_LOST and 2 * lost > is_read.sum():
                text = (
                    f"at {snapshots['time'].iloc[k]}, most voltages were discarded as implausible, "
                    "as in an outage: the estimate there only follows earlier readings"
                )
                warnings.append(Message(text, "outage"))
                counts += Counts(impossible=1)
                fit[k] = POOR
        return Reviewed(fit, replace(reviewed.evidence, counts=counts), warnings)

    def _fresh(self, spans: Sequence[Span]) -> Bools:
        """The estimates whose readings have all been renewed since the last fresh one."""
        is_fresh = np.zeros(len(spans), bool)
        for k, (first, last) in enumerate(spans):
            if first > self._counted_s:
                is_fresh[k], self._counted_s = True, last
        return is_fresh

    def _new_readings(self, solution: Solution) -> Solution:
        """So that each reading counts once. Those of the filter are all new."""
        if self._method == "filter" or solution.flagged is None:
            return solution
        is_new, self._used = solution.values != self._used, solution.values
        weights = solution.weights * (is_new & ~solution.flagged)
        return replace(solution, weights=weights, flagged=solution.flagged & is_new)
