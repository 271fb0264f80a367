"""A load as a Markov chain whose transitions depend on the time of day and the kind of day."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fourwire.arrays import Floats, Ints
from fourwire.data_io.keywords import OF_FILES, OF_READINGS, known_keywords, set_keywords
from fourwire.data_io.profiles import read_profiles
from fourwire.data_io.tables.reader import TableSource
from fourwire.errors import InputError
from fourwire.pseudo.clock import DAY, WEEK, clock_seconds
from fourwire.pseudo.scaling import HOURS_A_YEAR, scale_profile

# The states' upper ends as quantiles: finer at the top, where the energy and the peaks are.
STATE_QUANTILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.87, 0.93, 0.97, 0.99, 0.998)
STEPS = (900, 1200, 1800, 3600, 7200, 10800, 21600)  # seconds; each divides a day
# How many observations a coarser estimate counts for, where a finer one has few of its own.
PRIOR_COUNT = 2.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LoadChain:
    """One customer's power. `fit_chain` and `default_chain` make one."""

    levels_kw: Floats  # of each state
    transitions: Floats  # [working day or weekend, slot of the day, from state, to state]
    synthetic: bool = False  # fitted to generated data, not to measurements

    def __repr__(self) -> str:
        origin = "synthetic" if self.synthetic else "fitted"
        return (
            f"<LoadChain, {origin}: {self.annual_kwh:.0f} kWh a year, peak {self.peak_kw:.3g} kW>"
        )

    @property
    def step_seconds(self) -> int:
        """The length of one step of the day."""
        return DAY // int(self.transitions.shape[1])

    @property
    def peak_kw(self) -> float:
        """The power of the highest state."""
        return float(self.levels_kw[self._week.max(axis=0) > 0].max())

    @property
    def annual_kwh(self) -> float:
        """The expected energy of a year."""
        return float(self._week.mean(axis=0) @ self.levels_kw * HOURS_A_YEAR)

    def scaled(
        self, *, annual_kwh: float | None = None, peak_kw: float | None = None
    ) -> "LoadChain":
        """The same behaviour at another energy, peak, or both, whatever period is drawn from it."""
        shares = self._week.mean(axis=0)
        levels = scale_profile(
            self.levels_kw, annual_kwh=annual_kwh, peak_kw=peak_kw, weights=shares
        )
        return _with_levels(self, levels)

    def expected(self, times: Any) -> Floats:
        """The mean power in kW at each time: the guess with the least squared error."""
        return np.asarray((self._week @ self.levels_kw)[self._steps(times) % len(self._week)])

    def sample(self, times: Any, *, count: int = 1, seed: Any = 0) -> Floats:
        """The power in kW of `count` independent customers: a row for each time."""
        random = np.random.default_rng(seed)
        steps, position = np.unique(self._steps(times), return_inverse=True)
        cumulative = self.transitions.cumsum(axis=-1)
        states = np.zeros((len(steps), count), int)
        for k, step in enumerate(steps.tolist()):
            if k == 0 or step - steps[k - 1] > len(self._week):
                states[k] = _draw(self._week[step % len(self._week)].cumsum(), count, random)
                continue
            states[k] = states[k - 1]
            for passed in range(steps[k - 1], step):
                rows = cumulative[_day_and_slot(passed, self.step_seconds)][states[k]]
                states[k] = _draw(rows, count, random)
        return np.asarray(self.levels_kw[states[position]])

    def _steps(self, times: Any) -> Ints:
        return np.asarray(clock_seconds(times) // self.step_seconds, np.int64)

    @cached_property
    def _week(self) -> Floats:
        """Each state's probability at each step of a week, once the start is forgotten."""
        steps = np.arange(WEEK // self.step_seconds)
        matrices = self.transitions[_day_and_slot(steps, self.step_seconds)]
        reached = np.empty((len(steps) + 1, *matrices.shape[1:]))
        reached[0] = np.eye(len(self.levels_kw))
        for step, matrix in enumerate(matrices):
            reached[step + 1] = reached[step] @ matrix
        start = np.linalg.matrix_power(reached[-1], 1024).mean(axis=0)
        return np.asarray(start / start.sum() @ reached[:-1])


class History:
    """Customers' measured powers on one regular clock, from which chains are fitted."""

    def __init__(self, profiles: pd.DataFrame) -> None:
        power = load_totals(profiles)
        seconds = clock_seconds(power.index)
        spacing = np.diff(np.unique(seconds))
        usual = np.median(spacing) if len(spacing) else np.inf
        if usual > STEPS[-1] or np.ptp(seconds) + usual < DAY:
            raise InputError(
                "a history needs a whole day or more, in steps of six hours or less "
                "(times that are plain numbers count as seconds)"
            )
        self.step_seconds = next(step for step in STEPS if step >= 0.99 * usual)
        steps = (seconds // self.step_seconds).astype(np.int64)
        self.power_kw = power.groupby(steps).mean().dropna(axis=1, how="all")
        self._steps = self.power_kw.index.to_numpy()
        size = self.power_kw.abs().mean()
        # Each customer counts in proportion to its own mean, so that small and large ones pool.
        self._relative = (self.power_kw / size).loc[:, (size > 0) & (self.power_kw.mean() > 0)]
        if self._relative.empty:
            raise InputError("no load of the history consumes power")

    def pooled_chain(self) -> LoadChain:
        """A typical customer, at the mean energy of those who consume any."""
        mean = float(self.power_kw[self._relative.columns].mean().mean())
        return self._fit(self._relative.to_numpy(), mean)

    def own_chain(self, load: str) -> LoadChain:
        power = self.power_kw[[load]].to_numpy()
        return self._fit(power, float(np.nanmean(power)))

    def _fit(self, power: Floats, mean_kw: float) -> LoadChain:
        is_known = np.isfinite(power)
        edges = np.unique(np.quantile(power[is_known], STATE_QUANTILES))
        states = np.full(power.shape, -1)
        bins = np.searchsorted(edges, power[is_known])
        _, states[is_known] = np.unique(bins, return_inverse=True)
        visits = np.bincount(states[is_known])
        levels = np.bincount(states[is_known], power[is_known]) / visits
        chain = LoadChain(levels_kw=levels, transitions=self._transitions(states, visits))
        fitted = chain.annual_kwh / HOURS_A_YEAR
        is_one_signed = levels.min() * levels.max() >= 0 and fitted != 0
        levels = levels * mean_kw / fitted if is_one_signed else levels + mean_kw - fitted
        return _with_levels(chain, levels)

    def _transitions(self, states: Ints, visits: Ints) -> Floats:
        """Counted transitions, drawn toward those of any day, and then of any state."""
        size, slots = len(visits), DAY // self.step_seconds
        before, after = states[:-1], states[1:]
        is_pair = (before >= 0) & (after >= 0) & (np.diff(self._steps) == 1)[:, None]
        day, slot = _day_and_slot(self._steps[np.nonzero(is_pair)[0]], self.step_seconds)
        counts = np.zeros((2, slots, size, size))
        np.add.at(counts, (day, slot, before[is_pair], after[is_pair]), 1)
        any_state = _shrunk(counts.sum(axis=(0, 2)), visits / visits.sum(), 0.1)
        any_day = _shrunk(counts.sum(axis=0), any_state[:, None, :], PRIOR_COUNT)
        return _shrunk(counts, any_day, PRIOR_COUNT)


@known_keywords(ignored=OF_READINGS)
def fit_chain(
    history: TableSource,
    *,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
) -> LoadChain:
    """Fit the Markov chain of a typical customer's power.

    Parameters
    ----------
    history
        The powers of some customers, as `read_profiles` takes them.
    decimal, date_order, timezone, encoding
        How the files are written, as for `read_readings`.

    Returns
    -------
    LoadChain
        See docs/pseudo-measurements.md.

    Examples
    --------
    >>> import pandas as pd
    >>> import fourwire as fw
    >>> times = pd.date_range("2026-06-01", periods=14 * 24, freq="h")
    >>> fw.fit_chain(pd.DataFrame({"time": times, "SM1": 0.2 + times.hour / 24})).synthetic
    False
    """
    return History(read_profiles(history, **set_keywords(OF_FILES, locals()))).pooled_chain()


def load_totals(profiles: pd.DataFrame) -> pd.DataFrame:
    """kW as times by loads. Rows of one load and time, such as its phases, add up."""
    rows = profiles.groupby(["time", "load"], observed=True)["p_kw"]
    return rows.sum().where(rows.count() == rows.size()).unstack("load")


def _with_levels(chain: LoadChain, levels_kw: Floats) -> LoadChain:
    changed = replace(chain, levels_kw=levels_kw)
    vars(changed)["_week"] = chain._week  # it is costly, and follows from the transitions alone
    return changed


def _shrunk(counts: Floats, prior: Floats, strength: float) -> Floats:
    return np.asarray((counts + strength * prior) / (counts.sum(axis=-1, keepdims=True) + strength))


def _day_and_slot(steps: Any, step_seconds: int) -> tuple[Any, Any]:
    day, slot = divmod(steps, DAY // step_seconds)
    return 1 * (day % 7 >= 5), slot


def _draw(cumulative: Floats, count: int, random: np.random.Generator) -> Ints:
    return np.asarray((random.random((count, 1)) >= cumulative[..., :-1]).sum(axis=1))
