import numpy as np
import pandas as pd
import pytest
from support import benchmark

import fourwire as fw
from fourwire.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:the phase angles")


@pytest.mark.parametrize("solver", ["ipopt", "newton"])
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
    tables = benchmark.tables()
    twin = {
        name: table.astype({x: str for x in table if "bus" in x}) for name, table in tables.items()
    }
    for table in twin.values():
        for column in {"bus", "from_bus", "to_bus", "line", "load"}.intersection(table):
            table[column] = "x" + table[column]
    network = fw.read_network({name: pd.concat([tables[name], twin[name]]) for name in tables})
    first = benchmark.readings()
    second = first.assign(bus="x" + first["bus"], element="x" + first["element"])
    series = pd.concat([first.assign(time=0), second.assign(time=0), first.assign(time=1)])
    result = fw.estimate(network, series)
    assert result.snapshots["status"].tolist() == ["converged", "unobservable"]
    assert result.snapshots["objective"][0] == pytest.approx(2 * 6.15833, abs=1e-4)
    assert result.snapshots["dof"][0] == 18
    assert benchmark.distance(result.voltages.query("time == 1"), benchmark.optimum()) < 1e-3
    assert fw.sensitivity(result, time=0).shape == (64, 64)
    joint = fw.estimate(network, series.query("time == 0"), extend=len, angle_reference="mean")
    assert joint.snapshots["dof"][0] == 22


def test_totals_need_the_balance_assumption():
    tables = benchmark.tables()
    tables["loads"][["p_kw", "q_kvar"]] = [4.0, 1.0]
    network = fw.read_network(tables)
    powers = [("p", "kW"), ("q", "kvar")]
    rows = [(kind, bus, "abc", 0.1, unit) for bus in "234" for kind, unit in powers]
    rows += [("v", "1", phase, 0.3, "V") for phase in ("a", "b", "c", "ab", "bc")]
    plan = pd.DataFrame(rows, columns=["kind", "bus", "phase", "sigma", "unit"])
    truth = fw.simulate(network, plan, noise=False)
    with pytest.raises(fw.UnobservableError, match="balance_sigma_kw"):
        fw.estimate(network, truth.readings)
    result = fw.estimate(network, truth.readings, balance_sigma_kw=0.5)
    assert benchmark.distance(result.voltages, truth.truth) < 1e-4
    assert len(result.residuals) == len(plan)
    # A third of the total's variance, and two thirds of the stated one, as the phases sum to it.
    expected = np.sqrt(0.1**2 / 9 + 0.5**2 * 2 / 3)
    assert result.loads["p_sigma_kw"].to_numpy() == pytest.approx(expected)


def test_all_faults_of_the_readings_come_at_once(tmp_path, capsys):
    readings = benchmark.readings()
    faults = {"bus": "9", "element": "ghost", "phase": "x", "unit": "hp", "sigma": 0.0}
    for row, (column, value) in enumerate(faults.items()):
        readings.loc[row, column] = value
    readings.loc[5, "sigma"] = -1
    readings.to_csv(tmp_path / "bad.csv", index=False)
    arguments = ["estimate", "four-bus", str(tmp_path / "bad.csv"), "--out", str(tmp_path / "out")]
    assert main(arguments) == 2
    lines = capsys.readouterr().err.splitlines()
    for row, word in enumerate(["'9'", "ghost", "'x'", "hp", "sigma", "sigma"], 2):
        assert any(f"bad.csv, row {row}:" in line and word in line for line in lines)
    assert not list((tmp_path / "out").glob("*.csv"))


def test_an_option_that_is_none_has_its_default():
    problem = benchmark.network(), benchmark.readings()
    names = ["solver", "solver_options", "angle_reference", "reference_angles", "criterion", "tp"]
    result = fw.estimate(*problem, **dict.fromkeys(names))
    assert result.constraints.empty
    pd.testing.assert_frame_equal(result.voltages, fw.estimate(*problem).voltages)


@pytest.mark.parametrize("presolve", [True, False])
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
