"""The factorised KKT matrix of the estimator, in Hachtel's form (Cano et al. 2021, eq. 1).

With A the weighted rows W^½ H, a user's readings included, and C the active constraints, Σ is the
first block of the inverse of [AᵀA Cᵀ; C 0].
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from fourwire.analysis.exact import ExactDerivative
from fourwire.analysis.idle_rows import noiseless_doubt
from fourwire.analysis.selected_inverse import inverse_entries
from fourwire.arrays import Floats, Matrix, Sparse
from fourwire.errors import UnobservableError
from fourwire.matrices import dense, row_norms, scale_rows, stack, sum_squares
from fourwire.saddle_point import NullSpace, SaddlePoint, SingularError, unit_constraints
from fourwire.solvers.engine import Channels, Correlation, Linearization
from fourwire.wording import some_names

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
        given = Channels(at.jacobian, at.precisions, at.sigmas, np.zeros(len(at.sigmas)))
        self.channels = channels = given if at.own is None else given.join(at.own)
        roots, self.correlation = np.sqrt(channels.precisions), _padded(at.correlation, channels)
        rows, noise = scale_rows(roots, channels.jacobian), roots * channels.sigmas
        # Only if the weights are the noise's inverse is Σ itself the covariance.
        if self.correlation is None:
            self.row_channels = np.flatnonzero(roots)
            misfit = np.minimum(noise, np.abs(noise - 1))
        else:
            mixing = self.correlation.mixing @ sp.diags_array(1.0 * (roots > 0))
            rows, self.row_channels = mixing @ rows, np.flatnonzero(sum_squares(mixing))
            white = (mixing @ sp.diags_array(noise) @ self.correlation.noise)[self.row_channels]
            misfit = 1e-3 * np.abs((white @ white.T - sp.eye_array(white.shape[0])).data)
        self.rows = rows if len(self.row_channels) == rows.shape[0] else rows[self.row_channels]
        self._constraints, self._constraint_norms = unit_constraints(at.constraints)
        self._exact = ExactDerivative(at.exact, self.rows) if at.exact and not at.doubt else None
        # Why the estimate has no derivative, so that no figure of this matrix may be shown.
        self.doubt = at.doubt
        if self._exact is not None and not self._exact.exists:
            names, self._exact = some_names(at.other_terms, 3) or "the objective", None
            self.doubt = (
                f"the optimum is no strict minimum of {names}, or too many constraints are active"
            )
        is_weighted = at.constraint_shift is None and self._exact is None
        self._is_diagonal = is_weighted and self.correlation is None
        self.is_plain = is_weighted and bool((misfit < 1e-9).all())

    @property
    def is_observable(self) -> bool:
        return not self.null_directions.shape[1]

    @property
    def dof(self) -> int:
        return int(self.rows.shape[0] - self.free_unknowns)

    @abstractmethod
    def solve(self, forces: Floats, shifts: Floats | None = None) -> Floats:
        """The columns x with AᵀA x + Cᵀλ = forces and C x = shifts."""

    @abstractmethod
    def variances(self, rows: Matrix) -> Floats:
        """The variance of each of `rows` @ x that the readings' noise causes."""

    @abstractmethod
    def inverse_forms(self, rows: Matrix) -> Floats:
        """The diagonal of rows Σ rowsᵀ."""

    def gain(self, channels: slice = slice(None)) -> Floats:
        """∂x/∂z: a column for each of `channels`, of which a user's own come last."""
        at, given = self.linearization, self.channels
        if self._exact is not None:
            return self._exact(channels)
        if self.correlation is None:
            forces = dense(scale_rows(given.precisions[channels], given.jacobian[channels])).T
        else:
            mixing = self.correlation.mixing[self.row_channels][:, channels]
            forces = dense((mixing.T @ self.rows).T) * np.sqrt(given.precisions[channels])
        if at.constraint_shift is None:
            return self.solve(forces)
        return self.solve(forces, -dense(self._by_channel(at.constraint_shift)[:, channels]))

    def respond(self, changes: Floats, shifts: Floats) -> Floats:
        """How x follows columns of changes of every channel's z, with C x = shifts."""
        given = self.channels
        if self._is_diagonal:
            forces = given.jacobian.T @ (given.precisions[:, None] * changes)
            return self.solve(forces, shifts if shifts.any() else None)
        moves = sum(self.gain(chunk) @ changes[chunk] for chunk in chunks(len(changes)))
        return np.asarray(moves + self.solve(0 * np.asarray(moves), shifts))

    def slopes(self, by_unknowns: Matrix, by_readings: Sparse = None) -> Floats:
        """Of quantities that may hold z or name a residual: the derivative by every channel."""
        count, at = len(self.channels.sigmas), self.linearization
        slopes = np.hstack([by_unknowns @ self.gain(chunk) for chunk in chunks(count)])
        if at.direct is not None and self._exact is None:
            slopes += dense(by_unknowns @ self._by_channel(at.direct))
        return slopes if by_readings is None else slopes + dense(self._by_channel(by_readings))

    def spread(self, slopes: Floats) -> Floats:
        """F, for which F Fᵀ is the covariance of the quantities with these slopes: M R Mᵀ."""
        scaled = slopes * self.channels.sigmas
        return np.asarray(scaled if self.correlation is None else scaled @ self.correlation.noise)

    def hat_values(self) -> Floats:
        """How much each channel's estimate follows its own error: 1 if it is critical."""
        given = self.channels
        if self._is_diagonal:
            return given.precisions * self.inverse_forms(given.jacobian)
        noise = (
            sp.eye_array(len(given.sigmas)) if self.correlation is None else self.correlation.noise
        )
        noise, together = sp.csc_array(noise), np.zeros(len(given.sigmas))
        for chunk, moves in zip(chunks(len(together)), self.noise_responses(), strict=True):
            together += noise[:, chunk].multiply(given.jacobian @ moves).sum(axis=1)
        return np.asarray(together / np.where(given.sigmas > 0, given.sigmas, 1))

    def noise_responses(self) -> Iterator[Floats]:
        """Chunks of columns F, for which the covariance is the sum of F Fᵀ."""
        sigmas = self.channels.sigmas
        whole = None if self.correlation is None else self.spread(self.gain())
        for chunk in chunks(len(sigmas)):
            yield self.gain(chunk) * sigmas[chunk] if whole is None else whole[:, chunk]

    def _by_channel(self, matrix: Sparse) -> Sparse:
        """With columns of zeros for the squares, which have no z."""
        wider = sp.csc_array(matrix, copy=True)
        wider.resize((matrix.shape[0], len(self.channels.sigmas)))
        return wider

    def _require_observable(self) -> None:
        if not self.is_observable:
            raise UnobservableError("the readings do not determine the state")


