"""How fast the sources' magnitudes wander, learnt from the stream."""

import numpy as np

from fourwire.arrays import Bools, Floats

RATES = np.geomspace(1e-13, 1e-6, 15)  # variances gained a second, per unit squared
# Before any evidence: a level wanders 0.4% in an hour, and a difference between phases 0.04%.
LEVEL_RATE, DIFFERENCE_RATE, RATE_SPREAD = 4e-9, 4e-11, 2.5  # the last is of the logarithm
MEMORY = 600.0  # observations


class SourceDrift:
    """For each magnitude, a bank of scalar random walks that compete to predict it."""

    def __init__(self, is_level: Bools) -> None:
        usual = np.where(is_level, LEVEL_RATE, DIFFERENCE_RATE)[:, None]
        self._prior = -0.5 * (np.log(RATES / usual) / RATE_SPREAD) ** 2
        self._evidence, self._means = np.zeros((2, *self._prior.shape))
        self._variances = np.full(self._prior.shape, 1e2)

    @property
    def rates(self) -> Floats:
        belief = self._prior + self._evidence
        weights = np.exp(belief - belief.max(axis=1, keepdims=True))
        return np.asarray(np.exp(weights @ np.log(RATES) / weights.sum(axis=1)))

    def wait(self, seconds: float) -> None:
        self._variances += RATES * seconds

    def jump(self, variances: Floats) -> None:
        self._variances += variances[:, None]

    def observe(self, values: Floats, variances: Floats) -> None:
        """What the latest readings alone say of each magnitude."""
        surprise, total = values[:, None] - self._means, self._variances + variances[:, None]
        misfit = 4.5 * np.log1p(surprise**2 / total / 8) + 0.5 * np.log(total)  # Student's t
        self._evidence = self._evidence * (1 - 1 / MEMORY) - misfit
        self._means += self._variances / total * surprise
        self._variances *= variances[:, None] / total
