"""The covariance of the estimate at one operating point, as readings are added and removed.

Everything here is in free coordinates, in which the constraints hold by construction, so the
inverse of the gain matrix is the leading block of the inverse KKT matrix. Neither is ever formed:
the standard meter set is ill-conditioned, and a square root keeps twice as many digits.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la

from fourwire.analysis.kkt import RANK_TOLERANCE, SHORTEST_ROW
from fourwire.arrays import Bools, Floats, Ints
from fourwire.matrices import row_norms, sum_squares

REFRESH = 1e5  # summed condition numbers of updates, at which the root is computed afresh
LOST = 1e-11  # the share of information in some direction that a score cannot tell from none
LARGE = 100_000  # entries of a target, from about 150 customers on
WATCHED = 48  # quantities that join the watch list at a time


@dataclass(frozen=True, eq=False)
class Information:
    """What each reading would tell, and what is asked. `statistic` is rms, worst or volume."""

    rows: Floats  # ∂h/∂x over σ: readings by free coordinates
    target: Floats  # ∂(quantity)/∂x; for rms, any matrix with the mean of their outer products
    statistic: str
    log_scale: float = 0.0  # mean log of the factors from free coordinates to the volume's own
    # The quantities that were worst in some plan. Scores of `worst` look at these alone.
    watched: set[int] = field(default_factory=set)
    # By independent causes that the estimator does not know of, such as wrong impedances: the
    # changes of the readings, in sigmas, and of the target. None: there are no such causes.
    row_errors: Floats | None = None
    target_errors: Floats | None = None

    @cached_property
    def lengths(self) -> Floats:
        """As in the estimator, the rank is judged on rows of length 1, so no sigma affects it."""
        return row_norms(self.rows, SHORTEST_ROW)

    def as_rms(self) -> "Information":
        if self.target_errors is None:
            target = compressed(self.target) / math.sqrt(len(self.target))
            return replace(self, target=target, statistic="rms")
        both = compressed(np.hstack([self.target, self.target_errors]))
        target, errors = np.hsplit(both / math.sqrt(len(self.target)), [self.target.shape[1]])
        return replace(self, target=target, target_errors=errors, statistic="rms")

    def under_errors(self, active: Bools, rows: Floats, target: Floats) -> tuple[Floats, Floats]:
        """By cause: every reading's residual, and the target's error.

        `rows` and `target` are in coordinates in which the active readings' covariance is I.
        """
        if self.row_errors is None or self.target_errors is None:
            return rows[:, :0], target[:, :0]
        moves = rows.T @ (self.row_errors * active[:, None])
        return self.row_errors - rows @ moves, target @ moves - self.target_errors

    def unseen(self, active: Bools) -> Floats:
        """Orthonormal columns that span what the active readings leave open."""
        if not active.any():
            return np.eye(self.rows.shape[1])
        _, sizes, directions = la.svd(_triangle(self.rows[active] / self.lengths[active, None]))
        return np.asarray(directions[sizes < RANK_TOLERANCE].T)

    def covariance(self, active: Bools) -> "Covariance | None":
        """From a fresh factorisation; None if the active readings leave the state open."""
        root, zero_pivot = la.lapack.dtrtri(_triangle(self.rows[active]))
        if zero_pivot or not np.isfinite(root).all():
            return None
        is_clear = la.norm(root.ravel()) * self.lengths[active].max() * RANK_TOLERANCE < 1
        if not is_clear and self.unseen(active).shape[1]:
            return None
        log_volume = float(np.log(np.abs(np.diagonal(root))).sum())
        rows, target = (_times_triangle(matrix, root) for matrix in (self.rows, self.target))
        is_kept = self.statistic == "rms" and target.size > LARGE
        effects = rows @ target.T if is_kept else None
        return Covariance(self, active, rows, target, log_volume, effects=effects)

    def without_each(self, active: Bools, groups: Sequence[Ints]) -> Floats:
        """The value once each group of an observable plan's readings is lost; inf if critical."""
        whitened, triangle = la.qr(self.rows[active], mode="economic")
        root = la.solve_triangular(triangle, np.eye(len(triangle)))
        target, position = self.target @ root, np.cumsum(active) - 1
        variances = sum_squares(target)
        own = self if self.row_errors is None else replace(self, row_errors=self.row_errors[active])
        misses, biases = own.under_errors(active[active], whitened, target)
        log_volume = float(np.log(np.abs(np.diagonal(root))).sum())
        values = np.full(len(groups), np.inf)
        for first in range(0, len(groups), 64):
            batch = [position[group] for group in groups[first : first + 64]]
            bases = [np.linalg.qr(whitened[lost].T)[0] for lost in batch]
            edges = np.cumsum([basis.shape[1] for basis in bases])[:-1]
            stacked = np.hstack(bases)
            parts = [np.hsplit(matrix @ stacked, edges) for matrix in (whitened, root, target)]
            for k, (lost, seen, moved, felt) in enumerate(zip(batch, *parts, strict=True), first):
                pull = seen[lost].T @ misses[lost]
                seen[lost] = 0
                left, kept, turn = np.linalg.svd(seen, full_matrices=False)
                heard = kept * np.linalg.norm(left / self.lengths[active, None], axis=0)
                if (heard >= RANK_TOLERANCE * np.linalg.norm(moved @ turn.T, axis=0)).all():
                    grown = variances + (felt @ turn.T) ** 2 @ (kept**-2 - 1)
                    grown += sum_squares(biases - (felt @ turn.T / kept**2) @ (turn @ pull))
                    values[k] = self.value(grown, log_volume - np.log(kept).sum())
        return values

    def value(self, variances: Floats, log_volume: float) -> float:
        """The statistic as a standard deviation."""
        if self.statistic == "volume":
            return math.exp(log_volume / self.rows.shape[1] + self.log_scale)
        return math.sqrt(variances.sum() if self.statistic == "rms" else variances.max())


