"""Rows and constraints of an edited model that no noise moves, and that so test no reading."""

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Floats
from fourwire.wording import some_names

if TYPE_CHECKING:
    from fourwire.analysis.kkt import Kkt

HELD = 1e-6  # a leverage that is as good as none
AT_ZERO = 1e-3  # in sigmas; an interior point stays a little off its bounds


def idle_redundancy(kkt: "Kkt") -> Floats:
    """For each channel: what it adds to `kkt.dof`, though it adds no degree of freedom to χ².

    That is a row which stands in for a term that is no square; a square that the constraints hold
    at zero, such as the idle half of a split residual; and a limit on a reading that the objective
    has counted already.
    """
    at, given = kkt.linearization, kkt.channels
    idle = np.zeros(len(given.sigmas))
    own = np.arange(len(at.sigmas), len(idle))
    own = own[(given.precisions[own] > 0) & (np.abs(given.residuals[own]) < AT_ZERO)]
    if len(own) and len(at.violations) + len(at.other_terms):
        leverage = given.precisions[own] * kkt.inverse_forms(given.jacobian[own])
        idle[own] = (1 - leverage) * ((given.sigmas[own] == 0) | (leverage < HELD))
    if at.constraint_shift is not None:
        shift = sp.csr_array(at.constraint_shift)
        uncounted = abs(shift) @ (given.precisions[: shift.shape[1]] == 0)
        repeats = (np.diff(shift.indptr) > 0) & (uncounted == 0)
        np.add.at(idle, shift.indices[shift.indptr[:-1][repeats]], 1)
    return idle


def noiseless_doubt(kkt: "Kkt") -> str:
    """Why no sigma is right, if terms without noise settle a part of the state; or else ""."""
    at, given = kkt.linearization, kkt.channels
    rows = given.jacobian[np.flatnonzero((given.sigmas == 0) & (given.precisions > 0))]
    if not (at.other_terms and rows.shape[0] and kkt.is_observable):
        return ""
    moved = kkt.solve(np.random.default_rng(0).standard_normal(rows.shape[0]) @ rows)
    if at.variables is not None:
        moved[at.variables.indices] = 0
    # Of the variance along that move of the state, the share that is owed to these rows.
    response = kkt.solve(moved)
    if not np.sum((rows @ response) ** 2) > abs(moved @ response) / 2:
        return ""
    return (
        f"a part of the state rests on {some_names(at.noiseless_terms or at.other_terms, 3)}, "
        "whose noise is not stated: write a reading with `z`, or with `fw.add_reading`"
    )
