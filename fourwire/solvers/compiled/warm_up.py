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
ROUGHLY = 1e-2  # the same where constraints remain, since IPOPT must then move anyway
SHORTENINGS = (1.0, 0.3, 0.1)
PENALTY = 100.0  # on the square of a scaled constraint's violation
RIDGE = 1e-8


def warm_up(nlp: Nlp) -> Floats:
    """BFGS from the Gauss–Newton Hessian. Constraints are penalised; bounded unknowns stay."""
    y = np.zeros(nlp.size)
    if not nlp.coordinates.is_dense:
        return y
    hessian = nlp.gauss_newton(y)
    if len(nlp.rows):
        is_tight = (nlp.upper - nlp.lower < 1) | (_excess(nlp, y) != 0)
        tight = nlp.jacobian(y).reshape(-1, nlp.size)[is_tight]
        hessian += 2 * PENALTY * tight.T @ tight
    hessian.flat[:: nlp.size + 1] += RIDGE
    hessian[nlp.bound_columns, nlp.bound_columns] = 1 / RIDGE**2
    factor, is_indefinite = dpotrf(hessian.T, clean=False, overwrite_a=True)
    if is_indefinite:
        return y
    cost, gradient = _cost(nlp, y), _gradient(nlp, y)
    history: list[tuple[Floats, Floats, float]] = []
    for _ in range(STEPS):
        direction = _descent(factor, history, gradient)
        if not -direction @ gradient > (ROUGHLY if len(nlp.rows) else CLOSE):
            break
        steps = (shortening * direction for shortening in SHORTENINGS)
        if (step := next((x for x in steps if _cost(nlp, y + x) < cost), None)) is None:
            break
        y = y + step
        cost, before, gradient = _cost(nlp, y), gradient, _gradient(nlp, y)
        if (curvature := float(step @ (gradient - before))) > 0:
            history.append((step, gradient - before, curvature))
    return y


def _excess(nlp: Nlp, y: Floats) -> Floats:
    values = nlp.constraints(y)
    return values - np.clip(values, nlp.lower, nlp.upper)


def _cost(nlp: Nlp, y: Floats) -> float:
    return nlp.objective(y) + (PENALTY * np.sum(_excess(nlp, y) ** 2) if len(nlp.rows) else 0.0)


def _gradient(nlp: Nlp, y: Floats) -> Floats:
    if not len(nlp.rows):
        return nlp.gradient(y)
    return nlp.gradient(y) + 2 * PENALTY * _excess(nlp, y) @ nlp.jacobian(y).reshape(-1, nlp.size)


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
