"""Generated household loads, second by second, as appliances that switch on and off.

Each day has its own random stream, so any instant can be sampled alone: the result depends on the
seed and the number of households, never on the step or on how a long run is cut into parts.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fourwire.arrays import Complexes, Floats, Ints

HOUR, DAY = 3600, 86_400
LONGEST_RUN_S = 6 * HOUR

# How likely a start is in each hour of the day.
ALWAYS = (1,) * 24
AWAKE = (3, 1, 1, 1, 1, 2, 5, 8, 8, 7, 6, 6, 7, 7, 6, 6, 7, 9, 11, 12, 12, 11, 9, 6)
MEALS = (0, 0, 0, 0, 0, 0, 1, 3, 2, 1, 2, 5, 8, 6, 2, 1, 2, 4, 8, 10, 8, 4, 1, 0)
DARK = (3, 1, 0, 0, 0, 1, 4, 6, 3, 1, 1, 1, 1, 1, 1, 1, 2, 6, 11, 14, 14, 12, 9, 5)
CHORES = (1, 0, 0, 0, 0, 0, 1, 3, 6, 8, 8, 7, 6, 6, 6, 5, 5, 5, 6, 6, 6, 5, 3, 2)


@dataclass(frozen=True)
class Appliance:
    """A use is `pulses` runs of about `run_s` seconds, one every `period_s` seconds."""

    name: str
    owned_by: float  # share of households
    uses_a_day: float
    watt: float
    var_per_watt: float
    run_s: float
    hours: tuple[int, ...]
    pulses: int = 1
    period_s: float = 0.0


APPLIANCES = (
    Appliance("electronics", 1.0, 300, 20, -0.2, 90, AWAKE),
    Appliance("lights", 1.0, 22, 45, 0.1, 2400, DARK),
    Appliance("television or computer", 1.0, 5, 110, -0.15, 5400, AWAKE),
    Appliance("kettle or coffee machine", 0.9, 3, 1600, 0.0, 130, AWAKE),
    Appliance("microwave", 0.8, 1.5, 1150, 0.3, 120, MEALS),
    Appliance("hob", 0.8, 1.8, 1500, 0.0, 30, MEALS, pulses=25, period_s=65),
    Appliance("oven", 0.8, 0.4, 2300, 0.0, 150, MEALS, pulses=10, period_s=330),
    Appliance("washing machine heater", 0.95, 0.6, 2000, 0.05, 1000, CHORES),
    Appliance("washing machine drum", 0.95, 0.6, 250, 0.9, 18, CHORES, pulses=100, period_s=36),
    Appliance("dishwasher", 0.6, 0.7, 1950, 0.08, 800, AWAKE, pulses=2, period_s=3000),
    Appliance("dryer", 0.3, 0.5, 2100, 0.15, 600, CHORES, pulses=5, period_s=780),
    Appliance("vacuum cleaner or iron", 1.0, 0.5, 1200, 0.25, 60, CHORES, pulses=10, period_s=110),
    Appliance("water heater", 0.35, 4, 1800, 0.0, 1500, AWAKE),
    Appliance("pump or fan", 0.7, 14, 80, 0.7, 1200, ALWAYS),
)
STANDBY_WATT, STANDBY_VAR_PER_WATT = 65.0, 0.2
FRIDGE_WATT, FRIDGE_VAR_PER_WATT, FRIDGE_PERIOD_S, FRIDGE_DUTY = 110.0, 0.7, 3000.0, 0.4

Edges = tuple[Floats, Ints, Complexes]  # when, in which household, and the step in VA


class Households:
    """`count` generated dwellings, each with its own appliances and habits."""

    def __init__(self, count: int, seed: int) -> None:
        self.count, self._seed = count, seed
        rng = np.random.default_rng([seed, 0x10AD])
        shape = (len(APPLIANCES), count)
        owns = rng.random(shape) < np.array([[x.owned_by] for x in APPLIANCES])
        self._activity = owns * rng.lognormal(0, 0.3, count) * rng.lognormal(0, 0.2, shape)
        self._rating = rng.uniform(0.75, 1.25, shape)
        self._early_or_late_s = rng.normal(0, 0.6 * HOUR, count)
        standby = STANDBY_WATT * rng.lognormal(0, 0.4, count)
        self._standby = np.round(standby * (1 + 1j * STANDBY_VAR_PER_WATT))
        fridge = FRIDGE_WATT * rng.uniform(0.7, 1.4, count)
        self._fridge = np.round(fridge * (1 + 1j * FRIDGE_VAR_PER_WATT))
        self._fridge_period_s = FRIDGE_PERIOD_S * rng.uniform(0.7, 1.4, count)
        self._fridge_phase = rng.random(count)
        self._edges = lru_cache(maxsize=3)(self._day_edges)

    def powers(self, seconds: Floats) -> Complexes:
        """W + j·var at some instants (rows), in seconds from a midnight, for each household."""
        seconds = np.asarray(seconds, float)
        cycles = seconds[:, None] / self._fridge_period_s + self._fridge_phase
        powers: Complexes = self._standby + self._fridge * (cycles % 1 < FRIDGE_DUTY)
        order = np.argsort(seconds, kind="stable")
        rising = seconds[order]
        today = np.unique(rising // DAY).astype(int)
        for day in np.union1d(today - 1, today).tolist():  # a run may cross midnight
            when, household, step = self._edges(day)
            first, last = np.searchsorted(rising, [day * DAY, when.max(initial=day * DAY)])
            if first < last:
                changes = np.zeros((last - first + 1, self.count), complex)
                np.add.at(changes, (np.searchsorted(rising[first:last], when), household), step)
                powers[order[first:last]] += changes[:-1].cumsum(axis=0)
        return powers

    def _day_edges(self, day: int) -> Edges:
        rng = np.random.default_rng([self._seed, 0xDA1, day % 2**32])
        parts = [self._appliance_edges(k, rng) for k in range(len(APPLIANCES))]
        when, household, step = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        return when + day * DAY, household, step

    def _appliance_edges(self, k: int, rng: np.random.Generator) -> Edges:
        kind = APPLIANCES[k]
        home = np.repeat(np.arange(self.count), rng.poisson(kind.uses_a_day * self._activity[k]))
        uses = len(home)
        hour = rng.choice(24, uses, p=np.array(kind.hours) / sum(kind.hours))
        start = ((hour + rng.random(uses)) * HOUR + self._early_or_late_s[home]) % DAY
        spread = 0.6 if kind.watt < 200 else 0.05  # small loads stand for many different devices
        watt = kind.watt * self._rating[k, home] * rng.lognormal(-(spread**2) / 2, spread, uses)
        pace = rng.uniform(0.7, 1.3, (uses, 1))
        on = start[:, None] + pace * kind.period_s * np.arange(kind.pulses)
        if kind.pulses == 1:
            run = kind.run_s * rng.lognormal(-0.18, 0.6, on.shape)
        else:
            run = kind.run_s * pace * rng.uniform(0.75, 1.25, on.shape)
        off = on + np.minimum(run, LONGEST_RUN_S)
        # Whole watts add up exactly, whatever the order of the sum.
        step = np.round(watt * (1 + 1j * kind.var_per_watt)).repeat(kind.pulses)
        when = np.concatenate([on.ravel(), off.ravel()])
        return when, np.tile(home.repeat(kind.pulses), 2), np.concatenate([step, -step])


def wander(
    seconds: Floats, count: int, seed: int, *, shortest_s: float = 600.0, longest_s: float = DAY
) -> Floats:
    """`count` smooth random signals (columns) of mean 0 and variance 1, stronger when slower."""
    waves = 24
    rng = np.random.default_rng([seed, 0x3A7E])
    periods = np.geomspace(shortest_s, longest_s, waves) * rng.uniform(0.9, 1.1, (count, waves))
    phases = rng.uniform(0, 2 * np.pi, (count, waves))
    amplitudes = np.sqrt(2 * periods / periods.sum(axis=1, keepdims=True))
    turns = 2 * np.pi * np.asarray(seconds, float)[:, None, None] / periods + phases
    return np.asarray((amplitudes * np.sin(turns)).sum(axis=2))


def sunshine(seconds: Floats, seed: int) -> Floats:
    """A solar plant's output as a share of its rating: a day from 6:00 to 18:00, with clouds."""
    clear = np.maximum(-np.cos(2 * np.pi * np.asarray(seconds) / DAY), 0)
    clouds = wander(seconds, 1, seed + 1, shortest_s=120.0, longest_s=6 * HOUR)[:, 0]
    return np.asarray(clear * np.clip(0.8 + 0.3 * clouds, 0.15, 1))
