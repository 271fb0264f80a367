"""Multipliers from a point alone, where a solver returns none that can be trusted."""

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Floats
from fourwire.saddle_point import SaddlePoint
from fourwire.solvers.compiled.nlp import Nlp

ACTIVE_SLACK = 1e-3  # in `Nlp`'s scale, about standard deviations


def fit_multipliers(nlp: Nlp, y: Floats) -> tuple[Floats, Floats, float]:
    """Of the rows and the bounds, by least squares; and the largest slope that they leave."""
    count, slopes = len(nlp.rows), -nlp.gradient(y)
    values = np.concatenate([nlp.constraints(y), y])
    lower = np.concatenate([nlp.lower, nlp.lowest])
    upper = np.concatenate([nlp.upper, nlp.highest])
    active = np.flatnonzero(np.minimum(values - lower, upper - values) < ACTIVE_SLACK)
    multipliers = np.zeros(len(values))
    if len(active):
        jacobian = sp.csr_array((nlp.jacobian(y), nlp.jacobianstructure()), (count, nlp.size))
        rows = sp.vstack([jacobian, sp.eye_array(nlp.size)], format="csr")[active]
        system = SaddlePoint(sp.eye_array(nlp.size), rows, may_repeat=True)
        slopes, multipliers[active] = np.split(system.solve_all(slopes), [nlp.size])
    return multipliers[:count], multipliers[count:], float(np.abs(slopes).max())
