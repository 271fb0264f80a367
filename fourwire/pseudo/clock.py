"""Times as the clock on a customer's wall shows them."""

from typing import Any

import numpy as np
import pandas as pd

from fourwire.arrays import Floats
from fourwire.errors import InputError

DAY = 86_400
WEEK = 7 * DAY
MONDAY = pd.Timestamp("2001-01-01")


def clock_seconds(times: Any) -> Floats:
    """Local seconds from a Monday's midnight. Numbers and durations count as just that."""
    index = pd.Index(times)
    if index.dtype == object:
        index = pd.Index(index.tolist())
    if isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None) - MONDAY
    if isinstance(index, pd.TimedeltaIndex):
        index = index.total_seconds()
    if len(index) and (not pd.api.types.is_numeric_dtype(index) or index.hasnans):
        odd = index[index.isna().argmax()]
        raise InputError(f"load profiles need times that are dates or seconds, unlike '{odd}'")
    return np.asarray(index, float)
