"""One linear step: Hachtel's augmented matrix (Cano et al. 2021, eq. 1).

    ⎡ R/α    H    0  ⎤ ⎡ μ  ⎤   ⎡ z − h ⎤
    ⎢ Hᵀ   −αQ    Cᵀ ⎥ ⎢ Δx ⎥ = ⎢   0   ⎥
    ⎣ 0      C    0  ⎦ ⎣ λ  ⎦   ⎣  −c   ⎦

The paper's Q is zero. Here it holds a slight damping and, near the optimum, second derivatives.
"""

from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from fourwire.arrays import Floats, Ints, Matrix
from fourwire.matrices import Factorised

DAMPING = 1e-6  # a prior of 1000 per unit on each step: it leaves the optimum where it is
USUAL_STRENGTH = 1e5  # of a reading: its squared derivative over its variance
ANCHOR_SHARE = 1e-5
CHOLESKY_RANGE = 1e15  # largest diagonal entry of the gain matrix over the damping
SINGULAR_SHARE, REGULAR_SHARE = 0.5, 1e-3  # see `undetermined_share`


LowRank = tuple[Floats, Floats]  # a few dense rows each; leftᵀ · right is a part of Q


class Factor(Protocol):
    def solve(self, residuals: Floats, violations: Floats, force: Floats) -> tuple[Floats, Floats]:
        """Δx and λ with (HᵀWH + Q) Δx + Cᵀλ = HᵀW residuals + force, and C Δx = −violations."""
        ...


class Hachtel:
    """The blocks at one point. The constraints are linear `laws`, then a few dense `rows`.

    Only the last `damped` unknowns are free of the laws. The damping stays far below the
    strength of the channels in `anchors`, however wide they are.
    """

    def __init__(
        self,
        jacobian: Matrix,
        precisions: Floats,
        laws: Matrix,
        rows: Floats,
        damped: int,
        anchors: Ints,
    ) -> None:
        self.jacobian, self.precisions, self.laws, self.rows = jacobian, precisions, laws, rows
        self._norms = np.asarray((jacobian * jacobian).sum(axis=1))
        strengths = precisions * self._norms
        self._read = np.flatnonzero(strengths > 0)
        usual = np.median(strengths[self._read]) if len(self._read) else 0
        self.damping = np.zeros(jacobian.shape[1])
        weakest = strengths[anchors].min(initial=np.inf, where=strengths[anchors] > 0)
        self.damping[-damped:] = min(
            DAMPING * max(1, usual / USUAL_STRENGTH), ANCHOR_SHARE * weakest
        )
        self._gain = None
        if not sp.issparse(jacobian):
            weighted = np.sqrt(precisions)[:, None] * jacobian
            gain = weighted.T @ weighted
            if gain.diagonal().max() < CHOLESKY_RANGE * self.damping[-1]:
                self._gain = gain

    def factorise(self, curvature: Matrix = None, low_rank: LowRank | None = None) -> Factor | None:
        """None if the matrix is singular, or is seen to describe no minimum."""
        left, right = low_rank or (self.rows[:0], self.rows[:0])
        try:
            if self._gain is not None:
                gain = self._gain if curvature is None else self._gain + curvature
                return _Condensed(self, gain + left.T @ right if len(left) else gain)
            whole = _Augmented(self, self._read, np.sqrt(self._norms[self._read]), curvature)
            return _Bordered(self, whole, left, right) if len(left) + len(self.rows) else whole
        except (np.linalg.LinAlgError, RuntimeError):
            return None

    def respond(self, factor: Factor, force: Floats) -> Floats:
        """The inverse of the constrained gain matrix, times a vector or columns."""
        residuals = np.zeros((len(self.precisions), *force.shape[1:]))
        violations = np.zeros((self.laws.shape[0] + len(self.rows), *force.shape[1:]))
        return factor.solve(residuals, violations, force)[0]

    def undetermined_share(self, factor: Factor) -> float:
        """Near 1 if some direction is held by the damping alone, and near 0 if none is."""
        direction = np.random.default_rng(0).normal(size=len(self.damping))
        share = 0.0
        for _ in range(2):  # inverse iteration
            direction = self.respond(factor, self.damping * direction) * (self.damping > 0)
            share = float(np.linalg.norm(direction))
            direction /= max(share, 1e-300)
        return share