class DenseKkt(Kkt):
    """By a basis of the constraints' null space and a triangular factor."""

    def __init__(self, linearization: Linearization) -> None:
        super().__init__(linearization)
        rows = self.rows
        self._space = None
        if len(self._constraints):
            self._space = NullSpace(linearization.constraints)
            rows = self._space.restrict(rows)
        self._reduced, self.free_unknowns = rows, rows.shape[1]
        free, norms = rows.shape[1], row_norms(self.rows, SHORTEST_ROW)
        self._quick_root, self._condition = np.zeros((free, 0)), np.inf if free else 0.0
        if 0 < free <= len(rows):
            triangle, is_singular = la.lapack.dpotrf((rows.T @ rows).T, overwrite_a=True)
            if not is_singular:
                self._quick_root = la.lapack.dtrtri(triangle, overwrite_c=True)[0]
                self._condition = float(np.linalg.norm(self._quick_root) * norms.max())
        null = np.zeros((free, 0))
        if not self._condition < PROVEN_CONDITION:
            padded = np.vstack([rows / norms[:, None], np.zeros((max(free - len(rows), 0), free))])
            _, singular, right = la.svd(padded, full_matrices=False, lapack_driver="gesvd")
            null = right[singular < RANK_TOLERANCE].T
        self.null_directions = (
            self._lifted(null) if null.size else np.zeros((self.rows.shape[1], 0))
        )

    @cached_property
    def _root(self) -> Floats:
        """R⁻¹ on the constraints' null space, with RᵀR = AᵀA there."""
        root = self._quick_root
        if not self._condition < MILD_CONDITION:
            (triangle,) = la.qr(self._reduced, mode="r", check_finite=False)
            root = la.lapack.dtrtri(triangle[: self.free_unknowns])[0]
        return self._lifted(root)

    def _lifted(self, columns: Floats) -> Floats:
        return columns if self._space is None else self._space.basis @ columns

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
        if shifts is None or self._space is None:
            return np.asarray(self._root @ (self._root.T @ forces))
        moved = self._space.particular(shifts)
        return np.asarray(moved + self.solve(forces - self.rows.T @ (self.rows @ moved)))

    def variances(self, rows: Matrix) -> Floats:
        return sum_squares(rows @ self.loadings)

    def inverse_forms(self, rows: Matrix) -> Floats:
        self._require_observable()
        return sum_squares(rows @ self._root)


