import re

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support import benchmark
from support.commands import run_command
from support.marks import both_forms, both_solvers
from support.snapshots import central_differences

import fourwire as fw

pytestmark = pytest.mark.filterwarnings("ignore:the phase angles")
TRUTH = fw.powerflow(benchmark.network()).voltages[["bus", "phase", "v_volt", "angle_deg"]]


def assert_close(matrix, expected, share):
    """Row by row, against the row's largest entry."""
    matrix, expected = np.asarray(matrix), np.asarray(expected)
    assert (np.isnan(matrix) == np.isnan(expected)).all()
    error = np.nan_to_num(np.abs(matrix - expected)).max(axis=1)
    assert (error <= share * np.nan_to_num(np.abs(expected)).max(axis=1) + 1e-6).all()


def cap(model):
    model.cap = pyo.Constraint(expr=model.v_pu["3", "b"] <= 0.885)


def hold_a_residual(model):
    model.close = pyo.Constraint(expr=model.residual[3] <= 0.2)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("standard", {}),
        ("synthetic", {"extend": cap}),
        ("standard", {"extend": cap, "presolve": False}),
        ("synthetic", {"extend": hold_a_residual}),
        ("standard", {"angle_reference": "mean"}),
    ],
)
def test_the_exact_form_equals_central_differences_at_a_noisy_optimum(name, options):
    readings = benchmark.readings(name)
    result = fw.estimate(benchmark.network(), readings, **options)
    assert result.constraints["active"].all()
    assert_close(
        fw.sensitivity(result, exact=True),
        central_differences(benchmark.network(), readings, 0.01, **options),
        1e-3,
    )


def test_hachtels_form_equals_central_differences_at_the_true_state():
    exact = fw.simulate(benchmark.network(), benchmark.readings(), noise=False)
    noisy = fw.estimate(benchmark.network(), benchmark.readings())
    matrix = fw.sensitivity(noisy, at=exact.truth)
    assert_close(matrix, central_differences(benchmark.network(), exact.readings.table, 0.01), 1e-3)


@both_forms
@pytest.mark.parametrize(
    ("name", "largest", "sigmas"),
    [("standard", 16.96, [2.48, 2.91]), ("synthetic", 1.17, [0.62, 0.68])],
)
def test_the_figures_of_the_benchmark(name, largest, sigmas, presolve):
    readings = benchmark.readings(name)
    result = fw.estimate(benchmark.network(), readings, presolve=presolve)
    matrix = fw.sensitivity(result, at=fw.powerflow(benchmark.network()))
    by_volts = matrix.loc["4", "b", "angle"][(readings["kind"] == "v").to_numpy()]
    assert np.radians(by_volts.abs().max()) * 400 / 3**0.5 == pytest.approx(largest, abs=0.005)
    spread = [np.linalg.norm(matrix.loc["4", p, "angle"] * readings["sigma"].values) for p in "bc"]
    assert spread == pytest.approx(sigmas, abs=0.005)


@both_forms
def test_currents_that_a_state_leaves_open_come_from_the_readings(presolve):
    tables = benchmark.tables()
    tables["loads"].loc[len(tables["loads"])] = ["twin", 3, "b", 2, 1]
    network = fw.read_network(tables)
    exact = fw.simulate(network, noise=False)
    result = fw.estimate(network, exact.readings, presolve=presolve)
    assert_close(fw.sensitivity(result, at=exact.truth), fw.sensitivity(result), 1e-5)


def test_a_rounded_state_gives_nearly_the_same_matrix():
    result = fw.estimate(benchmark.network(), benchmark.readings())
    published = fw.sensitivity(result, at=benchmark.FOLDER / "published_power_flow.csv")
    assert_close(published, fw.sensitivity(result, at=fw.powerflow(benchmark.network())), 0.02)


