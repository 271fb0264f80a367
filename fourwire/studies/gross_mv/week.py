"""A generated week of minutes on the 20 kV feeder: the truth against which estimates are scored.

Nothing here comes from the Markov chains that make the pseudo-measurements. Demand is built from
appliances that switch on and off, each plant sees its own clouds, and the energies on file are
only last year's.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from fourwire.arrays import Complexes, Floats
from fourwire.cases.mv_feeder import STATIONS, WIND, WIND_KW, inventory, mv_feeder

MINUTES, DAY = 10_080, 1440
START = "2018-03-05"  # a Monday, when both demand and sun are high
SEASON = 1.15  # this week's demand over the year's mean
REFERENCE_KW = {"pv": 30.0, "wind": 2300.0}


@dataclass(frozen=True)
class _Appliance:
    share: float  # of the customer's energy
    kw: float
    minutes: float  # of one use, on average
    hours: tuple[tuple[float, float], ...] = ()  # (middle, spread) of when it starts; (): any time
    weekend: float = 1.0  # use on a day of the weekend, over a working day
    power_factor: float = 0.97
    three_phase: bool = False


APPLIANCES = {
    "household": (
        _Appliance(0.30, 0.12, 240, power_factor=0.85),  # cooling and standby
        _Appliance(0.27, 0.3, 120, ((6.5, 1), (18, 1.5), (19.5, 1.5)), 1.1),  # light and screens
        _Appliance(0.18, 2.2, 18, ((7, 1), (11.8, 0.8), (18.3, 1)), 1.3, 1.0),  # cooking
        _Appliance(0.17, 2.0, 35, ((10, 2.5), (16, 3)), 1.4),  # washing
        _Appliance(0.08, 12.0, 5, ((6.8, 1), (21, 1.5)), 1.0, 1.0, True),  # hot water
    ),
    "farm": (
        _Appliance(0.40, 0.7, 180, power_factor=0.85),  # fans and cooling
        _Appliance(0.40, 5.0, 80, ((5.5, 0.6), (16.8, 0.6)), 1.0, 0.85, True),  # milking
        _Appliance(0.20, 2.5, 25, ((10, 2), (15, 2.5)), 0.6, 0.9),  # workshop
    ),
    "business": (
        _Appliance(0.35, 0.5, 300, power_factor=0.92),
        _Appliance(0.35, 0.8, 330, ((7.5, 0.8), (12, 1.2)), 0.25),  # light and offices
        _Appliance(0.30, 7.0, 30, ((9.5, 1.5), (14.5, 1.5)), 0.1, 0.85, True),  # machines
    ),
}


@dataclass(frozen=True, eq=False)
class Week:
    times: pd.DatetimeIndex
    leg_powers: Complexes  # VA drawn: a row a minute, a column for each load leg of the feeder
    emf: Complexes  # volts at the switching station
    reference: pd.DataFrame  # what a PV plant and a wind turbine nearby produced


def mv_week(seed: int = 0) -> Week:
    network, random = mv_feeder(), np.random.default_rng(seed)
    solar, solar_reference = _solar(random)
    wind, wind_reference = _wind(random)
    stations = _demand(random) - solar
    by_load = {name: stations[:, k] for k, name in enumerate(inventory().stations)}
    by_load[WIND] = np.repeat(-wind[:, None] * WIND_KW / 3, 3, axis=1)
    times = pd.date_range(START, periods=MINUTES, freq="min")
    reference = pd.concat(
        [
            pd.DataFrame({"time": times, "type": kind, "p_kw": output * kw, "installed_kw": kw})
            for (kind, kw), output in zip(
                REFERENCE_KW.items(), (solar_reference, wind_reference), strict=True
            )
        ],
        ignore_index=True,
    )
    leg_powers = 1e3 * np.hstack([by_load[load.name] for load in network.loads])
    return Week(times, leg_powers, _slack(random) * network.sources[0].emf, reference)


def _demand(random: np.random.Generator) -> Complexes:
    """kVA by minute, station and phase."""
    steps = np.zeros((MINUTES + 1, STATIONS, 3), complex)
    weather = random.lognormal(0, 0.06, 7)
    for kind, group in inventory().customers.groupby("type"):
        kwh = group["annual_kwh"].to_numpy() * random.lognormal(0, 0.2, len(group))
        kwh *= SEASON * MINUTES / 60 / 8760
        habit = random.normal(0, 0.6, len(group))  # hours early or late
        for appliance in APPLIANCES[kind]:
            uses = random.poisson(appliance.share * kwh / (appliance.kw * appliance.minutes / 60))
            owner = np.arange(len(group)).repeat(uses)
            days = weather * np.where(np.arange(7) < 5, 1, appliance.weekend)
            day = random.choice(7, len(owner), p=days / days.sum())
            hour = random.uniform(0, 24, len(owner))
            if appliance.hours:
                hour = random.normal(*random.choice(appliance.hours, len(owner)).T) + habit[owner]
            start = ((day * 24 + hour) * 60).astype(int) % MINUTES
            end = start + np.ceil(random.gamma(3, appliance.minutes / 3, len(owner))).astype(int)
            wired = np.eye(3)[random.integers(3, size=len(group))][owner]
            shares = np.full_like(wired, 1 / 3) if appliance.three_phase else wired
            power = appliance.kw * (1 + 1j * np.tan(np.arccos(appliance.power_factor))) * shares
            station = group["station"].to_numpy()[owner]
            np.add.at(steps, (start, station), power)
            np.add.at(steps, (end % MINUTES, station), -power)
            late = end >= MINUTES  # the week wraps around, so that it does not start empty
            np.add.at(steps, (0, station[late]), power[late])
    return np.asarray(steps.cumsum(axis=0)[:MINUTES])


def _solar(random: np.random.Generator) -> tuple[Floats, Floats]:
    """kW by minute, station and phase, and the reference plant's output per installed kW."""
    minute = np.arange(MINUTES)
    sky = np.repeat(random.normal(0.6, 1.2, 7), DAY) + _wander(random, 120)[:, 0]
    local = 0.8 * _wander(random, 12, STATIONS + 1)
    clearness = 0.15 + 0.85 / (1 + np.exp(-1.5 * (sky[:, None] + local)))

    def clear_sky(noon: float) -> Floats:
        height = np.cos(np.clip((minute % DAY / 60 - noon) / 5.6, -1, 1) * np.pi / 2)
        return np.asarray(0.8 * height**1.3)

    power = np.zeros((MINUTES, STATIONS, 3))
    for station, peak_kw in inventory().plants.itertuples(index=False):
        output = peak_kw * random.uniform(0.8, 1.05) * clear_sky(random.normal(12.5, 0.6))
        shares = np.eye(3)[random.integers(3)] if peak_kw < 4.6 else np.full(3, 1 / 3)
        power[:, station] += np.outer(output * clearness[:, station], shares)
    return power, clear_sky(12.5) * clearness[:, -1]


