"""How a load's power follows voltage and time. Only the power flow and simulation use these."""

import math
from dataclasses import dataclass

import numpy as np

from fourwire.arrays import Floats

Terms = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class VoltageLaw:
    """Power as a sum of share · v^exponent, and as a constant impedance outside the limits."""

    p_terms: Terms = ((1.0, 0.0),)
    q_terms: Terms = ((1.0, 0.0),)
    v_min: float = 0.0
    v_max: float = math.inf

    def factors(self, v: Floats) -> tuple[Floats, Floats]:
        """Multipliers of the rated P and Q at `v`, in per unit of the load's rated voltage."""
        inside = np.clip(v, max(self.v_min, 1e-9), self.v_max)
        outside = (v / inside) ** 2
        p, q = (
            outside * sum(share * inside**exponent for share, exponent in terms)
            for terms in (self.p_terms, self.q_terms)
        )
        return p, q


@dataclass(frozen=True, eq=False)
class LoadShape:
    """The power of a whole load over time, shared among its legs in equal parts."""

    seconds: Floats  # from the start of the shape, rising
    p_watt: Floats
    q_var: Floats
