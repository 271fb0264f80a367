"""Synthetic chains for users who have no history. They are fitted to generated data."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from fourwire.errors import InputError
from fourwire.pseudo.chain import History, LoadChain
from fourwire.pseudo.clock import DAY

CUSTOMERS, DAYS, STEP = 150, 14, 900


@dataclass(frozen=True)
class _Habits:
    annual_kwh: float
    working_day: tuple[int, ...]  # relative demand at 0:00, 2:00, ... 22:00
    weekend: tuple[int, ...]
    scatter: float  # standard deviation of the logarithm of the power
    memory: float  # its correlation from one quarter of an hour to the next


HABITS = {
    "household": _Habits(
        3500,
        (60, 45, 45, 80, 105, 100, 120, 100, 110, 160, 160, 110),
        (70, 48, 45, 52, 105, 140, 160, 120, 120, 160, 155, 115),
        scatter=0.75,
        memory=0.7,
    ),
    "farm": _Habits(
        12_000,
        (55, 50, 55, 140, 170, 105, 100, 85, 105, 190, 120, 75),
        (55, 50, 55, 130, 165, 105, 95, 75, 95, 180, 115, 75),
        scatter=0.5,
        memory=0.8,
    ),
    "business": _Habits(
        25_000,
        (50, 48, 50, 65, 160, 195, 180, 175, 175, 120, 70, 55),
        (50, 48, 48, 52, 75, 95, 90, 70, 62, 60, 58, 52),
        scatter=0.35,
        memory=0.9,
    ),
}


@cache
def default_chain(customer_type: str) -> LoadChain:
    """The Markov chain of a customer with generated habits, for want of a history.

    Parameters
    ----------
    customer_type
        `household`, `farm` or `business`.

    Returns
    -------
    LoadChain
        It is marked `synthetic`.

    Examples
    --------
    >>> import fourwire as fw
    >>> fw.default_chain("farm").synthetic
    True
    """
    if customer_type not in HABITS:
        raise InputError(f"no default profile for '{customer_type}': use {', '.join(HABITS)}")
    habits = HABITS[customer_type]
    seconds = np.arange(0, DAYS * DAY, STEP)
    working_day, weekend = (
        np.interp(seconds, np.arange(0, DAY, 7200), shape, period=DAY)
        for shape in (habits.working_day, habits.weekend)
    )
    usual = np.where(seconds // DAY % 7 < 5, working_day, weekend)
    shocks = np.random.default_rng(0).standard_normal((CUSTOMERS, len(seconds)))
    from scipy.signal import lfilter  # not above: it would add a third to every command's start

    wander = lfilter([(1 - habits.memory**2) ** 0.5], [1, -habits.memory], shocks)
    history = pd.DataFrame(
        {
            "time": np.tile(seconds, CUSTOMERS),
            "load": np.arange(CUSTOMERS).repeat(len(seconds)),
            "p_kw": (usual * np.exp(habits.scatter * wander)).ravel(),
        }
    )
    chain = replace(History(history).pooled_chain(), synthetic=True)
    return chain.scaled(annual_kwh=habits.annual_kwh)
