"""Choosing candidates: greedily, then by exchanges, and exactly where the subsets are few."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fourwire.arrays import Bools, Floats, Ints
from fourwire.errors import InputError
from fourwire.placement.covariance import Information
from fourwire.placement.moves import neighbours
from fourwire.placement.observable import cover
from fourwire.placement.selection import (
    NONE,
    SLACK,
    Choices,
    Chosen,
    Selection,
    padded,
    select,
)

METHODS = ("auto", "exchange", "exact")
EXACT_SUBSETS = {"auto": 20_000, "exchange": 0, "exact": 1_000_000}
# Exchanges would not bring a remedy of so many meters and so many budgets within reach.
MANY_METERS, HOPELESS = 50, 2
BETTER = 1 - 1e-7  # a smaller gain is rounding

Rank = Callable[[Floats, Floats], Floats]  # values and costs, to numbers of which the least wins


@dataclass(frozen=True)
class Choice:
    order: list[int]  # the chosen candidates, the most useful first
    values: list[float]  # of the existing plan, then after each candidate; inf while unobservable
    is_exact: bool = False
    observable_cost: float = math.inf  # the least found, where the budget is below it


class OutOfReach(Exception):
    """No choice reaches the accuracy, whatever the budget."""

    def __init__(self, utmost: Selection) -> None:
        self.utmost = utmost


class MeterSearch:
    def __init__(
        self,
        points: Sequence[Information],
        choices: Choices,
        method: str = "auto",
        tick: Callable[[], object] = lambda: None,
    ) -> None:
        self._points, self._choices, self._method, self._tick = points, choices, method, tick
        self._everyone = range(len(choices))
        self._existing = select(points, choices, frozenset())

    def run(self, budget: float = math.inf, accuracy: float = 0.0) -> Choice:
        """The cheapest choice that reaches `accuracy`, or else the best within `budget`."""
        if self._existing is not None and self._existing.value <= accuracy:
            return Choice([], [self._existing.value], is_exact=True)
        order, start = self._observable(self._everyone)
        if start is None:
            return self._unobservable(order, budget, math.inf)
        if len(order) > MANY_METERS and start.cost > HOPELESS * budget:
            return self._unobservable(order, budget, start.cost)
        start = self._cheapened(start, math.inf, enough=budget if not accuracy else 0.0)
        if accuracy:
            utmost = self._exchanged(self._filled(start, math.inf), math.inf, accuracy)
            if utmost.value <= accuracy:
                reached = self._filled(start, math.inf, accuracy)
                reached = self._cheapened(
                    reached if reached.value <= accuracy else utmost, accuracy
                )
                reached, is_exact = self._exact(reached, reached.cost, accuracy)
                if reached.cost <= budget * SLACK:
                    return self._ordered(reached.chosen, is_exact)
            elif math.isinf(budget):
                raise OutOfReach(utmost)
        best = self._heuristic(start, budget) if start.cost <= budget * SLACK else start
        best, is_exact = self._exact(best, budget)
        if best.cost > budget * SLACK:
            return self._unobservable(order, budget, best.cost)
        return self._ordered(self._filled(best, budget).chosen, is_exact)

    def _observable(self, among: Sequence[int]) -> tuple[list[int], Selection | None]:
        if self._existing is not None:
            return [], self._existing
        order = cover(self._points, self._choices, among)
        return order, select(self._points, self._choices, frozenset(order))

    def _unobservable(self, order: list[int], budget: float, needed: float) -> Choice:
        count = int((np.cumsum(self._choices.costs[order]) <= budget * SLACK).sum())
        return Choice(order[:count], [math.inf] * (count + 1), observable_cost=needed)

    def _heuristic(self, start: Selection, budget: float) -> Selection:
        """Exchanges from each of a few greedy choices."""
        choices = self._choices
        starts = [self._filled(start, budget)]
        if len(set(choices.costs[choices.costs > 0])) > 1:
            # Gain per cost can spend the budget on small things and miss one large one.
            starts.append(self._filled(start, budget, per_cost=False))
        if self._points[0].statistic == "worst":
            # No one meter lowers the worst of two equally bad places, but each lowers the RMS.
            smooth = MeterSearch(
                [point.as_rms() for point in self._points], choices, tick=self._tick
            )
            first = select(smooth._points, choices, start.chosen)
            other = first and start.moved(smooth._heuristic(first, budget).chosen ^ start.chosen)
            starts += [other] if other else []
        distinct = {each.chosen: each for each in starts}.values()
        return min((self._exchanged(each, budget) for each in distinct), key=lambda s: s.value)

    def _filled(
        self, selection: Selection, budget: float, accuracy: float = 0.0, per_cost: bool = True
    ) -> Selection:
        """Greedy additions until the budget is spent or the accuracy reached."""
        choices = self._choices
        while selection.value > accuracy:
            free = choices.open_to(selection.chosen)
            free = free[selection.cost + choices.costs[free] <= budget * SLACK]
            harmless = free[choices.harmless[free]]
            all_fit = selection.cost + choices.cost(free) <= budget * SLACK
            if len(harmless) and all_fit and not accuracy and (full := selection.moved(harmless)):
                selection = full
                continue
            following = self._next(selection, free, per_cost=per_cost)
            if following is None:
                break
            selection = following
        return selection

    def _next(
        self, selection: Selection, free: Ints, per_cost: bool = True, may_harm: bool = False
    ) -> Selection | None:
        """With the one candidate of `free` that lowers the variance most for its cost."""
        is_harmless = self._choices.harmless[free]

        def rank(values: Floats, costs: Floats) -> Floats:
            gains = 1 - (values / max(selection.value, 1e-150)) ** 2
            prices = np.maximum(costs - selection.cost, 1e-12) if per_cost else 1.0
            useless = np.where(is_harmless, 0, -gains + 1 if may_harm else np.inf)
            return np.where(values < BETTER * selection.value, -gains / prices, useless)

        return self._best(selection, free[:, None], rank, math.inf)

    def _exchanged(self, selection: Selection, budget: float, accuracy: float = 0.0) -> Selection:
        """Until no exchange of one for one, nor of the likeliest two for two, is better."""
        while selection.value > accuracy:
            for moves in neighbours(selection, budget):
                better = self._best(selection, moves, _by_value, BETTER * selection.value)
                if better is not None:
                    selection = self._filled(better, budget, accuracy)
                    break
            else:
                break
        return selection

    def _cheapened(self, selection: Selection, accuracy: float, enough: float = 0.0) -> Selection:
        """The cheapest choice found that stays observable and accurate; `enough` will do."""

        def rank(values: Floats, costs: Floats) -> Floats:
            return np.where(np.isfinite(values) & (values <= accuracy), costs, np.inf)

        while selection.cost > enough * SLACK:
            less = selection.cost / SLACK**2
            for moves in neighbours(selection, less):
                if cheaper := self._best(selection, moves, rank, math.inf):
                    break
                # Give up some accuracy, and see whether exchanges win it back.
                cheaper = self._best(selection, moves, _by_value, math.inf)
                cheaper = cheaper and self._exchanged(cheaper, less, accuracy)
                if cheaper and cheaper.value <= accuracy:
                    break
            else:
                break
            selection = cheaper
        return selection

    def _exact(
        self, incumbent: Selection, budget: float, accuracy: float = 0.0
    ) -> tuple[Selection, bool]:
        """Every affordable subset, each scored as one change to the incumbent, unless too many."""
        limit = EXACT_SUBSETS[self._method] // len(self._points)
        is_hopeless = self._fewest_subsets(budget) > limit
        every = () if is_hopeless else self._subsets(budget, not accuracy)
        subsets = list(itertools.islice(every, limit + 1))
        if is_hopeless or len(subsets) > limit:
            if self._method == "exact":
                raise InputError(
                    f"an exact search would try more than {limit:,} sets of meters: "
                    "shorten the list of candidates, or use the method auto"
                )
            return incumbent, False
        moves = padded([sorted(incumbent.chosen ^ set(s)) for s in subsets if s is not None])

        def rank(values: Floats, costs: Floats) -> Floats:
            if not accuracy:
                return values
            cheapest = np.unique(costs.round(9), return_inverse=True)[1]
            return np.where(values <= accuracy, cheapest + values / (2 * accuracy), np.inf)

        return self._best(incumbent, moves, rank, math.inf) or incumbent, True

    def _fewest_subsets(self, budget: float) -> int:
        """A lower bound on the number of affordable subsets."""
        costs = self._choices.costs[self._choices.only_adds]
        fitting = int((np.cumsum(np.sort(costs)[::-1]) <= budget).sum())
        return math.comb(len(costs), min(fitting, len(costs) // 2))

    def _subsets(self, budget: float, only_full: bool) -> Iterator[tuple[int, ...] | None]:
        """Each affordable subset; None for one that a harmless candidate could still join."""
        choices = self._choices
        by_cost = np.argsort(choices.costs, kind="stable").tolist()
        costs, groups = choices.costs.tolist(), choices.groups.tolist()
        is_harmless = choices.harmless
        harmless = [c for c in by_cost if is_harmless[c]]
        stack: list[tuple[tuple[int, ...], int, float]] = [((), 0, budget * SLACK)]
        while stack:
            subset, first, left = stack.pop()
            cheapest = next((c for c in harmless if c not in subset), None)
            has_room = cheapest is not None and costs[cheapest] <= left
            yield None if only_full and has_room else subset
            taken = {groups[c] for c in subset}
            for following, c in enumerate(by_cost[first:], first + 1):
                if costs[c] > left:
                    break
                if groups[c] not in taken:
                    stack.append(((*subset, c), following, left - costs[c]))

    def _ordered(self, chosen: Chosen, is_exact: bool) -> Choice:
        """The greedy order within a choice."""
        order, selection = self._observable(sorted(chosen))
        values = [math.inf] * len(order)
        while selection is not None:
            values.append(selection.value)
            free = np.array(sorted(chosen - selection.chosen), np.int64)
            following = self._next(selection, free, may_harm=True)
            order += following.chosen - selection.chosen if following else []
            selection = following
        if rest := sorted(chosen.difference(order)):  # observable only all together
            order += rest
            final = select(self._points, self._choices, chosen)
            values += [math.inf] * (len(order) - len(values))
            values.append(final.value if final else math.inf)
        return Choice(order, values, is_exact)

    def _best(self, selection: Selection, moves: Ints, rank: Rank, bar: float) -> Selection | None:
        """The move of the least rank, if that is below `bar`.

        A score can be too low: it is only a bound for a worst case, and it loses digits in a huge
        change. So the leader is applied, and it must still lead with its true value.
        """
        if not len(moves):
            return None
        self._tick()
        costs, values = selection.costs(moves), selection.scores(moves)
        is_true: Bools = np.zeros(len(moves), bool)
        tried: tuple[int, Selection | None] = (NONE, None)
        while True:
            ranks = rank(values, costs)
            leader = int(np.lexsort((~is_true, values, ranks))[0])
            if not ranks[leader] < bar:
                return None
            if tried[0] != leader:
                tried = (leader, selection.moved(moves[leader]))
            moved = tried[1]
            if is_true[leader]:
                return moved
            scored, values[leader] = values[leader], moved.value if moved else math.inf
            is_true[leader] = True
            if scored >= BETTER * values[leader] and rank(values, costs)[leader] < bar:
                return moved
            if moved and self._points[0].statistic == "worst":
                for covariance in moved.covariances:
                    covariance.watch_worst()
                # A bound can only rise, so only the moves that still lead need a new one.
                ranks = rank(values, costs)
                stale = ~is_true & (ranks <= min(bar, ranks[is_true].min()))
                if stale.any():
                    values[stale] = selection.scores(moves[stale])


def _by_value(values: Floats, costs: Floats) -> Floats:
    return values
