"""The factorised KKT matrix of the estimator, in Hachtel's form (Cano et al. 2021, eq. 1).

With A the weighted rows [W^½ H; P] and C the active constraints, Σ is the first block of the
inverse of [AᵀA Cᵀ; C 0].
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from fourwire.analysis.selected_inverse import inverse_entries
from fourwire.arrays import Floats, Matrix, Sparse
from fourwire.errors import UnobservableError
from fourwire.matrices import dense, row_norms, scale_rows, stack, sum_squares
from fourwire.solvers.engine import Linearization

# A singular value of the rows, each scaled to length 1, below which the rank is deficient. The
# standard set's weak angles give 1e-4 or more, and a true deficiency 1e-10 or less.
RANK_TOLERANCE = 1e-7
SHORTEST_ROW = 1e-3  # sigmas per large change; a shorter row is rounding and is not stretched
# Cholesky squares the condition number. Up to the first it keeps eight digits, and beyond it QR is
# used. Up to the second it still proves the rank, and beyond it the SVD decides.
MILD_CONDITION, PROVEN_CONDITION = 1e4, 1e6
CHUNK = 128  # right-hand sides at a time
LONG_ROW = 64  # entries; the variance of a longer row takes a solve of its own


class Kkt(ABC):
    """`null_directions` has a column for each undetermined change, or a few mixtures of them."""

    null_directions: Floats
    free_unknowns: int

    def __init__(self, linearization: Linearization) -> None:
        self.linearization = at = linearization
        self._rows = scale_rows(np.sqrt(at.precisions), at.jacobian)[np.flatnonzero(at.precisions)]
        if at.prior is not None:
            self._rows = stack([self._rows, at.prior])
        self._constraint_norms = row_norms(at.constraints, 1e-6)
        self._constraints = scale_rows(1 / self._constraint_norms, at.constraints)
        noise = at.precisions * at.sigmas**2
        # Only then is Σ itself the covariance; otherwise it is the gain applied to the noise.
        self.is_plain = at.constraint_shift is None and bool(
            (np.minimum(noise, np.abs(noise - 1)) < 1e-9).all()
        )

    @property
    def is_observable(self) -> bool:
        return not self.null_directions.shape[1]

    @property
    def dof(self) -> int:
        return int(self._rows.shape[0] - self.free_unknowns)

    @abstractmethod
    def solve(self, forces: Floats, shifts: Floats | None = None) -> Floats:
        """The columns x with AᵀA x + Cᵀλ = forces and C x = shifts."""

    @abstractmethod
    def variances(self, rows: Matrix) -> Floats:
        """The variance of each of `rows` @ x that the readings' noise, and any prior, cause."""

    @abstractmethod
    def inverse_forms(self, rows: Matrix) -> Floats:
        """The diagonal of rows Σ rowsᵀ."""

    def gain(self, channels: slice = slice(None)) -> Floats:
        """∂x/∂z: a column for each channel."""
        at = self.linearization
        forces = dense(scale_rows(at.precisions[channels], at.jacobian[channels])).T
        if at.constraint_shift is None:
            return self.solve(forces)
        return self.solve(forces, -dense(at.constraint_shift[:, channels]))

    def hat_values(self) -> Floats:
        """How much each channel's estimate follows its own reading: 1 if it is critical."""
        at = self.linearization
        if at.constraint_shift is not None:
            return np.asarray(np.einsum("ij,ji->i", dense(at.jacobian), self.gain()))
        return at.precisions * self.inverse_forms(at.jacobian)

    def noise_responses(self) -> Iterator[Floats]:
        """Chunks of columns F, for which the covariance is the sum of F Fᵀ."""
        at = self.linearization
        for first in range(0, len(at.sigmas), CHUNK):
            channels = slice(first, first + CHUNK)
            yield self.gain(channels) * at.sigmas[channels]
        for first in range(0, 0 if at.prior is None else at.prior.shape[0], CHUNK):
            yield self.solve(dense(at.prior[first : first + CHUNK]).T)

    def _require_observable(self) -> None:
        if not self.is_observable:
            raise UnobservableError("the readings do not determine the state")


