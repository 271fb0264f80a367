"""One problem solved by the Pyomo model and by the Newton solver, which share no equation."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fourwire.analysis.kkt import factorize
from fourwire.analysis.sensitivity import polar_sensitivity
from fourwire.audit.nodal_matrices import Matrices
from fourwire.audit.paper_form import require_paper_form
from fourwire.audit.printed_run import PrintedRun, given_iterates, run_as_printed
from fourwire.audit.state_audit import Audit, Island, audit_state
from fourwire.data_io.inputs import (
    Duration,
    Extension,
    Headers,
    NetworkSource,
    ReadingsSource,
    Sigmas,
    StateSource,
    Time,
)
from fourwire.data_io.keywords import DIALECT, OPTIONS, known_keywords, set_keywords
from fourwire.data_io.networks import read_network
from fourwire.data_io.readings import read_readings
from fourwire.data_io.tables.reader import TableSource
from fourwire.errors import ConvergenceError, InputError
from fourwire.estimation.estimate import estimate
from fourwire.estimation.result import Result, Solved
from fourwire.estimation.sensitivity import one_snapshot, state_at
from fourwire.grid.state import State
from fourwire.grid.topology import part_to_estimate
from fourwire.options import Options, require_positive
from fourwire.progress import Progress
from fourwire.pseudo.unmetered import with_guesses
from fourwire.solvers.engine import CONVERGED

TOLERANCE_VOLT = 5e-3
MXZ_TOLERANCE = 1e-4
MXZ_SNAPSHOTS, MXZ_NODES = 12, 2000  # of more than these, an even spread is compared
LEAST_PU = 1e-6  # a smaller phasor has too uncertain a direction to compare its row of M_xz


@dataclass(frozen=True, eq=False, repr=False)
class Crosscheck:
    """`snapshots` compares the two solvers at each time; docs/crosscheck.md has its columns."""

    solver: str  # the one that is compared with `newton`
    snapshots: pd.DataFrame
    voltages: pd.DataFrame  # of the snapshot in which the two differ most
    audit: Audit | None
    notes: tuple[str, ...]
    _islands: Callable[[], list[Island]] = field(repr=False)
    as_printed: PrintedRun | None = None

    def __repr__(self) -> str:
        count = f"{self.snapshots['agrees'].sum()} of {len(self.snapshots)}"
        return f"<Crosscheck: {self.solver} and newton agree on {count} snapshots>"

    @property
    def converged(self) -> bool:
        """Whether both solvers have an estimate of every snapshot."""
        return bool((self.snapshots[["status", "status_newton"]] == CONVERGED).all(axis=None))

    @property
    def agrees(self) -> bool:
        """Whether the solvers agree on every snapshot, and all else that was checked with them."""
        return (
            bool(self.snapshots["agrees"].all())
            and (not self.audit or self.audit.is_optimum)
            and (not self.as_printed or self.as_printed.agrees)
        )

    @property
    def iterates(self) -> pd.DataFrame | None:
        """Those of the papers' iteration, if it was run."""
        return self.as_printed.iterates if self.as_printed else None

    def matrices(self) -> Matrices:
        """At the audited state, or else at the optimum of the first snapshot that has one.

        With `as_printed`, they are those of the papers' form at its last iterate.
        """
        if self.as_printed:
            return self.as_printed.matrices(-1)
        return Matrices.join([island.matrices() for island in self._islands()])