class _Augmented:
    """The matrix without its dense rows, by sparse LU, with each row of H scaled to unit length."""

    def __init__(self, blocks: Hachtel, rows: Matrix, norms: Floats, curvature: Matrix) -> None:
        self._rows, self._norms = rows, norms
        jacobian = sp.diags_array(1 / norms) @ sp.csr_array(blocks.jacobian[rows])
        constraints = sp.csr_array(blocks.laws)
        variances = 1 / (blocks.precisions[rows] * norms**2)
        self._alpha = variances.min(initial=1.0)
        second = sp.diags_array(blocks.damping)
        if curvature is not None:
            second = second + sp.csr_array(curvature)
        matrix = sp.block_array(
            [
                [sp.diags_array(variances / self._alpha), jacobian, None],
                [jacobian.T, -self._alpha * second, constraints.T],
                [None, constraints, None],
            ],
            format="csc",
        )
        matrix.eliminate_zeros()
        self._factor = Factorised(matrix)

    def solve(self, residuals: Floats, violations: Floats, force: Floats) -> tuple[Floats, Floats]:
        scaled = (residuals[self._rows].T / self._norms).T
        given = np.concatenate([scaled, -self._alpha * force, -violations])
        found = self._factor.solve(given)
        _, step, multipliers = np.split(found, np.cumsum([len(scaled), len(force)]))
        return step, -multipliers / self._alpha


class _Bordered:
    """Dense rows would fill a sparse factor, so they enter through their Schur complement."""

    def __init__(self, blocks: Hachtel, inner: _Augmented, left: Floats, right: Floats) -> None:
        self._inner, self._laws, self._rank = inner, blocks.laws.shape[0], len(left)
        self._rows = np.vstack([right, blocks.rows])
        forces = np.vstack([left, blocks.rows]).T
        residuals = np.zeros((len(blocks.precisions), forces.shape[1]))
        self._border = inner.solve(residuals, np.zeros((self._laws, forces.shape[1])), forces)
        own = np.diag(np.arange(len(self._rows)) < self._rank)
        self._corner = np.linalg.inv(own + self._rows @ self._border[0])

    def solve(self, residuals: Floats, violations: Floats, force: Floats) -> tuple[Floats, Floats]:
        step, multipliers = self._inner.solve(residuals, violations[: self._laws], force)
        errors = self._rows @ step
        errors[self._rank :] += violations[self._laws :]
        added = self._corner @ errors
        multipliers = np.concatenate([multipliers - self._border[1] @ added, added[self._rank :]])
        return step - self._border[0] @ added, multipliers


class _Condensed:
    """A small dense matrix with μ eliminated first, by Cholesky: it fails where no minimum is."""

    def __init__(self, blocks: Hachtel, gain: Floats) -> None:
        self._blocks, rows = blocks, blocks.rows
        # Adding CᵀC changes no solution, and makes up for what only the constraints determine.
        self._penalty = gain.diagonal().max() if len(rows) else 0.0
        gain = gain + self._penalty * rows.T @ rows if len(rows) else gain.copy()
        gain.flat[:: len(gain) + 1] += blocks.damping
        self._lower, failed = lapack.dpotrf(gain.T, lower=True, clean=False, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError
        if len(rows):
            self._border = self._divide(rows.T)
            self._corner = np.linalg.inv(rows @ self._border)

    def solve(self, residuals: Floats, violations: Floats, force: Floats) -> tuple[Floats, Floats]:
        blocks = self._blocks
        step = self._divide(blocks.jacobian.T @ (blocks.precisions * residuals.T).T + force)
        if not len(violations):
            return step, violations
        shifted = self._corner @ (blocks.rows @ step + violations)
        return step - self._border @ shifted, shifted - self._penalty * violations

    def _divide(self, given: Floats) -> Floats:
        return np.asarray(lapack.dpotrs(self._lower, given, lower=True)[0])