class DenseKkt(Kkt):
    """By a basis of the constraints' null space and a triangular factor."""

    def __init__(self, linearization: Linearization) -> None:
        super().__init__(linearization)
        rows = self._rows
        self._basis = None
        if len(self._constraints):
            _, singular, right = la.svd(self._constraints)
            self._basis = right[np.count_nonzero(singular > 1e-8) :].T
            rows = rows @ self._basis
        self._reduced, self.free_unknowns = rows, rows.shape[1]
        free, norms = rows.shape[1], row_norms(self._rows, SHORTEST_ROW)
        self._quick_root, self._condition = np.zeros((free, 0)), np.inf if free else 0.0
        if 0 < free <= len(rows):
            triangle, is_singular = la.lapack.dpotrf(rows.T @ rows)
            if not is_singular:
                self._quick_root = la.lapack.dtrtri(triangle)[0]
                self._condition = float(np.linalg.norm(self._quick_root) * norms.max())
        null = np.zeros((free, 0))
        if not self._condition < PROVEN_CONDITION:
            padded = np.vstack([rows / norms[:, None], np.zeros((max(free - len(rows), 0), free))])
            _, singular, right = la.svd(padded, full_matrices=False, lapack_driver="gesvd")
            null = right[singular < RANK_TOLERANCE].T
        self.null_directions = null if self._basis is None else self._basis @ null

    @cached_property
    def _root(self) -> Floats:
        """R⁻¹ on the constraints' null space, with RᵀR = AᵀA there."""
        root = self._quick_root
        if not self._condition < MILD_CONDITION:
            (triangle,) = la.qr(self._reduced, mode="r", check_finite=False)
            root = la.lapack.dtrtri(triangle[: self.free_unknowns])[0]
        return root if self._basis is None else self._basis @ root

    @cached_property
    def loadings(self) -> Floats:
        """F, with the covariance F Fᵀ."""
        self._require_observable()
        if self.is_plain:
            return np.asarray(self._root)
        (triangle,) = la.qr(np.hstack(list(self.noise_responses())).T, mode="r")
        return np.asarray(triangle[: triangle.shape[1]].T)

    def solve(self, forces: Floats, shifts: Floats | None = None) -> Floats:
        self._require_observable()
        if shifts is None or not len(shifts):
            return np.asarray(self._root @ (self._root.T @ forces))
        moved = la.lstsq(self._constraints, (shifts.T / self._constraint_norms).T, cond=1e-10)[0]
        return np.asarray(moved + self.solve(forces - self._rows.T @ (self._rows @ moved)))

    def variances(self, rows: Matrix) -> Floats:
        return sum_squares(rows @ self.loadings)

    def inverse_forms(self, rows: Matrix) -> Floats:
        self._require_observable()
        return sum_squares(rows @ self._root)


