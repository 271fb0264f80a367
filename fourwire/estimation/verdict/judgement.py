"""The tests that turn evidence into a verdict."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtrc, chdtr, chdtrc, pdtrc

from fourwire.arrays import Bools, Floats, Ints
from fourwire.estimation.verdict.evidence import Evidence, SquaresTest

GOOD, POOR, UNCHECKED = "good", "poor", "unchecked"
MEANINGS = {
    GOOD: "the readings agree with the model",
    POOR: "the readings contradict the model: do not trust the estimate or its sigmas",
    UNCHECKED: "no reading is redundant, so no error could show",
}

# The chance that noise alone fails a test: a snapshot's own, and each of the three of a series.
SNAPSHOT_LEVEL, SERIES_LEVEL = 1e-4, 1e-3
DOUBT_LEVEL = 0.01  # a fit below it is not called poor, but may bear out a mistake of unit
# A long series proves any misfit, however slight. One that matters adds this much to the squares of
# a snapshot: an estimate that is off by k sigmas in what the meters see adds k² or more.
LEAST_MISFIT, LEAST_SHARE = 2.0, 0.05
RARE_SHARE = 0.1  # of the snapshots
TOO_WIDE = 0.4  # squares for each degree of freedom
PERSISTENT_SHARE, PERSISTENT_LEVEL = 0.05, 0.01
STREAM_POOR = 0.05  # the share of a stream's estimates that jumps of load may make poor
COMMON_SCORE = 4.0  # the mean over all voltages, which err together where a reading is stale
NOISELESS = 0.05  # sigmas RMS; the sign of smaller residuals means nothing
TOGETHER_RATIO, TOGETHER_LEVEL = 2.0, 0.2
SOURCE_SHARE = 0.6  # of the misfit, if an unbalanced source is to be named as its cause


def lie_together(near_pairs: ArrayLike, by_chance: ArrayLike) -> Bools:
    """Whether meters that lost readings are neighbours more often than chance would have it."""
    near, expected = np.floor(near_pairs), np.asarray(by_chance)
    is_rare = pdtrc(np.maximum(near - 1, 0), expected) < TOGETHER_LEVEL
    return np.asarray((near >= np.maximum(TOGETHER_RATIO * expected, 1)) & is_rare)


class Judgement:
    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self._sums = evidence, evidence.sums
        self._is_guess = np.array([channel.is_guess for channel in evidence.channels], bool)

    @cached_property
    def fit(self) -> str:
        """Of the series as a whole; "" if no snapshot has an estimate."""
        if not self.evidence.counts.estimated:
            return ""
        if self.misfits or self.blames_network or self.evidence.counts.impossible:
            return POOR
        return GOOD if self.evidence.kept.snapshots else UNCHECKED

    @cached_property
    def misfits(self) -> bool:
        """Whether the readings that were kept contradict the model."""
        counts = self.evidence.counts
        is_often = counts.poor > max(2, STREAM_POOR * counts.estimated)
        if self.evidence.allows_for_age:
            return is_often or self._is_one_sided
        is_often &= self.evidence.ignores_age  # the tests then see only some of the estimates
        return is_often or self._fails(self.evidence.kept) or self._is_steady

    @cached_property
    def misfitted_before(self) -> bool:
        return self.misfits or self._fails(self.evidence.before)

    @cached_property
    def _is_steady(self) -> bool:
        """Whether the channels' mean residuals are too large.

        Their covariance is the mean of the snapshots' projections. Its eigenvalues are at most 1
        and its trace is the mean dof, so the χ² law bounds their sum of squares, with no need of
        any Jacobian. A channel that is seldom read gets more power from the second, looser bound.
        """
        test, sums = self.evidence.kept, self._sums
        used = (sums.kept > 0) & ~self._is_guess
        if test.snapshots < 2 or not used.any():
            return False
        squared, count = sums.residuals[used] ** 2, sums.kept[used]
        times = max(test.snapshots, count.max())
        p = min(
            chdtrc(math.ceil(test.dof / times), squared.sum() / times),
            chdtrc(len(count), (squared / count).sum()),
        )
        size = (squared / count**2).sum() - min((1 / count).sum(), test.dof / count.min() ** 2)
        return bool(2 * p < SERIES_LEVEL and size > LEAST_MISFIT + self._guess_allowance)

    @cached_property
    def _is_one_sided(self) -> bool:
        """The same against the voltages' own scatter, which needs no sigma and no Gaussian.

        For symmetric errors, a score passes x with a chance below 2 exp(−x / 2) (Efron 1969).
        """
        used = np.flatnonzero(self._scores)
        if not len(used):
            return False
        scores, count = self._scores[used], self._sums.kept[used]
        is_alone = (scores > 2 * math.log(2 * len(used) / SERIES_LEVEL)) & (scores > count / 4)
        least = max(COMMON_SCORE, 1 + LEAST_SHARE * count.mean())
        is_common = scores.mean() > least and chdtrc(len(used), scores.sum()) < SNAPSHOT_LEVEL
        return bool(is_alone.any() or is_common)

    @cached_property
    def _scores(self) -> Floats:
        """(Σr)² / Σr² of each voltage: about 1 for noise, and the count for a constant."""
        sums = self._sums
        is_voltage = np.array([channel.kind == "v" for channel in self.evidence.channels], bool)
        is_seen = is_voltage & (sums.squares > NOISELESS**2 * sums.kept)
        return np.asarray(is_seen * sums.residuals**2 / np.maximum(sums.squares, 1e-300))

    @cached_property
    def is_in_doubt(self) -> bool:
        """Whether anything fails to bear the readings out, even weakly."""
        test, counts = self.evidence.before, self.evidence.counts
        if counts.estimated < counts.snapshots or self.fit == POOR or self.misfitted_before:
            return True
        return not test.snapshots or bool(chdtrc(test.dof, test.squares) < DOUBT_LEVEL)

    @cached_property
    def is_too_wide(self) -> bool:
        test = self.evidence.kept
        dof = test.dof - self._sums.kept[self._is_guess].sum()  # a guess is meant to be wide
        is_small = test.squares < TOO_WIDE * dof and not self.evidence.allows_for_age
        return bool(is_small and not self.misfits and chdtr(dof, test.squares) < SNAPSHOT_LEVEL)

    @property
    def blames_network(self) -> bool:
        is_grouped = self.removals_lie_together or self.removals_go_by_phase
        return is_grouped or bool(len(self.persistent) or len(self.unbalanced))

    @cached_property
    def removals_go_by_phase(self) -> bool:
        """Whether a source that is not balanced would explain most of what was removed."""
        counts = self.evidence.counts
        if self.evidence.allows_for_age or not self.misfitted_before:
            return False
        return counts.removed_phase_gain > SOURCE_SHARE * counts.removed_squares

    @cached_property
    def removals_lie_together(self) -> bool:
        counts = self.evidence.counts
        if self.evidence.allows_for_age or not self.misfitted_before:
            return False
        return bool(lie_together(counts.near_pairs, counts.near_by_chance))

    @cached_property
    def persistent(self) -> Ints:
        """The channels that are removed far more often than the rest, the most often first."""
        removed = self._sums.removed.astype(int)
        read = removed + self._sums.kept.astype(int)
        if removed.max(initial=0) < 2 or not self.misfitted_before:
            return np.zeros(0, int)
        chance = bdtrc(removed - 1, read, removed.sum() / read.sum()) * len(read)
        is_often = (removed >= np.maximum(2, PERSISTENT_SHARE * read)) & ~self._is_guess
        # Where many are removed, chance explains much; but not the same reading most of the time.
        is_always = removed >= np.maximum(read / 2, np.clip(read, 3, 10))
        return largest_first(removed * (is_often & ((chance < PERSISTENT_LEVEL) | is_always)))

    @cached_property
    def unbalanced(self) -> Ints:
        """Removed powers of so short a series that their persistence could not show."""
        sums = self._sums
        is_usual = 2 * sums.unbalanced > sums.kept + sums.removed
        return largest_first(sums.unbalanced * (is_usual & self.misfitted_before))

    @cached_property
    def is_sporadic(self) -> bool:
        """Whether only a few snapshots of a series misfit, which any mean over all would hide."""
        counts = self.evidence.counts
        is_rare = 0 < counts.poor <= RARE_SHARE * counts.estimated and self._sums.when_poor.any()
        return bool(is_rare and not (self.evidence.allows_for_age or self._is_steady))

    @cached_property
    def misfit_by_channel(self) -> Floats:
        """What each adds to the squares beyond noise, or to those of the mean residuals."""
        sums = self._sums
        if self.evidence.allows_for_age and self._is_one_sided:
            return self._scores
        if self.is_sporadic:
            return sums.when_poor
        steady = sums.residuals**2 / np.maximum(sums.kept, 1)
        return np.asarray(np.maximum(sums.squares - sums.kept, steady))

    def _fails(self, test: SquaresTest) -> bool:
        """By its worst snapshot, or by the sum of all."""
        if not test.snapshots:
            return False
        if test.lowest_p < min(SNAPSHOT_LEVEL, SERIES_LEVEL / test.snapshots):
            return True
        least = max(LEAST_MISFIT * test.snapshots, LEAST_SHARE * test.dof)
        matters = test.squares - test.dof > least + self._guess_allowance * test.snapshots
        return test.snapshots > 1 and matters and chdtrc(test.dof, test.squares) < SERIES_LEVEL

    @cached_property
    def _guess_allowance(self) -> float:
        """The error of a guess or an impedance lasts: 3 deviations of a snapshot's share."""
        test = self.evidence.kept
        guesses = min(self._sums.kept[self._is_guess].sum(), test.dof) / max(test.snapshots, 1)
        explained = self.evidence.counts.explained_dof / max(test.snapshots, 1)
        return 3 * math.sqrt(2 * (guesses + explained))


def largest_first(sizes: Floats) -> Ints:
    """The positions of those above zero. Rounding must not reorder equals between runs."""
    order = np.argsort(-np.asarray(sizes, np.float32), kind="stable")
    return order[: np.count_nonzero(sizes > 0)]
