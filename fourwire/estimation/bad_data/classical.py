"""The χ² test, and removal by the largest normalised residual."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtri

from fourwire.errors import InputError, UnobservableError
from fourwire.estimation.bad_data.snapshot import LinearFit, Snapshot, standardized
from fourwire.estimation.result import Result
from fourwire.solvers.engine import CONVERGED, Solution

LEVEL = 0.01  # the share of clean snapshots that fail the χ² test
THRESHOLD = 3.0  # of a normalised residual, as in Ahmed et al. 2022, section V-B


def chi_squared_test(result: Result, *, level: float = LEVEL) -> pd.DataFrame:
    """For each snapshot, whether its objective is too large for noise alone.

    `bad_data` is missing where there is nothing to test: no estimate, or no redundancy. A result
    with no estimate at all raises its `EstimationError`.
    """
    if not 0 < level < 1:
        raise InputError(f"the level must lie between 0 and 1, not {level}")
    snapshots = result.snapshots
    if not (snapshots["status"] == CONVERGED).any():
        result.raise_on_failure()
    dof = snapshots["dof"].to_numpy(float, na_value=np.nan)
    p_values = snapshots["p_value"].to_numpy(float)
    return snapshots[["time", "status", "objective", "dof", "p_value"]].assign(
        threshold=chdtri(np.where(dof > 0, dof, np.nan), level),
        bad_data=pd.arrays.BooleanArray(p_values < level, np.isnan(p_values)),
    )


def remove_largest_residuals(snapshot: Snapshot) -> Solution:
    """While the χ² test fails, remove the reading of the largest normalised residual and solve.

    One stays if its loss would leave a quantity all but undetermined. A failed solve has no
    residuals to test, so it is returned as it is.
    """
    weights = np.ones(len(snapshot.values))
    solution = snapshot.solve()
    while solution.status == CONVERGED:
        try:
            residuals = LinearFit(snapshot.engine, solution, weights).unweighted()
        except UnobservableError:
            break
        rest = residuals.without(np.flatnonzero(weights == 0).tolist(), snapshot.exposures)
        gains = np.where(rest.gains > rest.losses, rest.gains, 0)
        objective = (standardized(solution) ** 2) @ solution.weights
        if gains.max() <= THRESHOLD**2 or objective <= chdtri(rest.variances.sum(), LEVEL):
            break
        weights[gains.argmax()] = 0
        solution = snapshot.solve(weights)
    return replace(solution, flagged=(weights == 0) & (solution.status == CONVERGED))
