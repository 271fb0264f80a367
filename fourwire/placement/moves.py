"""The exchanges that a search tries from a selection. selection.py defines a move."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from fourwire.arrays import Ints
from fourwire.placement.selection import NONE, SLACK, Selection

SINGLE_MOVES = 6000  # most exchanges of one for one that are scored in a round
DOUBLE_MOVES = 3000  # the same, of up to two for two


def neighbours(selection: Selection, budget: float) -> Iterator[Ints]:
    """Affordable exchanges of up to one for one; then of up to two for two, on a shortlist."""
    inside = np.array(sorted(selection.chosen), np.int64)
    outside = np.setdiff1d(np.arange(len(selection.choices)), inside)
    if len(inside) * len(outside) > SINGLE_MOVES:
        inside, outside = (
            side[np.argsort(selection.scores(side[:, None]), kind="stable")]
            for side in (inside, outside)
        )
        inside = inside[: max(math.isqrt(SINGLE_MOVES) // 2, SINGLE_MOVES // len(outside))]
        outside = outside[: SINGLE_MOVES // len(inside)]
    singles = _exchanges(inside, outside, 1)
    singles = singles[selection.allows(singles)]
    yield singles[selection.costs(singles) <= budget * SLACK]

    if _pairs(len(inside)) * _pairs(len(outside)) > DOUBLE_MOVES:
        swaps = singles[(singles != NONE).all(axis=1)]
        swaps = swaps if len(swaps) else singles
        ranked = swaps[np.argsort(selection.scores(swaps), kind="stable")]
        inside = _leaders(ranked[:, 0], DOUBLE_MOVES**0.5)
        outside = _leaders(ranked[:, 1], DOUBLE_MOVES / _pairs(len(inside)))
    doubles = _exchanges(inside, outside, 2)
    yield doubles[selection.allows(doubles) & (selection.costs(doubles) <= budget * SLACK)]


def _pairs(count: int) -> int:
    """How many sets of at most two there are."""
    return 1 + count * (count + 1) // 2


def _leaders(ranked: Ints, pairs: float) -> Ints:
    """The first distinct candidates, as many as make about that many `_pairs`."""
    distinct = [c for c in dict.fromkeys(ranked.tolist()) if c != NONE]
    return np.array(distinct[: math.isqrt(int(2 * pairs))], np.int64)


def _exchanges(inside: Ints, outside: Ints, most: int) -> Ints:
    """Every move that drops and adds up to `most` candidates, but the empty one."""
    drops, adds = (
        np.array([*itertools.combinations([NONE] * most + side.tolist(), most)], np.int64)
        for side in (inside, outside)
    )
    drops, adds = np.unique(drops, axis=0), np.unique(adds, axis=0)
    return np.hstack([np.repeat(drops, len(adds), axis=0), np.tile(adds, (len(drops), 1))])[1:]
