import pandas as pd
import pytest

import fourwire as fw
from fourwire.cli import main

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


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
