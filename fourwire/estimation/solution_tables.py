"""The tables that need no state: snapshots, residuals, and a user's constraints and variables."""

from collections.abc import Sequence
from dataclasses import astuple, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fourwire.analysis.residuals import ResidualTest, p_values
from fourwire.arrays import Bools, Floats
from fourwire.estimation.open_values import OpenCells
from fourwire.estimation.verdict.evidence import ADDED
from fourwire.solvers.engine import CONVERGED, AddedReading, ConstraintReport, Solution

FALSE_ALARM = 0.01  # the chance that a clean snapshot has a reading flagged by its residual


class Analysed(NamedTuple):
    """A solution as judged, and what its KKT matrix tells, as far as that was asked for."""

    solution: Solution
    sigmas: Sequence[Floats] = ()  # of the tables' columns
    test: ResidualTest | None = None  # of the problem's channels, and then the added readings
    variable_sigmas: Floats | None = None
    doubt: str = ""
    open_cells: Sequence[OpenCells] = ()  # for each of its snapshots, if anchors are in use
    # If the impedances are uncertain: each channel's share of χ², and which errors go together.
    squares: Floats | None = None
    together: str = ""


def snapshot_table(solutions: Sequence[Solution], times: pd.Index, is_ours: Bools) -> pd.DataFrame:
    values, estimates, sigmas, weights = (
        np.array([getattr(solution, name) for solution in solutions])
        for name in ("values", "estimates", "sigmas", "weights")
    )
    is_done = np.array([solution.status == CONVERGED for solution in solutions], bool)
    with np.errstate(all="ignore"):  # the last iterate of a failed solve may be anything
        squares = np.where((weights > 0) & ~is_ours, (values - estimates) / sigmas, 0) ** 2
        objective = np.where(is_done, np.nansum(squares, axis=1), np.nan)
    whole = np.array([solution.chi_squared for solution in solutions], float)
    chi_squared = np.where(np.isnan(whole), objective, whole)
    free = np.array([solution.free_unknowns or 0 for solution in solutions])
    dof = np.count_nonzero(weights, axis=1) - free
    return pd.DataFrame(
        {
            "time": times,
            "status": [solution.status for solution in solutions],
            "objective": objective,
            "dof": pd.arrays.IntegerArray(dof.astype(np.int64), ~is_done),
            "iterations": [solution.iterations for solution in solutions],
            "warm_up_steps": [solution.warm_up_steps for solution in solutions],
            "chi_squared": chi_squared,
            "p_value": p_values(chi_squared, dof),
            "readings": (np.isfinite(values) & ~is_ours).sum(axis=1),
            "message": ["" if x.status == CONVERGED else x.message for x in solutions],
        }
    )


def user_tables(
    analysed: Sequence[Analysed], times: pd.Index, uncertainty: bool
) -> dict[str, pd.DataFrame]:
    """`constraints` and `variables`, of snapshots that have an estimate."""
    constraints, variables = [], []
    for time, (solution, _, _, sigmas, *_) in zip(times, analysed, strict=True):
        constraints += [(time, *astuple(x)) for x in solution.constraints]
        sigmas = np.full(len(solution.variables), np.nan) if sigmas is None else sigmas
        variables += [
            (time, *x, y) for x, y in zip(solution.variables.items(), sigmas, strict=True)
        ]
    names = [item.name for item in fields(ConstraintReport)]
    table = pd.DataFrame(variables, columns=["time", "name", "value", "sigma"])
    return {
        "constraints": pd.DataFrame(constraints, columns=["time", *names]),
        "variables": table if uncertainty else table.drop(columns="sigma"),
    }


def residual_columns(
    analysed: list[Analysed], times: pd.Index
) -> tuple[dict[str, Any], pd.DataFrame | None]:
    count = len(analysed[0].solution.values)
    estimate, normalized = np.full((2, len(analysed), count), np.nan)
    flagged, critical = np.zeros((2, len(analysed), count), bool)
    added = []
    for k, (solution, _, test, *_) in enumerate(analysed):
        if test is None:
            continue
        estimate[k] = solution.estimates
        normalized[k], critical[k] = test.normalized[:count], test.critical[:count]
        tested = max(np.isfinite(test.normalized).sum(), 1)
        outlying = np.abs(test.normalized) > -ndtri(FALSE_ALARM / 2 / tested)
        flagged[k] = outlying[:count] if solution.flagged is None else solution.flagged
        added += [
            (
                times[k],
                *x[:4],
                x.value - x.estimate,
                test.normalized[i],
                outlying[i] or x.is_removed,
                test.critical[i],
            )
            for i, x in enumerate(solution.added, count)
        ]
    columns = {
        "estimate": estimate,
        "normalized": normalized,
        "flagged": flagged,
        "critical": critical,
    }
    names = ["time", "meter", *AddedReading._fields[1:4], "residual", *list(columns)[1:]]
    return columns, pd.DataFrame(added, columns=names).assign(kind=ADDED) if added else None