@known_keywords()
def crosscheck(
    network: NetworkSource,
    readings: ReadingsSource,
    *,
    state: StateSource | None = None,
    time: Time | None = None,
    as_printed: bool = False,
    start: StateSource | None = None,
    iterates: TableSource | State | None = None,
    tolerance_volt: float = TOLERANCE_VOLT,
    progress: Progress | None = None,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    source: str | None = None,
    root: str | None = None,
    angle_reference: str | None = None,
    reference_angles: tuple[float, float] | None = None,
    band_tolerance: float | None = None,
    criterion: str | None = None,
    tp: float | None = None,
    y: float | None = None,
    balance_sigma_kw: float | None = None,
    unmetered: str | None = None,
    impedance_sigma_percent: float | None = None,
    impedance_errors: str | None = None,
    extend: Extension | None = None,
    base_kva: float | None = None,
    presolve: bool | None = None,
    warm_up: bool | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    meters: TableSource | None = None,
    columns: Headers | None = None,
    align: Duration | None = None,
    interval: Duration | None = None,
    time_marks: str | None = None,
    energy: str | None = None,
    power_factor: str | None = None,
    default_sigma: Sigmas | None = None,
) -> Crosscheck:
    """Solve with `solver` and with `newton`, and audit `state` if it is given.

    Parameters
    ----------
    network, readings
        As for `estimate`.
    state
        Another program's answer, to audit: `bus, phase, v_volt, angle_deg`.
    time
        One snapshot of a series. An audit and the papers' iteration need it.
    as_printed
        Also run the iteration of Cano et al. 2021, eq. 1. The source is then free.
    start
        The state that it starts from, or a table of iterates for its first. By default it starts
        flat, with the neutrals at 0.01 pu. This implies `as_printed`, and so does `iterates`.
    iterates
        Another program's iterates, to compare with ours: a state with a column `iteration`.
    tolerance_volt
        Phasors agree if they are this close.
    progress
        Called with the snapshots done, and their number.
    solver, solver_options, presolve, warm_up, base_kva
        How it is solved, as for `estimate`. `solver_options` go to `solver` alone.
    source, root, angle_reference, reference_angles, band_tolerance, extend
        The source and the model, as for `estimate`.
    criterion, tp, y, balance_sigma_kw, unmetered
        What is done about bad and missing readings, as for `estimate`.
    impedance_sigma_percent, impedance_errors
        The errors of the lines' records, as for `estimate`.
    decimal, date_order, timezone, encoding
        How the files are written, as for `read_readings`.
    meters, columns, align, interval, time_marks, energy, power_factor, default_sigma
        What a metering system's export means, as for `read_readings`.

    Returns
    -------
    Crosscheck
        The comparison in `snapshots`, and `audit` and `as_printed` if they were asked for.

    Examples
    --------
    >>> import fourwire as fw
    >>> check = fw.crosscheck("four-bus", "four-bus:synthetic", as_printed=True)
    >>> check.agrees, check.as_printed.status, check.as_printed.matrices(0).C.shape
    (True, 'converged', (6, 29))
    """
    require_positive("tolerance_volt", tolerance_volt)
    options, dialect = set_keywords(OPTIONS, locals()), set_keywords(DIALECT, locals())
    chosen, network = Options.from_keywords(options), read_network(network, **dialect)
    solver = chosen.solver
    if chosen.extend is not None:
        raise InputError(
            "a cross-check holds IPOPT against Newton, which has no Pyomo model: leave out `extend`"
        )
    if as_printed := as_printed or start is not None or iterates is not None:
        require_paper_form(part_to_estimate(network, chosen.root), chosen)
        options = options | {"source": "free"}
    plain = {key: x for key, x in options.items() if key not in ("solver", "solver_options")}
    own, other = (options, plain) if solver == "newton" else (plain | {"solver": "newton"}, options)
    readings = with_guesses(network, read_readings(readings, network=network, **dialect), chosen)
    if state is not None or time is not None or as_printed:
        readings = one_snapshot(readings, time)
    if state is not None:
        state = state_at(state, readings.table["time"].iloc[0] if readings.has_time else None)
    begun, theirs = (None if x is None else given_iterates(x, **dialect) for x in (start, iterates))

    common: dict[str, Any] = {"tables": [], "raise_on_failure": False}
    newton = estimate(network, readings, **common, **own)  # first, since it may refuse an option
    first = estimate(network, readings, progress=progress, **common, **other)
    places = _places(first), _places(newton)
    snapshots, voltages = _compare(first, newton, *places, tolerance_volt)

    def best() -> list[Place] | None:
        """The lower optimum of the first snapshot that has one."""
        objectives = snapshots[["objective", "objective_newton"]].fillna(np.inf).to_numpy()
        for k in np.flatnonzero(np.isfinite(objectives).any(axis=1)):
            is_lower = objectives[k, 0] < objectives[k, 1] - 1e-6
            return places[0 if is_lower else 1][k]
        return None

    def islands() -> list[Island]:
        if optimum := best():
            return [Island(*place, state) for place in optimum]
        newton.raise_on_failure()
        raise ConvergenceError("neither solver has an estimate")

    audited = islands() if state is not None else None
    printed = None
    if as_printed:
        printed = run_as_printed(*(best() or places[1][0])[0], begun, theirs, tolerance_volt)
    return Crosscheck(
        "ipopt" if solver == "newton" else solver,
        snapshots,
        voltages,
        audit_state(audited, tolerance_volt) if audited else None,
        first.notes + (printed.notes if printed else ()),
        lambda: audited or islands(),
        printed,
    )


