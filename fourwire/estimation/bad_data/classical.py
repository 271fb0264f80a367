"""The χ² test, and removal by the largest normalised residual."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from fourwire.analysis.kkt import factorize
from fourwire.analysis.residuals import normalize_residuals
from fourwire.arrays import Bools, Floats
from fourwire.estimation.bad_data.snapshot import Snapshot
from fourwire.solvers.engine import CONVERGED, Solution

LEVEL = 0.01  # the share of clean snapshots that fail the χ² test
THRESHOLD = 3.0  # of a normalised residual, as in Ahmed et al. 2022, section V-B


def p_value(objective: float, dof: int) -> float:
    """The chance that noise alone gives an objective so large; NaN without redundancy."""
    return float(chdtrc(dof, objective)) if dof > 0 else np.nan


def suspects(objective: float, dof: int, normalized: Floats) -> Bools:
    """What `wls` flags: large normalised residuals in a snapshot that fails the χ² test."""
    return (np.abs(np.nan_to_num(normalized)) > THRESHOLD) & (p_value(objective, dof) < LEVEL)


def remove_largest_residuals(snapshot: Snapshot) -> Solution:
    """While the χ² test fails, remove the reading of the largest normalised residual and solve.

    A failed solve has no residuals to test, so it is returned as it is.
    """
    weights = np.ones(len(snapshot.values))
    solution = snapshot.solve()
    while solution.status == CONVERGED:
        kkt = factorize(snapshot.engine.linearize(solution))
        if not kkt.is_observable:
            break
        normalized = np.nan_to_num(normalize_residuals(kkt, solution).normalized) * weights
        kept = replace(solution, values=np.where(solution.weights > 0, solution.values, np.nan))
        if not suspects(kept.objective, kkt.dof, normalized).any():
            break
        weights[np.abs(normalized).argmax()] = 0
        solution = snapshot.solve(weights)
    return replace(solution, flagged=(weights == 0) & (solution.status == CONVERGED))
