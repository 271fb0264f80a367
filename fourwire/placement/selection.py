"""A set of chosen candidates, its accuracy over all operating points, and that of its neighbours.

A move is a row of candidates to switch, on or off, padded with `NONE`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fourwire.arrays import Bools, Floats, Ints
from fourwire.placement.covariance import Covariance, Information

NONE = -1
SLACK = 1 + 1e-9  # on sums of costs, so that 0.1 + 0.2 fits a budget of 0.3
Chosen = frozenset[int]


@dataclass(frozen=True, eq=False)
class Choices:
    """The candidates, as positions among the readings."""

    installed: Bools  # the readings of the existing plan
    adds: tuple[Ints, ...]
    replaces: tuple[Ints, ...]
    costs: Floats
    groups: Ints  # at most one candidate of a group is chosen
    may_mislead: bool = False  # the network's data are uncertain, so any reading may do harm

    def __len__(self) -> int:
        return len(self.costs)

    def active(self, chosen: Iterable[int]) -> Bools:
        active = self.installed.copy()
        for candidate in chosen:
            active[self.adds[candidate]] = True
            active[self.replaces[candidate]] = False
        return active

    def cost(self, chosen: Iterable[int]) -> float:
        return float(self.costs[sorted(chosen)].sum())

    def open_to(self, chosen: Chosen) -> Ints:
        """The candidates that can join a selection."""
        return np.flatnonzero(~np.isin(self.groups, self.groups[sorted(chosen)]))

    @cached_property
    def only_adds(self) -> Bools:
        """Candidates that take nothing away."""
        return np.array([not len(rows) for rows in self.replaces], bool)

    @property
    def harmless(self) -> Bools:
        return self.only_adds & (not self.may_mislead)

    @cached_property
    def tables(self) -> tuple[Ints, Ints]:
        """`adds` and `replaces`, padded with `NONE` and with a last row for it."""
        both = padded([*self.adds, (), *self.replaces, ()])
        return both[: len(self) + 1], both[len(self) + 1 :]


@dataclass(frozen=True, eq=False)
class Selection:
    """An observable choice, with its covariance at each operating point."""

    choices: Choices
    chosen: Chosen
    covariances: tuple[Covariance, ...]

    @cached_property
    def value(self) -> float:
        return float(self._overall(np.array([[each.value] for each in self.covariances]))[0])

    @cached_property
    def cost(self) -> float:
        return self.choices.cost(self.chosen)

    @cached_property
    def _is_chosen(self) -> Bools:
        return np.isin(np.arange(len(self.choices) + 1), list(self.chosen))

    def moved(self, move: Iterable[int]) -> "Selection | None":
        chosen = self.chosen ^ {int(candidate) for candidate in move if candidate != NONE}
        active = self.choices.active(chosen)
        return _gathered(self.choices, chosen, (c.switched(active) for c in self.covariances))

    def costs(self, moves: Ints) -> Floats:
        """The whole cost after each move."""
        change = np.append(self.choices.costs, 0) * np.where(self._is_chosen, -1, 1)
        return np.asarray(self.cost + change[moves].sum(axis=1))

    def allows(self, moves: Ints) -> Bools:
        """Whether each move leaves at most one candidate of each group."""
        groups = np.append(self.choices.groups, NONE)
        change = np.where(moves == NONE, 0, np.where(self._is_chosen[moves], -1, 1))
        same = groups[moves][:, :, None] == groups[moves][:, None, :]
        before = np.isin(groups, groups[self._is_chosen])[moves]
        return np.asarray((before + (same * change[:, None, :]).sum(axis=2) <= 1).all(axis=1))

    def scores(self, moves: Ints) -> Floats:
        """The value after each move; for a worst-case target, a lower bound on it."""
        adds, replaces = self.choices.tables
        leaves = self._is_chosen[moves][:, :, None]
        sides = [
            -np.sort(-np.where(leaves, first[moves], second[moves]).reshape(len(moves), -1))
            for first, second in ((replaces, adds), (adds, replaces))
        ]
        counts = np.stack([(side != NONE).sum(axis=1) for side in sides], axis=1)
        shapes, batch = np.unique(counts, axis=0, return_inverse=True)
        members = [np.flatnonzero(batch.ravel() == k) for k in range(len(shapes))]
        changes = [
            (sides[0][rows, :added], sides[1][rows, :removed])
            for rows, (added, removed) in zip(members, shapes, strict=True)
        ]
        values = np.empty((len(self.covariances), len(moves)))
        for point, covariance in enumerate(self.covariances):
            values[point, np.concatenate(members)] = np.concatenate(covariance.scores(changes))
        return self._overall(values)

    def _overall(self, values: Floats) -> Floats:
        return over_points(values, self.covariances[0].information.statistic)


def select(points: Sequence[Information], choices: Choices, chosen: Chosen) -> Selection | None:
    """From fresh factorisations; None if the choice is unobservable at some operating point."""
    active = choices.active(chosen)
    return _gathered(choices, chosen, (point.covariance(active) for point in points))


def over_points(values: Floats, statistic: str) -> Floats:
    """One value from a row for each operating point, by the statistic's own kind of mean."""
    if statistic == "worst":
        return np.asarray(values.max(axis=0))
    if statistic == "volume":
        return np.asarray(np.exp(np.log(values).mean(axis=0)))
    return np.asarray(np.sqrt((values**2).mean(axis=0)))


def padded(rows: Sequence[Sequence[int] | Ints]) -> Ints:
    table = np.full((len(rows), max([1, *map(len, rows)])), NONE, np.int64)
    for k, row in enumerate(rows):
        table[k, : len(row)] = row
    return table


def _gathered(
    choices: Choices, chosen: Chosen, covariances: Iterable[Covariance | None]
) -> Selection | None:
    gathered = []
    for covariance in covariances:
        if covariance is None:
            return None
        gathered.append(covariance)
    return Selection(choices, chosen, tuple(gathered))
