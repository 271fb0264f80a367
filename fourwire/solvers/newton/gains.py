"""The gain matrix at no load, which snapshots with the same weights share.

It only shapes the steps. Each snapshot keeps its exact gradient, so its optimum does not move.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from fourwire.arrays import Bools, Floats
from fourwire.solvers.newton.equations import Equations
from fourwire.solvers.newton.hachtel import REGULAR_SHARE, Hachtel
from fourwire.solvers.newton.meters import TINY, parts

LARGEST_VARIANCE = 1e3  # per unit squared
LARGEST_CONDITION = 1e10  # of one unknown: its variance times its diagonal entry

Operator: TypeAlias = Any  # a matrix, or a function that multiplies rows by it


@dataclass(frozen=True)
class Gain:
    """The inverse for all unknowns but the angles, and for all readings but the loose ones."""

    inverse: Operator
    reach: Floats  # the loose phasors' rows times the inverse


class Gains:
    def __init__(self, equations: Equations) -> None:
        self._anchors = equations.anchors
        self._space, meters = equations.space, equations.meters
        self._size = equations.unknowns.size
        self._angles = 1 + 2 * np.arange(equations.unknowns.free_angles)
        self._jacobian = meters.jacobian(meters.steady) @ equations.basis
        loose = equations.basis[parts(meters.loose)]
        self.loose: Floats = self._space.reduce(sp.csr_array(loose).toarray().T).T
        self._last: tuple[Floats, Gain | None] | None = None

    def find(self, precisions: Floats) -> Gain | None:
        """None unless these readings clearly determine everything but the angles."""
        if self._last is None or not np.array_equal(self._last[0], precisions):
            make = self._sparse if sp.issparse(self._jacobian) else self._dense
            self._last = (precisions.copy(), make(precisions))
        return self._last[1]

    def _dense(self, precisions: Floats) -> Gain | None:
        weighted = np.sqrt(precisions)[:, None] * self._jacobian
        weighted[:, self._angles] = 0
        gain = weighted.T @ weighted
        gain[self._angles, self._angles] = 1
        lower, failed = lapack.dpotrf(gain.T, lower=True)
        if failed:
            return None
        root = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
        inverse = root.T @ root
        inverse[self._angles, self._angles] = 0
        variances = inverse.diagonal()
        is_regular = (variances < LARGEST_VARIANCE) & (
            variances * gain.diagonal() < LARGEST_CONDITION
        )
        return Gain(inverse, self.loose @ inverse) if is_regular.all() else None

    def _sparse(self, precisions: Floats) -> Gain | None:
        first = self._space.size - self._size
        held = sp.eye_array(self._space.size, format="csr")[first + self._angles]
        laws = sp.vstack([self._space.laws, held], format="csr")
        rows = np.zeros((0, laws.shape[1]))
        blocks = Hachtel(self._jacobian, precisions, laws, rows, self._size, self._anchors)
        factor = blocks.factorise()
        if factor is None or not blocks.undetermined_share(factor) < REGULAR_SHARE:
            return None

        def divide(rows: Floats) -> Floats:
            force = np.vstack([np.zeros((first, len(rows))), rows.T])
            found = np.ascontiguousarray(blocks.respond(factor, force)[first:].T)
            found[:, self._angles] = 0
            return found

        return Gain(divide, divide(self.loose))


class Preconditioner:
    """An approximate inverse Hessian for each of some snapshots, with the angles held.

    `gains` has one entry for them all, or a dense one for each. An ammeter sees along its own
    snapshot's current, so it is added to each by Woodbury's identity.
    """

    def __init__(self, gains: list[Gain], loose: Floats, scales: Floats) -> None:
        self._is_shared = len(gains) == 1
        self._inverse = (
            gains[0].inverse if self._is_shared else np.stack([x.inverse for x in gains])
        )
        self._reach = gains[0].reach if self._is_shared else np.stack([x.reach for x in gains])
        self._loose, self._scales = loose, scales[:, None]
        self._coupling = self._reach @ loose.T
        self._update = np.zeros((len(scales), len(loose), len(loose)))

    def keep(self, rows: Bools) -> None:
        self._scales, self._update = self._scales[rows], self._update[rows]
        if not self._is_shared:
            self._inverse, self._reach = self._inverse[rows], self._reach[rows]
            self._coupling = self._coupling[rows]

    def aim(self, rows: Bools, points: Floats, values: Floats, precisions: Floats) -> None:
        """Take the loose readings' directions in these rows from their points."""
        if not (count := values.shape[1]):
            return
        values, precisions = values[rows], precisions[rows]
        phasors = (points[rows] @ self._loose.T).reshape(len(values), count, 2)
        sizes = np.maximum(np.hypot(phasors[..., 0], phasors[..., 1]), TINY)
        along = phasors / sizes[..., None]
        radial = along[..., :, None] * along[..., None, :]
        across = np.maximum(1 - values / sizes, 0)[..., None, None] * (np.eye(2) - radial)
        blocks = precisions[..., None, None] * (radial + across)
        spread, index = np.zeros((len(values), count, 2, count, 2)), np.arange(count)
        spread[:, index, :, index] = blocks.swapaxes(0, 1)
        own = spread.reshape(len(values), 2 * count, 2 * count)
        coupling = self._coupling if self._is_shared else self._coupling[rows]
        self._update[rows] = np.linalg.solve(np.eye(2 * count) + own @ coupling, own)

    def __call__(self, vectors: Floats) -> Floats:
        """For an array of snapshots by vectors by unknowns."""
        found = self._times(vectors * self._scales, self._inverse)
        if len(self._loose):
            found -= self._times(_shared(found, self._loose.T) @ self._update, self._reach)
        found *= self._scales
        return found

    def _times(self, vectors: Floats, matrix: Operator) -> Floats:
        return _shared(vectors, matrix) if self._is_shared else vectors @ matrix


def _shared(vectors: Floats, matrix: Operator) -> Floats:
    rows = vectors.reshape(-1, vectors.shape[-1])
    found: Floats = matrix(rows) if callable(matrix) else rows @ matrix
    return found.reshape(*vectors.shape[:2], -1)