def _wind(random: np.random.Generator) -> tuple[Floats, Floats]:
    """The output per installed kW of the feeder's turbine, and of one some way off."""
    region = 7 + 2.5 * _wander(random, 600)
    speed = region + 0.8 * _wander(random, 60, 2) + 0.5 * _wander(random, 3, 2)
    output = np.clip((np.maximum(speed, 0) ** 3 - 3**3) / (12**3 - 3**3), 0, 1)
    return output[:, 0], output[:, 1]


def _slack(random: np.random.Generator) -> Complexes:
    """Factors on the source's phasors: a drift of about 0.7%, and 0.2% of negative sequence."""
    level = 1 + 0.007 * _wander(random, 180)
    negative = 0.002 * (1 + 0.3 * _wander(random, 60)) * np.exp(1j * random.uniform(0, 2 * np.pi))
    factors = level + negative * np.exp(4j * np.pi / 3 * np.arange(3))
    return np.asarray(factors * np.exp(-1j * np.angle(factors[:, :1])))


def _wander(random: np.random.Generator, minutes: float, count: int = 1) -> Floats:
    """Columns of unit variance that forget their past in about `minutes`."""
    memory = np.exp(-1 / minutes)
    shocks = random.standard_normal((MINUTES, count))
    shocks[1:] *= np.sqrt(1 - memory**2)
    return np.asarray(lfilter([1], [1, -memory], shocks, axis=0))
