"""M_xz of a result, as a labelled table."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fourwire.analysis.kkt import factorize
from fourwire.analysis.observability import diagnose
from fourwire.analysis.sensitivity import polar_sensitivity
from fourwire.analysis.state_fit import fit_state, in_frame_of
from fourwire.arrays import Complexes
from fourwire.data_io.states import read_state
from fourwire.errors import ConvergenceError, Fault, FourwireWarning, InputError, UnobservableError
from fourwire.estimation.result import Result, Solved
from fourwire.grid.network import Network
from fourwire.grid.readings import QUANTITY, Readings
from fourwire.grid.state import State
from fourwire.solvers.engine import CONVERGED, UNOBSERVABLE, Engine, Solution

LAWLESS_PU = 2e-3  # more than rounding to three digits explains
WRONG_LEVEL = 1.5  # a factor on the voltages that only a wrong unit explains


def sensitivity(
    result: Result,
    *,
    at: Any = None,
    exact: bool = False,
    time: Any = None,
    buses: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Volts and degrees per unit of each reading; rows by bus, phase and quantity.

    By default it is Hachtel's form, at the estimate or at the state `at`. `exact` gives the
    derivative of the estimate itself, with its residuals and multipliers. `time` picks a snapshot
    of a series, and `buses` limits the rows.
    """
    if exact and at is not None:
        raise InputError("the exact derivative exists only at the estimate: leave out the state")
    chosen = _snapshot(result, time)
    state = None if at is None else state_at(at, chosen[0][0].times[chosen[0][1]])
    wanted = None if buses is None else _buses(result.network, buses)
    return pd.concat([_of_island(*where, state, exact, wanted) for where in chosen])


def one_snapshot(readings: Readings, time: Any) -> Readings:
    """The rows at one time, which may be left out if there is only one."""
    if not readings.has_time:
        return readings
    codes, times = pd.factorize(readings.table["time"], sort=True)
    return readings.take(codes == _find_time(pd.Index(times), time))


def reading_labels(readings: Readings) -> list[str]:
    """Like `p:2:SM2:a:kW`; `a>b` has its voltage probe on b, and a repeat ends in `#2`."""
    seen: Counter[str] = Counter()
    labels = []
    for kind, bus, element, phase, probe, unit in readings.table[[*QUANTITY, "unit"]].to_numpy():
        phases = f"{phase}>{probe}" if probe and probe != phase else phase
        label = ":".join(filter(None, [kind, bus, element, phases, unit]))
        seen[label] += 1
        labels.append(label if seen[label] == 1 else f"{label}#{seen[label]}")
    return labels


def given_voltages(state: State, network: Network) -> Complexes:
    """A phasor for each node, NaN where the state has none."""
    voltages = state.voltages(network)
    if np.isnan(voltages).all():
        raise InputError(Fault("it gives no voltage of this network", state.file))
    return voltages


def _of_island(
    solved: Solved, snapshot: int, state: State | None, exact: bool, buses: set[str] | None
) -> pd.DataFrame:
    engine, solution = solved.estimator.engine, solved.solutions[snapshot]
    network = solved.estimator.problem.network
    if state is not None:
        if solution.status != CONVERGED:
            solution = engine.cold_start(solution.values, solution.sigmas)
        solution = _nearest_to(state, engine, solution)
    elif solution.status != CONVERGED:
        error = UnobservableError if solution.status == UNOBSERVABLE else ConvergenceError
        raise error(f"there is no estimate to take M_xz at: {solution.message}")
    kkt = factorize(engine.linearize(solution, exact=exact))
    if not kkt.is_observable:
        raise UnobservableError(f"at this state, {diagnose(kkt, network)}")

    nodes = [k for k, x in enumerate(network.layout.nodes) if buses is None or x.bus in buses]
    by_channel = polar_sensitivity(kkt, np.array(nodes, int))
    rows = np.flatnonzero(solved.row_snapshot == snapshot)
    readings, channels = solved.readings.take(rows), solved.row_channel[rows]
    matrix = by_channel[:, :, channels] * (readings.unit_size * (channels >= 0))
    labels = [(*network.layout.nodes[k], quantity) for k in nodes for quantity in ("v", "angle")]
    return pd.DataFrame(
        matrix.reshape(len(labels), len(rows)),
        index=pd.MultiIndex.from_tuples(labels, names=["bus", "phase", "quantity"]),
        columns=reading_labels(readings),
    )


