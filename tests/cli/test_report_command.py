import shutil
from pathlib import Path

import pandas as pd
import pytest
from support.commands import run_command
from support.marks import slow
from support.pages import cards_of, map_data, text_of

import fourwire as fw
from fourwire.cli import main
from fourwire.data_io.output.run_record import read_runs
from fourwire.long_runs import long_run
from fourwire.report import saved_run

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")
RELEASED = Path(__file__).parents[1] / "released" / "0.1.0" / "files"
ESTIMATE = "estimate grid day.csv --solver newton --voltage-limits 0.999,1.1 --out out"


def run(line):
    return main(line.split())


def page(folder="out"):
    return Path(folder, "report.html").read_text(encoding="utf-8")


def sort_by_voltage(file):
    pd.read_csv(file, dtype=str).sort_values("v_volt").to_csv(file, index=False)


@pytest.fixture(autouse=True)
def inputs(in_an_empty_folder):
    """Names that look like a formula, a number and a gap; and times across a change of clocks."""
    tables = fw.network_tables(fw.random_grid(0, buses=5, customers=9))
    tables["loads"]["load"] = tables["loads"]["load"].replace(
        {"SM1": "=A1", "SM2": "007", "SM3": "NA"}
    )
    fw.write_network(fw.read_network(tables), "grid")
    start = pd.Timestamp("2026-03-29 00:00", tz="Europe/Madrid")
    day = fw.simulate("grid", profiles="generated", snapshots=5, step_s=3600, start=start)
    table = day.readings.table
    table.loc[(table["meter"] == "007") & (table["kind"] == "v"), "value"] += 5
    table.to_csv("day.csv", index=False)


@pytest.mark.parametrize(
    "more",
    ["--timezone Europe/Madrid", slow("--format parquet --root 1")],
)
def test_a_folder_gives_the_page_that_the_run_would_have(more, monkeypatch, capsys):
    assert run(f"{ESTIMATE} {more} --report") == 0
    direct = page()
    monkeypatch.setattr(saved_run, "BLOCK_BYTES", 1500)
    monkeypatch.setattr(saved_run, "BLOCK_ROWS", 7)
    monkeypatch.chdir("grid")
    assert run("report ../out") == 0
    later = page("../out")
    assert cards_of(later)["Suspect meter"].startswith("007")
    assert map_data(later) == map_data(direct)
    assert text_of(later).split(" Notes")[0] == text_of(direct).split(" Which readings")[0]
    assert [x.command for x in read_runs("../out")] == ["estimate"]
    assert "kept" not in capsys.readouterr().out


def test_a_long_run_is_reported_from_its_files(monkeypatch):
    monkeypatch.setattr(long_run, "KEPT_PHASORS", 10)
    assert run(f"{ESTIMATE} --report") == 0
    assert "Needs attention: poor fit, meter 007" in page()
    assert "Which readings matter most" not in page()


def test_other_limits_and_another_time_need_no_new_run():
    run(ESTIMATE)
    assert (
        main(["report", "out", "--voltage-limits", "0.5,0.9", "--time", "2026-03-29T03:00Z"]) == 0
    )
    assert "up to 9 customers, in 5 snapshots" in cards_of(page())["Highest customer voltage"]
    assert "undervoltage" not in text_of(page())
    assert map_data(page())["start"] == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "title"),
    [
        ("powerflow four-bus", "Power flow"),
        ("track grid day.csv --method wls --solver newton", "State estimate"),
        ("diagnose grid day.csv --causes meter_voltage", "Diagnosis"),
    ],
)
def test_other_commands_have_reports_too(command, title):
    assert run(f"{command} --report --out out") == 0
    direct = cards_of(page())
    assert fw.report.write_report("out") == Path("out/report.html")
    assert text_of(page()).startswith(title)
    assert len(cards_of(page())) >= 2
    assert cards_of(page()).items() <= direct.items()


def test_a_network_that_changed_or_moved_must_be_named(capsys):
    run(ESTIMATE)
    shutil.copytree("grid", "moved")
    Path("grid/lines.csv").write_text(Path("grid/lines.csv").read_text() + "\n")
    assert run("report out") == 2
    assert "lines.csv: has changed since the run" in capsys.readouterr().err
    shutil.rmtree("grid")
    assert run("report out") == 2
    assert "has moved: name it with --network" in capsys.readouterr().err
    assert run("report out --network four-bus") == 2
    assert "of another network" in capsys.readouterr().err
    assert run("report out --network moved --out elsewhere") == 0
    assert "differs" not in capsys.readouterr().err
    assert "poor fit" in page("elsewhere")


@pytest.mark.parametrize("folder", ["estimated", "by_newton", "flow"])
def test_a_folder_of_the_first_release_needs_only_its_network(folder, capsys):
    shutil.copytree(RELEASED / folder, "out")
    assert run("report out") == 2
    assert "name it with --network" in capsys.readouterr().err
    assert run_command("report", "out", "--network", RELEASED / "tables") == 0
    loads = next(Path("out").glob("loads.*"))
    loads = pd.read_csv(loads) if loads.suffix == ".csv" else pd.read_parquet(loads)
    lowest = loads.nsmallest(1, "v_volt").iloc[0]
    assert (
        f"pu {lowest['load']}, bus {lowest['bus']}" in cards_of(page())["Lowest customer voltage"]
    )


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda: shutil.rmtree("out"), "is not a folder of results"),
        (lambda: [x.unlink() for x in Path("out").glob("*.csv")], "holds no results"),
        (lambda: Path("out/loads.csv").write_text("time,load\n"), "loads.csv: has no column bus"),
        (lambda: Path("out/loads.csv").write_text(""), "loads.csv: is not as fourwire wrote it"),
        (lambda: sort_by_voltage("out/loads.csv"), "loads does not follow the times"),
    ],
)
def test_a_folder_that_cannot_be_reported_says_why(damage, message, capsys):
    run(ESTIMATE)
    damage()
    assert run("report out") == 2
    assert message in capsys.readouterr().err
