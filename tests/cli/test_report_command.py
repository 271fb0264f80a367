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


def test_the_headline_names_the_limits_that_no_table_can_check():
    run(f"{ESTIMATE} --voltage-limits 0.9,1.1 --tables loads")
    assert run("report out") == 0
    assert ". Not checked: overload, neutral, unbalance." in page()


def test_a_saved_violation_stays_when_another_limit_changes():
    run(f"{ESTIMATE} --loading-limit 0.01 --tables voltages,violations")
    assert run("report out --neutral-limit 20") == 0
    assert "above 0.01%" in cards_of(page())["Highest loading"]
    assert run("report out --loading-limit 50") == 0
    assert "Not checked: overload." in page()


def test_violations_follow_the_values_and_an_edit_is_named():
    run(ESTIMATE)
    pd.read_csv("out/violations.csv").head(0).to_csv("out/violations.csv", index=False)
    assert run("report out") == 0
    assert "below 0.999 pu" in cards_of(page())["Lowest customer voltage"]
    assert "iolations.csv changed after the run" in page()


def test_a_run_that_was_repeated_in_another_format_has_its_report():
    run(ESTIMATE)
    run("powerflow grid --out out")
    run(f"{ESTIMATE} --format parquet")
    assert run("report out") == 0
    assert cards_of(page())["Suspect meter"].startswith("007")


def test_a_time_that_the_clocks_show_twice_needs_its_offset(capsys):
    start = pd.Timestamp("2026-10-25 01:00", tz="Europe/Madrid")
    day = fw.simulate("grid", snapshots=4, step_s=3600, start=start)
    day.readings.table.to_csv("day.csv", index=False)
    run(f"{ESTIMATE} --timezone Europe/Madrid")
    assert run("report out --time 2026-10-25T02:00") == 2
    assert "02:00:00+02:00 or 2026-10-25 02:00:00+01:00" in capsys.readouterr().err
    assert run("report out --time 2026-10-25T02:00+01:00") == 0
    assert map_data(page())["start"] == 2
