"""Residuals against their own standard deviation, under the active constraints."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from fourwire.analysis.kkt import Kkt
from fourwire.arrays import Bools, Floats
from fourwire.solvers.engine import Solution

# Of a reading's variance. With less than this left in its residual, nothing else checks it.
CRITICAL_SHARE = 1e-6


class ResidualTest(NamedTuple):
    normalized: Floats  # NaN where a channel is critical or was not read
    critical: Bools
    sigmas: Floats  # of the residuals


def normalize_residuals(
    kkt: Kkt, solution: Solution, estimate_sigmas: Floats | None = None
) -> ResidualTest:
    """Ω = (I − K) R (I − K)ᵀ, with K = ∂h/∂z. `estimate_sigmas` are those of h, if known.

    A reading of weight 0 is compared with what the others predict.
    """
    at = kkt.linearization
    of_h = kkt.variances(at.jacobian) if estimate_sigmas is None else estimate_sigmas**2
    hat = at.precisions * of_h if kkt.is_plain else kkt.hat_values()
    variances = at.sigmas**2 * (1 - 2 * hat) + of_h
    is_read = np.isfinite(solution.values)
    critical = is_read & (variances < CRITICAL_SHARE * at.sigmas**2)
    sigmas = np.sqrt(np.where(critical, np.nan, variances))
    return ResidualTest((solution.values - at.estimates) / sigmas, critical, sigmas)


def p_values(objectives: ArrayLike, dof: Floats) -> Floats:
    """The chance that noise alone gives a larger objective; NaN where there is no redundancy."""
    return np.asarray(chdtrc(np.where(dof > 0, dof, np.nan), objectives))
