import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support import benchmark
from support.benchmark import distance, phasors
from support.marks import both_forms, both_sets

import fourwire as fw

pytestmark = pytest.mark.filterwarnings("ignore:the phase angles", "ignore:the readings contra")


@both_sets
@both_forms
@pytest.mark.parametrize("base_kva", [0.01, 10, 1e5])
@pytest.mark.slow
def test_the_base_does_not_matter(name, presolve, base_kva):
    network, readings = benchmark.network(), benchmark.readings(name)
    expected = fw.estimate(network, readings)
    result = fw.estimate(network, readings, base_kva=base_kva, presolve=presolve)
    assert distance(result.voltages, expected.voltages) < 1e-5


@both_sets
def test_row_order_and_line_direction_do_not_matter(name):
    tables = {key: x.sample(frac=1, random_state=1) for key, x in benchmark.tables().items()}
    tables["lines"] = tables["lines"].rename(columns={"from_bus": "to_bus", "to_bus": "from_bus"})
    readings = benchmark.readings(name).sample(frac=1, random_state=2)
    result = fw.estimate(fw.read_network(tables), readings)
    assert distance(result.voltages, benchmark.optimum(name)) < 1e-4
    assert result.residuals["value"].tolist() == readings["value"].tolist()


@both_sets
@pytest.mark.parametrize("reference", ["none", "mean"])
@pytest.mark.parametrize("degrees", [30, 90, -170])
@pytest.mark.slow
def test_a_rotation_of_the_source_turns_every_phasor(name, reference, degrees):
    tables, readings = benchmark.tables(), benchmark.readings(name)
    expected = fw.estimate(tables, readings, angle_reference=reference)
    tables["source"]["angle_deg"] += degrees
    result = fw.estimate(tables, readings, angle_reference=reference)
    turned = phasors(expected.voltages) * np.exp(1j * np.radians(degrees))
    assert (phasors(result.voltages) - turned).abs().max() < 1e-5


@both_sets
def test_the_mean_objective_is_the_degrees_of_freedom(name):
    draws = 200
    noisy = fw.simulate(benchmark.network(), benchmark.readings(name), seed=3, snapshots=draws)
    snapshots = fw.estimate(benchmark.network(), noisy.readings, tables=[]).snapshots
    assert (snapshots["dof"] == 9).all()
    assert snapshots["objective"].mean() == pytest.approx(9, abs=3 * np.sqrt(2 * 9 / draws))


def test_every_kind_of_reading_is_what_its_definition_says():
    """Each is computed here from the power flow's tables, with no part of the model."""
    flow = fw.powerflow(benchmark.network())
    v = phasors(flow.voltages)
    lines = benchmark.tables()["lines"].set_index("line").loc["L2-3"]
    z = {p: complex(lines["r_ohm"], lines["x_ohm"]) for p in "abc"}
    z["n"] = complex(lines["rn_ohm"], lines["xn_ohm"])
    i = {p: (v["2", p] - v["3", p]) / z[p] for p in "abcn"}
    across = {p: v["2", p] - v["2", "n"] for p in "abc"}
    total = sum(across[p] * np.conj(i[p]) for p in "abc")
    cases = [
        ("v", "2", "", "b", "", abs(across["b"]), "V"),
        ("v", "2", "", "bg", "", abs(v["2", "b"]) / 1e3, "kV"),
        ("v", "2", "", "bc", "", abs(v["2", "b"] - v["2", "c"]), "V"),
        ("v", "2", "", "n", "", abs(v["2", "n"]), "V"),
        ("i", "2", "L2-3", "n", "", abs(i["n"]), "A"),
        ("i", "2", "L2-3", "a", "", 0.0, "A"),
        ("i", "3", "SM3", "b", "", abs(i["b"]), "A"),
        ("p", "2", "L2-3", "b", "", (across["b"] * np.conj(i["b"])).real, "W"),
        ("q", "2", "L2-3", "b", "c", (across["c"] * np.conj(i["b"])).imag, "var"),
        ("p", "2", "L2-3", "abc", "", total.real / 1e6, "MW"),
        ("q", "2", "L2-3", "abc", "", total.imag / 1e3, "kvar"),
        ("p", "3", "", "abc", "", 14.0, "kW"),
        ("p", "3", "L2-3", "c", "", -6.0, "kW"),
    ]
    columns = ["kind", "bus", "element", "phase", "voltage_phase", "value", "unit"]
    extra = pd.DataFrame(cases, columns=columns)
    extra["sigma"] = 1e-3 * extra["value"].abs().where(extra["value"] != 0, 100)
    exact = fw.simulate(benchmark.network(), benchmark.readings(), noise=False).readings.table
    result = fw.estimate(benchmark.network(), pd.concat([exact, extra], ignore_index=True))
    assert result.snapshots["objective"][0] < 1e-6
    assert distance(result.voltages, flow.voltages) < 1e-5


