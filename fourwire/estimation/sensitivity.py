"""M_xz of a result, as a labelled table."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fourwire.analysis.exact import ExactDerivative
from fourwire.analysis.kkt import Kkt, factorize
from fourwire.analysis.observability import find_unobserved, unless_open
from fourwire.analysis.sensitivity import polar_changes, polar_sensitivity
from fourwire.analysis.state_fit import fit_state, in_frame_of
from fourwire.arrays import Complexes, Floats, Ints
from fourwire.data_io.inputs import StateSource, Time
from fourwire.data_io.states import read_state
from fourwire.errors import Fault, FourwireWarning, InputError, UnobservableError
from fourwire.estimation.expressions import (
    Expressions,
    blank_if_in_doubt,
    labelled,
    model_engine,
    modelled_snapshot,
    optimum_of,
)
from fourwire.estimation.result import Result, Solved, snapshot_at, solved_jointly
from fourwire.grid.network import Network
from fourwire.grid.readings import QUANTITY, Readings, find_time
from fourwire.grid.state import State
from fourwire.matrices import dense
from fourwire.solvers.engine import CONVERGED, Engine, Solution

LAWLESS_PU = 2e-3  # more than rounding to three digits explains
WRONG_LEVEL = 1.5  # a factor on the voltages that only a wrong unit explains


def sensitivity(
    result: Result,
    *,
    at: StateSource | None = None,
    exact: bool = False,
    time: Time | None = None,
    buses: Sequence[str] | None = None,
    of: Expressions | None = None,
    to: Expressions | None = None,
) -> pd.DataFrame:
    """M_xz: how the estimate moves with each reading, or with a parameter of the model.

    Parameters
    ----------
    result
        Of `estimate` or `solve`.
    at
        A state at which to take it, in place of the estimate: a file, a table or a power flow.
    exact
        The derivative of the noisy estimate itself, with its residuals and multipliers. The default
        is Hachtel's form, unless the objective is no sum of squares.
    time
        The snapshot of a series. Without it, a joint model gives all times, as a further level of
        the rows and the columns.
    buses
        Only the rows of these buses.
    of
        Rows for these expressions in place of the voltages, given as `covariance` takes them.
    to
        Columns for these mutable Params or fixed variables in place of the readings, given in the
        same ways. This is always the exact derivative.

    Returns
    -------
    DataFrame
        Rows by bus, phase and quantity, in volts or degrees, per unit of each column. It is empty
        (NaN), with a warning, where the estimate has no derivative.

    Examples
    --------
    >>> import fourwire as fw
    >>> model = fw.build_model("four-bus", "four-bus:synthetic")
    >>> result = fw.solve(model)
    >>> fw.sensitivity(result).shape
    (32, 32)
    >>> fw.sensitivity(result, of={"v": model.v_volt["4", "b"]}, to=model.impedance_scale).shape
    (1, 4)
    """
    if at is not None and (exact or to is not None):
        raise InputError("the exact derivative exists only at the estimate: leave out the state")
    is_joint = solved_jointly(result)
    if at is not None and is_joint:
        raise InputError("a joint model has its M_xz at the estimate only: leave out the state")
    if of is None and to is None and not is_joint:
        chosen = snapshot_at(result, time)
    else:
        chosen = [modelled_snapshot(result, time, "`of` or `to`")]
    state = None if at is None else state_at(at, chosen[0][0].times[chosen[0][1]])
    wanted = None if buses is None else _buses(result.network, buses)
    tables = []
    for solved, snapshot in chosen:
        is_whole = is_joint and time is None and len(solved.times) > 1
        view = _View(solved, list(range(len(solved.times))) if is_whole else [snapshot], wanted)
        tables.append(view.by_readings(state, exact, of) if to is None else view.by(to, of))
    return pd.concat(tables)


def one_snapshot(readings: Readings, time: Any) -> Readings:
    """The rows at one time, which may be left out if there is only one."""
    if not readings.has_time:
        return readings
    codes, times = pd.factorize(readings.table["time"], sort=True)
    return readings.take(codes == find_time(pd.Index(times), time))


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


class _View:
    """One snapshot of one island, or some snapshots of a joint model."""

    def __init__(self, solved: Solved, snapshots: list[int], buses: set[str] | None) -> None:
        self._solved, self._snapshots = solved, snapshots
        self._problem = solved.estimator.problem
        self._network = network = self._problem.network
        nodes = [k for k, x in enumerate(network.layout.nodes) if buses is None or x.bus in buses]
        labels = [
            (*network.layout.nodes[k], quantity) for k in nodes for quantity in ("v", "angle")
        ]
        self._index = self._by_time([labels] * len(snapshots), ["bus", "phase", "quantity"])
        firsts = np.array(snapshots) * network.layout.size * bool(solved.joint)
        self._nodes = (firsts[:, None] + np.array(nodes, int)).ravel()

    def by_readings(self, state: State | None, exact: bool, of: Expressions | None) -> pd.DataFrame:
        engine, solution = self._solved.estimator.engine, self._solved.solutions[self._snapshots[0]]
        if state is None:
            solution = optimum_of(self._solved, self._snapshots[0])
        else:
            if solution.status != CONVERGED:
                solution = engine.cold_start(solution.values, solution.sigmas)
            solution = _nearest_to(state, engine, solution)
        kkt = factorize(engine.linearize(solution, exact=exact))
        if not kkt.is_observable:
            raise UnobservableError(f"at this state, {find_unobserved(kkt, self._network)}")
        count, index = len(solution.values) + len(solution.added), self._index
        if of is None:
            by_channel = polar_sensitivity(kkt, self._nodes, count).reshape(len(index), count)
            by_channel *= self._of_voltages(kkt)
        else:
            from fourwire.solvers.compiled.derivatives import slopes_of

            modelled = model_engine(self._solved)
            named = labelled(modelled.model, of)
            by_unknowns, by_parameters = slopes_of(modelled, solution, list(named.values()))
            by_channel, index = kkt.slopes(by_unknowns, by_parameters[:, :count]), pd.Index(named)
            by_channel *= unless_open(kkt, self._problem, lambda moves: by_unknowns @ moves)
        labels, channels, units = zip(
            *(self._columns(k, solution) for k in self._snapshots), strict=True
        )
        matrix = by_channel[:, np.concatenate(channels)] * np.concatenate(units)
        columns = self._by_time([[(x,) for x in own] for own in labels], ["reading"])
        return pd.DataFrame(matrix * blank_if_in_doubt(kkt.doubt, "M_xz"), index, columns)

    def by(self, to: Expressions, of: Expressions | None) -> pd.DataFrame:
        from fourwire.solvers.compiled.derivatives import ByParameters, slopes_of

        engine, index = model_engine(self._solved), self._index
        parameters = labelled(engine.model, to)
        optimum = ByParameters(
            engine, optimum_of(self._solved, self._snapshots[0]), [*parameters.values()]
        )
        kkt = factorize(optimum.engine.linearize(optimum.solution))
        derivative, at = ExactDerivative(optimum.conditions(), kkt.rows), kkt.linearization
        moves = derivative()
        if of is None:
            matrix = polar_changes(at.state[self._nodes], at.to_state(moves)[self._nodes])
            factors = self._of_voltages(kkt)
        else:
            named = labelled(engine.model, of)
            slopes = slopes_of(optimum.engine, optimum.solution, list(named.values()))
            matrix = slopes.by_unknowns @ moves + dense(slopes.by_parameters @ optimum.chosen)
            index = pd.Index(named)
            factors = unless_open(kkt, self._problem, lambda moves: slopes.by_unknowns @ moves)
        doubt = kkt.doubt or ("" if derivative.exists else "the optimum is no strict minimum")
        matrix = (
            matrix.reshape(len(index), -1) * factors * blank_if_in_doubt(doubt, "the sensitivity")
        )
        return pd.DataFrame(matrix, index, list(parameters))

    def _of_voltages(self, kkt: Kkt) -> Floats:
        """Factors for the rows of voltages and angles: NaN for those that are open."""
        at, nodes = kkt.linearization, self._nodes
        if self._problem.options.unmetered != "partial":
            return np.ones((1, 1))

        def changes(moves: Floats) -> Floats:
            polar = polar_changes(at.state[nodes], at.to_state(moves)[nodes])
            return np.nan_to_num(polar.reshape(2 * len(nodes), -1))

        return unless_open(kkt, self._problem, changes)

    def _columns(self, snapshot: int, whole: Solution) -> tuple[list[str], Ints, Floats]:
        """The snapshot's readings in file order, then the added ones: labels, channels, units."""
        solved = self._solved
        rows, added = (
            np.flatnonzero(solved.row_snapshot == snapshot),
            solved.solutions[snapshot].added,
        )
        readings, channels = solved.readings.take(rows), solved.row_channel[rows]
        earlier = solved.solutions[: snapshot if solved.joint else 0]
        first, first_added = sum(len(x.values) for x in earlier), sum(len(x.added) for x in earlier)
        return (
            [*reading_labels(readings), *(x.name for x in added)],
            np.r_[first + channels, len(whole.values) + first_added + np.arange(len(added))],
            np.r_[readings.unit_size * (channels >= 0), np.ones(len(added))],
        )

    def _by_time(self, labels: Sequence[Sequence[tuple[str, ...]]], names: list[str]) -> pd.Index:
        if len(labels) > 1:
            times = self._solved.times[self._snapshots]
            flat = [(time, *x) for time, own in zip(times, labels, strict=True) for x in own]
            return pd.MultiIndex.from_tuples(flat, names=["time", *names])
        if len(names) == 1:
            return pd.Index([x for (x,) in labels[0]])
        return pd.MultiIndex.from_tuples(labels[0], names=names)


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
