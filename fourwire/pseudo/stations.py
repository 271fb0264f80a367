"""The power of each station, added up from its customers and plants."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fourwire.arrays import Floats
from fourwire.errors import Fault, FourwireWarning, InputError
from fourwire.pseudo.chain import History, LoadChain
from fourwire.pseudo.clock import clock_seconds
from fourwire.pseudo.defaults import HABITS, default_chain
from fourwire.pseudo.scaling import HOURS_A_YEAR

POOLED, CONSTANT = "history", "constant"
POWER_FACTOR = 0.95  # of a consumer, unless given; a plant's is 1
FLOOR_SHARE = 0.05  # of the mean demand and the installed generation
LOWEST_FLOOR_KW = 0.01
GAP_STEPS, SHORTEST_GAP_S = 3, 7200.0


@dataclass(frozen=True, eq=False)
class StationPowers:
    """Tables of times by loads."""

    demand_kw: pd.DataFrame
    generation_kw: pd.DataFrame
    q_kvar: pd.DataFrame

    @property
    def p_kw(self) -> pd.DataFrame:
        return self.demand_kw - self.generation_kw


@dataclass(frozen=True)
class _Plant:
    """A reference plant's output per installed kW."""

    name: str
    seconds: Floats
    output: Floats

    def at(self, times: pd.Index) -> Floats:
        if times[0] is None:
            raise InputError(f"the output of a '{self.name}' plant depends on the time: give one")
        seconds = clock_seconds(times)
        margin = np.median(np.diff(self.seconds)) if len(self.seconds) > 1 else 0
        outside = (seconds < self.seconds[0] - margin) | (seconds > self.seconds[-1] + margin)
        if outside.any():
            raise InputError(
                f"the reference plant '{self.name}' does not cover {times[outside][0]}"
            )
        after = np.searchsorted(self.seconds, seconds).clip(1, len(self.seconds) - 1)
        gaps = (self.seconds[after] - self.seconds[after - 1]) * ~np.isin(seconds, self.seconds)
        if len(self.seconds) > 1 and gaps.max() > max(GAP_STEPS * margin, SHORTEST_GAP_S):
            text = (
                f"the reference plant '{self.name}' has a gap of {gaps.max() / 3600:.3g} hours "
                f"around {times[gaps.argmax()]}, which a straight line bridges"
            )
            warnings.warn(text, FourwireWarning, stacklevel=2)
        return np.asarray(np.interp(seconds, self.seconds, self.output))


@dataclass(frozen=True)
class _Group:
    """Like customers, or plants, of one station."""

    load: str
    shape: LoadChain | _Plant | None  # None: constant
    count: int
    size_kw: float  # of one: its mean demand, or its installed power
    q_share: float


class StationModels:
    """Turns a customers table (see `read_customers`) into powers at any times."""

    def __init__(
        self,
        customers: pd.DataFrame,
        history: History | None = None,
        reference: pd.DataFrame | None = None,
    ) -> None:
        self._history = history
        self._own = {} if history is None else {str(x).lower(): x for x in history.power_kw}
        self._plants = {} if reference is None else _plants(reference)
        self._chains: dict[str, LoadChain] = {}
        self._groups, faults = [], []
        for number, row in zip(customers.index, customers.to_dict("records"), strict=True):
            try:
                self._groups.append(self._group(row))
            except InputError as error:
                faults.append(Fault(str(error), customers.attrs.get("file", "customers"), number))
        if faults:
            raise InputError(faults)
        self.loads = pd.Index(dict.fromkeys(group.load for group in self._groups))
        names = [group.load for group in self._groups]
        sizes = pd.Series([abs(g.size_kw) * g.count for g in self._groups], names, float)
        # The least sigma of each load, unless the user gives one.
        self.floor_kw = (FLOOR_SHARE * sizes.groupby(level=0).sum()).clip(lower=LOWEST_FLOOR_KW)
        self.synthetic = {g.load for g in self._groups if getattr(g.shape, "synthetic", False)}

    def powers(
        self, times: pd.Index, *, loads: Sequence[str] | None = None, seed: int | None = None
    ) -> StationPowers:
        """The chains' expected powers or, with a seed, one draw for each customer."""
        random = np.random.default_rng(seed)
        names = self.loads if loads is None else pd.Index(loads)
        demand, generation, reactive = np.zeros((3, len(times), len(names)))
        for group in (group for group in self._groups if group.load in names):
            column, total = names.get_loc(group.load), group.count * group.size_kw
            if group.shape is None or (isinstance(group.shape, LoadChain) and times[0] is None):
                power = np.full(len(times), total)
            elif isinstance(group.shape, _Plant):
                power = total * group.shape.at(times)
            elif seed is None:
                power = group.count * group.shape.expected(times)
            else:
                power = group.shape.sample(times, count=group.count, seed=random).sum(axis=1)
            is_plant = isinstance(group.shape, _Plant)
            (generation if is_plant else demand)[:, column] += power
            reactive[:, column] += group.q_share * power
        return StationPowers(
            *(pd.DataFrame(values, times, names) for values in (demand, generation, reactive))
        )

    def _group(self, row: dict[str, Any]) -> _Group:
        annual_kwh, peak_kw, power_factor = (
            None if math.isnan(row[name]) else row[name]
            for name in ("annual_kwh", "peak_kw", "power_factor")
        )
        kind = row["type"].lower()
        shape: LoadChain | _Plant | None = self._plants.get(kind)
        if shape is not None:
            if peak_kw is None:
                raise InputError(f"a '{kind}' plant needs its installed power in peak_kw")
            size, power_factor = peak_kw, power_factor or 1
        elif kind == CONSTANT:
            size = (annual_kwh or 0) / HOURS_A_YEAR
        else:
            shape = self._chain(kind).scaled(annual_kwh=annual_kwh, peak_kw=peak_kw)
            size = shape.annual_kwh / HOURS_A_YEAR
        q_share = math.tan(math.acos(power_factor or POWER_FACTOR))  # negative: leading
        return _Group(row["load"], shape, int(row["count"]), size, q_share)

    def _chain(self, kind: str) -> LoadChain:
        if kind in self._chains:
            return self._chains[kind]
        if self._history is not None and kind in self._own:
            chain = self._history.own_chain(self._own[kind])
        elif self._history is not None and kind == POOLED:
            chain = self._history.pooled_chain()
        elif kind in HABITS:
            chain = default_chain(kind)
        else:
            raise InputError(
                f"unknown type '{kind}': use {', '.join([*HABITS, CONSTANT])}, the type of a "
                f"reference plant or, with a history, '{POOLED}' or the name of one of its loads"
            )
        return self._chains.setdefault(kind, chain)


def _plants(reference: pd.DataFrame) -> dict[str, _Plant]:
    """Several plants of one type are averaged. Output may be written with either sign."""
    plants = {}
    for kind, rows in reference.dropna(subset="p_kw").groupby(reference["type"].str.lower()):
        output = (rows["p_kw"] / rows["installed_kw"]).groupby(clock_seconds(rows["time"])).mean()
        sign = -1 if output.sum() < 0 else 1
        plants[kind] = _Plant(kind, output.index.to_numpy(), sign * output.to_numpy())
    return plants
