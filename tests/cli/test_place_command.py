import pandas as pd
import pytest
from support.commands import run_command

from fourwire.data_io.readings import read_plan

HEADER = "meter,kind,bus,phase,sigma,unit\n"


def run(out, *arguments, plan="four-bus:standard"):
    return run_command("place", "four-bus", plan, "--out", out, *arguments)


def test_it_writes_a_plan_that_simulate_and_estimate_take(tmp_path, capsys):
    assert run(tmp_path, "--budget", 1, "--verify", 5, "--report") == 0
    printed = capsys.readouterr().out
    assert "predicted" in printed
    assert "critical meters: SM2, SM4, TS" in printed
    placement = pd.read_csv(tmp_path / "placement.csv")
    assert list(placement.columns[:2]) == ["meter", "sigma"]
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<img") == 2
    assert len(pd.read_csv(tmp_path / "verification.csv")) == 6

    out = ["--out", str(tmp_path / "next")]
    assert run_command("simulate", "four-bus", "--plan", tmp_path / "new_plan.csv", *out) == 0
    assert run_command("estimate", "four-bus", tmp_path / "next" / "readings.csv", *out) == 0
    phases = pd.read_csv(tmp_path / "next" / "voltages.csv").query("phase != 'n'")
    reported = ((phases["v_sigma_volt"] / (400 / 3**0.5)) ** 2).mean() ** 0.5
    assert placement["sigma"].iloc[-1] == pytest.approx(reported, 0.01)


def test_an_unknown_bus_is_named_with_its_file_and_row(tmp_path, capsys):
    (listed := tmp_path / "offer.csv").write_text(HEADER + "A,v,3,a,0.3,V\nB,v,99,a,0.3,V\n")
    assert run(tmp_path / "out", "--budget", 1, "--candidates", listed) == 2
    assert "offer.csv, row 3: unknown bus '99'" in capsys.readouterr().err


def test_an_impossible_accuracy_is_bad_usage(tmp_path, capsys):
    assert run(tmp_path, "--accuracy", 1e-9, "--solver", "newton") == 2
    assert "cannot be reached" in capsys.readouterr().err


def test_a_plan_left_unobservable_is_written_with_status_1(tmp_path, capsys):
    read_plan("four-bus:standard").table.query("meter == 'SM3'").to_csv(
        plan := tmp_path / "plan.csv", index=False
    )
    assert run(tmp_path, "--budget", 1, "--report", "--solver", "newton", plan=plan) == 1
    assert "the budget is too small" in capsys.readouterr().out
    assert set(pd.read_csv(tmp_path / "placement.csv")["sigma"]) == {float("inf")}
