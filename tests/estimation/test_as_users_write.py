"""Input that is right but unusual: names in another case, tiny sigmas, another angle reference."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import fourwire as fw
from fourwire.cli import main
from fourwire.errors import FourwireWarning

FOUR_BUS = fw.read_network("four-bus")
TRUTH = fw.powerflow(FOUR_BUS).voltages[["bus", "phase", "v_volt", "angle_deg"]]
EARTHED_TWICE = """
new circuit.x bus1=MV basekv=11 angle=17
new linecode.c nphases=4 units=km cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ rmatrix=[.25|.05 .25|.05 .05 .25|.05 .05 .05 .4] xmatrix=[.75|.68 .75|.66 .68 .75|.68 .66 .68 .75]
new transformer.TX buses=[MV LV.1.2.3.4] conns=[delta wye] kvs=[11 .416] kvas=[400 400] xhl=4
new reactor.E1 phases=1 bus1=LV.4 bus2=LV.0 r=.5 x=0
new line.Main bus1=LV.1.2.3.4 bus2=N1.1.2.3.4 linecode=c length=.3
new line.Spur bus1=N1.1.2.3.4 bus2=House7.1.2.3.4 linecode=c length=.1
new reactor.E2 phases=1 bus1=House7.4 bus2=House7.0 r=1 x=0
new load.A bus1=House7.1.4 phases=1 kv=.24 kw=12 kvar=1
new load.All bus1=House7.1.2.3.4 kv=.416 kw=12 kvar=4
"""


@pytest.fixture
def readings(four_bus):
    return pd.read_csv(four_bus / "readings_synthetic.csv")


@pytest.fixture(scope="module")
def feeder(tmp_path_factory):
    path = tmp_path_factory.mktemp("feeder") / "master.dss"
    path.write_text(EARTHED_TWICE)
    network = fw.read_network(path)
    rows = [(k, "house7", x, p) for k in "pq" for x, p in ["Aa", *(("All", p) for p in "abc")]]
    rows += [("v", bus, "", p) for bus in ("n1", "house7") for p in ("a", "b", "c", "ab", "bc")]
    rows += [("v", "n1", "", p) for p in ("ag", "bg", "ng")]
    rows += [("i", "n1", "Main", p) for p in "abcn"]
    plan = pd.DataFrame(rows, columns=["kind", "bus", "element", "phase"]).assign(sigma=0.05)
    plan["unit"] = plan["kind"].map({"v": "V", "i": "A", "p": "kW", "q": "kvar"})
    return network, fw.simulate(network, plan, noise=False).readings


def test_variables_take_names_in_any_case(feeder):
    model = fw.build_model(*feeder)
    assert model.v_re["House7", "B"] is model.v_re["house7", "b"]
    assert model.ratio["TX"] is model.ratio["tx"]
    assert pyo.value(model.angle_deg["LV", "B"]) == pytest.approx(-133, abs=1)
    assert len(list(model.v_im["house7", :])) == 4
    twin = model.clone()
    assert twin.v_im["LV", "a"] is twin.v_im["lv", "a"] is not model.v_im["lv", "a"]
    with pytest.raises(KeyError):
        model.v_re["House8", "a"]


def test_variables_take_a_number_for_a_bus(readings):
    model = fw.build_model(FOUR_BUS, readings)
    assert model.v_re[3, "b"] is model.v_re["3", "b"]


def test_neutral_current_into_a_root_includes_what_returns_through_earth(feeder):
    result = fw.estimate(*feeder, root="N1")
    assert result.snapshots["objective"][0] < 1e-6


@pytest.mark.parametrize("solver", ["ipopt", "newton"])
@pytest.mark.parametrize(("row", "sigma"), [(1, 1e-6), (6, 1e-10), (0, 1e-200)])
def test_tiny_sigma_acts_as_a_constraint(readings, solver, row, sigma):
    model = fw.build_model(FOUR_BUS, readings)
    model.exact = pyo.Constraint(expr=model.residual[list(model.readings)[row]] == 0)
    expected = fw.solve(model)
    readings.loc[row, "sigma"] = sigma
    result = fw.estimate(FOUR_BUS, readings, solver=solver)
    assert np.allclose(result.voltages["v_volt"], expected.voltages["v_volt"], atol=1e-4, rtol=0)
    assert result.snapshots["objective"][0] == pytest.approx(
        expected.snapshots["objective"][0], 1e-4
    )


@pytest.mark.parametrize("solver", ["ipopt", "newton"])
def test_sensitivity_ignores_a_turn_of_the_whole_state(readings, solver):
    result = fw.estimate(FOUR_BUS, readings, solver=solver)
    turned = TRUTH.assign(angle_deg=TRUTH["angle_deg"] + 30)
    expected = fw.sensitivity(result, at=TRUTH)
    assert np.allclose(fw.sensitivity(result, at=turned), expected, atol=1e-6, equal_nan=True)


def test_sensitivity_below_a_root_at_the_true_state(feeder):
    result = fw.estimate(*feeder, root="LV")
    at_truth = fw.sensitivity(result, at=fw.powerflow(feeder[0]))
    assert np.allclose(at_truth, fw.sensitivity(result), atol=1e-3, equal_nan=True)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"angle_deg": np.radians(TRUTH["angle_deg"])}, "does not obey the network"),
        ({"v_volt": TRUTH["v_volt"] * 3**0.5}, "times the nominal"),
    ],
)
def test_sensitivity_doubts_a_state_in_wrong_units(readings, change, words):
    result = fw.estimate(FOUR_BUS, readings, solver="newton")
    with pytest.warns(FourwireWarning, match=words):
        fw.sensitivity(result, at=TRUTH.assign(**change))


def test_summary_says_that_reference_angles_alone_hold_nothing(tmp_path, capsys):
    command = "estimate four-bus four-bus:synthetic --solver newton --reference-angles -123,120"
    assert main([*command.split(), "--out", str(tmp_path)]) == 0
    assert "without --angle-reference" in capsys.readouterr().out


def test_bus_behind_an_open_switch_is_not_blamed_on_the_voltage_bases(tmp_path):
    path = tmp_path / "master.dss"
    switch = "new line.S bus1=N1 bus2=Leaf switch=yes\nopen line.S 1\n"
    path.write_text(EARTHED_TWICE + switch + "set voltagebases=[11 .416]\ncalcv\n")
    network = fw.read_network(path)
    assert list(network.dead_buses) == ["leaf"]
    assert not any("voltage base" in note for note in network.notes)


@pytest.fixture
def two_islands(four_bus, readings):
    def doubled(table, names):
        twin = table.assign(**{x: "x" + table[x] for x in names})
        return pd.concat([table, twin], ignore_index=True)

    names = {"source": ["bus"], "lines": ["line", "from_bus", "to_bus"], "loads": ["load", "bus"]}
    tables = {x: doubled(pd.read_csv(four_bus / f"{x}.csv", dtype=str), names[x]) for x in names}
    return fw.read_network(tables), doubled(readings.astype({"bus": str}), ["bus", "element"])


def test_failure_names_its_island(two_islands):
    network, readings = two_islands
    result = fw.estimate(network, readings[:32], solver="newton", raise_on_failure=False)
    assert result.snapshots["message"][0] == "on the island of bus x1, there are no readings"


def test_each_island_of_a_state_has_its_own_turn(two_islands):
    result = fw.solve(fw.build_model(*two_islands))
    turned = TRUTH.assign(bus="x" + TRUTH["bus"], angle_deg=TRUTH["angle_deg"] - 150)
    m_xz = fw.sensitivity(result, at=pd.concat([TRUTH, turned]))
    assert np.allclose(
        m_xz.loc["4"].iloc[:, :32], m_xz.loc["x4"].iloc[:, 32:], atol=1e-6, equal_nan=True
    )


def test_a_unit_alone_heads_a_column_and_a_class_may_end_in_s():
    wide = {"bus": [2], "kW L1": 3, "L2 kvar": 1, "class": "0.5S", "full_scale": 12}
    table = fw.read_readings(pd.DataFrame(wide)).table
    assert table[["kind", "phase", "value", "sigma", "unit"]].to_numpy().tolist() == [
        ["p", "a", 3, 0.06, "kW"],
        ["q", "b", 1, 0.06, "kvar"],
    ]


def test_a_stream_given_to_estimate_points_to_track(readings, tmp_path, capsys):
    readings.assign(time=readings["bus"]).to_csv(path := tmp_path / "stream.csv", index=False)
    command = ["estimate", "four-bus", str(path), "--solver", "newton", "--out", str(tmp_path)]
    assert main(command) == 1
    assert "fourwire track" in capsys.readouterr().out
