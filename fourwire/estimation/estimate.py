"""Three doors to one estimator: one call; build, edit and solve; or `extend` before the solve."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fourwire.data_io.dialect import take_dialect
from fourwire.data_io.networks import read_network
from fourwire.data_io.readings import read_readings
from fourwire.errors import FourwireWarning, InputError, ModelError
from fourwire.estimation.estimator import Estimator
from fourwire.estimation.expressions import model_engine
from fourwire.estimation.result import Result, choose_tables, in_file_order, join_times
from fourwire.estimation.runner import Runner
from fourwire.estimation.verdict.statements import require_fit
from fourwire.grid.readings import Readings, group_snapshots
from fourwire.options import LIMITS, NUMPY_SOLVERS, Options
from fourwire.progress import Progress
from fourwire.pseudo.unmetered import with_guesses
from fourwire.solvers.engine import CONVERGED
from fourwire.workers import ordered_map

SOLVE_OPTIONS = (
    "solver",
    "solver_options",
    "presolve",
    "warm_up",
    *LIMITS,
    "impedance_sigma_percent",
    "impedance_errors",
)


def estimate(
    network: Any,
    readings: Any,
    *,
    tables: str | Iterable[str] | None = None,
    uncertainty: bool = True,
    raise_on_failure: bool | None = None,
    strict: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Result:
    """Estimate every snapshot of the readings. docs/python.md lists the options.

    By default, readings without times raise an `EstimationError` if there is no estimate, while a
    series records each failure in `result.snapshots` and goes on. With `strict`, a poor fit raises
    a `PoorFitError`.
    """
    dialect = take_dialect(options)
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


def build_model(network: Any, readings: Any, *, joint: bool = False, **options: Any) -> Any:
    """The estimation as a plain `ConcreteModel`, with its variables at the starting point.

    Of a series, its Params hold each channel's first reading, and `solve` solves every snapshot.
    With `joint`, it is one program: `model.at[time]` is a block for each snapshot, and `ratio`,
    `impedance_scale` and whatever is added to the model itself are shared.
    """
    dialect = take_dialect(options)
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


def solve(
    model: Any,
    *,
    tables: str | Iterable[str] | None = None,
    uncertainty: bool = True,
    raise_on_failure: bool | None = None,
    strict: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Result:
    """Solve a model from `build_model` as it now stands, and leave the estimate in its variables.

    One snapshot, or a joint model, starts from the values in the variables. Of the options, only
    `solver`, `solver_options`, `presolve`, `warm_up`, the limits and the impedances' errors
    can still be chosen.
    """
    from fourwire.model.record import is_joint, record_of

    problem, readings = record_of(model).problem, record_of(model).readings
    if readings is None:
        raise ModelError("`fw.solve` takes a whole model, as `fw.build_model` returned it")
    if fixed := sorted(set(options).difference(SOLVE_OPTIONS)):
        Options.from_keywords(options)  # an unknown or bad option has its own message
        raise InputError(f"{', '.join(fixed)} shapes the model: give it to build_model")
    given = {name: value for name, value in options.items() if value is not None}
    chosen = replace(problem.options, root=None, **given)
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
    results = []
    for result in ordered_map(Runner.run, pieces, setup=setup, jobs=jobs, scheduler=scheduler):
        results.append(result)
        if progress is not None:
            progress(min(len(results) * size, total), total)
    joined = join_times(results)
    if len(results) > 1 and "residuals" in joined.tables:
        in_order = in_file_order(joined.residuals, np.argsort(order))
        joined = replace(joined, tables={**joined.tables, "residuals": in_order})
    return joined


def _deliver(
    result: Result, readings: Readings, raise_on_failure: bool | None, strict: bool
) -> Result:
    for warning in result.warnings:
        warnings.warn(warning, FourwireWarning, stacklevel=3)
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
