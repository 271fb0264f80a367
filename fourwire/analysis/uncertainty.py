"""Standard deviations of the result tables' quantities, from one KKT factorisation."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fourwire.analysis.kkt import DenseKkt, Kkt
from fourwire.arrays import Complexes, Floats, Ints, Sparse
from fourwire.grid.quantities import ZERO_PHASOR, Column
from fourwire.matrices import interleaved, sum_squares

CHUNK = 32  # columns of state changes at a time
KEPT_ENTRIES = 5_000_000  # of the matrix from the unknowns to the state; a larger one is not kept
SAME = 1e-12


class _Distinct(NamedTuple):
    """One of each set of quantities that the network's laws make equal, up to sign.

    Most are such repeats: the two ends of a joint, and everything along a dead end.
    """

    repeats: Ints  # for each quantity, its row of `gradients`
    entries: Ints  # which of all the gradients' entries those rows take
    gradients: Sparse
    basis: Floats  # from the unknowns to the columns of `gradients`


class Deviations:
    """For some columns and one engine. The gradients keep a pattern that each snapshot fills."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self._columns = columns
        self._distinct: _Distinct | None = None
        matrices = [m for column in columns for m in (column.first, column.second) if m is not None]
        self._phasors: Sparse = sp.vstack(matrices, format="csr") if columns else None
        self._splits = np.cumsum([matrix.shape[0] for matrix in matrices])[:-1]
        counts = [(x.first if x.summation is None else x.summation).shape[0] for x in columns]
        self._starts = np.cumsum([0, *counts])
        if self._phasors is None:
            return
        # Each entry of a phasor's row adds to the gradient of one quantity.
        owners = [
            start + _owners(column)
            for column, start in zip(columns, self._starts, strict=False)
            for matrix in (column.first, column.second)
            if matrix is not None
        ]
        entries = self._phasors.tocoo()
        rows = np.concatenate(owners)[entries.row]
        order = np.argsort(rows, kind="stable")
        scales = [np.broadcast_to(x.scale, n) for x, n in zip(columns, counts, strict=True)]
        self._phasor_rows = entries.row[order]
        self._factors = (entries.data * np.concatenate(scales)[rows])[order]
        self._gradients = sp.csr_array(
            (
                np.zeros(2 * len(rows)),
                (2 * entries.col[order, None] + np.arange(2)).ravel(),
                2 * np.searchsorted(rows[order], np.arange(self._starts[-1] + 1)),
            ),
            shape=(self._starts[-1], 2 * entries.shape[1]),
        )

    def __call__(self, kkt: Kkt) -> tuple[list[Floats], Floats]:
        """Those of each column, NaN for the angle of a zero phasor; and those of every h.

        A joint model's state holds many snapshots, and each column then has all of them in turn.
        """
        at, jacobian = kkt.linearization, kkt.channels.jacobian
        if self._phasors is None:
            return [], np.sqrt(kkt.variances(jacobian))
        size = at.jacobian.shape[1]
        if self._distinct is None and not at.is_sparse and len(at.state) * size <= KEPT_ENTRIES:
            self._distinct = self._find_distinct(at.to_state(np.eye(size)))
        if isinstance(kkt, DenseKkt):
            firsts = self._fill(at.state)
            variances, of_readings = self._dense_variances(kkt)[None], kkt.variances(jacobian)
        else:
            states = at.state.reshape(-1, self._phasors.shape[1])
            each = [(self._fill(state), self._gradients.copy()) for state in states]
            firsts = [np.concatenate(x) for x in zip(*(own for own, _ in each), strict=True)]
            gradients = each[0][1] if len(each) == 1 else sp.block_diag([x for _, x in each], "csr")
            rows = sp.vstack([gradients @ interleaved(at.state_matrix), jacobian])
            variances, of_readings = np.split(kkt.variances(rows), [gradients.shape[0]])
            variances = variances.reshape(len(states), -1)
        sigmas = [x.ravel() for x in np.split(np.sqrt(variances), self._starts[1:-1], axis=1)]
        for column, sigma, first in zip(self._columns, sigmas, firsts, strict=True):
            if column.kind == "angle":
                sigma[np.abs(first) <= ZERO_PHASOR] = np.nan
        return sigmas, np.sqrt(of_readings)

    def of_errors(self, state: Complexes, errors: Iterable[Complexes]) -> list[Floats]:
        """For each column: the root of the sum of squares under chunks of errors of the state."""
        if self._phasors is None:
            return []
        states = state.reshape(-1, self._phasors.shape[1])
        each = [(self._fill(own), self._gradients.copy())[1] for own in states]
        gradients = each[0] if len(each) == 1 else sp.block_diag(each, "csr")
        variances = np.zeros(gradients.shape[0])
        for chunk in errors:
            parts = np.stack([chunk.real, chunk.imag], axis=1).reshape(2 * len(chunk), -1)
            variances += sum_squares(gradients @ parts)
        sigmas = np.sqrt(variances).reshape(len(states), -1)
        return [x.ravel() for x in np.split(sigmas, self._starts[1:-1], axis=1)]

    def _fill(self, state: Complexes) -> list[Complexes]:
        """Set the gradients, on the state's real and imaginary parts in turn."""
        phasors = iter(np.split(self._phasors @ state, self._splits))
        firsts, slopes = [], []
        for column in self._columns:
            firsts.append(next(phasors))
            second = firsts[-1] if column.second is None else next(phasors)
            slopes += [x for x in column.slopes(firsts[-1], second) if x is not None]
        entries = np.concatenate(slopes)[self._phasor_rows] * self._factors
        self._gradients.data[:] = entries.conj().view(float)
        return firsts

    def _dense_variances(self, kkt: DenseKkt) -> Floats:
        at, loadings = kkt.linearization, kkt.loadings
        if self._distinct is not None:
            repeats, entries, gradients, basis = self._distinct
            gradients.data[:] = self._gradients.data[entries]
            return sum_squares(gradients @ (basis @ loadings))[repeats]
        variances = np.zeros(self._starts[-1])
        for first in range(0, loadings.shape[1], CHUNK):
            changes = np.ascontiguousarray(at.to_state(loadings[:, first : first + CHUNK]).T)
            variances += sum_squares(self._gradients @ changes.view(float).T)
        return variances

    def _find_distinct(self, to_state: Complexes) -> _Distinct:
        """Quantities are the same if they change alike, twice, at an arbitrary state."""
        basis = np.ascontiguousarray(to_state.T).view(float).T
        arbitrary = np.random.default_rng(0).standard_normal((basis.shape[1], 3))
        self._fill(to_state @ arbitrary[:, 0])
        changes = np.abs(self._gradients @ (basis @ arbitrary[:, 1:]))
        order = np.argsort(changes[:, 0], kind="stable")
        ranked = changes[order]
        differs = (np.abs(np.diff(ranked, axis=0)) > SAME * ranked[1:]).any(axis=1)
        repeats = np.empty(len(order), int)
        repeats[order] = np.concatenate([[0], np.cumsum(differs)])
        _, rows = np.unique(repeats, return_index=True)

        whole = self._gradients
        counts = np.diff(whole.indptr)[rows]
        starts = np.cumsum([0, *counts])
        entries = np.arange(starts[-1]) + np.repeat(whole.indptr[rows] - starts[:-1], counts)
        used, columns = np.unique(whole.indices[entries], return_inverse=True)
        gradients = sp.csr_array((np.zeros(len(entries)), columns, starts), (len(rows), len(used)))
        return _Distinct(repeats, entries, gradients, basis[used])


def variable_sigmas(kkt: Kkt) -> Floats:
    """Of a user's variables."""
    at = kkt.linearization
    if at.direct is None:
        return np.sqrt(kkt.variances(at.variables))
    return np.sqrt(sum_squares(kkt.spread(kkt.slopes(at.variables))))


def _owners(column: Column) -> Ints:
    """The quantity to which each row of a column's phasors belongs."""
    if column.summation is None:
        return np.arange(column.first.shape[0])
    return np.asarray(column.summation.tocsc().indices)
