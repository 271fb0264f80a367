"""A better starting point for IPOPT, from cheap steps on the same compiled objective.

The cold start knows the powers but not the angles between the phases, and from there the exact
Hessian is indefinite. Each IPOPT iteration costs about ten of these steps.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from fourwire.arrays import Floats
from fourwire.solvers.compiled.nlp import Nlp

STEPS = 25
CLOSE = 1e-9  # a gain of the objective below which one Newton step of IPOPT is enough
SHORTENINGS = (1.0, 0.3, 0.1)


def warm_up(nlp: Nlp) -> Floats:
    """BFGS from the Gauss–Newton Hessian, where the presolve has left no constraint or bound."""
    y = np.zeros(nlp.size)
    if not nlp.coordinates.is_dense or len(nlp.rows) or len(nlp.bound_rows):
        return y
    factor, is_indefinite = dpotrf(nlp.gauss_newton(y).T, clean=False, overwrite_a=True)
    if is_indefinite:
        return y
    cost, gradient = nlp.objective(y), nlp.gradient(y)
    history: list[tuple[Floats, Floats, float]] = []
    for _ in range(STEPS):
        direction = _descent(factor, history, gradient)
        if not -direction @ gradient > CLOSE:
            break
        step = next(
            (x * direction for x in SHORTENINGS if nlp.objective(y + x * direction) < cost), None
        )
        if step is None:
            break
        y = y + step
        cost, before, gradient = nlp.objective(y), gradient, nlp.gradient(y)
        if (curvature := float(step @ (gradient - before))) > 0:
            history.append((step, gradient - before, curvature))
    return y


def _descent(
    factor: Floats, history: list[tuple[Floats, Floats, float]], gradient: Floats
) -> Floats:
    """The two-loop recursion of limited-memory BFGS."""
    direction, shares = -gradient, []
    for step, change, curvature in reversed(history):
        shares.append(step @ direction / curvature)
        direction = direction - shares[-1] * change
    direction = dpotrs(factor, direction)[0]
    for (step, change, curvature), share in zip(history, reversed(shares), strict=True):
        direction += (share - change @ direction / curvature) * step
    return np.asarray(direction)
