"""The hour that comes twice when the clocks go back."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from fourwire.arrays import Bools, Ints


def may_repeat(times: pd.DatetimeIndex, timezone: str | None) -> Bools:
    """The wall-clock times that may come twice on the night the clocks go back."""
    if timezone:
        placed = times.tz_localize(timezone, ambiguous="NaT", nonexistent="shift_forward")
        return np.asarray(placed.isna() & times.notna())
    month, day = times.month, times.day
    # Europe; North America; Australia and New Zealand.
    is_week = ((month == 10) & (day >= 25)) | (month.isin([11, 4]) & (day <= 7))
    return np.asarray(is_week & (times.day_of_week == 6) & times.hour.isin([1, 2, 3]))


def second_pass(
    times: Ints, is_repeatable: Bools, series: Callable[[], Ints], *, by_order: bool
) -> Bools:
    """Which rows of a repeated hour belong to its second pass, going by the order of the file.

    `series` numbers the quantities. One that is read m times at an ordinary time is read m times
    in each pass. Without `by_order`, only the rows that repeat an earlier one count.
    """
    rows = pd.DataFrame({"series": series(), "time": times})
    usual = rows[~is_repeatable].value_counts().groupby("series").max()
    fewest = rows.value_counts().groupby("series").min()
    rows = rows[is_repeatable].assign(night=lambda x: x["time"] // (86_400 * 10**9))
    visit = rows.groupby(["series", "time"]).cumcount()
    usual = rows["series"].map(usual)
    by_night = [rows["series"], rows["night"]]
    is_backwards = len(times) > 1 and np.sum(np.diff(times) < 0) > np.sum(np.diff(times) > 0)
    step = rows["time"].groupby(by_night).diff() * (-1 if is_backwards else 1)
    second = np.zeros(len(times), bool)
    if by_order:
        has_turned = ((visit >= usual.fillna(1)) | (step < 0)).groupby(by_night).cummax()
        second[is_repeatable] = has_turned != is_backwards
    else:
        is_surplus = visit >= usual.fillna(rows["series"].map(fewest))
        second[is_repeatable] = is_surplus | (usual.isna() & (visit > 0) & (step < 0))
    return second
