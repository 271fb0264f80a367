"""Solving snapshots under `options.criterion`. docs/bad-data.md compares the criteria."""

from dataclasses import replace

from fourwire.arrays import Floats
from fourwire.estimation.bad_data.classical import remove_largest_residuals
from fourwire.estimation.bad_data.deweighting import Deweighting
from fourwire.estimation.bad_data.robust import RobustFit
from fourwire.estimation.bad_data.snapshot import Snapshot
from fourwire.estimation.bad_data.soft_losses import SoftLoss
from fourwire.solvers.engine import Engine, Solution


class Criterion:
    """Every solve goes through the engine, so whatever a user added to its model holds.

    Each criterion but `wls` sets `Solution.flagged`.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine, self._name = engine, engine.problem.options.criterion
        if self._name in ("wlav", "huber"):
            self._solve = SoftLoss(engine).solve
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
            solutions.append(replace(self._solve(snapshot), iterations=snapshot.iterations))
        return solutions