def _nearest_to(state: State, engine: Engine, begun: Solution) -> Solution:
    """The point at a state, with a warning if that cannot be a state of this network."""
    network = engine.problem.network
    given = in_frame_of(engine, begun, given_voltages(state, network))
    solution = fit_state(engine, begun, given)
    nominal = network.node_nominal_volt
    misfit = np.abs(engine.states(solution.point[None])[0, : len(given)] - given)
    worst = int(np.nanargmax(misfit / nominal))
    no_load = np.abs(network.no_load[: len(given)]) * np.isfinite(given)
    level = np.nansum(np.abs(given) / nominal) / max(np.sum(no_load / nominal), 1e-30)
    doubt = ""
    if no_load.max() > 1 and not 1 / WRONG_LEVEL < level < WRONG_LEVEL:
        doubt = f"its voltages are {level:.3g} times the nominal ones"
    elif misfit[worst] > LAWLESS_PU * nominal[worst]:
        bus, phase = network.layout.nodes[worst]
        doubt = (
            f"it does not obey the network, so M_xz is taken at the nearest state that does, "
            f"{misfit[worst]:.3g} V away at bus {bus}, phase {phase}"
        )
    if doubt:
        advice = "a state has volts to earth, and degrees"
        warnings.warn(f"{state.file}: {doubt}; {advice}", FourwireWarning, stacklevel=4)
    return solution


def _snapshot(result: Result, time: Any) -> list[tuple[Solved, int]]:
    """Each island's solutions, and the place of the snapshot among them."""
    if not isinstance(result, Result) or not result.solved:
        raise InputError("sensitivity needs the result of `estimate` or `solve`")
    times = pd.Index(result.snapshots["time"])
    time = times[_find_time(times, time)]
    if len(times) == 1:
        return [(solved, 0) for solved in result.solved]
    return [(x, x.times.get_loc(time)) for x in result.solved if time in x.times]


def _find_time(times: pd.Index, time: Any) -> int:
    """Where a time stands, which may be given as text."""
    if time is None:
        if len(times) > 1:
            raise InputError(f"there are {len(times)} snapshots: choose a time, like {times[0]}")
        return 0
    try:
        if isinstance(times, pd.DatetimeIndex):
            time = pd.Timestamp(time)
            time = time.tz_localize(times.tz) if time.tz is None else time
        elif isinstance(times, pd.TimedeltaIndex):
            time = pd.Timedelta(time)
        elif pd.api.types.is_numeric_dtype(times):
            time = float(time)
        return int(np.flatnonzero(times == time)[0])
    except (IndexError, TypeError, ValueError):
        raise InputError(f"no snapshot has the time {time}; the first is {times[0]}") from None


def state_at(source: Any, time: Any) -> State:
    """`source` may also be anything with a table of `voltages`, such as a power flow."""
    is_holder = isinstance(getattr(source, "voltages", None), pd.DataFrame)
    state = read_state(source.voltages if is_holder else source)
    if "time" not in state.table or state.table["time"].nunique() < 2:
        return state
    if time is None or not (is_then := (state.table["time"] == time).to_numpy()).any():
        raise InputError(Fault("it holds several times, but not that of the readings", state.file))
    return replace(state, table=state.table[is_then])


def _buses(network: Network, names: Sequence[str]) -> set[str]:
    names = [names] if isinstance(names, str) else names
    found = {name: network.find_bus(str(name)) for name in names}
    if unknown := [name for name, bus in found.items() if bus is None]:
        raise InputError(Fault(f"unknown bus '{name}'") for name in unknown)
    return {bus for bus in found.values() if bus}
