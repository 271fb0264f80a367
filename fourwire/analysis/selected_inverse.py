"""Chosen entries of a sparse matrix's inverse, at about the cost of factorising it.

Takahashi's recurrence, in blocks. With Z = (L U)⁻¹, a range of pivots J and the later indices R
that its rows and columns touch:

    Z_RJ = −Z_RR L_RJ L_JJ⁻¹      Z_JR = −U_JJ⁻¹ U_JR Z_RR      Z_JJ = U_JJ⁻¹ (L_JJ⁻¹ − U_JR Z_RJ)

A solve for each entry would make the sigmas of a grid cost the square of its size.
"""

from typing import Any

import numpy as np
import scipy.linalg as la

from fourwire.arrays import Floats, Ints, Sparse

BLOCK = 64


def inverse_entries(factor: Any, rows: Ints, columns: Ints) -> Floats:
    """`factor` is SciPy's `splu` of the matrix."""
    lower, upper = factor.L.tocsc(), factor.U.tocsr()
    size = lower.shape[0]
    firsts = np.arange(0, size, BLOCK)
    rows, columns = factor.perm_c[rows], factor.perm_r[columns]
    owner = np.minimum(rows, columns) // BLOCK
    order = np.argsort(owner, kind="stable")
    asked = np.split(order, np.searchsorted(owner[order], np.arange(1, len(firsts))))

    # Each block's front: its own pivots, then R. A child's R lies within its parent's front.
    fronts: list[Ints] = []
    inherited: list[list[Ints]] = [[] for _ in firsts]
    for block, first in enumerate(firsts.tolist()):
        last = min(first + BLOCK, size)
        touched = [m.indices[m.indptr[first] : m.indptr[last]] for m in (lower, upper)]
        touched += [rows[asked[block]], columns[asked[block]], np.arange(first, last)]
        fronts.append(np.unique(np.concatenate(touched + inherited[block])))
        if len(later := fronts[-1][last - first :]):
            inherited[later[0] // BLOCK].append(later)

    entries = np.empty(len(rows))
    waiting = [len(children) for children in inherited]
    inverses: dict[int, Floats] = {}
    for block, first in reversed(list(enumerate(firsts.tolist()))):
        front, own = fronts[block], min(BLOCK, size - first)
        inverse = np.empty((len(front), len(front)))
        if len(front) > own:
            parent = int(front[own]) // BLOCK
            places = np.searchsorted(fronts[parent], front[own:])
            inverse[own:, own:] = inverses[parent][np.ix_(places, places)]
            waiting[parent] -= 1
            if not waiting[parent]:
                del inverses[parent]
        _extend(inverse, _panel(lower, first, own, front).T, _panel(upper, first, own, front))
        wanted = (np.searchsorted(front, index[asked[block]]) for index in (rows, columns))
        entries[asked[block]] = inverse[tuple(wanted)]
        if waiting[block]:
            inverses[block] = inverse
    return entries


def _panel(matrix: Sparse, first: int, count: int, front: Ints) -> Floats:
    """Some rows of a CSR matrix, or columns of a CSC one, as dense rows over the front."""
    starts = matrix.indptr[first : first + count + 1]
    span = slice(starts[0], starts[-1])
    panel = np.zeros((count, len(front)))
    lines = np.repeat(np.arange(count), np.diff(starts))
    panel[lines, np.searchsorted(front, matrix.indices[span])] = matrix.data[span]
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
