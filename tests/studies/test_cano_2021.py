import json

import numpy as np
import pytest
from support.commands import run_command
from support.streams import phase_errors

import fourwire as fw
from fourwire.data_io.networks import read_network
from fourwire.report.page import Page
from fourwire.studies.cano_2021.lv_day import lv_day_study

SETS = ("standard", "synthetic")


@pytest.fixture
def without_pictures(monkeypatch):
    monkeypatch.setattr(Page, "figure", lambda *arguments: None)


def run_study(folder, arguments):
    status = run_command("study", *arguments.split(), "--out", folder)
    return status, json.loads((folder / "results.json").read_text())


def test_the_benchmarks_figures_come_out_and_the_draws_bear_them_out(tmp_path):
    status, results = run_study(tmp_path, "four-bus --solver newton --snapshots 400")
    assert status == 0
    assert results["power_flow_difference"]["v_pu"] < 0.0006
    peaks = [results["figure_5"][name]["largest_rad_per_pu"] for name in SETS]
    assert peaks == pytest.approx([16.96, 1.17], abs=0.005)
    angles = [results["monte_carlo"][name]["angle_error_deg"][p] for name in SETS for p in "bc"]
    sigmas = [angle["predicted_sigma"] for angle in angles]
    assert sigmas == pytest.approx([2.48, 2.91, 0.62, 0.68], abs=0.005)
    assert [angle["rms"] for angle in angles] == pytest.approx(sigmas, rel=0.1)
    assert results["table_2"]["standard"][14]["published_angle_deg"] == 115.88
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<img") == 2


@pytest.mark.usefixtures("without_pictures")
def test_over_a_day_ipopt_solves_all_and_the_synthetic_set_is_better(tmp_path):
    status, results = run_study(tmp_path, "lv-day --snapshots 24")
    assert status == 0
    assert [results[name]["solved"] for name in SETS] == [24, 24]
    assert min(results["mean_error_ratio"].values()) > 5
    assert results["last_time"].endswith("23:59:00")
    assert len(results["table_3"]["truth"]) == 16
    assert list(results["figure_7"]) == ["Bus 18, phase b", "Bus 37, phase c"]


@pytest.mark.slow
@pytest.mark.usefixtures("without_pictures")
def test_the_readmes_tenfold_gain_and_its_baseline(tmp_path):
    status, results = run_study(tmp_path, "lv-day")
    assert status == 0 and [results[name]["solved"] for name in SETS] == [1440, 1440]
    standard, synthetic, assumed = (
        np.mean([results[name]["angle_error_deg"][phase]["mean"] for phase in "bc"])
        for name in (*SETS, "assuming_120_deg")
    )
    assert min(results["mean_error_ratio"].values()) >= 10
    assert (round(standard), round(synthetic, 1), round(assumed, 2)) == (21, 1.9, 0.01)


@pytest.mark.slow
def test_assuming_120_degrees_errs_by_the_sources_unbalance_and_rewiring_does_not():
    network = read_network("lv-76")
    day = {"profiles": "generated", "snapshots": 288, "step_s": 300, "source_unbalance_deg": 3}
    errors = {}
    for synthetic, reference in ((False, "mean"), (True, "none")):
        run = fw.simulate(network, fw.default_plan(network, synthetic=synthetic), **day)
        options = {"solver": "newton", "tables": "voltages", "uncertainty": False}
        result = fw.estimate(network, run.readings, angle_reference=reference, **options)
        far = phase_errors(result, run.truth).query("bus == '75' and phase != 'a'")
        errors[reference] = far["degree"].mean()
    source = run.truth.query("bus == '1' and phase in ['b', 'c']")["angle_deg"]
    assert errors["mean"] == pytest.approx((source.abs() - 120).abs().mean(), rel=0.01)
    assert errors == pytest.approx({"mean": 2.6, "none": 2.0}, abs=0.05)


@pytest.mark.usefixtures("without_pictures")
def test_failed_snapshots_are_counted_and_give_status_1(tmp_path):
    arguments = "lv-day --network four-bus --snapshots 2 --solver-option max_iter=1"
    status, results = run_study(tmp_path, arguments)
    assert status == 1
    assert results["standard"]["failed"] == len(results["standard"]["failures"]) == 2
    assert results["standard"]["angle_error_deg"]["b"]["mean"] is None


@pytest.mark.usefixtures("without_pictures")
def test_a_real_feeder_is_studied_from_behind_its_transformer_with_its_own_loads(public_data):
    network = read_network(public_data / "spanish" / "RF1.dss")
    results = lv_day_study(network, snapshots=60, solver="newton").results
    assert (results["root"], results["profiles"]) == ("60", "shapes")
    ours = results["synthetic"]["angle_error_deg"]["b"]
    assert ours["mean"] == pytest.approx(ours["predicted_mean"], rel=0.3)
    assert results["mean_error_ratio"]["b"] > 2
