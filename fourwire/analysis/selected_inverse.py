"""Chosen entries of a sparse matrix's inverse, at about the cost of factorising it.

Takahashi's recurrence, in blocks. With Z = (L U)⁻¹, a range of pivots J and the later indices R
that its rows and columns touch:

    Z_RJ = −Z_RR L_RJ L_JJ⁻¹      Z_JR = −U_JJ⁻¹ U_JR Z_RR      Z_JJ = U_JJ⁻¹ (L_JJ⁻¹ − U_JR Z_RJ)

A solve for each entry would make the sigmas of a grid cost the square of its size.
"""

from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from fourwire.arrays import Floats, Ints, Sparse

BLOCK = 64


def inverse_entries(factor: Any, rows: Ints, columns: Ints) -> Floats:
    """`factor` is SciPy's `splu` of the matrix."""
    lower, upper = factor.L.tocsc(), factor.U.tocsr()
    size = lower.shape[0]
    firsts = range(0, size, BLOCK)
    rows, columns = factor.perm_c[rows], factor.perm_r[columns]
    early, late = np.minimum(rows, columns), np.maximum(rows, columns)
    order = np.argsort(early, kind="stable")
    asked = np.split(order, np.searchsorted(early[order], firsts[1:]))

    # A block's front is its pivots, then R. Each connected set of pivots hands its own part of R
    # to the block where that part begins, so that the part lies within that block's front.
    fronts: list[Ints] = []
    parts: list[list[Ints]] = []
    inherited: list[list[Ints]] = [[] for _ in firsts]
    for block, first in enumerate(firsts):
        last = min(first + BLOCK, size)
        links = [_entries(matrix, first, last)[:2] for matrix in (lower, upper)]
        links.append((early[asked[block]] - first, late[asked[block]]))
        links += [(np.full(len(part), part[0] - first), part) for part in inherited[block]]
        pivots, touched = (np.concatenate(ends) for ends in zip(*links, strict=True))
        fronts.append(np.union1d(np.arange(first, last), touched))
        parts.append(_later_parts(pivots, touched - first, last - first, first))
        for part in parts[-1]:
            inherited[part[0] // BLOCK].append(part)

    entries = np.empty(len(rows))
    waiting = [len(children) for children in inherited]
    inverses: dict[int, Floats] = {}
    for block, first in reversed(list(enumerate(firsts))):
        front, last = fronts[block], min(first + BLOCK, size)
        inverse = np.zeros((len(front), len(front)))
        for part in parts[block]:
            parent = int(part[0]) // BLOCK
            here, there = np.searchsorted(front, part), np.searchsorted(fronts[parent], part)
            inverse[here[:, None], here] = inverses[parent][there[:, None], there]
            waiting[parent] -= 1
            if not waiting[parent]:
                del inverses[parent]
        _extend(inverse, _panel(lower, first, last, front).T, _panel(upper, first, last, front))
        wanted = (np.searchsorted(front, index[asked[block]]) for index in (rows, columns))
        entries[asked[block]] = inverse[tuple(wanted)]
        if waiting[block]:
            inverses[block] = inverse
    return entries


def _later_parts(pivots: Ints, touched: Ints, own: int, first: int) -> list[Ints]:
    """The later indices that each connected set of pivots touches. Both count from `first`."""
    is_own = touched < own
    graph = np.zeros((own, own), bool)
    graph[pivots[is_own], touched[is_own]] = True
    _, labels = connected_components(sp.csr_array(graph), directed=False)
    span = int(touched.max()) + 1
    keys = np.unique(labels[pivots[~is_own]].astype(np.int64) * span + touched[~is_own])
    label, later = np.divmod(keys, span)
    return np.split(later + first, np.flatnonzero(np.diff(label)) + 1) if len(keys) else []


def _entries(matrix: Sparse, first: int, last: int) -> tuple[Ints, Ints, Floats]:
    """Some rows of a CSR matrix, or columns of a CSC one: each entry's line, index and value."""
    starts = matrix.indptr[first : last + 1]
    span = slice(starts[0], starts[-1])
    lines = np.repeat(np.arange(last - first), np.diff(starts))
    return lines, matrix.indices[span], matrix.data[span]


def _panel(matrix: Sparse, first: int, last: int, front: Ints) -> Floats:
    lines, indices, values = _entries(matrix, first, last)
    panel = np.zeros((last - first, len(front)))
    panel[lines, np.searchsorted(front, indices)] = values
    return panel


def _extend(inverse: Floats, lower: Floats, upper: Floats) -> None:
    """Fill in the first rows and columns of a front's inverse, given the rest."""
    own = len(upper)
    lower_inverse = la.lapack.dtrtri(lower[:own], lower=True)[0]
    upper_inverse = la.lapack.dtrtri(upper[:, :own])[0]
    later = inverse[own:, own:]
    inverse[own:, :own] = -(later @ lower[own:]) @ lower_inverse
    inverse[:own, own:] = -upper_inverse @ (upper[:, own:] @ later)
    inverse[:own, :own] = upper_inverse @ (lower_inverse - upper[:, own:] @ inverse[own:, :own])
