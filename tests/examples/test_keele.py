"""The example on the measured telemetry, against the faults that are known in it."""

import json
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support.problems import pose

import fourwire as fw
from fourwire.estimation.verdict.units import WRONG_SIGN, UnitCheck

SCRIPT = Path(__file__).parents[2] / "examples" / "keele.py"
KNOWN_FAULTS = {
    *[("ss02", "dead"), ("ss30", "dead"), ("ss17", "stuck"), ("ss19", "stuck")],
    *[("t01", "reversed"), ("ss17", "reversed"), ("ss11", "mismatch")],
}
# Plain in the files too: no current in phase 1 of two meters, and three that never change.
FURTHER_FAULTS = {("solar", "dead"), ("storage", "dead"), ("ss12", "stuck")}


@pytest.fixture(scope="module")
def keele(public_data):
    example = SimpleNamespace(**runpy.run_path(str(SCRIPT)), folder=public_data / "keele")
    example.day = example.folder / "telemetry" / "2022_7_15"
    return example


@pytest.fixture(scope="module")
def screened(keele):
    """Told that every meter reports watts, which four do not."""
    network = keele.read_grid(keele.folder)
    meters = keele.list_meters(network, keele.day).assign(power_unit="W")
    telemetry = fw.read_meter_folder(keele.day, meters, network=network, line_to_line=True)
    return network, fw.screen_readings(network, telemetry, two_way=["storage"])


def test_screening_finds_the_known_faults_and_units(keele, screened):
    findings = screened[1].findings
    found = set(zip(findings["meter"], findings["fault"], strict=True))
    units = {(meter, "scale") for meter in keele.IN_KILOWATTS}
    assert {x for x in found if x[1] != "gaps"} == KNOWN_FAULTS | FURTHER_FAULTS | units
    assert findings.query("meter == 'ss19' and fault == 'stuck'")["channels"].tolist() == ["v ab"]


@pytest.fixture(scope="module")
def few_snapshots(keele, screened):
    network, screening = screened
    table = screening.readings.table
    is_used = (table["kind"] != "i") & table["time"].isin(table["time"].unique()[100::240])
    customers = keele.list_customers(network, keele.folder)
    real = screening.readings.take(is_used)
    return network, fw.pseudo_measurements(network, real, customers=customers).readings


def test_taps_that_are_off_are_not_taken_for_a_wrong_sign(few_snapshots):
    problem, values, sigmas = pose(*few_snapshots)
    check = UnitCheck(problem)
    assert check.voltage_warnings(values) + check.power_warnings(values, sigmas) == []
    signs = np.where(np.isin(problem.probes.kinds, ["p", "q"]), -1, 1)
    (warning,) = check.power_warnings(signs * values, sigmas)
    assert warning == WRONG_SIGN


def test_a_few_snapshots_from_end_to_end(keele, few_snapshots):
    network, readings = few_snapshots
    is_morning = readings.table["time"].dt.hour < 12
    options = {**keele.OPTIONS, "solver": "newton"}
    phases = fw.match_phases(network, readings.take(is_morning), reference=keele.INTAKE, **options)
    readings = phases.relabel(readings)
    taps = fw.estimate_taps(network, readings.take(is_morning), snapshots=2, **keele.OPTIONS)
    before, after = (
        fw.validate(grid, readings.take(~is_morning), method="linear", **options)
        for grid in (network, taps.network)
    )
    assert after.passed
    assert after.summary["p99_percent"] < before.summary["p99_percent"]


@pytest.mark.slow
def test_the_whole_day(keele, tmp_path):
    options = {"fit": "phases,taps", "solver": "ipopt", "jobs": 1}
    keele.run(keele.folder, keele.day, tmp_path / "all", every=1, method="linear", **options)
    snapshots = pd.read_csv(tmp_path / "all" / "snapshots.csv")
    failed = snapshots.query("status != 'converged'")
    assert len(snapshots) == 2880
    assert len(failed) == 5  # the blank rows
    assert failed["message"].notna().all()
    assert json.loads((tmp_path / "all" / "summary.json").read_text())["passed"]
    errors = []
    for method in ("linear", "exact"):
        keele.run(keele.folder, keele.day, tmp_path / method, every=60, method=method, **options)
        errors.append(pd.read_csv(tmp_path / method / "errors.csv")["error_percent"])
    assert np.abs(errors[0] - errors[1]).max() < 0.01
