"""The criteria `wlav` and `huber`: losses that grow only linearly beyond a knee."""

from dataclasses import replace

import numpy as np

from fourwire.arrays import Bools, Floats
from fourwire.estimation.bad_data.deweighting import LeverageWeights
from fourwire.estimation.bad_data.snapshot import Snapshot, standardized, with_far_flagged
from fourwire.options import KNEES
from fourwire.solvers.engine import CONVERGED, ITERATION_LIMIT, Engine, ModelEngine, Solution

SHARPENING = (400.0, 20.0, 1.0)  # a sharp knee is approached through blunter ones
MOST_SOLVES = 100
ROOM = 0.1  # a pull keeps this share of its distance from ±1, in each step
FULL = 1 - 1e-4  # the greatest pull; at 1, a reading would vanish from the rank
SQUARE = 1e9  # a knee that no residual reaches
SETTLED = 1e-3  # the largest change of a residual, in sigmas


class SoftLoss:
    """The loss is 2k²(√(1 + (r/k)²) − 1): a square below the knee k, an absolute value above.

    The Pyomo model states it. A solver that knows only squares reaches it by re-weighting.
    """

    def __init__(self, engine: Engine) -> None:
        self._modelled = engine if isinstance(engine, ModelEngine) else None
        self._options = options = engine.problem.options
        self._leverage = LeverageWeights(engine.problem) if options.criterion == "huber" else None
        self._is_magnitude = engine.problem.probes.kinds == "i"

    def solve(self, snapshot: Snapshot) -> Solution:
        knees = np.full(len(snapshot.values), KNEES["wlav"])
        if self._leverage:  # Schweppe's form: a leverage point leaves the square sooner
            knees = self._options.tp * self._leverage(snapshot.values, snapshot.sigmas)
        solution = (self._direct if self._modelled else self._reweighted)(snapshot, knees)
        return with_far_flagged(solution)

    def least_squares(self, snapshot: Snapshot, weights: Floats | None, start: Floats) -> Solution:
        self._set_knees(SQUARE)
        return snapshot.solve(weights, start)

    def _set_knees(self, knees: Floats | float) -> None:
        if self._modelled:
            self._modelled.set_knees(knees)

    def _direct(self, snapshot: Snapshot, knees: Floats) -> Solution:
        start = None
        for factor in SHARPENING[bool(self._leverage) :]:
            self._set_knees(factor * knees)
            solution = snapshot.solve(None, start)
            if solution.status != CONVERGED or any(x.active for x in solution.constraints):
                # Beyond the knee the loss has no curvature, and steps along a constraint fly off.
                self._set_knees(SQUARE)
                return self._reweighted(snapshot, knees)
            start = solution.point
        return solution

    def _reweighted(self, snapshot: Snapshot, knees: Floats) -> Solution:
        """Primal-dual Newton steps on the loss, each a least-squares solve.

        A reading's pull is its loss's slope over the greatest slope. With pulls of zero a step is
        plain re-weighting, which always lowers the loss, but slowly. As the pulls become known,
        each square takes the loss's own curvature.
        """
        solution, _ = snapshot.resistant(np.arange(len(knees)))
        if solution.status != CONVERGED:
            return solution
        fit, pulls = _Fit(solution, solution.values, knees), np.zeros(len(knees))
        for _ in range(MOST_SOLVES):
            weights, targets = fit.squares(pulls, self._is_magnitude)
            trial = _Fit(snapshot.solve(weights, fit.solution.point, targets), fit.values, knees)
            is_solved = trial.solution.status == CONVERGED
            if is_solved and np.abs(trial.residuals - fit.residuals).max() < SETTLED:
                return snapshot.solve(trial.weights, trial.solution.point)
            if is_solved and (trial.loss < fit.loss or not pulls.any()):
                wanted = np.clip(weights * standardized(trial.solution) / knees, -FULL, FULL)
                fit, pulls = trial, np.clip(wanted, -1 + ROOM * (1 + pulls), 1 - ROOM * (1 - pulls))
            elif pulls.any():
                pulls = np.sign(pulls) * np.maximum(1 - (1 - np.abs(pulls)) / ROOM, 0)
            else:
                return trial.solution
        return replace(fit.solution, status=ITERATION_LIMIT, message="the weights did not settle")


class _Fit:
    """The loss at a solution, whatever values and weights that was solved with."""

    def __init__(self, solution: Solution, values: Floats, knees: Floats) -> None:
        self.solution, self.values, self._knees = solution, values, knees
        self.residuals = standardized(replace(solution, values=values))
        self.weights = 1 / np.hypot(1, self.residuals / knees)
        users_terms = solution.cost - solution.weights @ standardized(solution) ** 2
        self.loss = users_terms + (2 * self.residuals**2 / (1 + 1 / self.weights)).sum()

    def squares(self, pulls: Floats, is_magnitude: Bools) -> tuple[Floats, Floats]:
        """The weights and targets of squares that have the loss's slope here."""
        shares = 1 - np.maximum(pulls * self.weights * self.residuals / self._knees, 0)
        estimates = self.solution.estimates
        misses = self.values - estimates
        is_above = is_magnitude & (misses < 0)  # the target of a magnitude cannot be negative
        shares[is_above] = np.maximum(shares[is_above], -misses[is_above] / estimates[is_above])
        return self.weights * shares, estimates + misses / shares
