"""The linear algebra behind `readings_form`, on rows that are linear in the unknowns w and in z."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from fourwire.arrays import Bools, Floats, Ints, Matrix, Sparse
from fourwire.matrices import row_norms, scale_rows, sum_squares
from fourwire.solvers.engine import Channels, Correlation

ROUNDING = 1e-9  # of the terms that cancelled
SMALLEST_PIVOT = 1e-6  # of its row's length


@dataclass(frozen=True, eq=False)
class Rows:
    """values + by_w @ Δw + by_z @ Δz"""

    by_w: Sparse
    by_z: Sparse
    values: Floats

    @classmethod
    def of(cls, by_w: Matrix, by_z: Matrix, values: Floats) -> "Rows":
        rows = cls(sp.csr_array(by_w, copy=True), sp.csr_array(by_z, copy=True), values)
        rows.by_w.eliminate_zeros()
        rows.by_z.eliminate_zeros()
        return rows

    @classmethod
    def stack(cls, parts: Sequence["Rows"]) -> "Rows":
        by_w, by_z = sp.vstack([x.by_w for x in parts]), sp.vstack([x.by_z for x in parts])
        return cls.of(by_w, by_z, np.concatenate([x.values for x in parts]))

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Ints | Sequence[int]) -> "Rows":
        chosen = np.asarray(rows, int)
        return Rows(self.by_w[chosen], self.by_z[chosen], self.values[chosen])

    def mixed(self, matrix: Matrix) -> "Rows":
        matrix = sp.csr_array(matrix)
        return Rows.of(matrix @ self.by_w, matrix @ self.by_z, matrix @ self.values)

    def without(self, is_dropped: Floats, point: Floats) -> "Rows":
        """As they are with some of the unknowns at zero."""
        by_w = self.by_w @ sp.diags_array(1 - is_dropped)
        return Rows.of(by_w, self.by_z, self.values - self.by_w @ (is_dropped * point))

    def scaled(self, factors: Floats) -> "Rows":
        by_w, by_z = scale_rows(factors, self.by_w), scale_rows(factors, self.by_z)
        return Rows.of(by_w, by_z, factors * self.values)


def square_root(form: Sparse) -> tuple[Sparse, bool]:
    """R with aᵀ form a = |R a|² + a constant, where a₀ = 1; and whether that holds.

    If it does not, the rows are those of the form's curvature, whatever its sign.
    """
    size = form.shape[0]
    if not size:
        return sp.csr_array((0, 0)), True
    form = sp.csr_array(form)
    form.eliminate_zeros()
    curved, slopes = form[1:, 1:], form[[0], 1:].toarray().ravel()
    roots, is_exact = [sp.csr_array((0, size))], True
    for members in _groups(connected_components(curved, directed=False)[1]):
        block = curved[members][:, members].toarray()
        units = np.sqrt(np.abs(block).max(axis=1).clip(1e-300))
        units = np.where(np.diagonal(block) > 0, np.sqrt(np.abs(np.diagonal(block))), units)
        sizes, directions = la.eigh(block / units / units[:, None])
        kept = np.abs(sizes) > 1e-3 * ROUNDING * np.abs(sizes).max()
        sizes, directions, slope = sizes[kept], directions[:, kept], slopes[members] / units
        along = slope @ directions
        beyond = la.norm(slope - directions @ along)
        is_exact &= bool((sizes > 0).all() and beyond <= 1e3 * ROUNDING * la.norm(slope))
        lengths = np.sqrt(np.abs(sizes))
        root = np.column_stack([along / lengths, (directions * lengths).T * units])
        roots.append(sp.csr_array(root) @ sp.eye_array(size, format="csr")[np.r_[0, members + 1]])
    return sp.vstack(roots, format="csr"), is_exact


def eliminate(
    rows: Rows, constraints: Rows, candidates: Ints, is_error: Bools, sigmas: Floats
) -> tuple[Rows, Rows, Ints, Sparse]:
    """Substitute each of the `candidates` of w that a constraint defines.

    Returns the rows and the constraints without them, which constraints define one, and ∂w/∂z
    through those. A variable that stands in one constraint alone goes first. One that `is_error`,
    since the objective draws it to zero, goes before any other of its constraint.
    """
    count, size = len(constraints), rows.by_w.shape[1]
    weights = np.sqrt(sum_squares(rows.by_w.T))  # what the objective asks of each variable
    both = Rows.stack([constraints, rows])
    is_open, left = np.ones(count, bool), candidates
    pivots: list[tuple[Ints, Ints]] = []
    while len(left) and is_open.any():
        among = np.flatnonzero(is_open)
        at, columns = _pivots(both.take(among), left, weights, is_error, sigmas)
        if not len(at):
            break
        at = among[at]
        pivot = both.by_w[at][:, columns]
        is_diagonal = pivot.nnz == len(at)
        inverse = sp.diags_array(1 / pivot.diagonal()) if is_diagonal else la.inv(pivot.toarray())
        chosen = sp.eye_array(len(both), format="csr")[at]
        # Gauss–Jordan: each variable stays in its own row, with the factor 1, and leaves the rest.
        change = (chosen.T - both.by_w[:, columns]) @ sp.csr_array(inverse) @ chosen
        both = _without_rounding(both, sp.eye_array(len(both)) + change, change)
        is_open[at], left = False, np.setdiff1d(left, columns)
        pivots.append((at, columns))
    defining, named = (np.concatenate([np.zeros(0, int), *(x[k] for x in pivots)]) for k in (0, 1))
    direct = -sp.eye_array(size, format="csc")[:, named] @ both.by_z[defining]
    kept = both.take(np.arange(count))
    kept = Rows.of(kept.by_w, scale_rows(1.0 * is_open, kept.by_z), kept.values)
    return both.take(np.arange(count, len(both))), kept, defining, sp.csr_array(direct)


def _without_rounding(rows: Rows, mixing: Sparse, change: Sparse) -> Rows:
    """`rows.mixed`, with exact zeros where entries cancel."""
    mixed = rows.mixed(mixing)
    cleaned = [
        after.multiply(abs(after) > 1e-3 * ROUNDING * (abs(change) @ abs(before)))
        for before, after in ((rows.by_w, mixed.by_w), (rows.by_z, mixed.by_z))
    ]
    return Rows.of(cleaned[0], cleaned[1], mixed.values)


def _pivots(
    rows: Rows, candidates: Ints, weights: Floats, is_error: Bools, sigmas: Floats
) -> tuple[Ints, Ints]:
    """Rows, and the variable that each is to define."""
    entries = rows.by_w[:, candidates].tocoo()
    uses = np.bincount(entries.col, minlength=len(candidates))
    is_firm = np.abs(entries.data) > SMALLEST_PIVOT * row_norms(rows.by_w, 0)[entries.row]
    of_error = is_error[candidates[entries.col]]
    is_firm &= of_error | ~np.isin(entries.row, entries.row[is_firm & of_error])
    noise = np.sqrt(sum_squares(rows.by_z @ sp.diags_array(sigmas)))
    if (alone := np.flatnonzero(is_firm & (uses[entries.col] == 1))).size:
        row, column = entries.row[alone], candidates[entries.col[alone]]
        # Of several in a row, take the one that the objective weighs most like the row's reading.
        share = weights[column] * np.where(noise > 0, noise, 1)[row] / np.abs(entries.data[alone])
        order = np.lexsort((np.abs(np.log(share + 1e-300)), row))
        first = order[np.diff(row[order], prepend=-1) > 0]
        return row[first], column[first]
    # Whitened errors, L e = z − h, define their variables all together.
    among = np.unique(entries.row[is_firm & (noise[entries.row] > 0)])
    used = np.unique(entries.col[is_firm & np.isin(entries.row, among)])
    if not len(among):
        return among, among
    block = scale_rows(1 / row_norms(rows.by_w[among], 0), rows.by_w[among])[:, candidates[used]]
    favour = np.where(weights[candidates[used]] > 0, 1, 1e-3) / la.norm(block.toarray(), axis=0)
    triangle, order = la.qr(block.toarray() * favour, mode="r", pivoting=True)
    columns = order[: np.count_nonzero(np.abs(np.diagonal(triangle)) > ROUNDING)]
    _, row_order = la.qr(block.toarray()[:, columns].T, mode="r", pivoting=True)
    return among[row_order[: len(columns)]], candidates[used[columns]]


class Attributed(NamedTuple):
    channels: Channels
    is_square: Bools  # of each channel: whether only true squares hold it
    inflation: Floats  # of each channel's precision, by its correlations
    correlation: Correlation | None
    own: Rows  # what no reading moves, of the true squares
    loose: Rows  # and of the others


def attribute(rows: Rows, is_square: Bools, stated: Channels) -> Attributed:
    """Write the rows as B (z − h) and a rest, with h as near the `stated` one as the rows allow."""
    count, sigmas = len(stated.sigmas), stated.sigmas
    by_z = sp.csr_array(rows.by_z @ sp.diags_array(sigmas))
    links = sp.block_array([[None, by_z], [by_z.T, None]], format="csr")
    labels = connected_components(links, directed=False)[1]
    of_rows, of_readings = labels[: len(rows)], labels[len(rows) :]
    row_counts, reading_counts = (
        np.bincount(x, minlength=len(labels)) for x in (of_rows, of_readings)
    )
    is_mixed = (reading_counts > 0) & (row_counts > 0) & (row_counts + reading_counts > 2)
    has_other = np.bincount(of_rows, ~is_square, len(labels)) > 0

    # B⁺ and B⁺B, in sigmas. Nearly always a reading has one row, and the row no other reading.
    costs = sum_squares(by_z.T)
    is_single = (costs > 0) & ~is_mixed[of_readings]
    inverse = [scale_rows(is_single / np.where(is_single, costs, 1), sp.csr_array(by_z.T))]
    seen, inflation = [sp.diags_array(1.0 * is_single)], np.ones(count)
    parts = [[sp.diags_array(1.0 * ~is_mixed[of_readings])] for _ in Correlation._fields]
    rest = {
        kind: [rows.take(np.flatnonzero((reading_counts[of_rows] == 0) & (is_square == kind)))]
        for kind in (True, False)
    }
    is_correlated = False
    for label in np.flatnonzero(is_mixed):
        own, read = np.flatnonzero(of_rows == label), np.flatnonzero(of_readings == label)
        block = by_z[own][:, read].toarray()
        left, sizes, right = la.svd(block)
        rank = np.count_nonzero(sizes > ROUNDING * sizes[0])
        inverse.append(
            _placed(right[:rank].T / sizes[:rank] @ left[:, :rank].T, read, own, by_z.T.shape)
        )
        seen.append(_placed(right[:rank].T @ right[:rank], read, read, (count, count)))
        rest[not has_other[label]].append(_remainder(rows.take(own), left[:, rank:].T))
        *blocks, inflation[read] = _correlation(sizes[:rank], right[:rank])
        for part, matrix in zip(parts, blocks, strict=True):
            part.append(_placed(matrix, read, read, (count, count)))
        is_correlated |= len(read) > 1

    to_readings = scale_rows(sigmas, sp.csr_array(sum(inverse)))
    unseen = sp.eye_array(count) - scale_rows(sigmas, sp.csr_array(sum(seen))) @ sp.diags_array(
        1 / sigmas
    )
    jacobian = sp.csr_array(unseen @ sp.csr_array(stated.jacobian) - to_readings @ rows.by_w)
    residuals = unseen @ stated.residuals + to_readings @ rows.values
    return Attributed(
        Channels(jacobian, costs / sigmas**2, sigmas, residuals),
        ~has_other[of_readings],
        inflation,
        Correlation(*(sp.csr_array(sum(part)) for part in parts)) if is_correlated else None,
        Rows.stack(rest[True]),
        _distinct(Rows.stack(rest[False])),
    )


def _correlation(sizes: Floats, directions: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """From the weights W = Vᵀ sizes² V: the three matrices of `Correlation`, and the inflation.

    Weights that have no inverse, as on differences of readings, imply no correlation.
    """
    count = directions.shape[1]
    root = sizes[:, None] * directions
    blank = np.zeros((count - len(sizes), count))
    mixing = np.vstack([root / la.norm(root, axis=0), blank])
    if len(sizes) < count:
        return mixing, np.eye(count), np.vstack([directions, blank]), np.ones(count)
    noise = directions.T / sizes
    lengths = la.norm(noise, axis=1)
    return mixing, noise / lengths[:, None], root * lengths, (la.norm(root, axis=0) * lengths) ** 2


def _remainder(rows: Rows, mixing: Floats) -> Rows:
    """The independent ones among some mixtures of rows. One reading stated twice leaves none."""
    used = np.unique(rows.by_w.indices)
    whole = np.column_stack([rows.by_w[:, used].toarray(), rows.values])
    if not len(mixing):
        return rows.take([])
    left, sizes, _ = la.svd(mixing @ whole, full_matrices=False)
    kept = rows.mixed(left[:, sizes > 10 * ROUNDING * la.norm(whole)].T @ mixing)
    return Rows.of(kept.by_w, 0 * kept.by_z, kept.values)


def _distinct(rows: Rows) -> Rows:
    """One of each set of parallel rows, such as t ≥ e and t ≥ −e give."""
    lengths = row_norms(rows.by_w, 0)
    probes = np.random.default_rng(0).standard_normal((rows.by_w.shape[1], 2))
    marks = np.round(np.abs(rows.by_w @ probes) / np.maximum(lengths, 1e-300)[:, None], 9)
    first = np.sort(np.unique(marks, axis=0, return_index=True)[1])
    return rows.take(first[lengths[first] > 0])


def _placed(block: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> Sparse:
    where = np.repeat(rows, len(columns)), np.tile(columns, len(rows))
    placed = sp.csr_array((block.ravel(), where), shape)
    placed.eliminate_zeros()
    return placed


def _groups(labels: Ints) -> Iterator[Ints]:
    order = np.argsort(labels, kind="stable")
    return iter(np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else [])
