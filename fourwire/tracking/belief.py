"""What the filter carries from one time to the next: a mean and a covariance."""

from collections import deque
from typing import Any

import numpy as np

from fourwire.arrays import Bools, Floats, Ints
from fourwire.estimation.bad_data.outliers import Residuals, select_outliers
from fourwire.estimation.bad_data.robust import GROSS_RATIO
from fourwire.grid.meters import reading_sets
from fourwire.tracking.coordinates import PowerCoordinates
from fourwire.tracking.load_statistics import LoadStatistics
from fourwire.tracking.source_drift import SourceDrift

LEVEL_SIGMA, DIFFERENCE_SIGMA = 0.1, 0.02
ANGLE_SIGMA_RAD, ANGLE_TIME_S = np.radians(0.4), 1800.0
UNREAD_SLOWNESS = 25.0  # a load that no meter reads strays this much further, in variance and time
BUSY_SHARE, BUSIEST = 0.7, 8.0  # the part of a load's volatility that follows its present size
JUMP_SIGMAS = {"p": 2.0, "q": 2.0, "v": 2.5}  # a larger surprise means that a load has jumped
SWITCHED_WATT = 2500.0  # the deviation of a plausible jump, at least
GATE_SIGMAS = 5.0
LARGEST_STEP = 0.15  # of a source's level, per unit


