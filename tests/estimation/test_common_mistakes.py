"""What users of other estimators report: each gives the right value or the right message."""

import numpy as np
import pandas as pd
import pytest
from support import benchmark
from support.commands import run_command
from support.marks import both_solvers
from support.small_grids import source_table

import fourwire as fw

COLUMNS = ["kind", "bus", "element", "phase", "value", "sigma", "unit"]
PHASE_VOLT = 400 / 3**0.5


def grid(lines, loads, kv=0.4, **tables):
    """Cables of 0.1 Ω a conductor between pairs of buses, and (name, bus, kW) on phase a."""
    ohms = {"r_ohm": 0.1, "x_ohm": 0, "rn_ohm": 0.1, "xn_ohm": 0}
    tables |= {
        "source": source_table("0", kv).assign(model="balanced"),
        "lines": [{"line": f"L{a}{b}", "from_bus": a, "to_bus": b, **ohms} for a, b in lines],
        "loads": [{"load": x, "bus": bus, "phase": "a", "p_kw": kw} for x, bus, kw in loads],
    }
    return fw.read_network({name: pd.DataFrame(rows) for name, rows in tables.items()})


def metered(loads, volt=PHASE_VOLT):
    """The source's voltage and the loads' powers, written by hand."""
    rows = [("v", "0", "", "a", volt, 0.3, "V")]
    for name, bus, kw in loads:
        rows += [("p", bus, name, "a", kw, 0.05, "kW"), ("q", bus, name, "a", 0, 0.05, "kvar")]
    return pd.DataFrame(rows, columns=COLUMNS)


def switch(closed):
    return [{"switch": "S", "from_bus": "1", "to_bus": "2", "closed": closed}]


@pytest.mark.parametrize(
    ("kinds", "factor", "cause"),
    [
        ("v", 1e-3, "kilovolts (kV) with the unit V"),
        ("pq", 1e3, "watts (W) with the unit kW"),
        ("v", 3**0.5, "phase-to-phase (line-to-line) values given as phase-to-neutral"),
        ("pq", -1, "every power has the wrong sign"),
    ],
)
def test_a_wrong_unit_or_sign_is_named(tmp_path, capsys, kinds, factor, cause):
    readings = benchmark.readings("standard")
    readings.loc[readings["kind"].isin(list(kinds)), "value"] *= factor
    with pytest.warns(fw.FourwireWarning) as caught:
        fw.estimate(benchmark.network(), readings, raise_on_failure=False)
    assert [cause in str(x.message) for x in caught if "probably" in str(x.message)] == [True]

    readings.to_csv(tmp_path / "readings.csv", index=False)
    run_command("estimate", "four-bus", tmp_path / "readings.csv", "--out", tmp_path / "out")
    assert cause in " ".join("".join(capsys.readouterr()).split())


@both_solvers
@pytest.mark.parametrize("kw", [5, -5])
def test_a_load_lowers_the_voltage_and_pv_raises_it(solver, kw):
    loads = [("house", "1", kw)]
    result = fw.estimate(grid(["01"], loads), metered(loads), solver=solver)
    # v (V0 − v) = P R, with R the way there and back.
    expected = (PHASE_VOLT + np.sqrt(PHASE_VOLT**2 - 4 * kw * 1e3 * 0.2)) / 2
    assert (expected < PHASE_VOLT) == (kw > 0)
    voltages = result.voltages.set_index(["bus", "phase"])
    assert voltages.loc[("1", "a"), "v_pn_volt"] == pytest.approx(expected, abs=1e-4)
    assert result.loads["p_kw"].item() == pytest.approx(kw)
    flows = result.branches.query("element == 'L01'").set_index(["bus", "phase"])["p_kw"]
    assert flows["1", "a"] == pytest.approx(-kw)
    assert flows["0", "a"] == pytest.approx(kw * PHASE_VOLT / expected)