class SparseKkt(Kkt):
    """By an LU factorisation of the augmented matrix [0 Aᵀ Cᵀ; A −αI 0; C 0 0]."""

    # Beside rows of length about 1. At 1e-3 the selected inverse loses four more digits, and at 1
    # the factorisation is as ill-conditioned as the normal equations.
    ALPHA = 0.05

    def __init__(self, linearization: Linearization) -> None:
        super().__init__(linearization)
        self._size = size = self.rows.shape[1]
        self.free_unknowns = size - self._constraints.shape[0]
        norms = row_norms(self.rows, SHORTEST_ROW)
        usual = float(np.median(norms)) if len(norms) else 1.0
        self._scale = 1 / (self.ALPHA * usual**2)
        unit_rows = scale_rows(1 / norms, self.rows)
        self.null_directions = np.zeros((size, 0))
        try:
            self._system = self._augmented(self.rows / usual, self.ALPHA, 0)
            is_regular = self.dof >= 0 and not self._weakest(self._system, unit_rows, 1).shape[1]
        except SingularError:
            is_regular = False
        if not is_regular:
            damping = RANK_TOLERANCE / 100
            damped = self._augmented(unit_rows, damping, damping)
            self.null_directions = self._weakest(damped, unit_rows, 4)
            if self.is_observable:  # the weights were to blame, or rounding
                self._system = self._augmented(self.rows / usual, self.ALPHA, 1e-30)

    def solve(self, forces: Floats, shifts: Floats | None = None) -> Floats:
        self._require_observable()
        scaled = None if shifts is None else (shifts.T / self._constraint_norms).T
        return self._system.solve(forces * self._scale, scaled)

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
            factor = splu(self._system.matrix + sp.csc_array(places, self._system.matrix.shape))
            wanted.data = inverse_entries(factor, wanted.row, wanted.col) * self._scale
            forms[~is_long] = (short @ wanted.tocsr()).multiply(short).sum(axis=1)
        return np.maximum(forms, 0)

    def _augmented(self, rows: Sparse, alpha: float, damping: float) -> SaddlePoint:
        is_assumed, count = self.linearization.is_assumed, self._constraints.shape[0]
        is_reading = np.arange(rows.shape[0] + count) < rows.shape[0]
        may_repeat = np.zeros(len(is_reading), bool)  # a user's constraint may repeat a law
        may_repeat[~is_reading] = False if is_assumed is None else is_assumed
        curvature, stacked = damping * sp.eye_array(self._size), stack([rows, self._constraints])
        return SaddlePoint(curvature, stacked, alpha * is_reading, may_repeat=may_repeat)

    def _weakest(self, system: SaddlePoint, unit_rows: Sparse, count: int) -> Floats:
        """Inverse iteration from arbitrary vectors; those that end up unseen by the rows."""
        weakest = np.random.default_rng(0).standard_normal((self._size, count))
        for _ in range(3):
            weakest = system.solve(weakest, refine=False)
            if not np.isfinite(weakest).all():
                raise SingularError
            weakest /= np.maximum(np.abs(weakest).max(axis=0), 1e-300)
        is_unseen = np.linalg.norm(unit_rows @ weakest, axis=0) < RANK_TOLERANCE
        return weakest[:, is_unseen & weakest.any(axis=0)]


def factorize(linearization: Linearization) -> Kkt:
    kkt = SparseKkt(linearization) if linearization.is_sparse else DenseKkt(linearization)
    if linearization.exact is not None and not kkt.doubt and (doubt := noiseless_doubt(kkt)):
        return factorize(replace(linearization, exact=None, doubt=doubt))
    return kkt


def chunks(count: int) -> Iterator[slice]:
    return (slice(first, min(first + CHUNK, count)) for first in range(0, count, CHUNK))


def _padded(correlation: Correlation | None, channels: Channels) -> Correlation | None:
    if correlation is None:
        return None
    rest = sp.eye_array(len(channels.sigmas) - correlation.noise.shape[0])
    return Correlation(*(sp.csr_array(sp.block_diag([x, rest])) for x in correlation))
