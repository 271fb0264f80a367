"""Making an unobservable plan observable: a greedy cover of what its readings leave open."""

from collections.abc import Sequence

import numpy as np

from fourwire.analysis.kkt import RANK_TOLERANCE
from fourwire.arrays import Bools, Floats
from fourwire.placement.covariance import Information
from fourwire.placement.selection import Choices

WELL_SEEN = 1e-3  # a singular value of rows of length 1


def open_directions(points: Sequence[Information], active: Bools) -> int:
    """How many unknowns the readings leave open, at the operating point where most are."""
    return max(len(point.unseen(active).T) for point in points)


def cover(points: Sequence[Information], choices: Choices, among: Sequence[int]) -> list[int]:
    """Candidates in the order that closes the most open directions for their cost.

    It ends when the plan is observable, or when no candidate left brings it nearer.
    """
    order: list[int] = []
    for point in points:
        left = set(among)
        while (unseen := point.unseen(choices.active(order))).shape[1]:
            steps = _steps(point, choices, order, left, unseen)
            if not steps:
                return order
            order += steps
    return order


def _steps(
    point: Information, choices: Choices, before: list[int], left: set[int], unseen: Floats
) -> list[int]:
    """Some further candidates, struck from `left`, found by projections instead of new factors."""
    seen = np.vstack([point.rows @ unseen / point.lengths[:, None], np.zeros(unseen.shape[1])])
    remaining = unseen.shape[1]
    steps: list[int] = []
    while remaining:
        free = [c for c in choices.open_to(frozenset(before + steps)).tolist() if c in left]
        if not free:
            break
        table = choices.tables[0][free]
        sizes = np.zeros(table.shape)
        counts = (table >= 0).sum(axis=1)
        for count in np.unique(counts):
            found = np.linalg.svd(seen[table[counts == count, :count]], compute_uv=False)
            sizes[counts == count, : found.shape[1]] = found
        is_seen = sizes > 3 * RANK_TOLERANCE
        # A direction that is barely seen counts for little: it would leave the estimate useless.
        gains = (is_seen * np.minimum(sizes / WELL_SEEN, 1)).sum(axis=1)
        if not gains.any():
            break
        rates = gains / np.maximum(choices.costs[free], 1e-100)
        best = np.lexsort((np.log1p(sizes / WELL_SEEN).sum(axis=1), rates))[-1]
        candidate = free[best]
        left.discard(candidate)
        if not choices.only_adds[candidate]:
            # What it replaces may have been needed, and that only a new factorisation shows.
            if point.unseen(choices.active([*before, *steps, candidate])).shape[1] < remaining:
                return [*steps, candidate]
            continue
        closed = np.linalg.svd(seen[choices.adds[candidate]], full_matrices=False)[2]
        closed = closed[: is_seen[best].sum()]
        seen -= (seen @ closed.T) @ closed
        remaining = max(remaining - len(closed), 0)
        steps.append(candidate)
    return steps
