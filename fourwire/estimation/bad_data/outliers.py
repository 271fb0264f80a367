"""The fewest readings whose removal explains a linear fit's residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from fourwire.arrays import Floats

CRITICAL = 1e-6  # a residual with less than this share of its reading's variance shows nothing
MOST_PASSES = 5

# Of removing each reading, given those already removed and the residuals' variances without them.
Costs = Callable[[list[int], Floats], Floats]


@dataclass(frozen=True, eq=False)
class Residuals:
    """Residuals in units of their readings' sigmas, and their covariance M, a column at a time.

    Removing reading i alone lowers the sum of squares by values[i]² / variances[i]: the square of
    its normalised residual.
    """

    values: Floats
    variances: Floats
    column: Callable[[int], Floats]


def select_outliers(residuals: Residuals, costs: Costs) -> list[int]:
    """Minimise the sum of squares plus the cost of each removal, by additions and exchanges.

    An exchange undoes the mistake of the classical test, which never takes a reading back. A
    reading that is critical, or becomes so, is never removed.
    """
    column = cache(residuals.column)

    def profits(removed: list[int]) -> Floats:
        values, variances = residuals.values, residuals.variances
        if removed:
            columns = np.array([column(k) for k in removed])
            shares = np.linalg.solve(columns[:, removed], columns)
            values = values - values[removed] @ shares
            variances = variances - (columns * shares).sum(axis=0)
        gains = values**2 / np.maximum(variances, CRITICAL) - costs(removed, variances)
        gains[removed] = -np.inf
        return np.where(variances > CRITICAL, gains, -np.inf)

    removed: list[int] = []
    for _ in range(MOST_PASSES):
        before = set(removed)
        while (gains := profits(removed)).max(initial=0) > 0:
            removed.append(int(gains.argmax()))
        for reading in list(removed):
            removed.remove(reading)
            if (gains := profits(removed)).max() > 0:
                removed.append(reading if gains[reading] >= gains.max() else int(gains.argmax()))
        if set(removed) == before:
            break
    return removed
