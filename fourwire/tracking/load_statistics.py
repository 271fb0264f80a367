"""Each load's mean and volatility, learnt from the readings as they come."""

import numpy as np

from fourwire.arrays import Bools, Floats, Ints
from fourwire.tracking.coordinates import PowerCoordinates

MEMORY = 50.0  # readings of one load, after which older ones fade
POOL_WEIGHT = 12.0  # what the other loads say about one load's variance, in readings of its own
LAGS = 8  # earlier readings of a channel with which a new one is compared
PAIR_MEMORY = 120.0  # times at which a power is read
LINK_MEMORY, FIRST_LINKS = 1500.0, 20.0
CORRELATION_GRID_S = np.geomspace(550, 3e5, 31)
FIRST_CORRELATION_S, FIRST_PAIRS = 900.0, 5.0
LARGEST_PAIR = 25.0  # times the variance: one wild reading must not set the correlation time
TIGHTEST_LINK = 0.9
UNREAD_SHARE = 0.05  # of the network's typical power: mean and deviation where no load is read


class LoadStatistics:
    """Loads as noise that reverts to a mean: the variogram is variance · (1 − e^(−age/τ)).

    Arrays have P, then Q, of each leg, in W and var. A household is read too seldom to show its
    own statistics soon, so each is drawn towards those of all. The correlation time τ is common,
    and comes mostly from the supervisors, which read sums of loads often.
    """

    def __init__(self, coordinates: PowerCoordinates) -> None:
        problem = coordinates.problem
        self._legs, self._typical = coordinates.legs, problem.network.typical_va
        channels = len(problem.probes)
        light = np.repeat([1e-4 * self._typical, 3e-5 * self._typical], self._legs)
        point = np.concatenate([light, coordinates.source_nominal])
        slopes = coordinates.linearize(point, np.arange(channels))[1][:, coordinates.loads]
        self._squared_slopes = slopes**2
        self._crossed_slopes = 2 * slopes[:, : self._legs] * slopes[:, self._legs :]
        self._owners, self._targets, self._shares = _readers(coordinates, slopes)
        self._is_active = problem.probes.kinds == "p"
        self.reads_customers: Bools = np.isin(np.arange(channels), self._owners)

        self._count, self._mean, self._scatter, self._noise = np.zeros((4, 2 * self._legs))
        self._past_s, self._past = np.full((2, channels, LAGS), np.nan)
        self._observed, self._expected = 0.0, np.zeros(len(CORRELATION_GRID_S))
        self.correlation_s = FIRST_CORRELATION_S
        self._activity = 1.0
        self._moments = np.zeros((2, 2))  # of the deviations of P and Q, over all legs
        self.mean, self._variance, self.size = np.zeros((3, 2 * self._legs))
        self._pool()

    @property
    def variance(self) -> Floats:
        return self._activity * self._variance

    @property
    def link(self) -> float:
        """The correlation between a load's changes of P and of Q."""
        (pp, pq), (_, qq) = self._moments + FIRST_LINKS * np.eye(2)
        return float(np.clip(pq / np.sqrt(pp * qq), -TIGHTEST_LINK, TIGHTEST_LINK))

    @property
    def is_read(self) -> Bools:
        return self._count > 0

    def change_variances(self, ages_s: Floats) -> Floats:
        """The variance of each channel's change over its age (Ahmed et al. 2022, eq. 13)."""
        reverted = -np.expm1(-ages_s / self.correlation_s)
        return np.asarray(2 * self._activity * self._channel_variances(slice(None)) * reverted)

    def observe(self, seconds: Floats, values: Floats, sigmas: Floats) -> None:
        """Learn from new readings. Arrays are by channel, with NaN where there is none."""
        is_new = np.isfinite(values)
        new = is_new[self._owners]
        if new.any():
            owners, shares = self._owners[new], self._shares[new]
            self._add(self._targets[new], shares * values[owners], (shares * sigmas[owners]) ** 2)
            self._pool()
        active = np.flatnonzero(is_new & self._is_active)
        self._compare(active, seconds[active], values[active], sigmas[active])

    def observe_history(self, seconds: Floats, powers: Floats) -> None:
        """Learn from rows of P and Q by leg, at rising times, with NaN where there is none."""
        count = np.isfinite(powers).sum(axis=0)
        known = count > 0
        if not known.any():
            return
        self._count[known] = np.minimum(count[known], MEMORY)
        self._mean[known] = np.nanmean(powers[:, known], axis=0)
        self._scatter[known] = np.nanvar(powers[:, known], axis=0) * (self._count[known] - 1)
        self._pool()
        self._add_moments(powers - self._mean)
        active = powers[:, : self._legs] / np.sqrt(self._variance[: self._legs].mean())
        for lag in range(1, min(LAGS, len(seconds) - 1) + 1):
            halves = (active[lag:] - active[:-lag]) ** 2 / 2
            if pairs := np.isfinite(halves).sum():
                age = np.median(seconds[lag:] - seconds[:-lag])
                weight = min(pairs, PAIR_MEMORY)
                self._add_pairs(np.array([age]), np.nanmean(halves)[None], weight)

    def forget_times(self) -> None:
        """What follows is on another clock."""
        self._past_s[:] = np.nan

    def _channel_variances(self, channels: Ints | slice) -> Floats:
        covariances = self.link * np.sqrt(self._variance.reshape(2, -1).prod(axis=0))
        own = self._squared_slopes[channels] @ self._variance
        return np.asarray(own + self._crossed_slopes[channels] @ covariances)

    def _add_moments(self, deviations: Floats) -> None:
        """From rows of deviations by coordinate. Each leg counts on its own scale."""
        scaled = (deviations / np.sqrt(self._variance)).reshape(len(deviations), 2, self._legs)
        pairs = np.moveaxis(scaled, 1, 2).reshape(-1, 2)
        pairs = pairs[np.isfinite(pairs).all(axis=1)]
        pairs /= np.sqrt(np.maximum((pairs**2).sum(axis=1, keepdims=True) / LARGEST_PAIR, 1))
        self._moments = self._moments * np.exp(-len(pairs) / LINK_MEMORY) + pairs.T @ pairs

    def _add(self, targets: Ints, powers: Floats, noise: Floats) -> None:
        targets, first = np.unique(targets, return_index=True)
        count = self._count[targets] * (1 - 1 / MEMORY) + 1
        deviation = powers[first] - self._mean[targets]
        deviations = np.full((1, len(self._count)), np.nan)
        deviations[0, targets] = np.where(count > 1, deviation, np.nan)
        self._add_moments(deviations)
        self._scatter[targets] *= 1 - 1 / MEMORY
        self._scatter[targets] += deviation**2 * (1 - 1 / count)
        self._mean[targets] += deviation / count
        self._count[targets], self._noise[targets] = count, noise[first]

    def _pool(self) -> None:
        for part in (slice(0, self._legs), slice(self._legs, None)):
            count, own, scatter = self._count[part], self._mean[part], self._scatter[part]
            noise, read = self._noise[part], self._count[part] > 0
            if not read.any():
                self.mean[part] = self.size[part] = UNREAD_SHARE * self._typical
                self._variance[part] = (UNREAD_SHARE * self._typical) ** 2
                continue
            centre, spread = own[read].mean(), own[read].var()
            least = np.abs(own[read]).mean() + 1e-4 * self._typical
            size = np.abs(np.where(read, own, centre)) + least
            size /= 2
            # Until loads are read twice, only their differences hint at how much they vary.
            freedom = np.maximum(count - 1, 0)
            guess = max(spread / 2, least**2 / 4)
            pooled = (scatter.sum() + POOL_WEIGHT * guess) / (freedom @ size + POOL_WEIGHT * least)
            lent = POOL_WEIGHT * (1 - count / MEMORY)  # it fades like the oldest readings
            variance = (scatter + lent * pooled * size) / (freedom + lent)
            doubt = variance / np.maximum(count, 1)
            between = max(spread - doubt[read].mean(), spread / 10, 1e-6 * least**2)
            trust = read * between / (between + doubt)
            self.mean[part] = centre + trust * (own - centre)
            self.size[part] = (np.abs(self.mean[part]) + least) / 2
            floor = noise / 10 + (0.01 * size) ** 2
            self._variance[part] = np.maximum(variance - noise, floor) + trust * doubt

    def _compare(self, channels: Ints, seconds: Floats, values: Floats, sigmas: Floats) -> None:
        ages = np.abs(seconds[:, None] - self._past_s[channels])
        variances = self._channel_variances(channels) + 1e-3 * sigmas**2
        halves = (values[:, None] - self._past[channels]) ** 2 / 2 - sigmas[:, None] ** 2
        # A channel that noise dominates shows nothing of the loads.
        is_pair = (ages > 0) & (self._activity * variances > sigmas**2 / 4)[:, None]
        if is_pair.any():
            ratios = np.minimum(halves / variances[:, None], LARGEST_PAIR * self._activity)
            self._add_pairs(ages[is_pair], ratios[is_pair])
        self._past_s[channels] = np.column_stack([seconds, self._past_s[channels, :-1]])
        self._past[channels] = np.column_stack([values, self._past[channels, :-1]])

    def _add_pairs(self, ages_s: Floats, ratios: Floats, weight: float = 1.0) -> None:
        """Choose τ so that the variogram explains the pairs' half squared differences in sum.

        `ratios` are those over the variance. The sum is kept in W², since the variance moves.
        """
        weights = weight / (1 + ages_s / self.correlation_s) ** 2  # old pairs say little of τ
        kept, level = 1 - 1 / PAIR_MEMORY, self._variance[: self._legs].mean()
        self._observed = kept * self._observed + level * weights @ ratios
        reverted = -np.expm1(-ages_s[:, None] / CORRELATION_GRID_S)
        self._expected = kept * self._expected + weights @ reverted
        observed = self._observed / level - FIRST_PAIRS * np.expm1(-0.5)
        first = -FIRST_PAIRS * np.expm1(-0.5 * FIRST_CORRELATION_S / CORRELATION_GRID_S)
        expected = self._expected + first
        self.correlation_s = float(np.interp(-observed, -expected, CORRELATION_GRID_S))
        # Changes too fast for any τ mean that the loads are livelier than their own readings show.
        self._activity = max(1.0, observed / expected[0])


def _readers(coordinates: PowerCoordinates, slopes: Floats) -> tuple[Ints, Ints, Floats]:
    """(channel, coordinate, share) for each leg in each plain power reading of customers.

    A total is shared equally. Readings of fewer legs come first, and overrule totals.
    """
    problem = coordinates.problem
    span = problem.network.layout.load_currents
    found = []
    for channel, probe in enumerate(problem.probes.probes[: len(problem.probes) - problem.anchors]):
        legs = {position - span.start for _, form in probe.terms for position, _ in form}
        if probe.kind in "pq" and legs and all(0 <= leg < coordinates.legs for leg in legs):
            targets = [leg + coordinates.legs * (probe.kind == "q") for leg in sorted(legs)]
            if np.allclose(slopes[channel, targets], 1, atol=0.1):
                found += [(len(legs), channel, target) for target in targets]
    counts, channels, targets_ = np.array(sorted(found), int).reshape(-1, 3).T
    return channels, targets_, 1 / counts
