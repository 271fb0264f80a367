"""What the loads and the source do over time: the true operating points of a simulation."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fourwire.arrays import Complexes, Floats
from fourwire.data_io.profiles import read_profiles
from fourwire.errors import Fault, InputError
from fourwire.grid.elements import PHASES, Load
from fourwire.grid.load_laws import LoadShape
from fourwire.grid.network import Network
from fourwire.grid.terms import parse_conductors
from fourwire.simulation.load_profiles import DAY, Households, sunshine, wander

PROFILE_NAMES = ("rated", "shapes", "generated")
DEFAULT_START = "2026-01-01"
DEFAULT_STEP_S = 60.0
MAX_SNAPSHOTS = 100_000_000
WATT_A_HOUSEHOLD = 2500.0  # a larger rated power stands for several generated households
MOST_HOUSEHOLDS_A_LEG = 20  # beyond it, their sum is scaled up

Signal = Callable[[Floats], Complexes]  # from instants in seconds to a row for each


@dataclass(frozen=True, eq=False)
class Scenario:
    """Instants, and functions that give the power flow's inputs at any of them."""

    times: pd.Index  # a single None for one snapshot without a time
    seconds: Floats  # of each time, from the midnight before the first
    leg_powers: Signal
    emf: Signal

    def __len__(self) -> int:
        return len(self.times)


def make_scenario(
    network: Network,
    *,
    seed: int = 0,
    profiles: str | pd.DataFrame = "rated",
    snapshots: int | None = None,
    step_s: float | None = None,
    start: Any = None,
    load_scale: float | Mapping[str, float] = 1.0,
    source_drift_percent: float = 0.0,
    source_unbalance_deg: float = 0.0,
) -> Scenario:
    """`profiles` is one of `PROFILE_NAMES` or a table from `read_profiles`."""
    _check(seed, snapshots, step_s, source_drift_percent, source_unbalance_deg)
    scale = _leg_scale(network, load_scale)
    powers: Signal
    if isinstance(profiles, pd.DataFrame):
        if step_s is not None or start is not None:
            raise InputError("a table of profiles brings its own times: leave out step and start")
        times, seconds, powers = _table_powers(network, profiles, snapshots)
    else:
        span_s, natural_step_s = 0.0, DEFAULT_STEP_S
        if profiles == "rated":
            powers = _constant(network.rated_powers)
        elif profiles == "generated":
            powers, span_s = _generated_powers(network, seed), DAY
        elif profiles == "shapes":
            powers, span_s, natural_step_s = _shape_powers(network)
        else:
            raise InputError(
                f"unknown profiles '{profiles}': use {', '.join(PROFILE_NAMES)} or a file"
            )
        if snapshots is None and step_s is not None and not span_s:
            raise InputError("with rated powers, a step needs a number of snapshots too")
        if snapshots is None and start is None and not span_s:
            times, seconds = pd.Index([None]), np.zeros(1)
        else:
            step_s = step_s or natural_step_s
            times, seconds = _clock(start, step_s, snapshots or max(1, round(span_s / step_s)))
    emf = _source_signal(network, seed, source_drift_percent, source_unbalance_deg)
    return Scenario(times, seconds, lambda instants: scale * powers(instants), emf)


def choose_profiles(source: Any, **dialect: Any) -> str | pd.DataFrame:
    """One of `PROFILE_NAMES` as it is, and a file or a DataFrame as `make_scenario` takes it."""
    if isinstance(source, str) and source.isalpha() and not Path(source).is_file():
        return source.lower()
    return read_profiles(source, **dialect)


