"""Solving snapshots under `options.criterion`. docs/bad-data.md compares the criteria."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fourwire.analysis.kkt import factorize
from fourwire.arrays import Bools, Floats
from fourwire.estimation.bad_data.classical import remove_largest_residuals
from fourwire.estimation.bad_data.deweighting import Deweighting
from fourwire.estimation.bad_data.robust import RobustFit
from fourwire.estimation.bad_data.snapshot import Snapshot, standardized
from fourwire.estimation.bad_data.soft_losses import SoftLoss
from fourwire.estimation.directions import Directions
from fourwire.estimation.verdict.statements import REMOVING
from fourwire.solvers.engine import CONVERGED, Engine, ModelEngine, Solution

REMOVAL, MOST_SUSPECTS = 9.0, 3  # the squares that a removal must save, as at 3σ
FITS = 4.0  # squares for each reading; an optimum with more is bent by bad data, and no start


class Criterion:
    """Every solve goes through the engine, so whatever a user added to its model holds.

    Each criterion but `wls` sets `Solution.flagged`.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine, self._name = engine, engine.problem.options.criterion
        self._directions = Directions(engine)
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
        is_open = self._directions.open_ammeters(values, sigmas)
        if self._name == "wls":
            solutions = self._engine.solve(values, sigmas, None, starts)
            for k in np.flatnonzero(is_open.any(axis=1)).tolist():
                solutions[k] = self._directions.best(solutions[k], is_open[k])
            return solutions
        return [
            self._solve_with_added(
                values[k], sigmas[k], None if starts is None else starts[k], is_open[k]
            )
            for k in range(len(values))
        ]

    def _solve_with_added(self, *snapshot: Any) -> Solution:
        """The criteria weigh the file's readings. Each of `add_reading` is tried left out."""
        engine, best = self._engine, self._solve_one(*snapshot)
        if self._name not in (*REMOVING, "ps") or not isinstance(engine, ModelEngine):
            return best
        removed: list[int] = []
        while best.status == CONVERGED and (suspects := _suspects(best)):
            trials = []
            for k in suspects:
                with engine.without_added([*removed, k]):
                    trials.append(self._solve_one(*snapshot))
            prices = [_price(x) if _is_determined(engine, x) else np.inf for x in trials]
            if min(prices) >= _price(best):
                break
            removed.append(suspects[chosen := int(np.argmin(prices))])
            best = trials[chosen].after(best)
        return best

    def _solve_one(
        self, values: Floats, sigmas: Floats, start: Floats | None, is_open: Bools
    ) -> Solution:
        snapshot, doubt = Snapshot(self._engine, values, sigmas, start), ""
        if is_open.any():
            # First, or a good ammeter would be blamed for a flow that was given the wrong way.
            first = self._engine.cold_start(values, sigmas).point if start is None else start
            plain = self._least_squares(snapshot, None, first)
            best = self._directions.best(plain, is_open)
            if best.point is not plain.point and best.objective < FITS * np.isfinite(values).sum():
                snapshot.start = best.point
            doubt = best.doubt
        solution = replace(snapshot.counted(self._solve(snapshot)), doubt=doubt)
        return self._with_plain_fits(snapshot, solution)

    def _with_plain_fits(self, snapshot: Snapshot, solution: Solution) -> Solution:
        """Only least squares obeys the χ² law, so the verdict needs it with and without flags."""
        if solution.status != CONVERGED or solution.flagged is None:
            return solution
        if self._name not in REMOVING:
            kept = self._least_squares(
                snapshot, np.where(solution.flagged, 0.0, 1.0), solution.point
            )
            solution = replace(solution, plain=kept.estimates if kept.status == CONVERGED else None)
        if np.any(solution.flagged):
            whole = self._least_squares(snapshot, None, solution.point)
            if whole.status == CONVERGED:
                solution = replace(solution, squares_before=whole.objective)
                if self._name not in REMOVING and solution.plain is None:  # too many were flagged
                    solution = replace(solution, plain=whole.estimates)
        return solution


def _added_squares(solution: Solution) -> Floats:
    return np.array(
        [((x.value - x.estimate) / x.sigma) ** 2 if x.is_used else 0 for x in solution.added]
    )


def _price(solution: Solution) -> float:
    """The squares of what is kept, and the cost of what is not."""
    flagged = np.asarray(solution.flagged, bool)
    removals = flagged.sum() + sum(x.is_removed for x in solution.added)
    kept = (standardized(solution)[~flagged & (solution.weights > 0)] ** 2).sum()
    return float(kept + _added_squares(solution).sum() + REMOVAL * removals)


def _suspects(solution: Solution) -> list[int]:
    """The added readings that fit worst, if anything is amiss."""
    squares = _added_squares(solution)
    if not np.any(solution.flagged) and squares.max(initial=0) < REMOVAL:
        return []
    return [k for k in np.argsort(-squares)[:MOST_SUSPECTS].tolist() if squares[k] > 0]


def _is_determined(engine: Engine, solution: Solution) -> bool:
    return solution.status == CONVERGED and factorize(engine.linearize(solution)).is_observable
