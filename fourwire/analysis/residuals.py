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
    kkt: Kkt,
    solution: Solution,
    estimate_sigmas: Floats | None = None,
    *,
    with_added: bool = False,
    allowance: Floats | float = 0.0,
) -> ResidualTest:
    """Ω = (I − K) R (I − K)ᵀ, with K = ∂h/∂z. `estimate_sigmas` are those of every h, if known.

    A reading of weight 0 is compared with what the others predict. `with_added` goes on to the
    readings of `add_reading`. `allowance` is a further variance of each residual.
    """
    given, count = kkt.channels, len(solution.values)
    of_h = kkt.variances(given.jacobian) if estimate_sigmas is None else estimate_sigmas**2
    if kkt.is_plain:
        variances = given.sigmas**2 + np.where(given.precisions > 0, -of_h, of_h)
    else:
        variances = given.sigmas**2 * (1 - 2 * kkt.hat_values()) + of_h
    variances = variances + allowance
    added = [x.value - x.estimate for x in solution.added if with_added]
    residuals = np.concatenate([solution.values - kkt.linearization.estimates, added])
    variances, noise = variances[: count + len(added)], given.sigmas[: count + len(added)]
    critical = np.isfinite(residuals) & (variances < CRITICAL_SHARE * noise**2)
    sigmas = np.sqrt(np.where(critical, np.nan, variances))
    return ResidualTest(residuals / sigmas, critical, sigmas)


def whitened_residuals(kkt: Kkt, solution: Solution) -> Floats:
    """For each channel, a user's too. Under honest sigmas their squares sum to a χ².

    An objective that is not least squares leaves larger ones, so one linear step goes from its
    optimum to that of least squares.
    """
    return whiten(kkt, residuals_of(kkt, solution)[:, None])[:, 0]


def residuals_of(kkt: Kkt, solution: Solution) -> Floats:
    at, residuals = kkt.linearization, kkt.channels.residuals.copy()
    residuals[: len(at.estimates)] = np.nan_to_num(solution.values - at.estimates)
    return residuals


def whiten(kkt: Kkt, residuals: Floats) -> Floats:
    """Columns of residuals, as `whitened_residuals` gives them."""
    given = kkt.channels
    if kkt.linearization.other_terms:
        forces = given.jacobian.T @ (given.precisions[:, None] * residuals)
        residuals = residuals - given.jacobian @ kkt.solve(forces)
    counts = (given.precisions > 0) & (given.sigmas > 0)
    scaled = residuals / np.where(counts, given.sigmas, np.inf)[:, None]
    return np.asarray(scaled if kkt.correlation is None else kkt.correlation.whitening @ scaled)


def remaining_gain(kkt: Kkt, residuals: Floats) -> float:
    """How far one Gauss–Newton step would lower the sum of squares: 0 at its optimum.

    `residuals` are those of the file's channels. Unlike a solver's gradient, this has no scale.
    """
    given = kkt.channels
    weighted = np.sqrt(given.precisions) * np.r_[residuals, given.residuals[len(residuals) :]]
    weighted = weighted if kkt.correlation is None else kkt.correlation.mixing @ weighted
    pull = weighted[kkt.row_channels] @ kkt.rows
    return float(pull @ kkt.solve(pull))


def p_values(objectives: ArrayLike, dof: Floats) -> Floats:
    """The chance that noise alone gives a larger objective; NaN where there is no redundancy."""
    return np.asarray(chdtrc(np.where(dof > 0, dof, np.nan), objectives))
