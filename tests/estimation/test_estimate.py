import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support import benchmark
from support.marks import both_forms, both_solvers

import fourwire as fw

pytestmark = pytest.mark.filterwarnings("ignore:the phase angles")


@both_solvers
def test_a_series_equals_its_snapshots_one_by_one(solver):
    network = fw.random_grid(3, buses=12, customers=9)
    plan = fw.default_plan(network, synthetic=True)
    table = fw.simulate(
        network, plan, profiles="generated", snapshots=70, step_s=900
    ).readings.table
    rng = np.random.default_rng(0)
    table = table[(table["kind"] != "v") | (rng.random(len(table)) > 0.2)].sample(
        frac=1, random_state=0
    )
    calls = []
    series = fw.estimate(network, table, solver=solver, progress=lambda *done: calls.append(done))
    assert series.converged and calls[-1] == (70, 70)
    assert series.residuals["value"].tolist() == table["value"].tolist()
    for time in series.snapshots["time"][::17]:
        alone = fw.estimate(network, table[table["time"] == time], solver=solver)
        assert benchmark.distance(series.voltages.query("time == @time"), alone.voltages) < 1e-4


def test_islands_are_estimated_on_their_own():
    network, both = benchmark.two_islands()
    series = pd.concat([both.assign(time=0), benchmark.readings().assign(time=1)])
    result = fw.estimate(network, series)
    assert result.snapshots["status"].tolist() == ["converged", "unobservable"]
    assert result.snapshots["objective"][0] == pytest.approx(2 * 6.15833, abs=1e-4)
    assert result.snapshots["dof"][0] == 18
    assert benchmark.distance(result.voltages.query("time == 1"), benchmark.optimum()) < 1e-3
    assert fw.sensitivity(result, time=0).shape == (64, 64)
    joint = fw.estimate(network, series.query("time == 0"), extend=len, angle_reference="mean")
    assert joint.snapshots["dof"][0] == 22


def test_an_option_that_is_none_has_its_default():
    problem = benchmark.network(), benchmark.readings()
    names = ["solver", "solver_options", "angle_reference", "reference_angles", "criterion", "tp"]
    result = fw.estimate(*problem, **dict.fromkeys(names))
    assert result.constraints.empty
    pd.testing.assert_frame_equal(result.voltages, fw.estimate(*problem).voltages)


@both_forms
def test_tight_readings_never_leave_the_solver_short_of_the_optimum(presolve):
    """In so narrow a valley, IPOPT finds an objective of 460 acceptable."""
    tables = fw.network_tables("four-bus")
    twin = tables["loads"].query("load == 'SM3'").assign(load="PV", p_kw=-2)
    tables["loads"] = pd.concat([tables["loads"], twin])
    exact = fw.simulate(tables, fw.default_plan(tables, synthetic=True), noise=False).readings.table
    is_tight = exact["kind"].isin(["p", "q"]) & (exact["meter"] != "TS")
    readings = exact.assign(sigma=(10 * exact["sigma"]).mask(is_tight, 1e-7))
    result = fw.estimate(tables, readings, presolve=presolve, tables=[])
    assert result.snapshots["objective"][0] < 1e-6


@both_solvers
@pytest.mark.parametrize(("row", "sigma"), [(1, 1e-6), (6, 1e-10), (0, 1e-200)])
@pytest.mark.slow
def test_a_tiny_sigma_acts_as_a_constraint(solver, row, sigma):
    readings = benchmark.readings()
    model = fw.build_model(benchmark.network(), readings)
    model.exact = pyo.Constraint(expr=model.residual[list(model.readings)[row]] == 0)
    expected = fw.solve(model)
    readings.loc[row, "sigma"] = sigma
    result = fw.estimate(benchmark.network(), readings, solver=solver)
    assert np.allclose(result.voltages["v_volt"], expected.voltages["v_volt"], atol=1e-4, rtol=0)
    assert result.snapshots["objective"][0] == pytest.approx(
        expected.snapshots["objective"][0], 1e-4
    )


def test_a_failure_names_its_island():
    network, readings = benchmark.two_islands()
    result = fw.estimate(network, readings[:32], solver="newton", raise_on_failure=False)
    assert result.snapshots["message"][0] == "on the island of bus x1, there are no readings"
