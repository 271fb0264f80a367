import json

import pytest
from support.commands import run_command

import fourwire as fw

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")


@pytest.mark.slow
def test_the_study_sets_its_results_beside_the_papers(tmp_path, capsys):
    fw.write_network(fw.random_grid(0, buses=5, customers=3), grid := tmp_path / "grid")
    options = ["--snapshots", "4", "--scenarios", "typical", "--network", str(grid)]
    assert run_command("study", "plc", *options, "--out", tmp_path) == 0
    results = json.loads((tmp_path / "results.json").read_text())
    runs = results["scenarios"]["typical"]
    assert list(runs) == ["wls", "synthetic", "deweight", "filter"]
    assert all(run["estimates"] == len(run["rmse"]["hour"]) == 4 for run in runs.values())
    assert runs["deweight"]["published"]["phase_angle_deg"] == {"max": 0.94, "mean": 0.13}
    trace = runs["filter"]["trace"]
    assert trace["estimate_volt"] == pytest.approx(trace["true_volt"], abs=1)
    assert trace["latest_reading_volt"] == pytest.approx(trace["true_volt"], abs=3)
    # The traced customer's error from phase to neutral is one of those that are scored.
    worst = max(abs(x - y) for x, y in zip(trace["estimate_volt"], trace["true_volt"], strict=True))
    assert worst <= 231 * runs["filter"]["errors"]["phase_to_neutral_pu"]["max"] + 1e-3
    assert "ranking" in capsys.readouterr().out
    gross = results["gross_errors"]
    assert (gross["types"][0], gross["types"][2]) == ("leverage", "outlier")  # as in Table II
    assert gross["methods"]["ps"]["largest_voltage_error_volt"] < 2.5
    assert gross["methods"]["robust"]["found"] == 3
    assert "Table IV" in (tmp_path / "report.html").read_text(encoding="utf-8")