class SparseKkt(Kkt):
    """By an LU factorisation of the augmented matrix [0 Aᵀ Cᵀ; A −αI 0; C 0 0]."""

    ALPHA = 1e-3  # beside rows of length about 1

    def __init__(self, linearization: Linearization) -> None:
        super().__init__(linearization)
        self._size = size = self._rows.shape[1]
        self.free_unknowns = size - self._constraints.shape[0]
        norms = row_norms(self._rows, SHORTEST_ROW)
        usual = float(np.median(norms)) if len(norms) else 1.0
        self._scale = 1 / (self.ALPHA * usual**2)
        unit_rows = scale_rows(1 / norms, self._rows)
        self.null_directions = np.zeros((size, 0))
        self._matrix = self._augmented(self._rows / usual, self.ALPHA, 0)
        try:
            self._factor: Any = splu(self._matrix)
            is_regular = self.dof >= 0 and not self._weakest(self._factor, unit_rows, 1).shape[1]
        except RuntimeError:
            is_regular = False
        if not is_regular:
            damping = RANK_TOLERANCE / 100
            damped = splu(self._augmented(unit_rows, damping, damping))
            self.null_directions = self._weakest(damped, unit_rows, 4)
            if self.is_observable:  # the weights were to blame, or rounding
                self._factor = splu(self._augmented(self._rows / usual, self.ALPHA, 1e-30))

    def solve(self, forces: Floats, shifts: Floats | None = None) -> Floats:
        self._require_observable()
        given = np.zeros((self._matrix.shape[0], *forces.shape[1:]))
        given[: self._size] = forces * self._scale
        if shifts is not None and len(shifts):
            given[-len(shifts) :] = (shifts.T / self._constraint_norms).T
        solution = self._factor.solve(given)
        solution += self._factor.solve(given - self._matrix @ solution)
        return np.asarray(solution[: self._size])

    def variances(self, rows: Matrix) -> Floats:
        if self.is_plain:
            return self.inverse_forms(rows)
        return np.asarray(sum(sum_squares(rows @ chunk) for chunk in self.noise_responses()))

    def inverse_forms(self, rows: Matrix) -> Floats:
        """Short rows need only the entries of Σ among their own columns."""
        self._require_observable()
        rows = sp.csr_array(rows)
        forms = np.zeros(rows.shape[0])
        is_long = (np.diff(rows.indptr) > LONG_ROW) | (len(forms) <= CHUNK)
        long = np.flatnonzero(is_long)
        for chunk in np.array_split(long, 1 + len(long) // CHUNK):
            forces = rows[chunk].toarray().T
            forms[chunk] = np.einsum("ij,ij->j", forces, self.solve(forces))
        if not is_long.all():
            short = rows[np.flatnonzero(~is_long)]
            touched = sp.csr_array((np.ones(short.nnz), short.indices, short.indptr), short.shape)
            wanted = (touched.T @ touched).tocoo()
            # The pivot order must know these places, or they join far parts of the factor.
            places = (np.full(wanted.nnz, 1e-30), (wanted.row, wanted.col))
            factor = splu(self._matrix + sp.csc_array(places, self._matrix.shape))
            wanted.data = inverse_entries(factor, wanted.row, wanted.col) * self._scale
            forms[~is_long] = (short @ wanted.tocsr()).multiply(short).sum(axis=1)
        return np.maximum(forms, 0)

    def _augmented(self, rows: Sparse, alpha: float, damping: float) -> Sparse:
        is_assumed = self.linearization.is_assumed
        count = self._constraints.shape[0]
        # A user's constraint may repeat a law; this little give keeps the matrix regular.
        give = np.zeros(count) if is_assumed is None else -1e-16 * is_assumed
        matrix = sp.block_array(
            [
                [damping * sp.eye_array(self._size), rows.T, self._constraints.T],
                [rows, -alpha * sp.eye_array(rows.shape[0]), None],
                [self._constraints, None, sp.diags_array(give, shape=(count, count))],
            ],
            format="csc",
        )
        matrix.eliminate_zeros()
        return matrix

    def _weakest(self, factor: Any, unit_rows: Sparse, count: int) -> Floats:
        """Inverse iteration from arbitrary vectors; those that end up unseen by the rows."""
        vectors = np.zeros((factor.shape[0], count))
        vectors[: self._size] = np.random.default_rng(0).standard_normal((self._size, count))
        for _ in range(3):
            vectors = factor.solve(vectors)
            if not np.isfinite(vectors).all():
                raise RuntimeError("singular")
            vectors[self._size :] = 0
            vectors /= np.maximum(np.abs(vectors).max(axis=0), 1e-300)
        weakest = vectors[: self._size]
        is_unseen = np.linalg.norm(unit_rows @ weakest, axis=0) < RANK_TOLERANCE
        return weakest[:, is_unseen & weakest.any(axis=0)]


def factorize(linearization: Linearization) -> Kkt:
    return SparseKkt(linearization) if linearization.is_sparse else DenseKkt(linearization)
