"""Lᵀ H L, the costliest product of a presolved snapshot."""

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Floats, Ints
from fourwire.solvers.compiled.functions import Pattern


class Congruence:
    """For the entries of H among the rows `used` of the dense L.

    Half of those rows are load currents, which just pick an unknown, and need no dense product.
    """

    def __init__(self, pattern: Pattern, forms: Floats, used: Ints) -> None:
        is_short = np.count_nonzero(forms[used], axis=1) <= 2
        order = np.concatenate([used[~is_short], used[is_short]])
        self._forms, self._split = forms[order], np.count_nonzero(~is_short)
        self._short = sp.csr_array(self._forms[self._split :].T)
        numbered = pattern.matrix(np.arange(1, 1 + len(pattern.rows), dtype=float))
        self._middle = sp.csr_array(numbered[:, order][order])
        self._chosen = self._middle.data.astype(int) - 1

    def __call__(self, entries: Floats) -> Floats:
        self._middle.data[:] = entries[self._chosen]
        right, split = self._middle @ self._forms, self._split
        product: Floats = self._forms[:split].T @ right[:split]
        product += self._short @ right[split:]
        return product