def _check(
    seed: int, snapshots: int | None, step_s: float | None, drift: float, unbalance: float
) -> None:
    rules = {
        f"the seed must be a whole number from 0 up, not {seed}": (
            isinstance(seed, int | np.integer) and seed >= 0
        ),
        f"snapshots must be a whole number from 1 to {MAX_SNAPSHOTS:,}, not {snapshots}": (
            snapshots is None
            or (isinstance(snapshots, int | np.integer) and 1 <= snapshots <= MAX_SNAPSHOTS)
        ),
        f"the step must be 0.001 s or more, not {step_s}": (
            step_s is None or 1e-3 <= step_s < math.inf
        ),
        f"the source's drift must be from 0 to 10 percent, not {drift}": 0 <= drift <= 10,
        f"the source's unbalance must be from 0 to 30 degrees, not {unbalance}": (
            0 <= unbalance <= 30
        ),
    }
    if faults := [Fault(cause) for cause, holds in rules.items() if not holds]:
        raise InputError(faults)


def _clock(start: Any, step_s: float, count: int) -> tuple[pd.Index, Floats]:
    if count > MAX_SNAPSHOTS:
        raise InputError(f"{count:,} snapshots is past the limit of {MAX_SNAPSHOTS:,}")
    try:
        first = pd.Timestamp(DEFAULT_START if start is None else start)
        times = pd.date_range(first, periods=count, freq=pd.Timedelta(seconds=step_s))
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(
            f"cannot count {count:,} steps of {step_s:g} s from '{start or DEFAULT_START}': "
            "give a start like 2026-01-01T06:00, and a span of under 200 years"
        ) from error
    since_midnight_s = (first - first.normalize()).total_seconds()
    return times, since_midnight_s + step_s * np.arange(count, dtype=float)


def _constant(row: Complexes) -> Signal:
    return lambda seconds: np.tile(row, (len(seconds), 1))


def _leg_scale(network: Network, scale: float | Mapping[str, float]) -> Floats:
    by_phase = scale if isinstance(scale, Mapping) else dict.fromkeys(PHASES, scale)
    if not set(by_phase) <= set(PHASES) or not all(map(math.isfinite, by_phase.values())):
        raise InputError(f"the load scale must be a number, or one for a, b and c, not {scale}")
    other = 1.0 if isinstance(scale, Mapping) else scale
    return np.array([by_phase.get(leg.phase, other) for _, leg in network.layout.legs], float)


def _generated_powers(network: Network, seed: int) -> Signal:
    """Households for consumers, sunshine for solar plants; other generators stay as rated."""
    legs, rated = network.layout.legs, network.rated_powers
    is_load = np.array([load.kind == "load" for load, _ in legs], bool)
    is_unrated = np.array([not any(x.power for x in load.legs) for load, _ in legs], bool)
    is_solar = np.array([load.kind == "pvsystem" for load, _ in legs], bool)
    is_solar |= is_load & (rated.real < 0)
    homes = np.flatnonzero(is_load & ((rated.real > 0) | is_unrated))
    wanted = np.maximum(np.round(rated.real[homes] / WATT_A_HOUSEHOLD), 1)
    counts = np.minimum(wanted, MOST_HOUSEHOLDS_A_LEG).astype(int)
    households = Households(int(counts.sum()), seed)

    def powers(seconds: Floats) -> Complexes:
        rows = _constant(rated)(seconds)
        if is_solar.any():
            rows[:, is_solar] *= sunshine(seconds, seed)[:, None]
        if len(homes):
            sums = np.add.reduceat(households.powers(seconds), counts.cumsum() - counts, axis=1)
            rows[:, homes] = sums * (wanted / counts)
        return rows

    return powers


def _shape_powers(network: Network) -> tuple[Signal, float, float]:
    """The loads' own shapes, which repeat; the longest one's span; and the finest one's step."""
    shaped = [(x, x.shape) for x in network.loads if x.shape is not None and len(x.shape.seconds)]
    if not shaped:
        raise InputError(f"no load of {network.name} has a load shape: use generated profiles")
    rated, spans = network.rated_powers, [_span(shape) for _, shape in shaped]

    def powers(seconds: Floats) -> Complexes:
        rows = _constant(rated)(seconds)
        for (load, shape), span in zip(shaped, spans, strict=True):
            within = (seconds + 1e-6) % span + shape.seconds[0]  # rounding must not lose a step
            at = np.searchsorted(shape.seconds, within, "right") - 1
            whole = shape.p_watt[at] + 1j * shape.q_var[at]
            rows[:, network.layout.legs_of(load)] = whole[:, None] / len(load.legs)
        return rows

    return powers, max(spans), min(_step(shape) for _, shape in shaped)