Place = tuple[Solved, int]  # an island's solutions, and one snapshot among them


def _places(result: Result) -> list[list[Place]]:
    """For each snapshot, where each of its islands is."""
    places: dict[Any, list[Place]] = {}
    for solved in result.solved:
        for k, time in enumerate(solved.times):
            places.setdefault(None if pd.isna(time) else time, []).append((solved, k))
    return list(places.values())


def _compare(
    first: Result,
    newton: Result,
    first_places: list[list[Place]],
    newton_places: list[list[Place]],
    tolerance_volt: float,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    table = first.snapshots[["time"]].copy()
    for name in ("status", "objective", "iterations"):
        table[name], table[f"{name}_newton"] = first.snapshots[name], newton.snapshots[name]
    both = np.flatnonzero((table["status"] == CONVERGED) & (table["status_newton"] == CONVERGED))
    pairs = [list(zip(*x, strict=True)) for x in zip(first_places, newton_places, strict=True)]
    volts, mxz = np.full((2, len(table)), np.nan)
    for k in both:
        volts[k] = max(np.abs(_voltages(one) - _voltages(two)).max() for one, two in pairs[k])
    # Under another criterion each solver reaches the optimum by weights of its own.
    is_plain = newton.solved[0].estimator.problem.options.criterion == "wls"
    for k in _spread(both, MXZ_SNAPSHOTS) if is_plain else ():
        mxz[k] = max(_mxz_difference(*pair) for pair in pairs[k])
    table = table.assign(
        objective_difference=table["objective"] - table["objective_newton"],
        difference_volt=volts,
        mxz_difference=mxz,
        agrees=(volts <= tolerance_volt) & ~(mxz > MXZ_TOLERANCE),
        message=first.snapshots["message"].where(
            table["status"] != CONVERGED, newton.snapshots["message"]
        ),
    )
    if not len(both):
        return table, pd.DataFrame(columns=["time", "bus", "phase", "difference_volt"])
    worst = int(np.nanargmax(volts))
    voltages = pd.concat([_voltage_table(*pair) for pair in pairs[worst]], ignore_index=True)
    voltages.insert(0, "time", table["time"].iloc[worst])
    return table, voltages


def _voltages(place: Place) -> Any:
    solved, snapshot = place
    state = solved.estimator.engine.states(solved.solutions[snapshot].point[None])[0]
    return state[solved.estimator.problem.network.layout.voltages]


def _voltage_table(first: Place, newton: Place) -> pd.DataFrame:
    one, two = _voltages(first), _voltages(newton)
    nodes = first[0].estimator.problem.network.layout.nodes
    return pd.DataFrame(nodes, columns=["bus", "phase"]).assign(
        v_volt=np.abs(one),
        angle_deg=np.degrees(np.angle(one)),
        v_newton_volt=np.abs(two),
        angle_newton_deg=np.degrees(np.angle(two)),
        difference_volt=np.abs(one - two),
    )


def _mxz_difference(first: Place, newton: Place) -> float:
    """The largest difference over the largest entry, for magnitudes and for angles.

    Entries are made comparable first: per unit of voltage for each sigma of a reading.
    """
    network = newton[0].estimator.problem.network
    per_unit = np.abs(_voltages(newton)) / network.node_nominal_volt
    nodes = _spread(np.flatnonzero(per_unit > LEAST_PU), MXZ_NODES)
    scales = np.column_stack([1 / network.node_nominal_volt, np.radians(per_unit)])[nodes, :, None]
    matrices = []
    for solved, snapshot in (first, newton):
        at = solved.estimator.engine.linearize(solved.solutions[snapshot])
        if not (kkt := factorize(at)).is_observable:
            return np.inf
        matrices.append(np.nan_to_num(polar_sensitivity(kkt, nodes)) * scales * at.sigmas)
    largest = np.abs(matrices[1]).max(axis=(0, 2))
    difference = np.abs(matrices[0] - matrices[1]).max(axis=(0, 2))
    return float((difference / np.maximum(largest, 1e-12)).max())


def _spread(items: Any, most: int) -> Any:
    return items[:: max(1, math.ceil(len(items) / most))]
