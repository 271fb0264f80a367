"""Standard deviations of the result tables' quantities, from one KKT factorisation."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from fourwire.analysis.kkt import DenseKkt, Kkt
from fourwire.arrays import Complexes, Floats
from fourwire.grid.quantities import ZERO_PHASOR, Column
from fourwire.matrices import sum_squares

CHUNK_ENTRIES = 2_000_000  # of state changes at a time


def standard_deviations(kkt: Kkt, columns: Sequence[Column]) -> tuple[list[Floats], Floats]:
    """Those of each column, NaN for the angle of a zero phasor; and those of h."""
    at = kkt.linearization
    if isinstance(kkt, DenseKkt):
        variances = _dense_variances(kkt, columns)
        of_readings = kkt.variances(at.jacobian)
    else:
        rows = [(column.gradient(at.state) @ at.state_matrix).real for column in columns]
        together = kkt.variances(sp.vstack([*rows, at.jacobian], format="csr"))
        *variances, of_readings = np.split(together, np.cumsum([x.shape[0] for x in rows]))
    sigmas = [np.sqrt(variance) for variance in variances]
    for column, sigma in zip(columns, sigmas, strict=True):
        if column.kind == "angle":
            sigma[np.abs(column.first @ at.state) <= ZERO_PHASOR] = np.nan
    return sigmas, np.sqrt(of_readings)


def _dense_variances(kkt: DenseKkt, columns: Sequence[Column]) -> list[Floats]:
    if not columns:
        return []
    at = kkt.linearization
    # Columns share their matrices: p, q and i of a table use the same two.
    matrices = {id(m): m for x in columns for m in (x.first, x.second) if m is not None}
    phasors = {key: matrix @ at.state for key, matrix in matrices.items()}
    slopes = [x.slopes(phasors[id(x.first)], phasors.get(id(x.second), at.state)) for x in columns]
    variances: list[Floats] = [np.zeros(1)] * len(columns)
    for changes in _state_changes(kkt):
        moved = {key: _real_times(matrix, changes) for key, matrix in matrices.items()}
        for k, (column, (on_first, on_second)) in enumerate(zip(columns, slopes, strict=True)):
            change = on_first[:, None] * moved[id(column.first)]
            if on_second is not None:
                change += on_second[:, None] * moved[id(column.second)]
            summed = change.real if column.summation is None else column.summation @ change.real
            variances[k] = variances[k] + sum_squares(summed) * np.square(column.scale)
    return variances


def _state_changes(kkt: DenseKkt) -> Iterator[Complexes]:
    at, loadings = kkt.linearization, kkt.loadings
    width = max(8, CHUNK_ENTRIES // len(at.state))
    for first in range(0, max(loadings.shape[1], 1), width):
        yield np.ascontiguousarray(at.to_state(loadings[:, first : first + width]))


def _real_times(matrix: sp.csr_array, changes: Complexes) -> Complexes:
    """matrix @ changes; a real matrix takes the two parts as columns, at a quarter of the work."""
    if np.iscomplexobj(matrix.data):
        return np.asarray(matrix @ changes)
    return np.asarray(matrix @ changes.view(float)).view(complex)
