import errno
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import psutil
import pytest
from pandas.testing import assert_frame_equal
from support import benchmark
from support.commands import run_command
from support.snapshots import noisy_series

import fourwire as fw
from fourwire.cli import main
from fourwire.data_io.output import growing_output
from fourwire.data_io.output.growing_output import JOURNAL, UNFINISHED
from fourwire.data_io.output.run_record import RECORD
from fourwire.data_io.output.writing import write_table
from fourwire.errors import OutputError
from fourwire.long_runs import long_run

SNAPSHOTS, CHUNK = 11, 3
NEWTON = ("--solver", "newton")


def minutes(count):
    rows = noisy_series(benchmark.readings(), count)
    times = pd.date_range("2026-01-01", periods=count, freq="min", tz="UTC")
    return rows.assign(time=times[rows["time"]])


@pytest.fixture
def rows():
    """The whole first chunk has no readings."""
    rows = minutes(SNAPSHOTS)
    rows.loc[: 32 * CHUNK - 1, "value"] = np.nan
    return rows


@pytest.fixture
def readings(rows, tmp_path, monkeypatch):
    monkeypatch.setattr(long_run, "batch_size", lambda options: CHUNK)
    return write_table(rows, tmp_path / "readings.csv")


@pytest.fixture
def run(four_bus, readings, tmp_path):
    def run(out, *flags):
        return run_command("estimate", four_bus, readings, "--out", tmp_path / out, *flags)

    return run


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def results(folder):
    return set(contents(folder)) - {RECORD}


def stop_after(monkeypatch, saves, error):
    """The tables of the next chunk are written, but not yet counted."""
    calls, write_text = iter(range(saves)), growing_output.write_text

    def failing(text, path):
        if next(calls, None) is None:
            raise error
        return write_text(text, path)

    monkeypatch.setattr(growing_output, "write_text", failing)


@pytest.mark.parametrize(
    ("format", "is_shuffled"), [("csv", False), ("csv", True), ("parquet", True)]
)
def test_the_files_hold_what_estimate_returns(four_bus, rows, readings, format, is_shuffled):
    if is_shuffled:
        write_table(rows.sample(frac=1, random_state=0), readings)
    out = readings.parent / "out"
    summary = fw.estimate_to_folder(four_bus, readings, out, solver="newton", format=format)
    result = fw.estimate(four_bus, readings, solver="newton")
    filled = {name: table for name, table in result.tables.items() if len(table)}
    assert results(out) == {f"{name}.{format}" for name in filled}
    read = pd.read_csv if format == "csv" else pd.read_parquet
    for name, table in filled.items():
        expected = read(write_table(table, readings.parent / f"expected.{format}"))
        assert_frame_equal(read(out / f"{name}.{format}"), expected, rtol=1e-4, atol=1e-4)
    assert (summary.snapshots, summary.estimated) == (SNAPSHOTS, SNAPSHOTS - CHUNK)
    assert summary.skipped == 32 * CHUNK
    assert summary.objective_sum == pytest.approx(result.snapshots["objective"].sum())
    assert summary.lowest_voltage[1:] == ["3", "b"]
    back = fw.read_readings(out / f"residuals.{format}").table
    original = fw.read_readings(readings).table
    assert_frame_equal(back[original.columns], original, check_exact=True)
    assert fw.read_state(out / f"voltages.{format}").table["time"].nunique() == summary.estimated


def test_any_number_of_jobs_writes_the_same_bytes(run, tmp_path):
    assert [run(jobs, *NEWTON, "--jobs", jobs) for jobs in "12"] == [1, 1]
    assert contents(tmp_path / "1") == contents(tmp_path / "2")


