"""The answer of a placement study."""

import math
from dataclasses import dataclass

import pandas as pd

from fourwire.grid.network import Network


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Placement:
    """docs/placement.md describes the tables. A sigma is infinite where a plan is unobservable."""

    network: Network
    target: str  # in words
    unit: str  # of every sigma of the target
    sigma_before: float
    sigma: float
    base_volt: float | None = None  # of a target in per unit
    meters: pd.DataFrame  # those chosen, the most useful first
    plan: pd.DataFrame  # the existing plan with them
    losses: pd.DataFrame  # the target without each existing meter
    verification: pd.DataFrame | None
    candidate_count: int
    is_exact: bool  # every affordable set was tried
    notes: tuple[str, ...]

    @property
    def cost(self) -> float:
        """Of all the chosen meters."""
        return float(self.meters["cost"].sum())

    @property
    def is_observable(self) -> bool:
        """Whether the new plan determines the state."""
        return math.isfinite(self.sigma)

    def summary(self) -> str:
        """The result in one sentence."""
        before, after = (self.shown(sigma) for sigma in (self.sigma_before, self.sigma))
        chosen = f"{len(self.meters)} of {self.candidate_count} candidates, cost {self.cost:g}"
        return f"{self.target}: from {before} to {after} with {chosen}"

    def shown(self, sigma: float) -> str:
        """A value of the target as text, with its unit."""
        volts = f" ({sigma * self.base_volt:.3g} V)" if self.base_volt else ""
        return f"{sigma:.4g} {self.unit}{volts}" if math.isfinite(sigma) else "unobservable"

    def __repr__(self) -> str:
        return f"<Placement on {self.network.name}, {self.summary()}>"