class Belief:
    """A Gaussian over `PowerCoordinates`. Loads revert to their means; source magnitudes wander."""

    def __init__(self, coordinates: PowerCoordinates, statistics: LoadStatistics) -> None:
        self._coordinates, self._statistics = coordinates, statistics
        self._kinds = coordinates.problem.probes.kinds
        self._no_load = coordinates.problem.probes.evaluate(coordinates.problem.network.no_load)
        self._sets = reading_sets(coordinates.problem.channels)
        self._magnitudes = coordinates.sources.start + np.flatnonzero(~coordinates.is_angle)
        self._levels = coordinates.sources.start + np.flatnonzero(coordinates.is_level)
        self._drift = SourceDrift(coordinates.is_level[~coordinates.is_angle])
        self._voltage_surprises = [deque[list[float]](maxlen=3) for _ in self._levels]
        sigmas = np.where(coordinates.is_level, LEVEL_SIGMA, DIFFERENCE_SIGMA)
        sigmas[coordinates.is_angle] = ANGLE_SIGMA_RAD
        self._source_variances = sigmas**2
        self.mean = np.concatenate([statistics.mean, coordinates.source_nominal])
        loads = statistics.variance * self._slowness()
        self.covariance = np.diag(np.concatenate([loads, self._source_variances]))

    def wait(self, seconds: float) -> None:
        """Carry the belief forward in time."""
        coordinates, statistics = self._coordinates, self._statistics
        slowness, is_angle = self._slowness(), coordinates.is_angle
        times = np.concatenate(
            [statistics.correlation_s * slowness, np.where(is_angle, ANGLE_TIME_S, np.inf)]
        )
        kept = np.exp(-seconds / times)
        gained = np.concatenate([self._volatility() * slowness, self._source_variances])
        gained *= 1 - kept**2
        gained[self._magnitudes] = np.minimum(self._drift.rates * seconds, LEVEL_SIGMA**2)
        usual = coordinates.of_powers(statistics.mean, self.mean)
        usual = np.concatenate([usual, coordinates.source_nominal])
        self.mean = usual + kept * (self.mean - usual)
        self.covariance = self.covariance * np.outer(kept, kept) + self._linked(gained)
        self._drift.wait(seconds)

    def screen(self, values: Floats, sigmas: Floats) -> Bools:
        """Flag what no plausible change explains; widen the belief for the jumps that remain."""
        flagged = np.zeros(len(values), bool)
        channels = np.flatnonzero(np.isfinite(values))
        values, sigmas = values[channels], sigmas[channels]
        expected, jacobian = self._coordinates.linearize(self.mean, channels)
        kinds = self._kinds[channels]
        self._allow_source_steps(kinds, values - expected, jacobian, sigmas)
        nominal = self._no_load[channels]
        is_gross = (kinds == "v") & (np.abs(values - nominal) > GROSS_RATIO * nominal)
        is_gross &= nominal > 100 * sigmas  # not a neutral's
        spoilt = np.isin(self._sets[channels], self._sets[channels][is_gross]) & (kinds != "i")
        flagged[channels[spoilt]] = True
        if not spoilt.all():
            flagged[self._implausible(channels[~spoilt], values[~spoilt], sigmas[~spoilt])] = True
        for kind in JUMP_SIGMAS:
            for k in np.flatnonzero((kinds == kind) & ~flagged[channels]):
                self._allow_jump(kind, values[k] - expected[k], jacobian[k], sigmas[k])
        return flagged

    def fit(self, values: Floats, sigmas: Floats) -> Floats:
        """The most likely point after some readings, by Gauss–Newton, with no constraints."""
        channels = np.flatnonzero(np.isfinite(values))
        point = self.mean
        for _ in range(3 * bool(len(channels))):
            point = self._step(self.covariance, point, channels, values[channels], sigmas[channels])
        return point

    def absorb(self, point: Floats, values: Floats, sigmas: Floats) -> None:
        """Move to the point that was fitted to some readings, and narrow by what they tell."""
        channels = np.flatnonzero(np.isfinite(values))
        if len(channels):
            _, slopes = self._whitened(point, channels, values[channels], sigmas[channels])
            cross = slopes @ self.covariance
            inverse = np.linalg.inv(cross @ slopes.T + np.eye(len(channels)))
            # Joseph's form stays positive definite where precise readings meet a wide belief.
            gain = cross.T @ inverse
            narrowed = self.covariance - gain @ cross
            narrowed += gain @ gain.T - (narrowed @ slopes.T) @ gain.T
            self._learn_drift(point, narrowed)
            self.covariance = (narrowed + narrowed.T) / 2
        self.mean = point

    def _linked(self, variances: Floats) -> Floats:
        """The covariance of changes that are independent but for each load's P and Q."""
        legs = np.arange(self._coordinates.legs)
        covariance, reactive = np.diag(variances), legs + len(legs)
        link = self._statistics.link * np.sqrt(variances[legs] * variances[reactive])
        covariance[legs, reactive] = covariance[reactive, legs] = link
        return covariance

    def _slowness(self) -> Floats:
        return np.where(self._statistics.is_read, 1, UNREAD_SLOWNESS)

    def _volatility(self) -> Floats:
        """Each load's variance: larger while it draws much, because an appliance is then on."""
        legs, statistics = self._coordinates.legs, self._statistics
        usual = np.hypot(*statistics.size.reshape(2, legs))
        busy = np.hypot(*self.mean[: 2 * legs].reshape(2, legs)) / usual
        factor = 1 - BUSY_SHARE + BUSY_SHARE * np.minimum(busy, BUSIEST)
        return np.asarray(statistics.variance * np.tile(factor, 2))

    def _whitened(
        self, point: Floats, channels: Ints, values: Floats, sigmas: Floats
    ) -> tuple[Floats, Floats]:
        """Readings less what the mean predicts, and their slopes at `point`, both over sigma."""
        expected, jacobian = self._coordinates.linearize(point, channels)
        surprise = values - expected - jacobian @ (self.mean - point)
        return surprise / sigmas, jacobian / sigmas[:, None]

    def _step(
        self, covariance: Floats, point: Floats, channels: Ints, values: Floats, sigmas: Floats
    ) -> Floats:
        surprise, slopes = self._whitened(point, channels, values, sigmas)
        cross = slopes @ covariance
        total = cross @ slopes.T + np.eye(len(channels))
        return np.asarray(self.mean + cross.T @ np.linalg.solve(total, surprise))

    def _implausible(self, channels: Ints, values: Floats, sigmas: Floats) -> Ints:
        """The readings that stay outliers even if every load may have jumped."""
        jumps = np.zeros(len(self.mean))
        jumps[self._coordinates.loads] = self._jump_variances()
        wide = self.covariance + np.diag(jumps)
        outliers = np.zeros(len(channels), bool)
        is_smooth = self._kinds[channels] != "i"
        # A current's magnitude is far from linear, so it is judged where the others lead.
        for judged in (is_smooth, np.ones(len(channels), bool)):
            point, led = self.mean, is_smooth & ~outliers
            if led.any() and judged is not is_smooth:
                point = self._step(wide, point, channels[led], values[led], sigmas[led])
            elif not judged.any():
                continue
            rows = np.flatnonzero(judged & ~outliers)
            if len(rows):
                surprise, slopes = self._whitened(point, channels[rows], values[rows], sigmas[rows])
                outliers[rows[_gate(surprise, slopes @ wide @ slopes.T)]] = True
        return channels[outliers]

    def _jump_variances(self) -> Floats:
        """Of the changes that a load may plausibly make at once."""
        typical = self._coordinates.problem.network.typical_va
        return np.maximum(9 * self._statistics.variance, max(typical / 4, SWITCHED_WATT) ** 2)

    def _allow_jump(self, kind: str, surprise: float, slopes: Floats, sigma: float) -> None:
        """Appliances switch: a large surprise is put down to the loads that the reading sees."""
        usual = slopes @ self.covariance @ slopes + sigma**2
        excess, loads = surprise**2 - JUMP_SIGMAS[kind] ** 2 * usual, self._coordinates.loads
        on_loads = slopes[loads]
        reach = GATE_SIGMAS**2 * (on_loads**2 @ self._jump_variances())
        if excess > 0 and reach > surprise**2 + (10 * sigma) ** 2:  # else they cannot be the cause
            on_legs = np.hypot(*on_loads.reshape(2, -1))
            jumps = self._linked(self._volatility() * np.tile(on_legs > 0.3 * on_legs.max(), 2))
            self.covariance[loads, loads] += jumps * excess / (on_loads @ jumps @ on_loads)

    def _allow_source_steps(
        self, kinds: Any, surprises: Floats, jacobian: Floats, sigmas: Floats
    ) -> None:
        """A tap change shows in most of the last three voltage readings; a bad one shows alone.

        The surprises are those that remain once the powers of the same time are believed.
        """
        is_voltage, is_power = kinds == "v", (kinds == "p") | (kinds == "q")
        if not is_voltage.any():
            return
        slopes, powers = jacobian[is_voltage], jacobian[is_power]
        cross = powers @ self.covariance
        total = cross @ powers.T + np.diag(sigmas[is_power] ** 2)
        gain = np.linalg.solve(total, shared := cross @ slopes.T).T
        left = surprises[is_voltage] - gain @ surprises[is_power]
        explained = (gain * shared.T).sum(axis=1)
        variances = ((slopes @ self.covariance) * slopes).sum(axis=1) - explained
        for level, earlier in zip(self._levels, self._voltage_surprises, strict=True):
            if not (seen := slopes[:, level] > sigmas[is_voltage]).any():
                continue
            share = min(3 / seen.sum(), 1)  # a median of many has less noise than one of three
            noise = sigmas[is_voltage][seen] ** 2 * share
            spread = np.sqrt(np.maximum(variances[seen], 0) + noise)
            pairs = np.column_stack(
                [left[seen] / slopes[seen, level], left[seen] / spread]
            ).tolist()
            recent = [*earlier, *pairs][-max(3, len(pairs)) :]
            earlier.extend(pairs)
            step, size = np.median(recent, axis=0)
            if len(recent) >= 3 and abs(size) > GATE_SIGMAS - 1 and abs(step) < LARGEST_STEP:
                self.covariance[level, level] += step**2
                self._drift.jump(step**2 * (self._magnitudes == level))
                earlier.clear()

    def _learn_drift(self, point: Floats, narrowed: Floats) -> None:
        """Restate an update as one observation of each magnitude that would have had its effect."""
        k = self._magnitudes
        before, after = self.covariance[k, k], narrowed[k, k]
        gains = np.maximum(1 - after / before, 1e-6)
        self._drift.observe(self.mean[k] + (point[k] - self.mean[k]) / gains, after / gains)


def _gate(surprise: Floats, explained: Floats) -> list[int]:
    """The outliers among surprises of covariance `explained` plus the identity."""
    inverse = np.linalg.inv(explained + np.eye(len(surprise)))
    scale = 1 / np.sqrt(np.abs(inverse.diagonal()))
    correlation = inverse * np.outer(scale, scale)
    residuals = Residuals(
        scale * (inverse @ surprise), np.ones(len(scale)), correlation.__getitem__
    )
    return select_outliers(residuals, lambda *_: np.full(len(scale), GATE_SIGMAS**2))
