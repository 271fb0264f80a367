"""How OpenDSS's loads follow voltage and time."""

from dataclasses import dataclass

import numpy as np

from fourwire.arrays import Floats
from fourwire.grid.load_laws import LoadShape, Terms, VoltageLaw

CONSTANT_POWER: Terms = ((1.0, 0.0),)
CONSTANT_CURRENT: Terms = ((1.0, 1.0),)
CONSTANT_IMPEDANCE: Terms = ((1.0, 2.0),)


@dataclass(frozen=True)
class RampedLaw(VoltageLaw):
    """Below `v_min` the current falls along a line, to meet the rated impedance at `v_low`."""

    v_low: float = 0.5
    rated_at_limits: bool = False  # outside the limits it is like a constant-power load
    v_cutoff: float = 0.0  # below it the load drops out

    def factors(self, v: Floats) -> tuple[Floats, Floats]:
        p, q = super().factors(v)
        if self.rated_at_limits:
            outside = (v <= self.v_min) | (v > self.v_max)
            plain, _ = VoltageLaw(v_min=self.v_min, v_max=self.v_max).factors(v)
            p, q = np.where(outside, plain, p), np.where(outside, plain, q)
        p, q = self._ramped(v, p), self._ramped(v, q)
        if self.v_cutoff > 0:
            running = np.where(v > self.v_low, 0.5 + 0.5 * np.tanh(500 * (v - self.v_cutoff)), 1)
            p, q = p * running, q * running
        return p, q

    def _ramped(self, v: Floats, factor: Floats) -> Floats:
        if self.v_min > self.v_low:
            current_at_min = factor * self.v_min / np.maximum(v, 1e-9) ** 2
            along = (v - self.v_low) / (self.v_min - self.v_low)
            current = self.v_low + along * (current_at_min - self.v_low)
            factor = np.where(v < self.v_min, v * current, factor)
        return np.where(v <= self.v_low, v**2, factor)


@dataclass(frozen=True)
class FixedVarLaw(VoltageLaw):
    """Outside the limits its reactive part is the rated reactance."""

    def factors(self, v: Floats) -> tuple[Floats, Floats]:
        p, q = super().factors(v)
        return p, np.where((v <= self.v_min) | (v > self.v_max), v**2, q)


class ScaledShape(LoadShape):
    """Multiples of shared curves: a year of points for each of many loads would fill memory."""

    _parts: tuple[tuple[float, Floats], tuple[float, Floats]]

    def __init__(self, seconds: Floats, p: tuple[float, Floats], q: tuple[float, Floats]) -> None:
        vars(self).update(seconds=seconds, _parts=(p, q))

    @property
    def p_watt(self) -> Floats:
        return self._parts[0][0] * self._parts[0][1]

    @property
    def q_var(self) -> Floats:
        return self._parts[1][0] * self._parts[1][1]
