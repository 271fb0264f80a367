"""The fewest readings whose removal explains a linear fit's residuals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from fourwire.analysis.residuals import CRITICAL_SHARE
from fourwire.arrays import Floats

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

    def without(self, removed: list[int], exposures: Floats | float = 0.0) -> "Remainder":
        """`exposures` price the variance, in its own sigmas, of each removed reading's estimate."""
        values, variances = self.values, self.variances
        prices = np.broadcast_to(exposures, values.shape)
        if removed:
            columns = np.array([self.column(k) for k in removed])
            shares = np.linalg.solve(columns[:, removed], columns)
            values = values - values[removed] @ shares
            variances = variances - (columns * shares).sum(axis=0)
            prices = prices + prices[removed] @ shares**2
        is_open = (variances > CRITICAL_SHARE) & ~np.isin(np.arange(len(values)), removed)
        floored = np.maximum(variances, CRITICAL_SHARE)
        return Remainder(
            np.where(is_open, values**2 / floored, -np.inf), variances, prices / floored
        )


class Remainder(NamedTuple):
    """What removing each further reading would do."""

    gains: Floats  # the fall in the sum of squares; −∞ if it is critical, or is gone already
    variances: Floats
    losses: Floats  # the price of what the estimate would no longer know


def select_outliers(
    residuals: Residuals, costs: Costs, exposures: Floats | float = 0.0
) -> list[int]:
    """Minimise the sum of squares plus the cost of each removal, by additions and exchanges.

    An exchange undoes the mistake of the classical test, which never takes a reading back. A
    reading that is critical, or becomes so, is never removed.
    """
    residuals = replace(residuals, column=cache(residuals.column))

    def profits(removed: list[int]) -> Floats:
        rest = residuals.without(removed, exposures)
        return np.asarray(rest.gains - rest.losses - costs(removed, rest.variances))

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
