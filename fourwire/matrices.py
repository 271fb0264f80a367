"""Operations that read the same on dense and on sparse matrices, and the one sparse solve."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from fourwire.arrays import Complexes, Floats, Matrix, Sparse


def dense(matrix: Matrix) -> Floats:
    return np.asarray(matrix.toarray() if sp.issparse(matrix) else matrix)


def stack(blocks: list[Matrix]) -> Matrix:
    return sp.vstack(blocks, format="csr") if sp.issparse(blocks[0]) else np.vstack(blocks)


def scale_rows(factors: Floats | Complexes, matrix: Matrix) -> Matrix:
    if sp.issparse(matrix):
        return sp.csr_array(sp.diags_array(factors, shape=(len(factors),) * 2) @ matrix)
    return factors[:, None] * matrix


def sum_squares(matrix: Matrix) -> Floats:
    """Along each row."""
    if sp.issparse(matrix):
        return np.asarray(matrix.multiply(matrix).sum(axis=1)).ravel()
    return np.asarray(np.einsum("ij,ij->i", matrix, matrix))


def row_norms(matrix: Matrix, floor: float) -> Floats:
    return np.maximum(np.sqrt(sum_squares(matrix)), floor)


class Factorised:
    """A sparse matrix with its LU factors. Raises `RuntimeError` if it is singular."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix, self._lu = matrix, splu(matrix)

    def solve(self, given: Any, *, transposed: bool = False, refine: bool = True) -> Any:
        """Refined once by default: impedances span up to fifteen orders of magnitude."""
        form = "T" if transposed else "N"
        solution = self._lu.solve(given, form)
        if refine:
            matrix = self.matrix.T if transposed else self.matrix
            solution += self._lu.solve(given - matrix @ solution, form)
        return solution


def interleaved(matrix: Sparse) -> Sparse:
    """A complex matrix as a real one, with each row's real and imaginary part in turn."""
    count = matrix.shape[0]
    order = (np.arange(count)[:, None] + [0, count]).ravel()
    parts = sp.vstack([matrix.real, matrix.imag], format="csr")[order]
    parts.eliminate_zeros()
    return parts
