"""Which device each reading comes from, if any, and what its accuracy means."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from fourwire.arrays import Bools, Floats, Ints
from fourwire.grid.readings import Readings, row_codes


def meter_names(readings: Readings) -> NDArray[Any]:
    """Each row's meter. Rows that name none count as one meter for each bus, called `bus NAME`."""
    table = readings.table
    named = table["meter"].to_numpy(object)
    by_bus = "bus " + table["bus"].str.lower().to_numpy(object)
    return np.asarray(np.where(named != "", named, by_bus))


def meter_labels(table: pd.DataFrame) -> pd.Series:
    """Like `meter_names`, as users name them in options: by the meter, or else by its bus alone."""
    return table["meter"].astype(object).where(table["meter"] != "", table["bus"].astype(object))


def is_pseudo(table: pd.DataFrame) -> Bools:
    """Which rows are pseudo-measurements. A blank, as from joining two tables, is a real one."""
    if "pseudo" not in table:
        return np.zeros(len(table), bool)
    return np.asarray(table["pseudo"].isin([True]))


def reading_sets(readings: Readings) -> Ints:
    """A number for each row, shared by the readings of one meter on one phase of one bus.

    These come from the same sensors, so they tend to be wrong together.
    """
    table = readings.table
    parts = {name: table[name].str.lower().to_numpy(object) for name in ("bus", "phase")}
    parts["meter"] = meter_names(readings)
    return row_codes(pd.DataFrame(parts), list(parts))


def sigma_from_class(grade: ArrayLike, full_scale: ArrayLike, factor: ArrayLike) -> Floats:
    """Cano et al. 2021, eq. 8. A blank factor is 1."""
    return np.asarray(np.nan_to_num(factor, nan=1.0) * np.multiply(grade, full_scale) / 100)


def sigma_from_accuracy(
    values: ArrayLike, accuracy_percent: ArrayLike, floor: ArrayLike = 0
) -> Floats:
    """Groß et al., eq. 6: the accuracy spans three standard deviations."""
    return np.asarray(
        np.maximum(
            np.abs(np.asarray(values)) * np.asarray(accuracy_percent) / 300, np.asarray(floor)
        )
    )