@dataclass(frozen=True, eq=False)
class Covariance:
    """`Information` in the coordinates in which the active readings' covariance is the identity."""

    information: Information
    active: Bools
    rows: Floats
    target: Floats
    log_volume: float  # half the log-determinant of the covariance
    wear: float = 0.0
    effects: Floats | None = None  # rows @ target.T, where it is cheaper kept than made

    @cached_property
    def _under_errors(self) -> tuple[Floats, Floats]:
        return self.information.under_errors(self.active, self.rows, self.target)

    @cached_property
    def variances(self) -> Floats:
        return sum_squares(self.target) + sum_squares(self._under_errors[1])

    @cached_property
    def value(self) -> float:
        return self.information.value(self.variances, self.log_volume)

    def watch_worst(self) -> None:
        if self.information.statistic == "worst":
            self.information.watched.update(np.argsort(-self.variances)[:WATCHED].tolist())

    def switched(self, active: Bools) -> "Covariance | None":
        """The covariance with other readings active, by an update of the rank of the change."""
        changed = self.rows[active != self.active]
        if not len(changed):
            return self
        basis = np.linalg.qr(changed.T)[0]
        seen = self.rows @ basis
        _, sizes, turn = np.linalg.svd(_triangle(seen[active]))
        wear = self.wear + max(sizes[0], 1) / min(max(sizes[-1], 1e-30), 1)
        if wear > REFRESH:
            return self.information.covariance(active)
        stretch = (turn.T * (1 / sizes - 1)) @ (turn @ basis.T)
        felt, effects = self.target @ basis, None
        if self.effects is not None:
            effects = seen @ ((turn.T * (sizes**-2 - 1)) @ (turn @ felt.T))
            effects += self.effects
        rows, target = seen @ stretch, felt @ stretch
        rows += self.rows
        target += self.target
        log_volume = self.log_volume - float(np.log(sizes).sum())
        return Covariance(self.information, active, rows, target, log_volume, wear, effects)

    def scores(self, changes: Sequence[tuple[Ints, Ints]]) -> list[Floats]:
        """The value after each of many changes, by Woodbury's identity; inf if unobservable.

        Each item is a batch: the readings added, and those removed, with a row for each change.
        For `worst` these are lower bounds, exact where the worst quantity is a watched one.
        """
        information = self.information
        used = np.unique(np.concatenate([part.ravel() for batch in changes for part in batch]))
        self.watch_worst()
        is_worst = information.statistic == "worst"
        asked = np.array(sorted(information.watched), int) if is_worst else slice(None)
        rows = self.rows[used]
        effects = rows @ self.target[asked].T if self.effects is None else self.effects[used]
        work = sum(len(new) * (new.shape[1] + old.shape[1]) ** 2 for new, old in changes)
        overlaps, squares = _Products(rows, work), _Products(effects, 0 if is_worst else work)
        misses, biases = self._under_errors[0][used], self._under_errors[1][asked]
        alike = _Products(misses, work) if misses.size else None
        felt = misses @ biases.T if is_worst else effects @ biases

        def of_errors(places: Ints, inverse: Floats) -> Floats:
            """The target's errors move by effectsᵀ (J + overlaps)⁻¹ misses."""
            assert alike is not None
            if is_worst:
                pulls = inverse @ effects[places]
                return np.asarray((pulls * (2 * felt[places] + alike[places] @ pulls)).sum(axis=1))
            both = 2 * felt[places] @ misses[places].mT + squares[places] @ inverse @ alike[places]
            return np.asarray((inverse * both).sum(axis=(1, 2)))

        def score(places: Ints, added: int) -> Floats:
            mixing, log_growth = _woodbury(overlaps[places], added)
            is_lost = np.isinf(log_growth)
            signs = np.where(np.arange(places.shape[1]) < added, -1.0, 1.0)
            if information.statistic == "volume":
                return np.asarray(self.value * np.exp(log_growth / self.rows.shape[1]))
            after = of_errors(places, -(mixing.mT * signs) @ mixing) if alike else np.zeros(1)
            if is_worst:
                after = after + self.variances[asked] + signs @ (mixing @ effects[places]) ** 2
                after = after.max(axis=1)
            else:
                after = after + self.value**2
                after = after + ((mixing @ squares[places]) * mixing).sum(axis=2) @ signs
            return np.where(is_lost, np.inf, np.sqrt(np.maximum(after, 0)))

        results = []
        for new, old in changes:
            places = np.searchsorted(used, np.hstack([new, old]))
            width = max(rows.shape[1], effects.shape[1], places.shape[1], misses.shape[1])
            step = max(1, 2**21 // (width * max(places.shape[1], 1)))
            parts = [score(places[k : k + step], new.shape[1]) for k in range(0, len(new), step)]
            results.append(np.concatenate(parts))
        return results


def compressed(matrix: Floats) -> Floats:
    """A matrix with the same sum of outer products, and no more rows than columns."""
    return matrix if len(matrix) <= matrix.shape[1] else _triangle(matrix)


class _Products:
    """Blocks of matrix @ matrix.T, cut from the whole product where that is cheaper."""

    def __init__(self, matrix: Floats, entries_needed: int) -> None:
        self._matrix = matrix
        is_cheaper = len(matrix) ** 2 <= min(8 * entries_needed, 2**24)
        self._whole = matrix @ matrix.T if is_cheaper else None

    def __getitem__(self, places: Ints) -> Floats:
        if self._whole is not None:
            return self._whole[places[:, :, None], places[:, None, :]]
        rows = self._matrix[places]
        return np.asarray(rows @ rows.mT)


def _woodbury(overlaps: Floats, added: int) -> tuple[Floats, Floats]:
    """W with (J + overlaps)⁻¹ = WᵀJW, and the change in log-volume; J is 1, then -1 past `added`.

    Readings are added first, so a plan that only the removal would break passes no singularity.
    """
    count, size, _ = overlaps.shape
    gained = overlaps[:, :added, :added].copy()
    diagonal = np.arange(added)
    # The slight excess keeps dependent readings definite where rounding has swallowed the 1.
    gained[:, diagonal, diagonal] = gained[:, diagonal, diagonal] * (1 + 1e-13) + 1
    lower = np.linalg.cholesky(gained)
    inverse = np.linalg.inv(lower)
    coupling = inverse @ overlaps[:, :added, added:]
    remains = np.eye(size - added) - overlaps[:, added:, added:] + coupling.mT @ coupling
    shares, turn = np.linalg.eigh(remains)
    is_lost = (shares < LOST).any(axis=1)
    shares[is_lost] = 1
    mixing = np.zeros((count, size, size))
    mixing[:, :added, :added] = inverse
    mixing[:, added:, added:] = turn.mT / np.sqrt(shares)[:, :, None]
    mixing[:, added:, :added] = -mixing[:, added:, added:] @ coupling.mT @ inverse
    log_growth = -np.log(lower[:, diagonal, diagonal]).sum(axis=1) - np.log(shares).sum(axis=1) / 2
    return mixing, np.where(is_lost, np.inf, log_growth)


def _times_triangle(matrix: Floats, upper: Floats) -> Floats:
    if not matrix.size:
        return matrix
    return np.asarray(la.blas.dtrmm(1.0, upper, matrix.T, trans_a=True).T)


def _triangle(matrix: Floats) -> Floats:
    """The square R of a QR factorisation, with rows of zeros where the matrix is wide."""
    size = matrix.shape[1]
    triangle = np.zeros((size, size))
    if matrix.size:
        triangle[: len(matrix)] = la.qr(matrix, mode="raw", check_finite=False)[1]
    return triangle