@pytest.mark.slow
def test_every_worker_extends_its_model(run, tmp_path, capsys):
    (tmp_path / "cap.py").write_text(
        "import pyomo.environ as pyo\ndef extend(m):\n"
        "    m.cap = pyo.Constraint(expr=m.v_re['3', 'b']**2 + m.v_im['3', 'b']**2 <= 0.885**2)"
    )
    for jobs in "12":
        assert run(jobs, "--jobs", jobs, "--extend", str(tmp_path / "cap.py")) == 1
        assert "active constraint cap (in 8 snapshots)" in capsys.readouterr().out
    assert "constraints.csv" in contents(tmp_path / "1")
    assert contents(tmp_path / "1") == contents(tmp_path / "2")


@pytest.mark.slow
def test_a_dask_cluster_writes_the_same_bytes(run, tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert run("dask", *NEWTON, "--scheduler", cluster.scheduler_address) == 1
    assert run("here", *NEWTON) == 1
    assert contents(tmp_path / "dask") == contents(tmp_path / "here")


@pytest.mark.parametrize(
    ("error", "status", "format"),
    [
        (KeyboardInterrupt(), 130, "csv"),
        (OutputError(os.strerror(errno.ENOSPC)), 2, "parquet"),
    ],
)
def test_a_stopped_run_resumes_to_the_same_bytes(
    run, tmp_path, monkeypatch, capsys, error, status, format
):
    flags = (*NEWTON, "--format", format)
    with monkeypatch.context() as patch:
        stop_after(patch, 2, error)
        assert run("out", *flags) == status
    assert "--resume" in capsys.readouterr().err
    assert list(contents(tmp_path / "out")) == [UNFINISHED]
    with next((tmp_path / "out" / UNFINISHED).glob("voltages.*")).open("ab") as stream:
        stream.write(b"the half of a row, as a killed process leaves it")

    solved, solve = [], long_run._ChunkWorker.run
    monkeypatch.setattr(
        long_run._ChunkWorker, "run", lambda own, x: solved.append(x.number) or solve(own, x)
    )
    assert run("out", *flags, "--resume") == 1
    resumed = capsys.readouterr().out
    assert solved == [2, 3]
    assert run("whole", *flags) == 1
    assert contents(tmp_path / "out") == contents(tmp_path / "whole")
    assert resumed.splitlines()[:-1] == capsys.readouterr().out.splitlines()[:-1]


def test_resume_refuses_whatever_has_changed(four_bus, rows, readings, tmp_path):
    def interrupt(done, total):
        raise KeyboardInterrupt

    def start(network=four_bus, **options):
        fw.estimate_to_folder(network, readings, tmp_path / "out", solver="newton", **options)

    with pytest.raises(KeyboardInterrupt):
        start(progress=interrupt)
    before = contents(tmp_path / "out" / UNFINISHED)
    tables = fw.network_tables(fw.read_network(four_bus))
    tables["lines"].loc[0, "r_ohm"] *= 1.001
    for change, name in [
        ({"network": tables}, "the network"),
        ({"source": "balanced"}, "`source`"),
        ({"uncertainty": False}, "`uncertainty`"),
        ({"tables": "voltages"}, "`tables`"),
    ]:
        with pytest.raises(fw.InputError, match=f"change in {name}"):
            start(resume=True, **change)
    write_table(rows.assign(value=rows["value"].mask(rows.index == 300, 1.0)), readings)
    with pytest.raises(fw.InputError, match="change in the readings"):
        start(resume=True)
    assert contents(tmp_path / "out" / UNFINISHED) == before

    write_table(rows, readings)
    partial = tmp_path / "out" / UNFINISHED / "snapshots.csv.partial"
    partial.write_text(partial.read_text().replace("2026", "2027"))
    with pytest.raises(fw.InputError, match="this file has changed"):
        start(resume=True)
    with pytest.warns(fw.FourwireWarning, match="starts afresh"):
        start()
    assert len(pd.read_csv(tmp_path / "out" / "snapshots.csv")) == SNAPSHOTS


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no flock")
def test_a_second_run_into_the_same_folder_is_refused(four_bus, readings, run, tmp_path, capsys):
    statuses = set()
    fw.estimate_to_folder(
        four_bus,
        readings,
        tmp_path / "out",
        solver="newton",
        progress=lambda *_: statuses.add(run("out", *NEWTON)),
    )
    assert statuses == {2}
    assert "another run is writing here" in capsys.readouterr().err


def test_a_wide_file_gives_the_published_optimum(four_bus, tmp_path):
    long = pd.read_csv(four_bus / "readings_standard.csv").fillna({"element": ""})
    wide = long.pivot(index=["meter", "bus", "element", "phase"], columns="unit")
    wide = wide[["value", "sigma"]]
    kinds = dict(zip(long["unit"], long["kind"], strict=True))
    wide.columns = [f"{kinds[unit]} {role} ({unit})" for role, unit in wide.columns]
    wide.reset_index().to_excel(tmp_path / "wide.xlsx", index=False)
    arguments = [str(four_bus), str(tmp_path / "wide.xlsx"), "--out", str(tmp_path), *NEWTON]
    assert main(["estimate", *arguments]) == 0
    expected = pd.read_csv(four_bus / "optimum_standard.csv")["v_volt"]
    assert (pd.read_csv(tmp_path / "voltages.csv")["v_volt"] - expected).abs().max() < 1e-3
    assert len(pd.read_csv(tmp_path / "residuals.csv")) == len(long)


@pytest.mark.slow
def test_a_report_covers_every_chunk(run, tmp_path):
    assert run("out", *NEWTON, "--report", "--tables", "snapshots") == 1
    assert results(tmp_path / "out") == {"snapshots.csv", "report.html"}
    assert run("resumed", *NEWTON, "--report", "--resume") == 1
    for out in ("out", "resumed"):
        assert "3 of 11 snapshots have no" in (tmp_path / out / "report.html").read_text("utf-8")


def test_bad_input_leaves_nothing_behind(run, rows, readings, tmp_path, capsys):
    write_table(rows.assign(bus=rows["bus"].mask(rows.index == 351, 9)), readings)
    assert run("out") == 2
    assert "readings.csv, row 353: unknown bus '9'" in capsys.readouterr().err
    assert list(contents(tmp_path)) == ["readings.csv"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("blow", "jobs", "status"),
    [("ctrl-c", 1, 130), ("ctrl-c", 2, 130), ("worker", 2, 1), ("parent", 2, -9), ("disk", 1, 2)],
)
def test_a_real_process_is_stopped_and_resumed(four_bus, tmp_path, blow, jobs, status):
    import resource

    readings = write_table(minutes(700), tmp_path / "readings.csv")
    arguments = ["estimate", str(four_bus), str(readings), "--tables", "voltages", "--out"]

    def prepare():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if blow == "disk":
            resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, 500_000))

    process = subprocess.Popen(
        [sys.executable, "-m", "fourwire", *arguments, str(tmp_path / "out"), "--jobs", str(jobs)],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=prepare,
    )
    journal = tmp_path / "out" / UNFINISHED / JOURNAL
    while not journal.exists() and process.poll() is None:
        time.sleep(0.01)
    children = psutil.Process(process.pid).children()
    time.sleep(0.05)
    if blow == "ctrl-c":
        os.killpg(process.pid, signal.SIGINT)
    elif blow == "worker":
        max(children, key=lambda child: child.memory_info().rss).kill()
    elif blow == "parent":
        process.kill()
    errors = process.communicate(timeout=60)[1]  # it ends only once every worker has
    assert (process.returncode, "Traceback" in errors) == (status, False), errors
    assert list(contents(tmp_path / "out")) == [UNFINISHED]
    assert 0 < json.loads(journal.read_text())["summary"]["snapshots"] < 700
    assert run_command(*arguments, tmp_path / "out", "--resume") == 0
    assert run_command(*arguments, tmp_path / "whole") == 0
    assert contents(tmp_path / "out") == contents(tmp_path / "whole")
