"""How far to trust a pseudo-measurement, and whether its errors suit least squares."""

import math

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr

# Errors count as near normal within these limits of skewness and excess kurtosis. A significance
# test would not do: a week of correlated minutes fails every one.
SKEWNESS_LIMIT = 1.0
KURTOSIS_LIMIT = 2.0
FEWEST_ERRORS = 8


def symmetric_error_percent(predicted: ArrayLike, measured: ArrayLike) -> float:
    """The mean of |p − m| over (|p| + |m|) / 2, from 0 to 200. Gaps are left out."""
    first, second = np.asarray(predicted, float), np.asarray(measured, float)
    size = (np.abs(first) + np.abs(second)) / 2
    known = np.isfinite(size)
    if not known.any():
        return math.nan
    return float(100 * np.mean(np.abs(first - second)[known] / np.maximum(size[known], 1e-300)))


def accuracy_from_error(error_percent: float) -> float:
    """The accuracy for eq. 6 that a mean absolute error implies: a normal one is 0.8 σ."""
    return 3 * math.sqrt(math.pi / 2) * error_percent


def check_normality(errors: ArrayLike) -> dict[str, float | bool]:
    """The shape of some errors, and whether it is near enough to a normal distribution."""
    known = np.asarray(errors, float)
    known = known[np.isfinite(known)]
    if len(known) < FEWEST_ERRORS or np.ptp(known) <= 1e-9 * np.abs(known).max():
        unknown = dict.fromkeys(["skewness", "excess_kurtosis", "ks_distance"], math.nan)
        return unknown | {"near_normal": False}
    standard = (known - known.mean()) / known.std()
    skewness, kurtosis = float(np.mean(standard**3)), float(np.mean(standard**4) - 3)
    above = np.arange(1, len(known) + 1) / len(known) - ndtr(np.sort(standard))
    return {
        "skewness": skewness,
        "excess_kurtosis": kurtosis,
        "ks_distance": float(max(above.max(), 1 / len(known) - above.min())),
        "near_normal": abs(skewness) <= SKEWNESS_LIMIT and abs(kurtosis) <= KURTOSIS_LIMIT,
    }


def compare_profiles(predicted_kw: pd.DataFrame, measured_kw: pd.DataFrame) -> pd.DataFrame:
    """A row for each load (a column of both tables): the size and the shape of its errors."""
    rows = []
    for load in predicted_kw.columns.intersection(measured_kw.columns):
        predicted, measured = predicted_kw[load].to_numpy(), measured_kw[load].to_numpy()
        errors = (predicted - measured)[np.isfinite(measured)]
        if len(errors):
            rows.append(
                {
                    "load": load,
                    "count": len(errors),
                    "smape_percent": symmetric_error_percent(predicted, measured),
                    "bias_kw": errors.mean(),
                    "rms_kw": np.sqrt(np.mean(errors**2)),
                    **check_normality(errors),
                }
            )
    columns = ["load", "count", "smape_percent", "bias_kw", "rms_kw", *check_normality([])]
    return pd.DataFrame(rows, columns=columns)
