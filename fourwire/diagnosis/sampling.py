"""A few snapshots that stand for a long series."""

from numbers import Integral

import numpy as np
import pandas as pd

from fourwire.errors import InputError
from fourwire.grid.meters import is_pseudo
from fourwire.grid.readings import Readings


def spread_snapshots(readings: Readings, count: int) -> Readings:
    """From each of `count` equal stretches, the middlemost of the snapshots with most readings."""
    if not isinstance(count, Integral) or count < 1:
        raise InputError(f"snapshots must be a whole number from 1 up, not {count!r}")
    if not readings.has_time:
        return readings
    snapshot, times = pd.factorize(readings.table["time"], sort=True)
    is_read = np.isfinite(readings.values) & ~is_pseudo(readings.table)
    read = np.bincount(snapshot, is_read)
    chosen = []
    for stretch in np.array_split(np.arange(len(times)), min(count, len(times))):
        fullest = stretch[read[stretch] == read[stretch].max()]
        chosen.append(fullest[len(fullest) // 2])
    return readings.take(np.isin(snapshot, chosen))
