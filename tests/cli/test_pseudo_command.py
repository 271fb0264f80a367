"""The commands pseudo, screen and validate."""

import json

import numpy as np
import pandas as pd
import pytest

import fourwire as fw
from fourwire.cli import main


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_pseudo_makes_a_grid_observable_and_stays_marked():
    table = fw.read_readings("four-bus:standard").table
    table[table["kind"] == "v"].to_csv("volts.csv", index=False)
    options = ["--source", "balanced", "--solver", "newton"]
    assert main(["estimate", "four-bus", "volts.csv", *options, "--out", "before"]) == 1
    assert main(["pseudo", "four-bus", "volts.csv", "--out", "filled"]) == 0
    assert main(["estimate", "four-bus", "filled/readings.csv", *options, "--out", "after"]) == 0
    residuals = pd.read_csv("after/residuals.csv")
    assert (residuals["pseudo"] == (residuals["kind"] != "v")).all()


def test_pseudo_at_given_times(capsys):
    clock = ["--start", "2024-03-31T01:00", "--step", "3600", "--snapshots", "2"]
    assert main(["pseudo", "four-bus", *clock, "--timezone", "Europe/Madrid", "--out", "a"]) == 0
    times = pd.read_csv("a/readings.csv")["time"].unique()
    assert [time[11:] for time in times] == ["01:00:00+01:00", "03:00:00+02:00"]
    assert "synthetic" in capsys.readouterr().out
    assert main(["pseudo", "four-bus", "--start", "soon"]) == 2
    assert main(["pseudo", "four-bus", "a/readings.csv", "--out", "a"]) == 2


def test_screen_repairs_a_file(capsys):
    table = fw.read_readings("four-bus:standard").table
    is_slipped = (table["kind"] == "v") & (table["meter"] == "SM4")
    table.assign(value=table["value"] / np.where(is_slipped, 1000, 1)).to_csv("r.csv", index=False)
    assert main(["screen", "four-bus", "r.csv", "--out", "a"]) == 0
    assert "SM4, scale" in capsys.readouterr().out
    assert pd.read_csv("a/readings.csv")["value"].to_numpy() == pytest.approx(
        table["value"].to_numpy()
    )


def test_validate_writes_its_tables(tmp_path):
    assert main(["validate", "four-bus", "four-bus:synthetic", "--keep", "1", "--out", "a"]) == 0
    assert pd.read_csv("a/by_station.csv")["bus"].tolist() == [2, 3, 4]
    errors = pd.read_csv("a/errors.csv")
    relative = 100 * (errors["estimated_volt"] / errors["measured_volt"] - 1)
    summary = json.loads((tmp_path / "a" / "summary.json").read_text())
    assert summary["max_percent"] == pytest.approx(relative.abs().max())
    assert main(["validate", "four-bus", "four-bus:synthetic", "--method", "guess"]) == 2
