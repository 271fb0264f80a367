"""Load statistics from before the stream: earlier readings, or load profiles."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fourwire.arrays import Floats
from fourwire.data_io.dialect import Dialect
from fourwire.data_io.exports.vocabulary import METER_HEADER, plain
from fourwire.data_io.profiles import read_profiles
from fourwire.data_io.readings import read_readings
from fourwire.data_io.tables.reader import read_table
from fourwire.errors import InputError
from fourwire.estimation.estimator import Estimator
from fourwire.grid.network import Network
from fourwire.grid.readings import Readings
from fourwire.simulation.scenarios import make_scenario
from fourwire.tracking.channel_index import ChannelIndex
from fourwire.tracking.clock import Clock
from fourwire.tracking.load_statistics import LoadStatistics
from fourwire.tracking.stream import Arrival


def read_history(
    source: Any, network: Network | None = None, **dialect: Any
) -> Readings | pd.DataFrame:
    """Readings if the table has a column of kinds or meters, and otherwise load profiles."""
    if isinstance(source, Readings):
        return source
    table = read_table(source, name="history", dialect=Dialect.from_keywords(dialect))
    if "kind" in table:
        return read_readings(source, **dialect, network=None if "bus" in table else network)
    if "load" not in table and any(METER_HEADER.fullmatch(plain(x)) for x in table.columns):
        return read_readings(source, **dialect, network=network)
    return read_profiles(source, **dialect)


def learn_history(statistics: LoadStatistics, estimator: Estimator, source: Any) -> None:
    history = read_history(source)
    if isinstance(history, Readings):
        _replay(statistics, estimator.problem.channels, history)
    else:
        statistics.observe_history(*_leg_powers(estimator.problem.network, history))
    if not statistics.is_read.any():
        raise InputError("the history has no power of any customer that is tracked")


def _replay(statistics: LoadStatistics, channels: Readings, history: Readings) -> None:
    index = ChannelIndex(channels)
    history = history.take((index.find(history) >= 0) & np.isfinite(history.values))
    table = pd.DataFrame(index.arrivals(history, 0), columns=Arrival._fields)
    for seconds, rows in table.groupby("seconds"):
        values, sigmas = np.full((2, len(channels)), np.nan)
        values[rows["channel"]], sigmas[rows["channel"]] = rows["value"], rows["sigma"]
        statistics.observe(np.full(len(channels), seconds), values, sigmas)
    statistics.forget_times()


def _leg_powers(network: Network, profiles: pd.DataFrame) -> tuple[Floats, Floats]:
    """Times, and rows of P then Q by leg: NaN for what the profiles do not give."""
    # A scenario fills the gaps with rated powers, which must never reach the estimator.
    loads = [
        replace(load, legs=tuple(leg._replace(power=complex(np.nan, np.nan)) for leg in load.legs))
        for load in network.loads
    ]
    with np.errstate(invalid="ignore"):
        given = profiles.dropna(subset="p_kw").fillna({"q_kvar": 0})
        scenario = make_scenario(replace(network, loads=tuple(loads)), profiles=given)
        powers = scenario.leg_powers(scenario.seconds)
    clock = Clock()
    seconds = np.array([clock(time)[1] for time in scenario.times])
    reactive = powers.imag if profiles["q_kvar"].notna().any() else np.nan * powers.imag
    return seconds, np.hstack([powers.real, reactive])
