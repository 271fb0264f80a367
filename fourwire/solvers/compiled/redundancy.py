"""Linear rows that say nothing new, such as a user's equality that repeats a law.

IPOPT and the KKT matrix both need independent gradients.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from fourwire.arrays import Bools, Floats, Ints, Matrix, Sparse
from fourwire.matrices import dense, row_norms, scale_rows
from fourwire.saddle_point import SaddlePoint, SingularError

NEGLIGIBLE = 1e-12
MOST_ENTRIES = 20_000_000  # of the dense test; beyond it IPOPT's own regularisation must cope


def redundant_rows(linear: Matrix, is_equality: Bools, is_law: Bools) -> Ints:
    """Rows that are constant, and added equalities that the laws or other equalities imply."""
    norms = row_norms(linear, 0)
    constant = np.flatnonzero(norms < NEGLIGIBLE)
    is_live = is_equality & (norms >= NEGLIGIBLE)
    added, laws = np.flatnonzero(is_live & ~is_law), np.flatnonzero(is_live & is_law)
    if not 0 < len(added) * linear.shape[1] <= MOST_ENTRIES:
        return constant
    gradients = dense(linear[added]).T / norms[added]
    if len(laws):
        gradients = _beyond(sp.csr_array(scale_rows(1 / norms[laws], linear[laws])), gradients)
    triangle, order = la.qr(gradients, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diagonal(triangle)) > NEGLIGIBLE)
    return np.union1d(constant, added[order[rank:]])


def _beyond(laws: Sparse, gradients: Floats) -> Floats:
    """The part of each column that lies in the null space of the laws."""
    weight = 1e-3
    try:
        projector = SaddlePoint(weight * sp.eye_array(laws.shape[1]), laws)
    except SingularError:
        return gradients
    return projector.solve(weight * gradients)
