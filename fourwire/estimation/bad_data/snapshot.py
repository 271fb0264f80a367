"""One snapshot that is solved several times under changing weights."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fourwire.analysis.kkt import Kkt, factorize
from fourwire.arrays import Bools, Floats, Ints
from fourwire.estimation.bad_data.outliers import Residuals
from fourwire.matrices import dense
from fourwire.solvers.engine import CONVERGED, Engine, Solution

FLAG_SIGMAS = 4.0
GROSS_SIGMAS = 10.0
WILD_POWER = 10.0  # times the median of the powers read, and above the network's typical power
RESISTANT_ROUNDS = 3
EXPOSURE = 0.09  # an estimate ten times as uncertain as its reading costs what a 3σ residual does
LIGHTEST = 1e-9  # a weight must not make a reading vanish from the rank


class Snapshot:
    def __init__(
        self, engine: Engine, values: Floats, sigmas: Floats, start: Floats | None = None
    ) -> None:
        self.engine, self.values, self.sigmas, self.start = engine, values, sigmas, start
        self._attempts: list[Solution] = []

    def solve(
        self,
        weights: Floats | None = None,
        start: Floats | None = None,
        values: Floats | None = None,
    ) -> Solution:
        """From `start`, or else from the snapshot's own; if that fails, from a cold start.

        `values` stand in for the snapshot's own, in this solve only.
        """
        start = self.start if start is None else start
        values = self.values if values is None else values
        given = (values[None], self.sigmas[None], None if weights is None else weights[None])
        solution = self.engine.solve(*given, None if start is None else start[None])[0]
        self._attempts.append(solution)
        if solution.status != CONVERGED and start is not None:
            solution = self.engine.solve(*given)[0]
            self._attempts.append(solution)
        return solution

    def counted(self, solution: Solution, *earlier: "Snapshot") -> Solution:
        """With the iterations of all the solves so far, and of `earlier` ones."""
        attempts = [x for snapshot in (self, *earlier) for x in snapshot._attempts]
        return replace(solution, iterations=0, warm_up_steps=0).after(*attempts)

    def resistant(self, sets: Ints, harshness: int = 1) -> tuple[Solution, Floats]:
        """A solution that gross errors have not bent, and the weights that gave it.

        Least squares would follow a flow that is twenty times too large, or fail, and then blame
        the good readings. The start, which rests on the customers' powers, shows it at once. Each
        round judges afresh, so a reading that only the start had wrong comes back. `harshness`
        is the power of its excess by which a set's variances grow.
        """
        if self.start is not None:  # usually nothing is gross, and one warm solve shows it
            solution = self.solve()
            if solution.status == CONVERGED and abs(standardized(solution)).max() < GROSS_SIGMAS:
                return solution, np.ones(len(self.values))
        solution = self._plausible_start()
        weights = np.zeros(len(self.values))
        for _ in range(RESISTANT_ROUNDS):
            excess = worst_in_set((standardized(solution) / GROSS_SIGMAS) ** 2, sets)
            wanted = np.maximum(np.maximum(excess, 1) ** -harshness, LIGHTEST)
            if np.allclose(wanted, weights, rtol=0.5, atol=0):
                break
            weights = wanted
            solution = self.solve(weights, solution.point)
            if solution.status != CONVERGED:
                break
        return solution, weights

    @cached_property
    def exposures(self) -> Floats:
        """What it costs to leave the quantity of each reading to the others: see `Residuals`.

        Without it, two wrong voltages are gladly explained by a load of 50 kW that only they see.
        A wild power is exempt, since no estimate of it can be worse than its reading.
        """
        kinds, exposures = self.engine.problem.probes.kinds, np.zeros(len(self.values))
        for kind in np.unique(kinds):
            own = np.flatnonzero((kinds == kind) & np.isfinite(self.values))
            if len(own):
                exposures[own] = np.minimum(self.sigmas[own] / np.median(self.sigmas[own]), 1) ** 2
        return EXPOSURE * exposures * ~self._is_wild

    @cached_property
    def _is_wild(self) -> Bools:
        problem = self.engine.problem
        powers = np.abs(self.values) * np.isin(problem.probes.kinds, ["p", "q"])
        usual = np.median(powers[powers > 0]) if (powers > 0).any() else 0.0
        return np.asarray(powers > max(WILD_POWER * usual, problem.network.typical_va))

    def _plausible_start(self) -> Solution:
        """The cold start, with or without the wildest powers: whichever more readings bear out."""
        engine, values = self.engine, self.values
        starts = [engine.cold_start(values, self.sigmas)]
        if self._is_wild.any():
            tame = engine.cold_start(np.where(self._is_wild, np.nan, values), self.sigmas)
            starts.append(replace(tame, values=starts[0].values, sigmas=starts[0].sigmas))
        return min(starts, key=lambda x: np.log1p((standardized(x) / GROSS_SIGMAS) ** 2).sum())


class LinearFit:
    """How the residuals of an optimum would change under other weights, to first order.

    Active constraints and a user's other objective terms count.
    """

    def __init__(self, engine: Engine, solution: Solution, weights: Floats) -> None:
        self._at = engine.linearize(solution)
        self._residuals = np.nan_to_num(solution.values - solution.estimates)
        # A reading of weight 0 shows nothing of the precision that it would have.
        own = np.where(np.isfinite(solution.values), solution.sigmas, np.inf) ** -2.0
        self._precisions = np.divide(self._at.precisions, weights, out=own, where=weights > 0)

    def residuals(self, weights: Floats) -> Floats:
        """In SI units."""
        return self._refit(weights)[0]

    def unweighted(self) -> Residuals:
        """Those of plain least squares, with their covariance."""
        return self.reweighted(np.ones(len(self._residuals)))

    def reweighted(self, weights: Floats) -> Residuals:
        """The same, if each reading's variance were divided by its weight."""
        residuals, kkt = self._refit(weights)
        roots, jacobian = np.sqrt(self._precisions * weights), self._at.jacobian

        def column(reading: int) -> Floats:
            force = dense(jacobian[[reading]])[0] * roots[reading]
            covariances = -roots * (jacobian @ kkt.solve(force))
            covariances[reading] += 1
            return np.asarray(covariances)

        variances = (roots > 0) * (1 - roots**2 * kkt.inverse_forms(jacobian))
        return Residuals(residuals * roots, variances, column)

    def _refit(self, weights: Floats) -> tuple[Floats, Kkt]:
        at, precisions = self._at, self._precisions * weights
        kkt = factorize(replace(at, precisions=precisions))
        # At an optimum the old forces balance, so only their change moves it.
        step = kkt.solve(at.jacobian.T @ ((precisions - at.precisions) * self._residuals))
        return self._residuals - at.jacobian @ step, kkt


def standardized(solution: Solution) -> Floats:
    """Residuals over their readings' sigmas, and 0 where there is no reading."""
    ratios = np.nan_to_num((solution.values - solution.estimates) / solution.sigmas)
    return np.clip(ratios, -1e50, 1e50)


def with_far_flagged(solution: Solution) -> Solution:
    """For a criterion that removes nothing."""
    is_far = np.abs(standardized(solution)) > FLAG_SIGMAS
    return replace(solution, flagged=is_far & (solution.status == CONVERGED))


def worst_in_set(sizes: Floats, sets: Ints) -> Floats:
    """For each reading, the largest size in its set."""
    worst = np.zeros(sets.max(initial=0) + 1)
    np.maximum.at(worst, sets, sizes)
    return worst[sets]
