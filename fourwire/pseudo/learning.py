"""Guesses for the unread loads, from the size and spread of those that are read.

Each consumer's leg draws a level that is common at that time, plus a scatter of its own. A total
counts as well as a customer's meter: what is left of it belongs to the unread legs behind it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from fourwire.arrays import Bools, Floats
from fourwire.grid.busbars import parallel_legs
from fourwire.grid.elements import LOW_VOLTAGE
from fourwire.grid.meters import is_pseudo
from fourwire.grid.network import Network
from fourwire.grid.probes import resolve_probes
from fourwire.grid.readings import Readings
from fourwire.pseudo.filling import Guess, is_telling
from fourwire.pseudo.power_balance import PowerBalance, Projection, leg_shares
from fourwire.pseudo.stations import POWER_FACTOR

# What is assumed where few are read counts as much as so many customers.
PRIOR_CUSTOMERS = 2.0
USUAL_Q_SHARE = math.tan(math.acos(POWER_FACTOR))
Q_SCATTER, LEAST_Q_SCATTER = 0.25, 0.1  # of P
STEADY = 0.25  # the part of the variance that does not grow with the level
COMMON = 0.3  # how far errors that are common to many legs add up in a voltage
HOUSE_WATT = 4e3  # by which a few readings may all miss what the others draw
LEAST_LEVEL = 0.02  # of the network's typical power
OWN_READINGS = 4  # a leg with so many is guessed from its own, where it has a gap


@dataclass
class _Sums:
    """Over the snapshots that were learnt from."""

    own: Floats  # for each leg: the count, sum and sum of squares of its own readings
    snapshots: int = 0
    shown: float = 0.0  # readings of a consumer's leg, or their worth in totals
    level: float = 0.0
    size: float = 0.0  # the level without its sign
    scatter: float = 0.0  # squares about the level
    scatter_dof: float = 0.0
    pp: float = 0.0  # products of P and Q, where Q is read
    pq: float = 0.0
    qq: float = 0.0
    q_dof: float = 0.0


class _Active(NamedTuple):
    """Snapshots by legs."""

    centre: Floats
    variance: Floats
    is_open: Bools


class Guesser:
    """Arrays of values have a row for each snapshot and a column for each channel, in SI units.

    `learn` from all snapshots first. A guess then depends only on that, and on its own snapshot.
    With `is_balanced`, the total of a bus settles its phases.
    """

    def __init__(self, network: Network, channels: Readings, *, is_balanced: bool = False) -> None:
        probes, self._inside = resolve_probes(network, channels)
        table, legs = channels.table[self._inside], network.layout.legs
        self._is_real, self._typical = ~is_pseudo(table), network.typical_va
        rated = np.array([leg.power.real for _, leg in legs], float)
        self._is_plant = np.array([load.kind != "load" for load, _ in legs], bool) | (rated < 0)
        self._is_store = np.array([load.kind == "storage" for load, _ in legs], bool)
        self._sizes = _sizes(network, rated, ~self._is_plant)
        self._rated = rated / self._sizes
        groups = parallel_legs(network)
        if is_balanced or (table["phase"] == "alpha").any():
            groups = pd.factorize(np.array([load.bus for load, _ in legs]))[0]
        shares, idle = leg_shares(network, probes), probes.evaluate(network.no_load)
        self._p, self._q = (
            PowerBalance(shares, idle, probes.kinds == kind, self._sizes, groups) for kind in "pq"
        )
        self._sums = _Sums(np.zeros((3, len(legs))))

    @property
    def has_learnt(self) -> bool:
        """Whether any reading has shown what a consumer draws."""
        return self._sums.snapshots > 0

    @property
    def has_learnt_q(self) -> bool:
        return self._sums.q_dof > 0

    @property
    def level_kw(self) -> float:
        """The mean power of a consumer's leg, at the lowest voltage."""
        return self._sums.level / max(self._sums.snapshots, 1) / 1e3

    @property
    def spread_kw(self) -> float:
        return math.sqrt(self._variance) / 1e3

    @property
    def power_factor(self) -> float:
        return math.cos(math.atan(self._q_law()[0]))

    def learn(self, values: Floats, sigmas: Floats) -> None:
        values, sums = np.where(self._is_real, self._usable(values, sigmas), np.nan), self._sums
        demand = np.zeros((len(values), len(self._sizes)))
        for rows, projection, read in self._p(values):
            sums.own += projection.is_read * np.array([(read**k).sum(axis=0) for k in range(3)])
            first = self._plants(projection, read)[0]
            level, seen = self._level(projection, read, first, 0.0, 0.0)
            first = first + level * ~self._is_plant
            scatter = read - projection(first)
            demand[rows] = np.maximum(first + scatter, 0) * ~self._is_plant
            if seen > 0.5:
                sums.snapshots += len(rows)
                sums.shown += seen * len(rows)
                sums.level += level.sum()
                sums.size += np.abs(level).sum()
                sums.scatter += (scatter[:, ~self._is_plant] ** 2).sum()
                sums.scatter_dof += len(rows) * max(projection.leverage @ ~self._is_plant - 1, 0)
        for rows, projection, read in self._q(values):
            p, q = (x[:, ~self._is_plant] for x in (projection(demand[rows]), read))
            sums.pp += np.vdot(p, p)
            sums.pq += np.vdot(p, q)
            sums.qq += np.vdot(q, q)
            sums.q_dof += len(rows) * (projection.leverage @ ~self._is_plant)

    def __call__(self, values: Floats, sigmas: Floats) -> dict[str, Guess]:
        """P and Q of every leg, and where each is needed."""
        values = self._usable(values, sigmas)
        p = self._active(values)
        share, scatter = self._q_law()
        shares = share * ~self._is_plant
        centre, is_open = shares * np.maximum(p.centre, 0), np.zeros_like(p.is_open)
        moved = np.zeros_like(centre)
        for rows, projection, read in self._q(values):
            moved[rows], is_open[rows] = read - projection(centre[rows]), projection.is_open
        usual = np.where(self._is_plant, self._rated**2, self._mean_square)
        variance = scatter**2 * (usual + p.centre**2) / 2 + moved**2
        variance += p.is_open * (shares**2 + scatter**2) * p.variance
        has_any, kilo = np.isfinite(values).any(axis=1, keepdims=True), self._sizes / 1e3
        least = 0.1 * LEAST_LEVEL * self._typical
        return {
            kind: Guess(mean * kilo, np.maximum(np.sqrt(square), least) * kilo, lacks & has_any)
            for kind, (mean, square, lacks) in (
                ("p", p),
                ("q", (centre + moved, variance, is_open)),
            )
        }

    def _usable(self, values: Floats, sigmas: Floats) -> Floats:
        values, sigmas = values[:, self._inside], sigmas[:, self._inside]
        return np.where(is_telling(values, sigmas, self._typical), values, np.nan)

    def _active(self, values: Floats) -> _Active:
        shape, is_plant = (len(values), len(self._sizes)), self._is_plant
        active = _Active(np.zeros(shape), np.zeros(shape), np.zeros(shape, bool))
        count, usual = self._sums.own[0], 1e3 * self.level_kw
        mean, square = self._sums.own[1:] / np.maximum(count, 1)
        is_known = (count >= OWN_READINGS) & ~is_plant
        for rows, projection, read in self._p(values):
            first, of_plants = self._plants(projection, read)
            first = first + is_known * (mean - usual)
            if not self.has_learnt:
                first = first + self._rated * ~is_plant
            level, seen = self._level(projection, read, first, usual, PRIOR_CUSTOMERS)
            first = first + level * ~is_plant
            centre = first + read - projection(first)
            variance = self._variance * (STEADY + (1 - STEADY) * np.abs(centre) / self._size)
            variance += self.has_learnt * (HOUSE_WATT / (1 + self._sums.shown)) ** 2
            # All that no meter feeds share the error of the level, so it does not average out.
            is_unseen = ~is_plant & (projection.leverage < 1e-6)
            variance *= 1 + COMMON * is_unseen * is_unseen.sum() / (seen + PRIOR_CUSTOMERS)
            own = np.maximum(square - mean**2, 0) + variance / np.sqrt(np.maximum(count, 1))
            active.centre[rows], active.is_open[rows] = centre, projection.is_open
            variance = np.where(is_known, own, variance)
            active.variance[rows] = np.where(is_plant & (self._rated != 0), of_plants, variance)
        return active

    def _level(
        self, projection: Projection, read: Floats, first: Floats, usual: float, weight: float
    ) -> tuple[Floats, float]:
        """A column of what to add to each consumer's first guess, and how many legs show it."""
        consumers = 1.0 * ~self._is_plant
        seen = projection(consumers[None])[0] @ consumers
        shown = (read - projection(first)) @ consumers
        return ((shown + weight * usual) / max(seen + weight, 1e-9))[:, None], float(seen)

    def _plants(self, projection: Projection, read: Floats) -> tuple[Floats, Floats]:
        """Guesses and variances from their ratings: as those that are read, or else at half."""
        rated = -np.abs(self._rated) * self._is_plant
        running = rated * ~self._is_store
        known = running * projection.is_read
        if known.any():
            output, doubt = np.clip(read @ (known != 0) / known.sum(), 0, 1)[:, None], 0.3
        else:
            output, doubt = np.full((len(read), 1), 0.5), 0.5
        return output * running, (np.where(self._is_store, 0.6, doubt) * rated) ** 2

    @property
    def _size(self) -> float:
        if self.has_learnt:
            size = self._sums.size / self._sums.snapshots
        else:
            size = float(np.sum(self._rated * ~self._is_plant) / max(np.sum(~self._is_plant), 1))
        return max(size, LEAST_LEVEL * self._typical)

    @property
    def _variance(self) -> float:
        """Of a consumer about the level. Where few are read, it is near the level's square."""
        sums, count = self._sums, max(self._sums.snapshots, 1)
        squares = sums.scatter / count + PRIOR_CUSTOMERS * self._size**2
        return squares / (sums.scatter_dof / count + PRIOR_CUSTOMERS)

    @property
    def _mean_square(self) -> float:
        return self._size**2 + self._variance

    def _q_law(self) -> tuple[float, float]:
        """Q over P, and the scatter of Q as a share of P."""
        sums, count = self._sums, max(self._sums.snapshots, 1)
        prior = PRIOR_CUSTOMERS * count * self._size**2
        share = (sums.pq + prior * USUAL_Q_SHARE) / (sums.pp + prior)
        left = max(sums.qq - 2 * share * sums.pq + share**2 * sums.pp, 0) / self._mean_square
        squared = (left / count + PRIOR_CUSTOMERS * Q_SCATTER**2) / (
            sums.q_dof / count + PRIOR_CUSTOMERS
        )
        return share, max(math.sqrt(squared), LEAST_Q_SCATTER)


def _sizes(network: Network, rated: Floats, is_consumer: Bools) -> Floats:
    """Of each leg, against one at the lowest voltage: by the levels' mean ratings or volts."""
    volts = np.array([network.nominal_volt[load.bus] for load, _ in network.layout.legs])
    if not len(volts):
        return volts
    levels = np.where(volts < LOW_VOLTAGE, 0, np.round(np.log(volts)))
    means = pd.Series(np.where(is_consumer, rated, np.nan)).groupby(levels).transform("mean")
    sizes = means.to_numpy() if (means > 0).all() else np.where(levels > 0, volts, 230.0)
    return np.asarray(sizes / sizes[np.argmin(np.where(is_consumer, volts, np.inf))])
