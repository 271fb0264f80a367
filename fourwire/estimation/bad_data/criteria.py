"""Solving snapshots under `options.criterion`. docs/bad-data.md compares the criteria."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fourwire.arrays import Floats
from fourwire.estimation.bad_data.classical import remove_largest_residuals
from fourwire.estimation.bad_data.deweighting import Deweighting
from fourwire.estimation.bad_data.robust import RobustFit
from fourwire.estimation.bad_data.snapshot import Snapshot
from fourwire.estimation.bad_data.soft_losses import SoftLoss
from fourwire.estimation.verdict.statements import REMOVING
from fourwire.solvers.engine import CONVERGED, Engine, Solution


class Criterion:
    """Every solve goes through the engine, so whatever a user added to its model holds.

    Each criterion but `wls` sets `Solution.flagged`.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine, self._name = engine, engine.problem.options.criterion
        self._least_squares: Callable[[Snapshot, Floats | None, Floats], Solution] = Snapshot.solve
        if self._name in ("wlav", "huber"):
            loss = SoftLoss(engine)
            self._solve, self._least_squares = loss.solve, loss.least_squares
        elif self._name == "ps":
            self._solve = Deweighting(engine).solve
        elif self._name == "robust":
            self._solve = RobustFit(engine).solve
        else:
            self._solve = remove_largest_residuals

    def solve(self, values: Floats, sigmas: Floats, starts: Floats | None = None) -> list[Solution]:
        """Like `Engine.solve`. A solution's iterations are those of all the solves behind it."""
        if self._name == "wls":
            return self._engine.solve(values, sigmas, None, starts)
        solutions = []
        for k in range(len(values)):
            start = None if starts is None else starts[k]
            snapshot = Snapshot(self._engine, values[k], sigmas[k], start)
            solution = replace(self._solve(snapshot), iterations=snapshot.iterations)
            solutions.append(self._with_plain_fits(snapshot, solution))
        return solutions

    def _with_plain_fits(self, snapshot: Snapshot, solution: Solution) -> Solution:
        """Only least squares obeys the χ² law, so the verdict needs it with and without flags."""
        if solution.status != CONVERGED or solution.flagged is None:
            return solution
        if self._name not in REMOVING:
            kept = self._least_squares(snapshot, 1.0 - solution.flagged, solution.point)
            solution = replace(solution, plain=kept.estimates if kept.status == CONVERGED else None)
        if np.any(solution.flagged):
            whole = self._least_squares(snapshot, None, solution.point)
            if whole.status == CONVERGED:
                solution = replace(solution, squares_before=whole.objective)
        return solution
