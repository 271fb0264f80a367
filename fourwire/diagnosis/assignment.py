"""Choose one option of each group, to minimise a quadratic form and a cost by the count of some.

Changing one customer at a time gets stuck, since two errors can hide each other at the head. So
the search starts from a relaxation, in which each group shares itself among its options.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from scipy.optimize import nnls

from fourwire.arrays import Bools, Floats, Ints

WRONG_SHARE = 0.25  # of the records, for the relaxation's prior
SURE_SHARE = 0.95
# Restarts from the best choice with some of its cheapest changes made at random.
KICKS, KICKED, KICK_WORK = 30, 4, 400_000


@dataclass(frozen=True, eq=False)
class Assignment:
    """The energy of x is xᵀ curvature x − 2 slopeᵀx + costs[the count of wrong records]."""

    curvature: Floats
    slope: Floats
    group: Ints  # of each option, numbered from zero
    is_wrong: Bools
    costs: Floats

    def best(self, now: Ints) -> Ints:
        """The option of each group."""
        best = min((self.descend(now), self.descend(self.rounded())), key=self.energy)
        random, count = np.random.default_rng(0), len(self.group)
        for _ in range(min(KICKS, KICK_WORK // count**2) if (best != now).any() else 0):
            ease = 1 / (1 + np.maximum(self.changes(best)[0], 0))
            ease[best] = 1e-12
            kicked, options = best.copy(), random.choice(count, KICKED, p=ease / ease.sum())
            kicked[self.group[options]] = options
            best = min((best, self.descend(kicked)), key=self.energy)
        return best

    def energy(self, chosen: Ints) -> float:
        quadratic = self.curvature[np.ix_(chosen, chosen)].sum() - 2 * self.slope[chosen].sum()
        return float(quadratic + self.costs[self.is_wrong[chosen].sum()])

    def changes(self, chosen: Ints) -> tuple[Floats, Floats]:
        """By how much the energy rises with each option, and with each pair of them."""
        old, curvature = chosen[self.group], self.curvature
        pull = curvature[:, chosen].sum(axis=1) - self.slope
        cross = curvature - curvature[old]
        cross = cross - cross[:, old]
        single = 2 * (pull - pull[old]) + np.diagonal(cross)
        more, count = 1 * self.is_wrong - self.is_wrong[old], self.is_wrong[chosen].sum()
        costs = np.pad(self.costs - self.costs[count], 2, constant_values=np.inf)
        pairs = single[:, None] + single + 2 * cross + costs[2 + count + more[:, None] + more]
        pairs[self.group[:, None] == self.group] = np.inf
        return single + costs[2 + count + more], pairs

    def descend(self, chosen: Ints) -> Ints:
        chosen = chosen.copy()
        for _ in range(10 * len(chosen)):
            single, pairs = self.changes(chosen)
            best = [single.argmin()]
            if pairs.min() < single.min() - 1e-6:
                best = list(np.unravel_index(pairs.argmin(), pairs.shape))
            if min(pairs.min(), single.min()) > -1e-6:
                break
            chosen[self.group[best]] = best
        return chosen

    def rounded(self) -> Ints:
        """Relax, settle the surer half of the groups, and relax the rest again."""
        chosen = np.full(self.group.max() + 1, -1)
        price = 2 * np.log(2 * (1 - WRONG_SHARE) / WRONG_SHARE) * self.is_wrong
        while (chosen < 0).any():
            free, groups = np.flatnonzero(chosen[self.group] < 0), np.flatnonzero(chosen < 0)
            settled = self.curvature[np.ix_(free, chosen[chosen >= 0])].sum(axis=1)
            members = self.group[free] == groups[:, None]
            slope = self.slope[free] - settled - price[free] / 2
            shares = members * _shares(self.curvature[np.ix_(free, free)], slope, members)
            surest = shares.max(axis=1)
            is_sure = surest >= min(np.median(surest), SURE_SHARE)
            chosen[groups[is_sure]] = free[shares.argmax(axis=1)[is_sure]]
        return chosen


def _shares(curvature: Floats, slope: Floats, members: Bools) -> Floats:
    """The least of the form over shares that are not negative, and sum to one in each group."""
    largest = max(np.diagonal(curvature).max(), 1.0)
    try:
        root = la.cholesky(curvature + (1 + 1e-9 * largest) * np.eye(len(slope)))
    except la.LinAlgError:  # rounding, under a fault so gross that no phase can be judged
        root = np.sqrt(largest) * np.eye(len(slope))
    weight = 100 * np.sqrt(largest)
    target = np.append(la.solve_triangular(root, slope, trans="T"), np.full(len(members), weight))
    rows = np.vstack([root, weight * members])
    return np.asarray(nnls(rows, target, maxiter=50 * len(slope))[0])
