"""A better starting point for IPOPT, from cheap steps on the same compiled objective.

The cold start knows the powers but not the angles between the phases, and from there the exact
Hessian is indefinite. Each IPOPT iteration costs about ten of these steps.
"""

import numpy as np
from scipy.linalg.blas import dsymv, dsyr2
from scipy.linalg.lapack import dpotrf, dpotri

from fourwire.arrays import Floats
from fourwire.solvers.compiled.nlp import Nlp

STEPS = 40
ROUGHLY = 1e-2  # a gain of the objective below which IPOPT's Newton steps converge at once
UNSEEN = 1e-9  # a gain too near the objective's rounding to be tested
SHORTENINGS = (1.0, 0.3, 0.1)
PENALTY = 100.0  # on the square of a scaled constraint's violation
RIDGE = 1e-8


def warm_up(nlp: Nlp, tolerance: float | None) -> tuple[Floats, int]:
    """BFGS from the Gauss–Newton Hessian. Constraints are penalised; bounded unknowns stay.

    With a `tolerance` and no constraint left, it goes on until the gradient is that small, so that
    IPOPT may only have to confirm the point. Returns y and the number of steps.
    """
    y = np.zeros(nlp.size)
    if not nlp.coordinates.is_dense:
        return y, 0
    tolerance = None if len(nlp.rows) or len(nlp.bound_rows) else tolerance
    hessian = nlp.gauss_newton(y)
    if len(nlp.rows):
        is_tight = (nlp.upper - nlp.lower < 1) | (_excess(nlp, y) != 0)
        tight = nlp.jacobian(y).reshape(-1, nlp.size)[is_tight]
        hessian += 2 * PENALTY * tight.T @ tight
    hessian.flat[:: nlp.size + 1] += RIDGE
    hessian[nlp.bound_columns, nlp.bound_columns] = 1 / RIDGE**2
    factor, is_indefinite = dpotrf(hessian.T, clean=False, overwrite_a=True)
    if is_indefinite:
        return y, 0
    cost, gradient = _cost(nlp, y), _gradient(nlp, y)
    inverse, _ = dpotri(factor, overwrite_c=True)
    for steps in range(STEPS):
        if tolerance is not None and np.abs(gradient).max() < tolerance:
            return y, steps
        direction = dsymv(-1.0, inverse, gradient)
        gain = -direction @ gradient
        if not gain > (ROUGHLY if tolerance is None else 0):
            return y, steps
        for shortening in SHORTENINGS:
            step = shortening * direction
            if (reached := _cost(nlp, y + step)) < cost or gain < UNSEEN:
                break
        else:
            return y, steps
        y, cost, before, gradient = y + step, reached, gradient, _gradient(nlp, y + step)
        inverse = _updated(inverse, step, gradient - before)
    return y, STEPS


def _excess(nlp: Nlp, y: Floats) -> Floats:
    values = nlp.constraints(y)
    return values - np.clip(values, nlp.lower, nlp.upper)


def _cost(nlp: Nlp, y: Floats) -> float:
    return nlp.objective(y) + (PENALTY * np.sum(_excess(nlp, y) ** 2) if len(nlp.rows) else 0.0)


def _gradient(nlp: Nlp, y: Floats) -> Floats:
    if not len(nlp.rows):
        return nlp.gradient(y)
    return nlp.gradient(y) + 2 * PENALTY * _excess(nlp, y) @ nlp.jacobian(y).reshape(-1, nlp.size)


def _updated(inverse: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update of an inverse Hessian's upper triangle, after a step's change of slope."""
    curvature = step @ change
    if not curvature > 0:
        return inverse
    expected = dsymv(1 / curvature, inverse, change)
    other = (1 + change @ expected) / (2 * curvature) * step - expected
    return np.asarray(dsyr2(1.0, step, other, a=inverse, overwrite_a=True))
