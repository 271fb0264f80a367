"""The violations of each limit in a few figures, which add up over successive times."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fourwire.grid.limits import PLACE, UNITS
from fourwire.wording import counted

LIKELY = 0.95
VAGUE_SHARE, SURE_SIGMAS = 1 / 4, 4
DIGITS = {"pu": 3, "%": 1, "V": 1}
NOUNS = {"undervoltage": "customer", "overvoltage": "customer", "overload": "branch"}


@dataclass(frozen=True)
class Breach:
    """The worst row of one limit's violations, and their extent."""

    limit: str
    threshold: float
    value: float
    probability: float | None
    bus: str
    element: str
    phase: str
    time: str
    snapshots: int
    places: int  # the most customers, branches or buses in one snapshot

    def __add__(self, later: "Breach") -> "Breach":
        worst = max(self, later, key=lambda x: _severity(x.limit, x.value, x.probability))
        places = max(self.places, later.places)
        return replace(worst, snapshots=self.snapshots + later.snapshots, places=places)

    def extent(self, is_series: bool) -> str:
        places = counted(self.places, NOUNS.get(self.limit, "bus"))
        if not is_series:
            return places
        most = "up to " * (self.places > 1 and self.snapshots > 1)
        return f"{most}{places}, in {counted(self.snapshots, 'snapshot')}"

    def __str__(self) -> str:
        when = f", at {self.time}" * bool(self.time)
        chance = f", probability {as_percent(self.probability)}" * (self.probability is not None)
        return (
            f"{with_unit(self.value, self.limit)} "
            f"({place_name(self.element, self.bus, self.phase)}{when}), "
            f"limit {with_unit(self.threshold, self.limit, 'g')}{chance}"
        )


def breaches(violations: pd.DataFrame) -> dict[str, Breach]:
    """By limit. The worst row is the one furthest out, among the likely ones if there are any."""
    found = {}
    for limit, rows in violations.groupby("limit", sort=False, observed=True):
        is_likely, size = _severity(limit, rows["value"].to_numpy(), rows["probability"].to_numpy())
        worst = rows.iloc[np.lexsort((-size, ~is_likely))[0]]
        names = rows["element" if limit in NOUNS else "bus"]
        places = names.groupby(pd.factorize(rows["time"])[0]).nunique()
        found[limit] = Breach(
            limit,
            float(worst["threshold"]),
            float(worst["value"]),
            None if math.isnan(worst["probability"]) else float(worst["probability"]),
            **{name: str(worst[name]) for name in PLACE},
            time="" if pd.isna(worst["time"]) else str(worst["time"]),
            snapshots=len(places),
            places=int(places.max()),
        )
    return add_breaches({}, found)


def credible(violations: pd.DataFrame, sigmas: pd.Series) -> pd.DataFrame:
    """Without the unbalance that is mere noise. `sigmas` has its largest for each time.

    Ordinary meters leave the angles between phases, and so the negative sequence, all but open.
    """
    if sigmas.empty or violations.empty:
        return violations
    sigma = sigmas.iloc[0] if len(sigmas) == 1 else sigmas.reindex(violations["time"]).to_numpy()
    limit, value = violations["threshold"], violations["value"]
    is_noise = (sigma > VAGUE_SHARE * limit) & (value < limit + SURE_SIGMAS * sigma)
    return violations[~(is_noise & (violations["limit"] == "unbalance"))]


def vague_unbalance(sigma: float, limit: float) -> str:
    """What to say of it, if anything."""
    return (
        f"the readings hardly determine the unbalance (sigma up to {sigma:.2g}%, against a limit "
        f"of {limit:g}%), so only a gross one is named here; the table `violations` has the rest"
    ) * bool(sigma > VAGUE_SHARE * limit)


def add_breaches(earlier: dict[str, Breach], later: dict[str, Breach]) -> dict[str, Breach]:
    both = {limit: [x[limit] for x in (earlier, later) if limit in x] for limit in UNITS}
    return {limit: sum(own[1:], own[0]) for limit, own in both.items() if own}


def place_name(element: str, bus: str, phase: str) -> str:
    return ", ".join(filter(None, [element, bus and f"bus {bus}", phase and f"phase {phase}"]))


def with_unit(value: float, limit: str, form: str = "") -> str:
    unit = UNITS[limit]
    return format(value, form or f",.{DIGITS[unit]}f") + ("%" if unit == "%" else f" {unit}")


def as_percent(probability: float | None) -> str:
    if probability is None or math.isnan(probability):
        return "–"
    return "over 99%" if probability > 0.99 else f"{probability:.0%}"


def _severity(limit: str, value: Any, probability: Any) -> tuple[Any, Any]:
    """A value that is far out only because it is hardly known must not hide a sure one."""
    is_likely = ~(np.asarray(probability, float) < LIKELY)
    return is_likely, -value if limit == "undervoltage" else value
