import shutil

import pandas as pd
import pytest
from support.commands import run_command

import fourwire as fw
from fourwire.simulation import simulate


def test_powerflow_writes_its_tables_beside_the_networks_own(four_bus, tmp_path, capsys):
    folder = shutil.copytree(four_bus, tmp_path / "grid")
    assert run_command("powerflow", folder, "--out", folder) == 0
    assert "load 35.000 kW" in capsys.readouterr().out
    assert pd.read_csv(folder / "voltages.csv").v_pu[9] == pytest.approx(0.888, abs=6e-4)
    assert len(pd.read_csv(folder / "branches.csv")) >= 24
    assert run_command("powerflow", folder, "--out", folder, "--tables", "loads") == 2
    assert (folder / "loads.csv").read_bytes() == (four_bus / "loads.csv").read_bytes()


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_a_run_streamed_in_parts_reads_back_as_the_same_simulation(format, tmp_path, monkeypatch):
    network = fw.read_network("four-bus")
    plan = fw.default_plan(network, synthetic=True)
    expected = fw.simulate(network, plan, seed=5, profiles="generated", snapshots=7)
    monkeypatch.setattr(simulate, "CHUNK_ENTRIES", 700)
    options = f"--synthetic --seed 5 --profiles generated --snapshots 7 --format {format}"
    assert run_command("simulate", "four-bus", *options.split(), "--out", tmp_path) == 0
    readings = fw.read_readings(tmp_path / f"readings.{format}")
    assert readings.values == pytest.approx(expected.readings.values)
    assert list(readings.table.voltage_phase) == list(expected.readings.table.voltage_phase)
    truth = fw.read_state(tmp_path / f"truth.{format}").table
    assert truth.v_volt.to_numpy() == pytest.approx(expected.truth.v_volt, abs=1e-9)


def test_exact_readings_give_back_the_truth(tmp_path):
    plan = ["--plan", "four-bus:synthetic"]
    assert run_command("simulate", "four-bus", *plan, "--no-noise", "--out", tmp_path) == 0
    result = fw.estimate(fw.read_network("four-bus"), tmp_path / "readings.csv", solver="newton")
    truth = pd.read_csv(tmp_path / "truth.csv")
    assert result.voltages.v_volt.to_numpy() == pytest.approx(truth.v_volt, abs=1e-6)


def test_a_delayed_stream_has_one_meter_at_each_time(tmp_path):
    assert (
        run_command("simulate", "lv-76", "--plc", "--snapshots", 2, "--no-truth", "--out", tmp_path)
        == 0
    )
    readings = pd.read_csv(tmp_path / "readings.csv")
    assert readings.groupby("time").meter.nunique().max() == 1
    assert readings.meter.nunique() == 55
    assert not (tmp_path / "truth.csv").exists()


def test_a_collapse_midway_leaves_no_file(tmp_path, capsys, monkeypatch):
    (tmp_path / "loads.txt").write_text("time,SM3\n1,5\n2,5\n3,900\n")
    monkeypatch.setattr(simulate, "CHUNK_ENTRIES", 1)
    out = tmp_path / "out"
    assert (
        run_command("simulate", "four-bus", "--profiles", tmp_path / "loads.txt", "--out", out) == 1
    )
    assert "at 3, the power flow" in capsys.readouterr().err
    assert not list(out.iterdir())


def test_the_plan_is_never_overwritten(four_bus, tmp_path):
    plan = shutil.copy(four_bus / "readings_standard.csv", tmp_path / "readings.csv")
    assert run_command("simulate", "four-bus", "--plan", plan, "--out", tmp_path) == 2
    assert plan.read_bytes() == (four_bus / "readings_standard.csv").read_bytes()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--load-scale 1,2", "--load-scale takes"),
        ("--delay-scale 2", "need --plc"),
        ("--rotation abc", "bca or cab"),
        ("--profiles none.csv", "none.csv"),
        ("--step 10", "number of snapshots"),
    ],
)
def test_bad_options_are_refused_with_their_cause(options, cause, tmp_path, capsys):
    assert run_command("simulate", "four-bus", *options.split(), "--out", tmp_path) == 2
    assert cause in capsys.readouterr().err
