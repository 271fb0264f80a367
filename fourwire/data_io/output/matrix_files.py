"""Named matrices, vectors and labels, for NumPy and for MATLAB or Octave."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from fourwire.data_io.output.whole_files import whole_file

DENSE_ORDER = 3000  # of the largest matrix; an .npz file has no sparse type


def write_npz(arrays: Mapping[str, Any], path: Path) -> None:
    """Dense matrices; or, if they are large, `NAME_data`, `_row`, `_col` and `_shape` of each."""
    shapes = [x.shape for x in arrays.values() if sp.issparse(x)]
    entries_in_all = sum(rows * columns for rows, columns in shapes)
    is_large = any(max(x) > DENSE_ORDER for x in shapes) or entries_in_all > 2 * DENSE_ORDER**2
    plain = {}
    for name, value in arrays.items():
        if not sp.issparse(value):
            plain[name] = np.asarray(value)
        elif is_large:
            entries = value.tocoo()
            plain |= {f"{name}_{x}": getattr(entries, x) for x in ("data", "row", "col", "shape")}
        else:
            plain[name] = value.toarray()
    with whole_file(path) as stream:
        np.savez_compressed(stream, **plain)  # type: ignore[arg-type]


def write_mat(arrays: Mapping[str, Any], path: Path) -> None:
    """Sparse matrices, column vectors, and cell arrays of labels."""
    cells = {k: np.array(x, object) if isinstance(x, list) else x for k, x in arrays.items()}
    with whole_file(path) as stream:
        scipy.io.savemat(stream, cells, do_compression=True, oned_as="column")
