"""Faults that OpenDSS puts into a street get a warning, and the sound street gets none."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support.commands import run_command
from support.marks import slow
from support.snapshots import noisy_series
from support.streams import small_stream
from support.street import BAD_NEUTRAL, THEFT, WRONG_PHASE, exact_readings, quick

import fourwire as fw
from fourwire.cli import main
from fourwire.estimation import estimate
from fourwire.estimation.result import join_times
from fourwire.estimation.summary import Summary
from fourwire.options import CRITERIA

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")


def shifted(table, meter, sigmas):
    is_hit = (table["meter"] == meter) & (table["kind"] == "v")
    return table.assign(value=table["value"] + is_hit * sigmas * table["sigma"])


def test_a_wrong_phase_is_a_warning_that_names_the_meter(master, street):
    readings = exact_readings(master, WRONG_PHASE)
    with pytest.warns(fw.FourwireWarning, match=r"sigmas do not hold.*h4a.*`fw\.diagnose`"):
        result = fw.solve(fw.build_model(street, readings))
    assert result.fit == result.snapshots["fit"][0] == "poor"
    assert isinstance(result.warnings, tuple) and "source=" not in result.warnings[0]


def test_strict_raises_on_a_poor_fit_and_keeps_the_result(street, exact, tmp_path):
    assert quick(street, exact, strict=True).fit == "good"
    wrong = shifted(exact, "h2b", 20)
    with pytest.raises(fw.PoorFitError, match="h2b") as caught:
        quick(street, wrong, strict=True)
    assert caught.value.result.converged
    with pytest.raises(fw.PoorFitError, match="h2b"):
        fw.estimate_to_folder(street, wrong, tmp_path, solver="newton", strict=True)
    assert (tmp_path / "voltages.csv").exists()


def test_an_unbalanced_source_is_named(street, exact):
    factors = np.where(
        exact["kind"] == "v", exact["phase"].map({"a": 1.005, "b": 0.995, "c": 1}), 1
    )
    readings = exact.assign(value=exact["value"] * factors)
    assert '`source="free"`' in quick(street, readings).warnings[0]
    assert quick(street, readings, source="free").fit == "good"


@pytest.mark.parametrize("criterion", CRITERIA)
def test_under_each_criterion_a_bad_neutral_warns_and_noise_does_not(
    master, street, exact, criterion
):
    result = quick(street, exact_readings(master, BAD_NEUTRAL), criterion=criterion)
    assert result.fit == "poor" and "bus b4" in result.warnings[0]
    assert "robust`" not in result.warnings[0]
    sound = quick(street, noisy_series(exact, 12), criterion=criterion)
    assert not sound.warnings and set(sound.snapshots["fit"]) == {sound.fit} == {"good"}


@pytest.mark.parametrize("criterion", ["lnr", "robust"])
def test_a_removal_is_said_with_the_fit_before_and_warns_if_it_persists(street, exact, criterion):
    readings = shifted(exact, "h2b", 20)
    result = quick(street, readings, criterion=criterion)
    before = quick(street, readings).snapshots["objective"][0]
    assert result.fit == "good" and not result.warnings
    [note] = [note for note in result.notes if "removed" in note]
    assert "1 reading: h2b" in note and f"objective of {before:.0f} for 20" in note

    day = quick(street, noisy_series(readings, 4), criterion=criterion)
    assert day.fit == "poor" and "again and again: h2b" in day.warnings[0]


def test_robust_does_not_blame_a_meter_for_theft_in_silence(master, street):
    result = quick(street, exact_readings(master, THEFT), criterion="robust")
    assert result.fit == result.snapshots["fit"][0] == "poor"
    [warning] = result.warnings
    assert "phase b at bus b3" in warning and "that no meter reads" in warning


def test_a_small_steady_misfit_shows_in_a_series(street, exact):
    result = quick(street, shifted(noisy_series(exact, 24), "h2b", 1.8))
    assert set(result.snapshots["fit"]) == {"good"} and result.fit == "poor"
    assert "Most at odds: h2b" in result.warnings[0]


def test_one_poor_snapshot_of_many_is_given_by_its_own_misfit(street, exact):
    day = noisy_series(exact, 48)
    is_hit = day["time"] == day["time"].iloc[-1]
    result = quick(street, pd.concat([day[~is_hit], shifted(day[is_hit], "h2b", 12)]))
    size = re.search(r"odds: h2b .*? reads ([\d.]+) sigmas off where", result.warnings[0])
    assert 8 < float(size[1]) < 14


def test_a_long_series_does_not_make_much_of_nothing(street, exact):
    assert quick(street, shifted(noisy_series(exact, 1000), "h2b", 0.5)).fit == "good"


def test_without_redundancy_the_fit_is_unchecked(street, exact):
    powers = (exact["kind"] != "v") & (exact["meter"] != "head")
    result = quick(street, exact[powers | (exact.index == 0)])
    assert result.fit == result.snapshots["fit"][0] == "unchecked" and not result.warnings


def test_sigmas_that_are_far_too_wide_are_noted(street, exact):
    result = quick(street, noisy_series(exact, 50, noise=0.25))
    assert any("about 4" in note and "too wide" in note for note in result.notes)
    assert not any("too wide" in note for note in quick(street, noisy_series(exact, 50)).notes)


@pytest.mark.parametrize("criterion", ["wls", "robust"])
def test_the_verdict_does_not_depend_on_the_batches(street, exact, criterion, monkeypatch):
    readings = shifted(noisy_series(exact, 11), "h2b", 3.5)
    whole = quick(street, readings, criterion=criterion)
    assert whole.warnings
    monkeypatch.setattr(estimate, "batch_size", lambda options: 3)
    cut = quick(street, readings, criterion=criterion, tables=None)
    assert (cut.warnings, cut.notes) == (whole.warnings, whole.notes)

    summary = Summary()  # as a long run keeps it, through its journal
    parts = [quick(street, x, criterion=criterion) for _, x in readings.groupby("time")]
    for part in parts:
        summary = Summary.from_record(json.loads(json.dumps(summary.record()))) + Summary.of(part)
    assert tuple(summary.warnings) == join_times(parts).warnings == whole.warnings


def test_the_commands_lead_with_the_verdict_and_strict_fails_on_it(master, exact, tmp_path, capsys):
    exact_readings(master, WRONG_PHASE).to_csv(tmp_path / "wrong.csv", index=False)
    exact.to_csv(tmp_path / "clean.csv", index=False)
    options = ["--solver", "newton", "--out", str(tmp_path / "out")]
    command = ["estimate", str(master), str(tmp_path / "wrong.csv"), *options]
    assert main(command) == 0
    said = capsys.readouterr()
    assert said.out.startswith("fit: poor") and "h4a" in said.out
    assert "warning: poor fit" in said.err and "`fourwire diagnose`" in said.err
    assert pd.read_csv(tmp_path / "out" / "snapshots.csv")["fit"].tolist() == ["poor"]
    assert main([*command, "--strict"]) == 1
    assert run_command("estimate", master, tmp_path / "clean.csv", *options, "--strict") == 0

    rows = "".join(f"{name},{master},{name}.csv\n" for name in ("clean", "wrong"))
    (tmp_path / "list.csv").write_text("feeder,network,readings\n" + rows)
    capsys.readouterr()
    assert run_command("batch", tmp_path / "list.csv", *options, "--strict") == 1
    assert "wrong: poor fit" in capsys.readouterr().err
    assert pd.read_csv(tmp_path / "out" / "feeders.csv")["fit"].tolist() == ["good", "poor"]


@pytest.mark.parametrize("tables", ["loads", "voltages"])
def test_the_summary_gives_what_a_customer_sees(street, exact, tables):
    summary = Summary.of(quick(street, noisy_series(exact, 2, noise=0), tables=tables))
    seen = exact.query("kind == 'v' and meter != 'head'")["value"] / (400 / 3**0.5)
    assert summary.lowest_customer_pu == pytest.approx(seen.min())
    assert summary.highest_customer_pu == pytest.approx(seen.max())
    assert "bus b4, phase a, at " in summary.lowest_at


@pytest.fixture(scope="module")
def stream():
    """A grid, the same with three times its impedances, and the readings of the first."""
    network, simulation = small_stream(1, estimates=100, customers=4)
    lines = [
        replace(x, impedance=x.impedance * (1 + 2 * (x.kind == "line"))) for x in network.branches
    ]
    return network, replace(network, branches=tuple(lines)), simulation.readings


@pytest.mark.parametrize("method", ["filter", slow("deweight")])
def test_a_tracker_warns_of_a_wrong_network_but_not_of_old_readings(stream, method):
    sound, wrong, readings = stream
    assert not fw.track(sound, readings, method=method, tables="snapshots").warnings
    with pytest.warns(fw.FourwireWarning, match="poor fit"):
        assert fw.track(wrong, readings, method=method, tables="snapshots").fit == "poor"


def test_old_readings_that_are_taken_as_new_are_named_as_a_cause(stream):
    result = fw.track(stream[0], stream[2], method="wls", solver="newton", tables="snapshots")
    assert result.fit == "poor" and '`method="filter"`' in result.warnings[-1]


def test_removing_a_phase_of_voltages_does_not_hide_an_unbalanced_source(street, exact):
    is_hit = (exact["kind"] == "v") & (exact["phase"] == "b")
    result = quick(street, exact.assign(value=exact["value"] - 2 * is_hit), criterion="lnr")
    assert "removed voltages that agree with each other" in result.warnings[0]
    assert result.fit == result.snapshots["fit"][0] == "poor"
    assert '`source="free"`' in result.warnings[0]