def test_the_file_has_a_column_for_each_reading_in_its_own_unit(tmp_path):
    readings = benchmark.readings()
    expected = fw.sensitivity(fw.estimate(benchmark.network(), readings))
    readings.loc[1, ["value", "sigma", "unit"]] = [9958.8, 60, "W"]
    readings.loc[len(readings)] = readings.loc[0].to_dict() | {"value": np.nan}
    readings.to_csv(tmp_path / "readings.csv", index=False)
    arguments = ["sensitivity", "four-bus", str(tmp_path / "readings.csv")]
    assert run_command(*arguments, "--out", tmp_path) == 0
    matrix = pd.read_csv(tmp_path / "mxz.csv")
    assert list(matrix)[:5] == ["bus", "phase", "quantity", "v:2:a:V", "p:2:SM2:a:W"]
    assert matrix.shape == (32, 3 + 33)
    assert_close(matrix.iloc[:, [4]] * 1e3, expected.iloc[:, [1]], 1e-6)
    assert (matrix["v:2:a:V#2"].dropna() == 0).all()


def test_a_series_needs_a_time():
    series = pd.concat([benchmark.readings().assign(time=f"2026-01-0{k}") for k in (1, 2)])
    result = fw.estimate(benchmark.network(), series)
    with pytest.raises(fw.InputError, match="choose a time"):
        fw.sensitivity(result)
    assert fw.sensitivity(result, time="2026-01-02", buses=["4"]).shape == (8, 32)


@pytest.mark.filterwarnings("ignore:poor fit")  # every snapshot has the same noise
def test_the_command_names_the_reading_whose_error_moves_the_estimate_most(tmp_path, capsys):
    readings = fw.read_readings("four-bus:synthetic").table
    errors = [0, *np.diag(readings["sigma"])]
    series = [readings.assign(time=k, value=readings["value"] + x) for k, x in enumerate(errors)]
    result = fw.estimate("four-bus", pd.concat(series), solver="newton", tables="voltages")
    phases = result.voltages.query("phase != 'n'")[["v_volt", "angle_deg"]].to_numpy()
    phases = phases.reshape(len(errors), -1, 2)
    moves = phases[1:] - phases[0]
    assert run_command("sensitivity", "four-bus", "four-bus:synthetic", "--out", tmp_path) == 0
    firsts = re.findall(r"matter most.*\n +(\S+) +(\d+)%.*up to ([\d.]+)", capsys.readouterr().out)
    labels = list(pd.read_csv(tmp_path / "mxz.csv"))[3:]
    for (label, share, largest), own in zip(firsts, np.moveaxis(moves, 2, 0), strict=True):
        variances = np.sum(own**2, axis=1)
        assert label == labels[variances.argmax()]
        assert float(share) == pytest.approx(100 * variances.max() / variances.sum(), abs=1)
        assert float(largest) == pytest.approx(np.abs(own[variances.argmax()]).max(), rel=0.02)


@both_solvers
def test_sensitivity_ignores_a_turn_of_the_whole_state(solver):
    result = fw.estimate(benchmark.network(), benchmark.readings(), solver=solver)
    turned = TRUTH.assign(angle_deg=TRUTH["angle_deg"] + 30)
    expected = fw.sensitivity(result, at=TRUTH)
    assert np.allclose(fw.sensitivity(result, at=turned), expected, atol=1e-6, equal_nan=True)


def test_sensitivity_below_a_root_at_the_true_state(earthed_twice):
    result = fw.estimate(*earthed_twice, root="LV")
    at_truth = fw.sensitivity(result, at=fw.powerflow(earthed_twice[0]))
    assert np.allclose(at_truth, fw.sensitivity(result), atol=1e-3, equal_nan=True)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"angle_deg": np.radians(TRUTH["angle_deg"])}, "does not obey the network"),
        ({"v_volt": TRUTH["v_volt"] * 3**0.5}, "times the nominal"),
    ],
)
def test_sensitivity_doubts_a_state_in_wrong_units(change, words):
    result = fw.estimate(benchmark.network(), benchmark.readings(), solver="newton")
    with pytest.warns(fw.FourwireWarning, match=words):
        fw.sensitivity(result, at=TRUTH.assign(**change))


def test_each_island_of_a_state_has_its_own_turn():
    result = fw.solve(fw.build_model(*benchmark.two_islands()))
    turned = TRUTH.assign(bus="x" + TRUTH["bus"], angle_deg=TRUTH["angle_deg"] - 150)
    m_xz = fw.sensitivity(result, at=pd.concat([TRUTH, turned]))
    assert np.allclose(
        m_xz.loc["4"].iloc[:, :32], m_xz.loc["x4"].iloc[:, 32:], atol=1e-6, equal_nan=True
    )
