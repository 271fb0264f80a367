"""Bend a profile to a given peak power and annual energy."""

import math

import numpy as np
from numpy.typing import ArrayLike

from fourwire.arrays import Floats
from fourwire.errors import InputError

HOURS_A_YEAR = 8760
EXPONENTS = (1e-3, 1e3)


def scale_profile(
    power_kw: ArrayLike,
    *,
    annual_kwh: float | None = None,
    peak_kw: float | None = None,
    weights: ArrayLike | None = None,
) -> Floats:
    """A profile with this peak and this energy, if it ran all year; its values keep their order.

    One target is met by a factor. Both are met by peak · (p / max p)^γ, with γ set by the energy.
    `weights` says how long each value lasts.
    """
    power = np.array(power_kw, float)
    shares = np.ones(len(power)) if weights is None else np.asarray(weights, float)
    for name, target in (("annual_kwh", annual_kwh), ("peak_kw", peak_kw)):
        if target is not None and not 0 <= target < math.inf:
            raise InputError(f"{name} must be zero or more, not {target}")
    if annual_kwh is None and peak_kw is None:
        return power
    if annual_kwh == 0 or (peak_kw == 0 and annual_kwh is None):
        return np.zeros_like(power)
    if not np.isfinite(power).all() or not power @ shares > 0:
        raise InputError("only a profile that consumes energy, and has no gaps, can be scaled")
    shares = shares / shares.sum()
    highest = power[shares > 0].max()
    if peak_kw is None:
        assert annual_kwh is not None
        return np.asarray(power * annual_kwh / HOURS_A_YEAR / (power @ shares))
    if annual_kwh is None:
        return np.asarray(power * peak_kw / highest)

    relative = np.clip(power / highest, 0, 1)

    def energy(log_exponent: float) -> float:
        return float(peak_kw * relative ** math.exp(log_exponent) @ shares * HOURS_A_YEAR)

    flattest, sharpest = np.log(EXPONENTS)
    if math.isclose(energy(0), annual_kwh, rel_tol=1e-9):
        return np.asarray(peak_kw * relative)
    if not energy(sharpest) <= annual_kwh <= energy(flattest):
        raise InputError(
            f"with a peak of {peak_kw:g} kW this profile draws between {energy(sharpest):,.0f} and "
            f"{energy(flattest):,.0f} kWh a year, not {annual_kwh:,.0f}"
        )
    from scipy.optimize import brentq  # slow to import, and seldom needed

    found = brentq(lambda x: energy(x) - annual_kwh, flattest, sharpest)
    return np.asarray(peak_kw * relative ** math.exp(found))
