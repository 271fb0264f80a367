import json

import pandas as pd
import pytest
from support.streams import small_stream

import fourwire as fw
from fourwire.cli import main
from fourwire.data_io.network_tables.writer import write_network

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stream")
    network, simulation = small_stream(estimates=18, customers=3)
    write_network(network, folder / "grid")
    table = simulation.readings.table
    pd.concat([table, table.iloc[[-1]]]).to_csv(folder / "readings.csv", index=False)
    return str(folder / "grid"), str(folder / "readings.csv")


def test_track_writes_the_tables_of_estimate_and_the_events(files, tmp_path, capsys):
    assert main(["track", *files, "--method", "filter", "--out", str(tmp_path)]) == 0
    assert "repeated: 1 in events.csv (TS)" in capsys.readouterr().out
    expected = fw.track(*files)
    for name in ("voltages", "branches", "loads", "residuals", "snapshots", "events"):
        written, table = pd.read_csv(tmp_path / f"{name}.csv"), expected.tables[name]
        assert list(written.columns) == list(table.columns)
        assert list(pd.to_datetime(written["time"])) == list(table["time"])
    assert pd.read_csv(tmp_path / "voltages.csv")["v_volt"].to_numpy() == pytest.approx(
        expected.voltages["v_volt"]
    )


def test_exit_status_tells_failures_from_bad_usage(files, tmp_path, capsys):
    common = ["track", *files, "--solver", "newton", "--out", str(tmp_path)]
    assert main([*common, "--method", "wls", "--solver-option", "max_iter=0"]) == 1
    assert len(pd.read_csv(tmp_path / "snapshots.csv")) == 36
    assert main([*common, "--method", "filter"]) == 2
    assert "ipopt or cyipopt" in capsys.readouterr().err


def test_the_study_sets_its_results_beside_the_papers(files, tmp_path, capsys):
    options = ["--snapshots", "4", "--scenarios", "typical", "--network", files[0]]
    assert main(["study", "plc", *options, "--out", str(tmp_path)]) == 0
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
