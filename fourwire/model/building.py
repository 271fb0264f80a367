"""A model of one snapshot, or of many that share their parameters."""

from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from fourwire.arrays import Bools, Floats
from fourwire.grid.problem import Problem
from fourwire.grid.readings import Readings
from fourwire.model.formulation import add_snapshot
from fourwire.model.grid_data import GridData, grid_data
from fourwire.model.indexing import ReadingExpression, ReadingParam, TimeBlock
from fourwire.model.named_expressions import add_named_expressions
from fourwire.model.record import UNSET, Record, SnapshotRecord
from fourwire.model.variables import PhasorVariables, Shared
from fourwire.options import KNEES


def single_model(problem: Problem, readings: Readings | None = None) -> pyo.ConcreteModel:
    """The model is its one snapshot's block, and holds the values of the problem's channels."""
    model, grid = pyo.ConcreteModel(name=problem.network.name), grid_data(problem)
    loaded = problem.channels.values, problem.channels.sigmas
    with PauseGC():  # a large model has millions of small objects, and none is garbage
        shared = Shared(model, grid)
        model.fourwire = SnapshotRecord(
            problem, grid, readings, PhasorVariables(model, grid), shared, *loaded
        )
        _fill(model, grid, shared)
    return model


def joint_model(
    problem: Problem, readings: Readings | None, times: pd.Index, values: Floats, sigmas: Floats
) -> pyo.ConcreteModel:
    """`model.at[time]` for each row of `values`. Readings without a time are at time 0."""
    model, grid = pyo.ConcreteModel(name=problem.network.name), grid_data(problem)
    model.fourwire = Record(problem, grid, readings)
    with PauseGC():
        shared = Shared(model, grid)
        model.times = pyo.Set(initialize=[0 if time is None else time for time in times], dimen=1)
        model.at = TimeBlock(model.times)
        for block, time, *loaded in zip(model.at.values(), times, values, sigmas, strict=True):
            block.fourwire = SnapshotRecord(
                problem,
                grid,
                None,
                PhasorVariables(block, grid),
                shared,
                loaded[0],
                loaded[1],
                time,
            )
            # So that what was written for one snapshot finds them; they stay the model's own.
            vars(block).update(ratio=shared.ratio, impedance_scale=shared.impedance_scale)
            _fill(block, grid, shared)
        model.objective = pyo.Objective(expr=sum(block.objective for block in model.at.values()))
    return model


def as_parameters(values: Floats, sigmas: Floats) -> tuple[Floats, Floats, Floats]:
    """z, sigma and weight, none of which may be NaN. Our zeros are `UNSET`."""
    is_read = np.isfinite(values)
    z, weights = np.where(is_read & (values != 0), values, UNSET), np.where(is_read, 1.0, UNSET)
    return z, np.where(np.isfinite(sigmas), sigmas, 1.0), weights


def is_unset(parameters: Any) -> Bools:
    return np.asarray(np.equal(parameters, 0) & np.signbit(parameters))


def _fill(block: Any, grid: GridData, shared: Shared) -> None:
    """Reading i is row i of `problem.channels.table`, in V, A, W or var."""
    record: SnapshotRecord = block.fourwire
    block.readings = pyo.Set(initialize=range(len(record.values)), dimen=1)
    docs = {"z": "value read", "sigma": "its noise", "weight": "0: not read"}
    for (name, doc), values in zip(
        docs.items(), as_parameters(record.values, record.sigmas), strict=True
    ):
        given = dict(enumerate(values.tolist()))
        block.add_component(
            name, ReadingParam(block.readings, initialize=given, mutable=True, doc=doc)
        )
    if knee := KNEES.get(record.problem.options.criterion):
        given = dict.fromkeys(block.readings, knee)  # the default serves the added readings
        block.knee = ReadingParam(block.readings, initialize=given, default=knee, mutable=True)
    block.h = ReadingExpression(block.readings, doc="what a perfect meter would read")
    block.residual = ReadingExpression(block.readings, doc="in standard deviations")
    block.loss = ReadingExpression(block.readings, doc="what a residual costs")
    add_snapshot(block, grid, shared)
    add_named_expressions(block)
