"""M_xz = ∂x/∂z from the KKT matrix, in polar coordinates (Cano et al. 2021, section 3)."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from fourwire.analysis.kkt import CHUNK, Kkt
from fourwire.arrays import Floats, Ints
from fourwire.errors import EstimationError
from fourwire.grid.quantities import ZERO_PHASOR
from fourwire.matrices import dense, row_norms, scale_rows
from fourwire.solvers.engine import Linearization


def polar_sensitivity(kkt: Kkt, nodes: Ints) -> Floats:
    """Nodes by (volts, degrees) by channels, per SI unit; NaN for the angle of a zero phasor.

    It is the exact derivative if the linearization has the Lagrangian's Hessian, else Hachtel's.
    """
    at = kkt.linearization
    exact = None if at.exact_hessian is None else _exact_gain(at)
    voltages = at.state[nodes]
    unit = np.exp(-1j * np.angle(voltages))[:, None]
    magnitude = np.where(np.abs(voltages) > ZERO_PHASOR, np.abs(voltages), np.nan)[:, None]
    matrix = np.empty((len(voltages), 2, len(at.estimates)))
    for first in range(0, len(at.estimates), CHUNK):
        channels = slice(first, first + CHUNK)
        gain = kkt.gain(channels) if exact is None else exact[:, channels]
        turned = unit * at.to_state(gain)[nodes]
        matrix[:, 0, channels] = turned.real
        matrix[:, 1, channels] = np.degrees(turned.imag / magnitude)
    return matrix


def _exact_gain(at: Linearization) -> Floats:
    """The implicit function theorem on the optimality conditions, with the active set held."""
    norms = row_norms(at.constraints, 1e-6)
    constraints = scale_rows(1 / norms, at.constraints)
    size, count = at.exact_hessian.shape[0], len(norms)
    diagonal = np.abs(at.exact_hessian.diagonal())
    usual = np.median(diagonal[diagonal > 0]) if diagonal.any() else 1.0
    shifts = np.zeros((count, len(at.estimates)))
    if at.constraint_shift is not None:
        shifts = -dense(at.constraint_shift) / norms[:, None]
    given = np.vstack([dense(at.exact_cross) / usual, shifts])
    hessian = at.exact_hessian / usual
    give = np.full(count, -1e-16)  # keeps the matrix regular where one constraint repeats another
    give *= 1 if at.is_assumed is None else at.is_assumed
    try:
        if at.is_sparse:
            corner = sp.diags_array(give, shape=(count, count))
            matrix = sp.block_array([[hessian, constraints.T], [constraints, corner]], format="csc")
            return np.asarray(splu(matrix).solve(given)[:size])
        matrix = np.block([[hessian, constraints.T], [constraints, np.diag(give)]])
        return np.asarray(la.lu_solve(la.lu_factor(matrix), given)[:size])
    except RuntimeError:
        raise EstimationError("the optimum is degenerate, so it has no exact derivative") from None
