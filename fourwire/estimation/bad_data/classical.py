"""Removal by the largest normalised residual, while the χ² test fails."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from fourwire.errors import UnobservableError
from fourwire.estimation.bad_data.snapshot import LinearFit, Snapshot, standardized
from fourwire.solvers.engine import CONVERGED, Solution

LEVEL = 0.01  # the share of clean snapshots that fail the χ² test
THRESHOLD = 3.0  # of a normalised residual, as in Ahmed et al. 2022, section V-B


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
