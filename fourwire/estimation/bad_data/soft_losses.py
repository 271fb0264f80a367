"""The criteria `wlav` and `huber`: losses that grow only linearly beyond a knee."""

from dataclasses import replace
from typing import Any

import numpy as np

from fourwire.arrays import Floats
from fourwire.errors import InputError, UnobservableError
from fourwire.estimation.bad_data.deweighting import FLAG_SIGMAS, LeverageWeights
from fourwire.estimation.bad_data.snapshot import LinearFit, Snapshot, standardized
from fourwire.options import NUMPY_SOLVERS
from fourwire.solvers.engine import CONVERGED, ITERATION_LIMIT, Engine, Solution

WLAV_KNEE = 0.05  # sigmas; as in the model's objective
SHARPENING = (400.0, 20.0, 1.0)  # a sharp knee is approached through blunter ones
MOST_SOLVES, MOST_STEPS = 30, 100
SQUARE = 1e9  # a knee that no residual reaches
SETTLED = 1e-3  # the largest change of a residual, in sigmas


class SoftLoss:
    """The loss is 2k²(√(1 + (r/k)²) − 1): a square below the knee k, an absolute value above.

    The Pyomo model states it. A solver that knows only squares reaches it by re-weighting.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine: Any = engine
        self._options = options = engine.problem.options
        self._leverage = LeverageWeights(engine.problem) if options.criterion == "huber" else None
        self._is_modelled = options.solver not in NUMPY_SOLVERS
        if self._is_modelled and not hasattr(getattr(engine, "model", None), "knee"):
            raise InputError(f"criterion '{options.criterion}' must be given to build_model")

    def solve(self, snapshot: Snapshot) -> Solution:
        knees = np.full(len(snapshot.values), WLAV_KNEE)
        if self._leverage:  # Schweppe's form: a leverage point leaves the square sooner
            knees = self._options.tp * self._leverage(snapshot.values, snapshot.sigmas)
        solution = (self._direct if self._is_modelled else self._reweighted)(snapshot, knees)
        is_far = np.abs(standardized(solution)) > FLAG_SIGMAS
        return replace(solution, flagged=is_far & (solution.status == CONVERGED))

    def _direct(self, snapshot: Snapshot, knees: Floats) -> Solution:
        start = None
        for factor in SHARPENING[bool(self._leverage) :]:
            self._engine.set_parameter(self._engine.model.knee, factor * knees)
            solution = snapshot.solve(None, start)
            if solution.status != CONVERGED or any(x.active for x in solution.constraints):
                # Beyond the knee the loss has no curvature, and steps along a constraint fly off.
                self._engine.set_parameter(self._engine.model.knee, SQUARE)
                return self._reweighted(snapshot, knees)
            start = solution.point
        return solution

    def _reweighted(self, snapshot: Snapshot, knees: Floats) -> Solution:
        solution, weights = snapshot.resistant(np.arange(len(knees)))
        sigmas = np.where(np.isfinite(solution.values), solution.sigmas, 1)
        for _ in range(MOST_SOLVES):
            if solution.status != CONVERGED:
                return solution
            fit = LinearFit(snapshot.engine, solution, weights)
            before = residuals = standardized(solution)
            for _ in range(MOST_STEPS):
                weights, last = 1 / np.hypot(1, residuals / knees), residuals
                try:
                    residuals = fit.residuals(weights) / sigmas
                except UnobservableError:
                    return solution
                if np.abs(residuals - last).max() < SETTLED / 10:
                    break
            solution = snapshot.solve(weights, solution.point)
            if np.abs(standardized(solution) - before).max() < SETTLED:
                return solution
        return replace(solution, status=ITERATION_LIMIT, message="the weights did not settle")
