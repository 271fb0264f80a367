from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.stats import binomtest, chi2
from support.marks import both_sets, slow
from support.streams import phase_errors, tampered

import fourwire as fw
from fourwire.cases.grids import random_grid

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")
RESISTANT = ["lnr", "wlav", "huber", "ps", "robust"]


@pytest.fixture(scope="module")
def grid():
    network = random_grid(1, buses=12, customers=12)
    return network, fw.simulate(network, fw.default_plan(network, synthetic=True), seed=1)


def altered(readings, row, *, times=1.0, plus=0.0):
    values = readings.table["value"].to_numpy().copy()
    values[row] = values[row] * times + plus
    return replace(readings, table=readings.table.assign(value=values))


def flagged(result):
    return list(np.flatnonzero(result.residuals["flagged"]))


def largest_error(result, truth):
    return (result.voltages["v_volt"] - truth["v_volt"]).abs().max()


@pytest.mark.parametrize("synthetic", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_three_gross_errors_at_once(seed, synthetic):
    network, readings, rows, truth = tampered(seed, synthetic=synthetic)
    options = {"solver": "ipopt" if seed == 1 else "newton", "uncertainty": False}
    assert largest_error(fw.estimate(network, readings, criterion="ps", **options), truth) < 2.5
    result = fw.estimate(network, readings, criterion="robust", **options)
    assert phase_errors(result, truth)["volt"].max() < 0.5
    assert set(rows) <= set(flagged(result)) and len(flagged(result)) <= 6


@pytest.mark.parametrize("criterion", RESISTANT)
def test_each_criterion_flags_a_wrong_voltage_and_both_solvers_agree(grid, criterion):
    network, simulation = grid
    readings = altered(simulation.readings, 3, plus=25)
    model, newton = (
        fw.estimate(network, readings, criterion=criterion, solver=x) for x in ("ipopt", "newton")
    )
    assert flagged(model) == flagged(newton) == [3]
    assert largest_error(model, simulation.truth) < 0.6
    assert largest_error(model, newton.voltages) < 2e-3


@pytest.mark.parametrize("criterion, seed", [("huber", 0), ("huber", 4), ("wlav", 4)])
def test_newton_reaches_the_models_optimum_of_a_soft_loss_under_gross_errors(criterion, seed):
    network, readings, _, _ = tampered(seed, synthetic=True)
    model, newton = (
        fw.estimate(network, readings, criterion=criterion, solver=x, uncertainty=False)
        for x in ("ipopt", "newton")
    )
    assert largest_error(model, newton.voltages) < 2e-3


@pytest.mark.parametrize("criterion", RESISTANT)
def test_a_users_constraint_holds_under_each_criterion(grid, criterion):
    network, simulation = grid
    cap = simulation.truth.set_index(["bus", "phase"]).loc[("5", "b"), "v_pu"] - 0.002

    def extend(model):
        model.cap = pyo.Constraint(expr=model.v_pu["5", "b"] <= cap)

    readings = altered(simulation.readings, 3, times=0.05)
    result = fw.estimate(network, readings, criterion=criterion, extend=extend)
    assert result.voltages.set_index(["bus", "phase"]).loc[("5", "b"), "v_pu"] == pytest.approx(cap)
    assert result.constraints["active"].all() and 3 in flagged(result)


@both_sets
def test_wlav_under_a_cap_has_no_more_loss_than_least_squares(name):
    def extend(model):
        squared = model.v_re["3", "b"] ** 2 + model.v_im["3", "b"] ** 2
        model.cap = pyo.Constraint(expr=squared <= 0.885**2)

    def loss(criterion):
        given = fw.read_network("four-bus"), fw.read_readings(f"four-bus:{name}")
        residuals = fw.estimate(*given, criterion=criterion, extend=extend).residuals
        return (residuals["residual"] / residuals["sigma"]).abs().sum()

    assert loss("wlav") < loss("wls")


def test_wlav_follows_the_median_of_repeated_readings(grid):
    network, simulation = grid
    table = simulation.readings.table
    copies = table.iloc[[0] * 5].assign(meter=list("vwxyz"), sigma=0.01)
    copies["value"] += [-0.3, 0.0, 0.1, 2.0, 9.0]
    readings = replace(simulation.readings, table=pd.concat([table.iloc[1:], copies]))
    result = fw.estimate(network, readings, criterion="wlav")
    assert result.residuals["estimate"].iloc[-1] == pytest.approx(
        copies["value"].median(), abs=1e-3
    )


def test_ps_ends_with_every_reading_inside_its_inflated_sigma(grid):
    network, simulation = grid
    readings = altered(simulation.readings, 3, plus=25)
    result = fw.estimate(network, readings, criterion="ps", solver="newton", tp=2, y=0.3)
    solution = result.solved[0].solutions[0]
    inflated = solution.sigmas / np.sqrt(solution.weights)
    assert (abs(solution.values - solution.estimates) <= 2 * inflated).all()
    assert solution.weights[3] == solution.weights[4] == solution.weights[5] < 1e-2  # one meter


@pytest.mark.parametrize("criterion", ["lnr", "robust"])
def test_a_removed_reading_leaves_the_estimate_of_the_rest(grid, criterion):
    network, simulation = grid
    readings = altered(simulation.readings, 3, plus=25)
    result = fw.estimate(network, readings, criterion=criterion, solver="newton")
    rest = fw.estimate(network, readings.take(np.arange(len(readings)) != 3), solver="newton")
    assert largest_error(result, rest.voltages) < 1e-5
    for name in ("objective", "dof", "p_value"):
        assert result.snapshots[name][0] == pytest.approx(rest.snapshots[name][0], rel=1e-5)


@pytest.mark.parametrize("criterion", RESISTANT)
def test_a_critical_reading_is_never_identified(grid, criterion):
    network, simulation = grid
    table = simulation.readings.table
    is_smart = table["meter"] != "TS"
    bare = simulation.readings.take(is_smart == (table["kind"] != "v"))
    bare = bare.take(bare.table["kind"].isin(["p", "q"]) == (bare.table["meter"] != "TS"))
    options = {"criterion": criterion, "solver": "newton", "source": "balanced"}
    result = fw.estimate(
        network, altered(bare.take(np.arange(len(bare) - 2)), 0, plus=9), **options
    )
    assert result.residuals["critical"].all() and not flagged(result)
    assert fw.chi_squared_test(result)["bad_data"].isna().all()


@pytest.mark.parametrize("row, times", [(4, 1000), (4, -30), (-3, -1), (-4, 0), (-1, 20)])
def test_robust_survives_wrong_units_signs_and_dead_channels(grid, row, times):
    network, simulation = grid
    readings = altered(simulation.readings, row, times=times)
    result = fw.estimate(network, readings, criterion="robust", solver="newton")
    assert row % len(readings) in flagged(result) and len(flagged(result)) <= 2
    assert largest_error(result, simulation.truth) < 0.5


@pytest.mark.parametrize("criterion", RESISTANT)
def test_a_failed_solve_is_reported_and_not_tested(grid, criterion):
    network, simulation = grid
    few = simulation.readings.take(np.arange(12))
    options = {"criterion": criterion, "solver": "newton", "raise_on_failure": False}
    result = fw.estimate(network, few, **options)
    assert result.snapshots["status"][0] == "unobservable" and not flagged(result)
    with pytest.raises(fw.UnobservableError):
        fw.chi_squared_test(result)
    stopped = fw.estimate(network, simulation.readings, solver_options={"max_iter": 1}, **options)
    with pytest.raises(fw.ConvergenceError):
        fw.chi_squared_test(stopped)


@pytest.mark.parametrize("draws", [120, slow(3000)])
def test_on_clean_data_alarms_match_the_level_and_robust_loses_little(grid, draws):
    network, first = grid
    simulation = fw.simulate(network, first.plan, seed=2, snapshots=draws)
    options = {"solver": "newton", "tables": "voltages", "uncertainty": False}
    plain = fw.estimate(network, simulation.readings, **options)
    for level in (0.05, 0.3):
        test = fw.chi_squared_test(plain, level=level)
        assert test["threshold"][0] == pytest.approx(chi2.isf(level, test["dof"][0]))
        assert binomtest(int(test["bad_data"].sum()), draws, level).pvalue > 0.01
    robust = fw.estimate(network, simulation.readings, criterion="robust", **options)
    rms = [
        np.sqrt((phase_errors(x, simulation.truth)["volt"] ** 2).mean()) for x in (plain, robust)
    ]
    assert rms[1] < 1.1 * rms[0]
