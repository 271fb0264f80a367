"""Three doors to one estimator: one call; build, edit and solve; or `extend` before the solve."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fourwire.data_io.inputs import (
    Duration,
    Extension,
    Headers,
    NetworkSource,
    ReadingsSource,
    Sigmas,
)
from fourwire.data_io.keywords import DIALECT, OPTIONS, known_keywords, set_keywords
from fourwire.data_io.networks import read_network
from fourwire.data_io.readings import read_readings
from fourwire.data_io.tables.reader import TableSource
from fourwire.errors import FourwireWarning, InputError, ModelError
from fourwire.estimation.estimator import Estimator
from fourwire.estimation.expressions import model_engine
from fourwire.estimation.result import Result, choose_tables, in_file_order, join_times
from fourwire.estimation.runner import Runner
from fourwire.estimation.verdict.statements import require_fit
from fourwire.grid.readings import Readings, group_snapshots
from fourwire.options import NUMPY_SOLVERS, Options
from fourwire.progress import Progress
from fourwire.pseudo.unmetered import with_guesses
from fourwire.solvers.engine import CONVERGED
from fourwire.workers import collected, ordered_map

if TYPE_CHECKING:
    from pyomo.environ import ConcreteModel


@known_keywords()
def estimate(
    network: NetworkSource,
    readings: ReadingsSource,
    *,
    tables: str | Iterable[str] | None = None,
    uncertainty: bool = True,
    raise_on_failure: bool | None = None,
    strict: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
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
    voltage_limits: tuple[float, float] | None = None,
    loading_limit: float | None = None,
    neutral_limit: float | None = None,
    unbalance_limit: float | None = None,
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
) -> Result:
    """Estimate the state at each time of the readings.

    An option that is None has its default.

    Parameters
    ----------
    network
        A `Network`, or whatever `read_network` takes.
    readings
        `Readings`, or whatever `read_readings` takes.
    tables
        The names of the only tables to make, such as `voltages`. By default all.
    uncertainty
        False skips the sigmas.
    raise_on_failure
        Whether a snapshot with no estimate raises an `EstimationError`. By default it does if the
        readings have no times, while a series records it in `result.snapshots` and goes on.
    strict
        A poor fit raises a `PoorFitError`.
    jobs, scheduler
        Local processes, or the address of a Dask scheduler.
    progress
        Called with the snapshots done, and their number.
    solver
        `ipopt` (default), `cyipopt`, `ipopt-exe`, `pyomo:NAME`, `newton` or `current-based`.
    solver_options
        Passed to the solver, such as ``{"max_iter": 50}``.
    source
        `free` or `balanced`. By default free for tables, and balanced for other programs' networks.
    root
        Estimate only downstream of this bus.
    angle_reference
        What holds a free source's angles: `none` (default), `mean` or `band`.
    reference_angles
        Of phases b and c from a, in degrees. By default (-120, 120).
    band_tolerance
        Of the angle reference `band`. By default 1e-4.
    criterion
        `wls` (default), `wlav`, `huber`, `ps`, `lnr` or `robust`; see docs/bad-data.md.
    tp
        The de-weighting threshold of Ahmed et al. 2022, eq. 14. By default 1.5.
    y
        The de-weighting step of the same equation. By default the paper's.
    balance_sigma_kw
        Assume that each three-phase total is balanced to within this.
    unmetered
        For customers that the readings leave open: `refuse` (default), `pseudo` or `partial`.
    impedance_sigma_percent
        How far each line's recorded impedance may be off. The sigmas then allow for it.
    impedance_errors
        Which lines share one such error: `auto` (default), `line`, `run` or `type`.
    extend
        A function `extend(model)`, or a file that has one, to change the model before the solve.
    base_kva
        The model's base power for each phase. By default it is chosen from the network.
    presolve
        Whether to eliminate the network's laws before the solve. By default, if that is cheaper.
    warm_up
        Whether BFGS steps come before IPOPT. By default they do, unless `solver_options` are given.
    voltage_limits
        The lowest and highest voltage across a customer, in per unit. By default (0.9, 1.1).
    loading_limit
        In percent of a branch's rated current. By default 100.
    neutral_limit
        In volts from the neutral to earth. By default 10.
    unbalance_limit
        The negative sequence, in percent of the positive. By default 2.
    decimal, date_order, timezone, encoding
        How the files are written, as for `read_readings`.
    meters, columns, align, interval, time_marks, energy, power_factor, default_sigma
        What a metering system's export means, as for `read_readings`.

    Returns
    -------
    Result
        With `voltages`, `branches`, `loads`, `residuals`, `snapshots` and the other tables.

    Examples
    --------
    >>> import fourwire as fw
    >>> result = fw.estimate("four-bus", "four-bus:synthetic")
    >>> result.snapshots[["status", "dof", "fit"]].to_numpy().tolist()
    [['converged', 9, 'good']]
    """
    options, dialect = set_keywords(OPTIONS, locals()), set_keywords(DIALECT, locals())
    chosen = Options.from_keywords(options)
    network = read_network(network, **dialect)
    readings = with_guesses(network, read_readings(readings, network=network, **dialect), chosen)
    setup = partial(
        Runner,
        network,
        chosen,
        channels=group_snapshots(readings).channels,
        tables=choose_tables(tables),
        uncertainty=uncertainty,
    )
    result = _run(setup, readings, batch_size(chosen), jobs, scheduler, progress)
    return _deliver(result, readings, raise_on_failure, strict)


@known_keywords()
def build_model(
    network: NetworkSource,
    readings: ReadingsSource,
    *,
    joint: bool = False,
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
    voltage_limits: tuple[float, float] | None = None,
    loading_limit: float | None = None,
    neutral_limit: float | None = None,
    unbalance_limit: float | None = None,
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
) -> "ConcreteModel":
    """The estimation as a plain Pyomo model, to read, change and pass to `solve`.

    Parameters
    ----------
    network, readings
        As for `estimate`.
    joint
        One program for a whole series: `model.at[time]` is a block for each snapshot, and `ratio`,
        `impedance_scale` and whatever is added to the model itself are shared.
    solver, solver_options, presolve, warm_up, base_kva
        How it is solved, as for `estimate`.
    source, root, angle_reference, reference_angles, band_tolerance, extend
        The source and the model, as for `estimate`.
    criterion, tp, y, balance_sigma_kw, unmetered
        What is done about bad and missing readings, as for `estimate`.
    impedance_sigma_percent, impedance_errors
        The errors of the lines' records, as for `estimate`.
    voltage_limits, loading_limit, neutral_limit, unbalance_limit
        What counts as a violation, as for `estimate`.
    decimal, date_order, timezone, encoding
        How the files are written, as for `read_readings`.
    meters, columns, align, interval, time_marks, energy, power_factor, default_sigma
        What a metering system's export means, as for `read_readings`.

    Returns
    -------
    ConcreteModel
        With its variables at the starting point; see docs/extending.md. Of a series that is not
        joint, its Params hold each channel's first reading, and `solve` solves every snapshot.

    Examples
    --------
    >>> import fourwire as fw
    >>> model = fw.build_model("four-bus", "four-bus:synthetic")
    >>> ("4", "b") in model.v_volt
    True
    """
    options, dialect = set_keywords(OPTIONS, locals()), set_keywords(DIALECT, locals())
    chosen = Options.from_keywords(options)
    _require_pyomo_solver(chosen)
    if joint and chosen.criterion != "wls":
        raise InputError(
            f"a joint model has no criterion {chosen.criterion}: change its blocks' `loss` instead"
        )
    network = read_network(network, **dialect)
    readings = with_guesses(network, read_readings(readings, network=network, **dialect), chosen)
    snapshots = group_snapshots(readings)
    estimator = Estimator(network, snapshots.channels, chosen)
    return estimator.new_model(readings, snapshots if joint else None)


@known_keywords(other_options="shapes the model: give it to build_model")
def solve(
    model: "ConcreteModel",
    *,
    tables: str | Iterable[str] | None = None,
    uncertainty: bool = True,
    raise_on_failure: bool | None = None,
    strict: bool = False,
    progress: Progress | None = None,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    impedance_sigma_percent: float | None = None,
    impedance_errors: str | None = None,
    presolve: bool | None = None,
    warm_up: bool | None = None,
    voltage_limits: tuple[float, float] | None = None,
    loading_limit: float | None = None,
    neutral_limit: float | None = None,
    unbalance_limit: float | None = None,
) -> Result:
    """Solve a model as it now stands, and leave the estimate in its variables.

    An option that is None stays as `build_model` had it.

    Parameters
    ----------
    model
        From `build_model`. One snapshot, or a joint model, starts from the values in its variables.
    tables, uncertainty, raise_on_failure, strict, progress
        As for `estimate`.
    solver, solver_options, presolve, warm_up
        How it is solved, as for `estimate`.
    impedance_sigma_percent, impedance_errors
        The errors of the lines' records, as for `estimate`.
    voltage_limits, loading_limit, neutral_limit, unbalance_limit
        What counts as a violation, as for `estimate`.

    Returns
    -------
    Result
        With any `constraints` and `variables` that were added, beside the usual tables.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import fourwire as fw
    >>> model = fw.build_model("four-bus", "four-bus:synthetic")
    >>> model.cap = pyo.Constraint(expr=model.v_pu["3", "b"] <= 0.885)
    >>> fw.solve(model).constraints["active"].tolist()
    [True]
    """
    from fourwire.model.record import is_joint, record_of

    options = set_keywords(OPTIONS, locals())
    problem, readings = record_of(model).problem, record_of(model).readings
    if readings is None:
        raise ModelError("`fw.solve` takes a whole model, as `fw.build_model` returned it")
    chosen = replace(problem.options, root=None, **options)
    _require_pyomo_solver(chosen)
    runner = Runner(
        problem.network,
        chosen,
        channels=group_snapshots(readings).channels,
        tables=choose_tables(tables),
        uncertainty=uncertainty,
        model=model,
    )
    size = len(readings) if is_joint(model) else batch_size(chosen)
    result = _run(lambda: runner, readings, size, 1, None, progress)
    last = result.solved[-1]
    if last.solutions[-1].status == CONVERGED:
        model_engine(last).store(last.joint or last.solutions[-1])
    # A joint model has one optimum, like one snapshot.
    must_succeed = raise_on_failure is None and is_joint(model)
    return _deliver(result, readings, must_succeed or raise_on_failure, strict)


def batch_size(options: Options) -> int:
    """Snapshots in one piece of work. It never depends on the jobs, and so no result does."""
    return 512 if options.solver in NUMPY_SOLVERS and options.criterion == "wls" else 64


def _run(
    setup: Callable[[], Runner],
    readings: Readings,
    size: int,
    jobs: int,
    scheduler: str | None,
    progress: Progress | None,
) -> Result:
    snapshot = np.zeros(len(readings), int)
    if readings.has_time:
        snapshot = pd.factorize(readings.table["time"], sort=True)[0]
    total = int(snapshot.max(initial=0)) + 1
    order = np.argsort(snapshot // size, kind="stable")
    batches = np.split(order, np.flatnonzero(np.diff(snapshot[order] // size)) + 1)
    pieces = (readings.take(rows) for rows in batches) if len(batches) > 1 else [readings]
    work = ordered_map(Runner.run, pieces, setup=setup, jobs=jobs, scheduler=scheduler)
    results = collected(work, progress, size, total)
    joined = join_times(results)
    if len(results) > 1 and "residuals" in joined.tables:
        in_order = in_file_order(joined.residuals, np.argsort(order))
        joined = replace(joined, tables={**joined.tables, "residuals": in_order})
    return joined


def _deliver(
    result: Result, readings: Readings, raise_on_failure: bool | None, strict: bool
) -> Result:
    for warning in result.warnings:
        warnings.warn(warning, FourwireWarning, stacklevel=4)
    if raise_on_failure or (raise_on_failure is None and not readings.has_time):
        result.raise_on_failure()
    if strict:
        require_fit(result)
    return result


def _require_pyomo_solver(options: Options) -> None:
    if options.solver in NUMPY_SOLVERS:
        raise InputError(
            f"the solver {options.solver} does not read a Pyomo model: call `estimate` with it"
        )
