"""Operations that read the same on dense and on sparse matrices."""

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Complexes, Floats, Matrix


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
