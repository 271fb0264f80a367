"""A better starting point for IPOPT, from cheap steps on the same compiled program.

The cold start knows the powers but not the angles between the phases, and from there the exact
Hessian is indefinite. Each IPOPT iteration costs about ten of these steps.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dgelss, dpotrf

from fourwire.arrays import Floats
from fourwire.solvers.compiled.nlp import Nlp

STEPS = 40
ROUGHLY = 1e-2  # a gain of the objective below which IPOPT's Newton steps converge at once
UNSEEN = 1e-9  # a gain too near the objective's rounding to be tested
SHORTENINGS = (1.0, 0.3, 0.1)
PENALTY = 100.0  # on the square of a scaled constraint's violation
RIDGE = 1e-8
REPEATED = 1e-11  # a relative singular value below which an equality repeats the others
FEW_ROWS = 32  # beyond so many equalities, IPOPT finds their multipliers more cheaply


class Start(NamedTuple):
    y: Floats
    multipliers: Floats
    steps: int = 0


def may_finish(nlp: Nlp) -> bool:
    """Whether the warm-up can reach the optimum: no inequality is left, and few equalities."""
    coordinates = nlp.coordinates
    is_equality = coordinates.program.is_equality[coordinates.rows]
    return coordinates.is_dense and len(nlp.rows) <= FEW_ROWS and bool(is_equality.all())


def warm_up(nlp: Nlp, tolerance: float | None) -> Start:
    """BFGS from the Gauss–Newton Hessian. Constraints are penalised; bounded unknowns stay.

    With a `tolerance`, it goes on if it may until the conditions of an optimum hold that well, so
    that IPOPT only has to confirm the point.
    """
    cold = Start(np.zeros(nlp.size), np.zeros(len(nlp.rows)))
    if not nlp.coordinates.is_dense:
        return cold
    hessian = nlp.gauss_newton(cold.y)
    if len(nlp.rows):
        is_tight = (nlp.upper - nlp.lower < 1) | (_excess(nlp, cold.y) != 0)
        tight = nlp.jacobian(cold.y).reshape(-1, nlp.size)[is_tight]
        hessian += (2 * PENALTY * tight.T) @ tight
    hessian.flat[:: nlp.size + 1] += RIDGE
    hessian[nlp.bound_columns, nlp.bound_columns] = 1 / RIDGE**2
    factor, is_indefinite = dpotrf(hessian.T, clean=False, overwrite_a=True)
    if is_indefinite:
        return cold
    descent = _Descent(nlp, factor)
    while descent.step(ROUGHLY):
        pass
    rough = Start(descent.y, 2 * PENALTY * descent.excess, descent.steps)
    if tolerance is None or not may_finish(nlp):
        return rough
    while descent.aim_at_rows() and descent.error >= tolerance and descent.step(0):
        pass
    if len(nlp.rows) and not descent.error < ROUGHLY:  # the rows may contradict each other
        return rough._replace(steps=descent.steps)
    return Start(descent.y, descent.multipliers + 2 * PENALTY * descent.excess, descent.steps)


class _Descent:
    """On the augmented Lagrangian f + λᵀc + PENALTY · |c|², where λ starts at zero.

    The inverse Hessian is never formed: it is that of a Cholesky factor, plus an update a step.
    """

    _gradient: Floats
    _newton: Floats  # the inverse Hessian times the gradient

    def __init__(self, nlp: Nlp, factor: Floats) -> None:
        self._nlp, self._factor = nlp, factor
        self._left, self._right = np.zeros((2, 2 * STEPS, nlp.size))
        self.steps, self.multipliers = 0, np.zeros(len(nlp.rows))
        self.excess, self._jacobian = np.zeros(0), np.zeros((0, nlp.size))
        start = np.zeros(nlp.size)
        self._arrive(start, self._cost_at(start))

    @property
    def error(self) -> float:
        return float(max(np.abs(self._gradient).max(), np.abs(self.excess).max(initial=0)))

    def step(self, least_gain: float) -> bool:
        gain = self._newton @ self._gradient
        if self.steps == STEPS or not gain > least_gain:
            return False
        for shortening in SHORTENINGS:
            step = -shortening * self._newton
            if (reached := self._cost_at(self.y + step)) < self._cost or gain < UNSEEN:
                break
        else:
            return False
        gradient, newton = self._gradient, self._newton
        self._arrive(self.y + step, reached)
        self._update(step, self._gradient - gradient, self._newton - newton)
        self.steps += 1
        return True

    def aim_at_rows(self) -> bool:
        """Choose the λ with which the next step meets the linearised rows (Tapia 1977)."""
        if not len(self.excess):
            return True
        responses = np.array([self._inverse_times(row) for row in self._jacobian])
        missed = self.excess - self._jacobian @ self._newton
        coupling = responses @ self._jacobian.T
        if not np.isfinite(coupling).all():
            return False
        change = dgelss(coupling, missed, cond=REPEATED)[1]
        self.multipliers = self.multipliers + change
        self._cost += change @ self.excess
        self._gradient = self._gradient + change @ self._jacobian
        self._newton = self._newton + change @ responses
        return True

    def _cost_at(self, y: Floats) -> float:
        if not len(self.multipliers):
            return self._nlp.objective(y)
        excess = _excess(self._nlp, y)
        return float(self._nlp.objective(y) + (self.multipliers + PENALTY * excess) @ excess)

    def _arrive(self, y: Floats, cost: float) -> None:
        nlp = self._nlp
        self.y, self._cost, self._gradient = y, cost, nlp.gradient(y)
        if len(self.multipliers):
            self.excess, self._jacobian = _excess(nlp, y), nlp.jacobian(y).reshape(-1, nlp.size)
            self._gradient += (self.multipliers + 2 * PENALTY * self.excess) @ self._jacobian
        self._newton = self._inverse_times(self._gradient)

    def _inverse_times(self, vector: Floats) -> Floats:
        count = 2 * self.steps
        first = dtrsv(self._factor, dtrsv(self._factor, vector, trans=1), overwrite_x=True)
        return np.asarray(first + (self._right[:count] @ vector) @ self._left[:count])

    def _update(self, step: Floats, change: Floats, expected: Floats) -> None:
        """BFGS, after a step's change of slope, for which the old inverse gives `expected`."""
        curvature = step @ change
        if curvature > 0:
            other = ((1 + change @ expected / curvature) / 2 * step - expected) / curvature
            k = 2 * self.steps
            self._left[k] = self._right[k + 1] = step
            self._right[k] = self._left[k + 1] = other
            self._newton += (other @ self._gradient) * step + (step @ self._gradient) * other


def _excess(nlp: Nlp, y: Floats) -> Floats:
    values = nlp.constraints(y)
    return values - np.minimum(np.maximum(values, nlp.lower), nlp.upper)