def _step(shape: LoadShape) -> float:
    return float(np.median(np.diff(shape.seconds))) if len(shape.seconds) > 1 else 3600.0


def _span(shape: LoadShape) -> float:
    return float(shape.seconds[-1] - shape.seconds[0]) + _step(shape)


def _table_powers(
    network: Network, profiles: pd.DataFrame, snapshots: int | None
) -> tuple[pd.Index, Floats, Signal]:
    """A value holds until the load's next one. A load with no row keeps its rated power."""
    instant, times = pd.factorize(profiles["time"], sort=True)
    if not len(times) or (snapshots or 0) > len(times):
        raise InputError(f"the profiles have {len(times)} times, too few for this simulation")
    rated = network.rated_powers
    table = np.full((2, len(times), len(rated)), np.nan)
    given = 1e3 * profiles[["p_kw", "q_kvar"]].to_numpy(float).T
    faults = []
    groups = profiles.groupby(["load", "phase"], sort=False, observed=True).indices
    for (name, phase), rows in groups.items():
        try:
            legs = _profile_legs(network, name, phase)
        except InputError as error:
            faults.append(Fault(str(error), "profiles"))
            continue
        for leg in legs:
            table[:, instant[rows], leg] = given[:, rows] / len(legs)
    if faults:
        raise InputError(faults)
    p, q = (pd.DataFrame(part).ffill().bfill().to_numpy() for part in table)
    # Without a reactive profile, a load keeps its rated power factor.
    ratio = np.divide(rated.imag, rated.real, out=np.zeros(len(rated)), where=rated.real != 0)
    q = np.where(np.isnan(q), np.where(np.isnan(p), rated.imag, p * ratio), q)
    held = np.where(np.isnan(p), rated.real, p) + 1j * q
    if isinstance(times, pd.DatetimeIndex):
        seconds = np.asarray((times - times[0].normalize()).total_seconds(), float)
    elif isinstance(times, pd.TimedeltaIndex):
        seconds = np.asarray(times.total_seconds(), float)
    else:
        seconds = DEFAULT_STEP_S * np.arange(len(times), dtype=float)

    def powers(instants: Floats) -> Complexes:
        return np.asarray(held[np.maximum(np.searchsorted(seconds, instants, "right") - 1, 0)])

    return pd.Index(times)[:snapshots], seconds[:snapshots], powers


def _profile_legs(network: Network, name: str, phase: str) -> list[int]:
    loads = [x for x in network.find_elements(name) if isinstance(x, Load)]
    if not loads and name.lower() in network.omitted_elements:
        return []
    if len(loads) != 1:
        options = " or ".join(load.name for load in loads)
        raise InputError(f"load '{name}' may be {options}" if loads else f"unknown load '{name}'")
    legs = list(network.layout.legs_of(loads[0]))
    if phase in ("", "abc"):
        return legs
    wanted = parse_conductors(phase) or ()
    found = [
        k
        for k, leg in zip(legs, loads[0].legs, strict=True)
        if wanted == (leg.phase,) or set(wanted) == {leg.phase, leg.returns}
    ]
    if not found:
        labels = ", ".join(leg.label for leg in loads[0].legs)
        raise InputError(f"load '{name}' has no phase '{phase}': only {labels}")
    return found


def _source_signal(network: Network, seed: int, drift_percent: float, degrees: float) -> Signal:
    """All magnitudes drift together. Each source's first phase keeps its angle: the reference."""
    rated = network.rated_emf
    if not (drift_percent or degrees):
        return _constant(rated)
    place = np.concatenate([np.arange(len(source.phases)) % 3 for source in network.sources])

    def emf(seconds: Floats) -> Complexes:
        signals = wander(seconds, 3, seed)
        turns = np.radians(degrees) * signals[:, place] * (place > 0)
        return np.asarray(rated * (1 + drift_percent / 100 * signals[:, :1]) * np.exp(1j * turns))

    return emf
