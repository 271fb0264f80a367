"""What each release gave its users still works. freeze.py made the folders beside this file."""

import runpy
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest
from released import surface
from support.manual import run_page

import fourwire as fw
from fourwire.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")
HERE = Path(__file__).parent
RELEASES = sorted(path.parent for path in HERE.glob("*/surface"))
QUICK = {"README.md", "extending.md", "unknown_line_length.py"}
# How a solver got there, and wording, are no part of a result.
FREE_COLUMNS = {"iterations", "message", "detail"}


def cases(pattern):
    return [
        pytest.param(
            path,
            id=f"{release.name}-{path.name}",
            marks=() if path.name in QUICK else pytest.mark.slow,
        )
        for release in RELEASES
        for path in sorted(release.glob(pattern))
        if path.name != "keele.py"
    ]


def commands():
    return [
        pytest.param(release / "files", line, id=f"{release.name}-{line.split()[-1]}")
        for release in RELEASES
        for line in (release / "files" / "commands.txt").read_text().splitlines()
    ]


@pytest.fixture(params=RELEASES, ids=lambda release: release.name)
def release(request):
    return request.param


@pytest.mark.parametrize("part", surface.PARTS)
def test_the_public_surface_only_grows(release, part):
    released = (release / "surface" / f"{part}.txt").read_text(encoding="utf-8").splitlines()
    assert sorted(set(released) - surface.describe(part, release / "files")) == []


@pytest.mark.parametrize("page", cases("manual/*.md"))
def test_the_manual_runs_unchanged(page, in_an_empty_folder):
    run_page(page)


@pytest.mark.parametrize("script", cases("examples/*.py"))
def test_an_example_runs_unchanged(script, in_an_empty_folder, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.slow
def test_the_example_on_measured_telemetry_runs_unchanged(release, public_data, tmp_path):
    keele = public_data / "keele"
    run = runpy.run_path(str(release / "examples" / "keele.py"))["run"]
    options = {"fit": "phases,taps", "solver": "newton", "method": "linear", "jobs": 1}
    run(keele, keele / "telemetry" / "2022_7_15", tmp_path, every=240, **options)
    assert pd.read_json(tmp_path / "summary.json", typ="series")["passed"]


def read(path):
    return pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)


@pytest.mark.parametrize(("files", "line"), commands())
def test_stored_files_give_the_same_results(files, line, tmp_path, monkeypatch):
    """Each command reads what the release wrote, and writes into the folder that it left."""
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "files"))
    out = Path(line.split()[-1])
    expected = next(x for x in (files / f"{out}.expected", files / out) if x.exists())
    tables = [x.relative_to(expected) for x in expected.rglob("*.*") if x.suffix != ".json"]
    if "--resume" not in line:
        for table in tables:
            (out / table).write_text("")
    assert main(shlex.split(line)) == 0
    assert tables
    for table in tables:
        before = read(expected / table).drop(columns=FREE_COLUMNS, errors="ignore")
        now = read(out / table)[before.columns]
        if "angle_deg" in before and "v_volt" in before:  # a phasor near zero has any angle
            is_small = before["v_volt"] < 1
            for frame in (before, now := now.copy()):
                frame.loc[is_small, frame.columns.str.startswith("angle")] = 0.0
        pd.testing.assert_frame_equal(
            now, before, check_dtype=False, rtol=1e-6, atol=1e-3, obj=str(table)
        )


def test_stored_files_open_whole(release):
    files = release / "files"
    for reader, names in [
        (fw.read_readings, ["day/readings.csv", "day/readings.parquet", "filled/readings.csv"]),
        (fw.read_readings, ["estimated/residuals.csv", "by_newton/residuals.parquet"]),
        (fw.read_plan, ["placed/new_plan.csv", "one.csv"]),
        (fw.read_state, ["day/truth.csv", "flow/voltages.csv", "by_newton/voltages.parquet"]),
    ]:
        for name in names:
            stored, opened = read(files / name), reader(files / name).table
            numbers = [x for x in ("sigma", "v_volt", "angle_deg") if x in stored and x in opened]
            assert numbers, name
            assert opened[numbers].to_numpy() == pytest.approx(stored[numbers].to_numpy()), name
    for network in ("tables", "tables.xlsx"):
        tables = fw.network_tables(fw.read_network(files / network))
        for path in (files / "tables").iterdir():
            stored = read(path)
            assert len(tables[path.stem]) == len(stored), path.name
            for name in stored.dropna(axis=1, how="all").select_dtypes("number"):
                found = pd.to_numeric(tables[path.stem][name]).to_numpy(float)
                assert found == pytest.approx(stored[name].to_numpy(), nan_ok=True), name