@both_forms
def test_the_mean_reference_centres_the_angles(presolve):
    options = {"angle_reference": "mean", "reference_angles": (-123, 120), "presolve": presolve}
    result = fw.estimate(benchmark.network(), benchmark.readings("standard"), **options)
    for phase, wanted in (("b", -123), ("c", 120)):
        angles = result.voltages.query(f"phase == '{phase}'")["angle_deg"]
        assert np.sin(np.radians(angles - wanted)).sum() == pytest.approx(0, abs=1e-9)
    assert result.snapshots["dof"][0] == 11


@both_forms
def test_the_band_reference_holds_all_four_sums(presolve):
    options = {"angle_reference": "band", "band_tolerance": 2e-4, "presolve": presolve}
    result = fw.estimate(benchmark.network(), benchmark.readings("standard"), **options)
    errors = [
        part(np.radians(result.voltages.query("phase == @phase")["angle_deg"])).mean()
        - part(np.radians(wanted))
        for phase, wanted in (("b", -120), ("c", 120))
        for part in (np.cos, np.sin)
    ]
    assert np.abs(errors).max() == pytest.approx(2e-4, rel=1e-4)


def test_an_angle_reference_that_the_readings_contradict_is_reported():
    tables = benchmark.tables()
    tables["source"].loc[1, "angle_deg"] = -128
    readings = fw.simulate(fw.read_network(tables), benchmark.readings()).readings
    with pytest.warns(fw.FourwireWarning, match="contradict the angle reference"):
        fw.estimate(tables, readings, angle_reference="mean")


def test_a_balanced_source_has_one_unknown():
    result = fw.estimate(benchmark.network(), benchmark.readings(), source="balanced")
    source = phasors(result.voltages)["1"][list("abc")].to_numpy()
    assert source / source[0] == pytest.approx(np.exp(1j * np.radians([0, -120, 120])))
    assert result.snapshots["dof"][0] == 13


def test_a_root_gives_the_magnitudes_downstream():
    network = fw.random_grid(4, buses=14, customers=12)
    truth = fw.simulate(network, fw.default_plan(network, synthetic=True), noise=False)
    root = network.branches[0].buses[1]
    result = fw.estimate(network, truth.readings, root=root)
    assert network.sources[0].bus not in set(result.voltages["bus"])
    assert result.snapshots["skipped"][0] > 0
    both = result.voltages.merge(truth.truth, on=["bus", "phase"]).query("phase != 'n'")
    assert both["v_pn_volt_x"].to_numpy() == pytest.approx(both["v_pn_volt_y"], abs=1e-3)


def test_the_laws_are_named_and_hold_at_the_start():
    network = fw.random_grid(1, buses=8, customers=4)
    model = fw.build_model(network, fw.simulate(network).readings)
    assert {bus for bus, _ in model.current_balance} == {bus.name for bus in network.buses}
    loaded = {(load.bus, leg.phase) for load in network.loads for leg in load.legs}
    unloaded = {(x.name, p) for x in network.buses[1:] for p in "abc"} - loaded
    assert {key[:2] for key in model.zero_injection} == unloaded
    for row in model.component_data_objects(pyo.Constraint):
        assert pyo.value(row.body) == pytest.approx(0, abs=1e-9), row.name


def test_the_neutral_current_into_a_root_includes_what_returns_through_earth(earthed_twice):
    result = fw.estimate(*earthed_twice, root="N1")
    assert result.snapshots["objective"][0] < 1e-6
