"""Making an unobservable plan observable: a greedy cover of what its readings leave open."""

import heapq
from collections.abc import Sequence

import numpy as np

from fourwire.analysis.kkt import RANK_TOLERANCE
from fourwire.arrays import Bools, Floats
from fourwire.placement.covariance import Information
from fourwire.placement.selection import Choices

WELL_SEEN = 1e-3  # a singular value of rows of length 1

# The least comes first: by directions for the cost, then by their strength. Last, their number.
_Merit = tuple[float, float, int, int]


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
    seen = point.rows @ unseen / point.lengths[:, None]
    closed = np.empty((unseen.shape[1],) * 2)  # its first `count` rows are the directions closed
    count, steps = 0, list[int]()
    as_of = dict.fromkeys(left, 0)  # so many of them are projected out of a candidate's rows

    def merit(candidate: int) -> _Merit:
        rows, new = choices.adds[candidate], closed[as_of[candidate] : count]
        seen[rows] -= (seen[rows] @ new.T) @ new
        as_of[candidate], sizes = count, np.linalg.svd(seen[rows], compute_uv=False)
        is_seen = sizes > 3 * RANK_TOLERANCE
        # A direction that is barely seen counts for little: it would leave the estimate useless.
        rate = is_seen @ np.minimum(sizes / WELL_SEEN, 1) / max(choices.costs[candidate], 1e-100)
        return -float(rate), -np.log1p(sizes / WELL_SEEN).sum(), -candidate, int(is_seen.sum())

    # A merit only falls as directions close, so only the leader's needs to be up to date.
    queue = sorted(merit(c) for c in choices.open_to(frozenset(before)).tolist() if c in left)
    taken = set()
    while queue and count < len(closed):
        _, _, negated, rank = heapq.heappop(queue)
        candidate = -negated
        if not rank or choices.groups[candidate] in taken:
            continue
        if as_of[candidate] < count:
            heapq.heappush(queue, merit(candidate))
            continue
        left.discard(candidate)
        if not choices.only_adds[candidate]:
            # What it replaces may have been needed, and that only a new factorisation shows.
            still_open = point.unseen(choices.active([*before, *steps, candidate])).shape[1]
            if still_open < len(closed) - count:
                return [*steps, candidate]
            continue
        new = np.linalg.svd(seen[choices.adds[candidate]], full_matrices=False)[2]
        new = new[: min(rank, len(closed) - count)]
        closed[count : count + len(new)] = new
        count += len(new)
        steps.append(candidate)
        taken.add(choices.groups[candidate])
    return steps