@both_solvers
def test_loads_on_either_side_of_a_closed_switch_add_up(solver):
    loads = [("near", "1", 2), ("far", "2", 3)]
    result = fw.estimate(grid(["01"], loads, switches=switch(True)), metered(loads), solver=solver)
    flows = result.branches.set_index(["element", "bus", "phase"])["p_kw"]
    assert flows["L01", "1", "a"] == pytest.approx(-5)
    assert flows["S", "1", "a"] == pytest.approx(3)


@both_solvers
def test_a_leaf_behind_an_open_switch_is_named_and_the_rest_is_solved(solver):
    loads = [("near", "1", 2), ("far", "2", 0)]
    result = fw.estimate(grid(["01"], loads, switches=switch(False)), metered(loads), solver=solver)
    assert any(note.startswith("dead buses") and note.endswith(": 2") for note in result.notes)
    assert set(result.voltages["bus"]) == {"0", "1"}
    assert result.loads.set_index("load")["p_kw"].to_dict() == {"near": pytest.approx(2)}


@both_solvers
def test_dyn11_and_dyn5_give_the_same_magnitudes(solver):
    loads = [("house", "2", 9)]
    ratings = {"hv_kv": 20, "lv_kv": 0.4, "kva": 100, "r_percent": 1, "x_percent": 4}
    ends = {"transformer": "T", "hv_bus": "0", "lv_bus": "1"}
    dyn11, dyn5 = (
        fw.estimate(
            grid(["12"], loads, 20, transformers=[ends | ratings | {"vector_group": group}]),
            metered(loads, 20e3 / 3**0.5),
            solver=solver,
        ).voltages.set_index(["bus", "phase"])
        for group in ("Dyn11", "Dyn5")
    )
    assert dyn5["v_volt"].tolist() == pytest.approx(dyn11["v_volt"].tolist(), abs=1e-4)
    assert dyn11.loc[("1", "b"), "angle_deg"] == pytest.approx(-120 + 30, abs=0.01)
    assert dyn5.loc[("1", "b"), "angle_deg"] == pytest.approx(-120 - 150 + 360, abs=0.01)


@both_solvers
def test_a_series_goes_on_after_an_empty_first_snapshot(solver):
    loads = [("house", "1", 5)]
    network, readings = grid(["01"], loads), metered(loads)
    series = pd.concat([readings.assign(time=0, value=np.nan), readings.assign(time=1)])
    result = fw.estimate(network, series, solver=solver)
    assert result.snapshots["status"].tolist() == ["unobservable", "converged"]
    assert result.snapshots["message"][0] == "there are no readings"
    alone = fw.estimate(network, readings, solver=solver).voltages["v_volt"].tolist()
    assert result.voltages["v_volt"].tolist() == pytest.approx(alone, abs=1e-4)


@pytest.mark.parametrize("value", [np.inf, -np.inf])
def test_an_infinite_value_is_refused_by_its_row(tmp_path, value):
    readings = benchmark.readings("standard")
    readings.loc[4, "value"] = value
    readings.to_csv(tmp_path / "readings.csv", index=False)
    with pytest.raises(fw.InputError, match=r"readings\.csv, row 6: .*inf"):
        fw.estimate(benchmark.network(), tmp_path / "readings.csv")


@both_solvers
def test_an_iteration_limit_is_typed_and_nothing_tests_its_residuals(solver):
    readings = benchmark.readings("standard")
    with pytest.raises(fw.ConvergenceError) as caught:
        fw.estimate(benchmark.network(), readings, solver=solver, solver_options={"max_iter": 1})
    result = caught.value.result
    assert result.snapshots["status"].tolist() == ["iteration_limit"]
    assert result.voltages.empty
    assert result.residuals["normalized"].isna().all()
    assert not result.residuals["flagged"].any()
    for analysis in (fw.chi_squared_test, fw.sensitivity):
        with pytest.raises(fw.ConvergenceError):
            analysis(result)
