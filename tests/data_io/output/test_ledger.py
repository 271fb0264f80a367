"""Results are never lost or mixed."""

import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from support.marks import slow

import fourwire as fw
from fourwire.cli import main
from fourwire.data_io.output.ledger import recording
from fourwire.data_io.output.run_record import RECORD, read_runs
from fourwire.data_io.output.writing import OutputFolder

pytestmark = pytest.mark.filterwarnings("ignore:the phase angles")
ESTIMATE = "estimate four-bus good.csv --solver newton"
TABLE = pd.DataFrame({"x": [1]})


@pytest.fixture
def run(four_bus, in_an_empty_folder, capsys):
    """Runs a command into `out`, and returns all that it said."""
    rows = pd.read_csv(four_bus / "readings_synthetic.csv").assign(time="2026-01-01 12:00")
    rows.to_csv("good.csv", index=False)
    rows.query("kind == 'v'").to_csv("few.csv", index=False)
    Path("list.csv").write_text("feeder,network,readings\nnorth,four-bus,good.csv\n")

    def run(line, status=0):
        assert main([*line.split(), "--out", "out"]) == status
        return "".join(capsys.readouterr())

    return run


def contents():
    files = (x for x in Path("out").rglob("*") if x.is_file() and x.name != RECORD)
    return {x: x.read_bytes() for x in files}


def leftovers(said):
    listed = re.search("no longer matching this one: (.*)", said)
    return set(listed[1].split(", ")) if listed else set()


@pytest.mark.parametrize(
    "line",
    [
        ESTIMATE,
        f"{ESTIMATE} --format parquet",
        "batch list.csv --solver newton",
        "powerflow four-bus",
        "simulate four-bus",
        "sensitivity four-bus good.csv --solver newton",
        "crosscheck four-bus good.csv",
        "track four-bus good.csv --method wls",
        "place four-bus good.csv --budget 0 --target angle",
        "pseudo four-bus good.csv",
        "screen four-bus good.csv",
        "validate four-bus good.csv --solver newton --method linear",
        slow(f"{ESTIMATE} --report"),
        slow("study four-bus --snapshots 2"),
    ],
)
@pytest.mark.slow
def test_a_command_replaces_its_own_files_and_keeps_everyone_elses(run, line):
    run(line)
    names = set(contents())
    said = run(line)
    assert set(contents()) == names and "kept" not in said and not leftovers(said)
    for path in names:
        path.write_text(f"my own {path}")
    said = run(line)
    for path in names:
        kept = path.with_stem(f"{path.stem}.kept-1")
        assert kept.read_text() == f"my own {path}" and kept.name in said
        assert not path.read_bytes().startswith(b"my own")


@pytest.mark.parametrize(
    "line",
    [
        ESTIMATE,
        "batch list.csv --solver newton",
        "track four-bus good.csv --method wls",
        "crosscheck four-bus good.csv",
        "validate four-bus good.csv --solver newton --method linear",
    ],
)
@pytest.mark.slow
def test_a_run_with_no_estimate_wipes_nothing_however_often(run, line):
    run(line)
    good = contents()
    shutil.copy("few.csv", "good.csv")
    assert "has no estimate to put in its place" in run(line, 1)
    lost = [path.name for path, data in good.items() if data not in contents().values()]
    assert set(lost) <= {"run.json"}  # which only says that a feeder is done
    names = set(contents())
    run(line, 1)
    assert set(contents()) == names


def test_the_summary_names_what_no_longer_matches(run):
    run(ESTIMATE)
    before = contents()
    others = {path.name for path in before} - {"voltages.csv", "snapshots.csv"}
    assert not leftovers(run(f"{ESTIMATE} --tables voltages"))
    assert not leftovers(run("sensitivity four-bus good.csv --solver newton"))
    for _ in range(2):
        said = run(f"{ESTIMATE} --tables voltages --source balanced")
        assert leftovers(said) == others | {"mxz.csv"}
    assert all(path.read_bytes() == data for path, data in before.items() if path.name in others)


def test_another_commands_tables_and_changed_readings_outdate_a_run(run):
    run("simulate four-bus")
    assert not leftovers(run("estimate four-bus out/readings.csv --solver newton --tables loads"))
    assert leftovers(run("simulate four-bus --seed 1")) == {"loads.csv", "snapshots.csv"}
    run("estimate four-bus out/readings.csv --solver newton --tables voltages,loads")
    assert leftovers(run("powerflow four-bus")) == {"loads.csv", "snapshots.csv"}


def test_results_with_no_record_are_kept_or_named(run):
    run(ESTIMATE)
    Path("out", RECORD).write_text('{"runs": [{"command": "estimate", "files": 3}]}')
    said = run(f"{ESTIMATE} --format parquet --tables loads")
    assert {"voltages.csv", "loads.csv"} < leftovers(said) and "cannot be read" in said


def test_a_batch_names_the_feeders_that_it_did_not_renew(run):
    run("batch list.csv --solver newton")
    Path("good.csv").unlink()
    assert "and not this one's: north" in run("batch list.csv --solver newton", 2)


def test_the_record_has_the_inputs_and_options_from_a_shell_and_from_python(run):
    run(f"{ESTIMATE} --solver-option max_iter=40")
    options = {"solver": "newton", "solver_options": {"max_iter": 40}}
    fw.estimate_to_folder("four-bus", "good.csv", "python", **options)
    expected = options | {"network": "four-bus", "readings": str(Path("good.csv").absolute())}
    for folder in ("out", "python"):
        (record,) = read_runs(folder)
        assert record.command == "estimate" and "voltages.csv" in record.files
        assert {name: record.arguments[name] for name in expected} == expected
        assert record.arguments["criterion"] is None
        assert str(Path("good.csv").absolute()) in record.inputs


def test_python_warns_and_a_link_stays_a_link(tmp_path):
    (tmp_path / "mine").write_text("mine")
    (tmp_path / "x.csv").symlink_to("mine")
    (tmp_path / "x.kept-1.csv").write_text("older")
    with pytest.warns(fw.FourwireWarning, match="x.csv is kept as x.kept-2.csv"):
        OutputFolder(tmp_path, inputs=[]).write("x", TABLE)
    OutputFolder(tmp_path, inputs=[]).write("x", TABLE)
    kept = {path.name: path.read_text() for path in tmp_path.glob("*.kept-*")}
    assert kept == {"x.kept-1.csv": "older", "x.kept-2.csv": "mine"}


def test_a_subfolder_is_replaced_or_kept_as_a_whole(tmp_path):
    def write(*inputs):
        with recording("mend", {}, tell=notes.append):
            fw.write_network("four-bus", OutputFolder(tmp_path, inputs=inputs).subfolder("grid"))

    notes = []
    write()
    write()
    assert not notes
    (tmp_path / "grid" / "switches.csv").write_text("mine")
    write()
    assert (tmp_path / "grid.kept-1" / "switches.csv").read_text() == "mine" and len(notes) == 1
    assert not (tmp_path / "grid" / "switches.csv").exists()
    with pytest.raises(fw.InputError, match="would replace an input"):
        write(fw.read_network(tmp_path / "grid"))
