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


def run(keele, out, **options):
    given = {"fit": "phases,taps", "solver": "newton", "method": "linear", "jobs": 1} | options
    keele.run(keele.folder, keele.day, out, **given)
    return json.loads((out / "summary.json").read_text())


def test_the_baseline_is_exact_where_all_stations_move_alike(keele):
    times = pd.date_range("2022-07-15", periods=4, freq="6h")
    table = pd.DataFrame({"time": times, "level": [1.0, 1.02, 0.97, 1.05]}).merge(
        pd.DataFrame({"meter": list("wxyz"), "volt": [400, 410, 11e3, 395]}), how="cross"
    )
    table = table.assign(kind="v", phase="ab", value=table["level"] * table["volt"])
    table.loc[15, "value"] /= 1.01
    errors = keele.baseline_errors(SimpleNamespace(table=table), table["time"].dt.hour < 12)
    np.testing.assert_allclose(errors, [0] * 7 + [1], atol=1e-9)


@pytest.mark.slow
def test_the_headline(keele, tmp_path):
    summary = run(keele, tmp_path, every=10)
    assert summary["rms_percent"] < 0.145
    assert summary["baseline_rms_percent"] == pytest.approx(0.157, abs=0.001)
    assert summary["within_percent"] >= 99.95
    assert 0.5 < summary["objective_over_dof"] < 2


@pytest.mark.slow
def test_the_linear_update_is_close_to_solving_anew(keele, tmp_path):
    errors = []
    for method in ("linear", "exact"):
        run(keele, tmp_path / method, every=240, method=method, fit="taps")
        errors.append(pd.read_csv(tmp_path / method / "errors.csv")["error_percent"])
    assert np.abs(errors[0] - errors[1]).max() < 0.01
