"""Linear algebra under equality constraints: the one saddle-point solve, and the one null space."""

from functools import cached_property

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from fourwire.arrays import Bools, Floats, Matrix, Sparse
from fourwire.matrices import Factorised, row_norms, scale_rows

GIVE = 1e-16  # of a row of length 1 that may repeat others; it keeps the matrix regular
SHORTEST_CONSTRAINT = 1e-6  # a shorter row is rounding, and is not stretched to length 1
DEPENDENT = 1e-8  # a singular value of rows of length 1 below which one repeats the others


class SingularError(ArithmeticError):
    """The system has no one solution."""


class SaddlePoint:
    """[K Cᵀ; C −S] [x; λ] = [forces; shifts], factorised once. The rows of C should be of order 1.

    S is the diagonal of `softness`. A row with softness 1/w is a squared term of weight w, as in
    Hachtel's matrix, and a row with none is a constraint.
    """

    def __init__(
        self,
        curvature: Matrix,
        rows: Matrix,
        softness: Floats | float = 0.0,
        *,
        may_repeat: Bools | bool = False,
    ) -> None:
        count, self.size = rows.shape
        corner = np.zeros(count) - softness - GIVE * np.asarray(may_repeat)
        rows = sp.csr_array(rows)
        curvature = sp.csr_array((self.size,) * 2 if curvature is None else curvature)
        blocks = [[curvature, rows.T], [rows, sp.diags_array(corner, shape=(count, count))]]
        self.matrix: Sparse = sp.block_array(blocks, format="csc")
        self.matrix.eliminate_zeros()
        try:
            self._factor = Factorised(self.matrix)
        except RuntimeError:
            raise SingularError from None

    def solve(self, forces: Floats, shifts: Floats | None = None, *, refine: bool = True) -> Floats:
        """x. Columns give columns, and `shifts` may be those of the last rows alone."""
        return self.solve_all(forces, shifts, refine=refine)[: self.size]

    def solve_all(
        self, forces: Floats, shifts: Floats | None = None, *, refine: bool = True
    ) -> Floats:
        """x and then λ."""
        given = np.zeros((self.matrix.shape[0], *forces.shape[1:]))
        given[: self.size] = forces
        if shifts is not None and len(shifts):
            given[-len(shifts) :] = shifts
        return np.asarray(self._factor.solve(given, refine=refine))


def unit_constraints(constraints: Matrix) -> tuple[Matrix, Floats]:
    """The rows at length 1, and their lengths before."""
    lengths = row_norms(constraints, SHORTEST_CONSTRAINT)
    return scale_rows(1 / lengths, constraints), lengths


class NullSpace:
    """The dense solution of C x = shifts: `particular(shifts)` plus any mixture of `basis`."""

    def __init__(self, constraints: Floats) -> None:
        rows, self._lengths = unit_constraints(constraints)
        self._size, self._rank, self._inverse = rows.shape[1], 0, rows.T
        if len(rows):
            left, sizes, right = la.svd(rows, full_matrices=False)
            self._rank = rank = int(np.count_nonzero(sizes > DEPENDENT))
            self._inverse = right[:rank].T / sizes[:rank] @ left[:, :rank].T
            if rank:  # reflections, whose product has `basis` as its last columns
                self._reflections, _ = la.qr(right[:rank].T, mode="raw")

    @cached_property
    def basis(self) -> Floats:
        """Orthonormal columns."""
        return self.restrict(np.eye(self._size))

    def restrict(self, rows: Floats) -> Floats:
        """rows @ basis, which under few constraints costs far less than that product."""
        if not self._rank or not len(rows):
            return rows[:, self._rank :]
        whole, _, _ = la.lapack.dormqr("L", "T", *self._reflections, rows.T, 64 * len(rows))
        return np.ascontiguousarray(whole[self._rank :].T)

    def particular(self, shifts: Floats) -> Floats:
        return np.asarray(self._inverse @ (shifts.T / self._lengths).T)
