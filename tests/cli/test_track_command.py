import pandas as pd
import pytest
from support.commands import run_command
from support.streams import small_stream

import fourwire as fw
from fourwire.cli import main
from fourwire.data_io.network_tables.writer import write_network

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stream")
    network, simulation = small_stream(estimates=18, customers=3)
    write_network(network, folder / "grid")
    table = simulation.readings.table
    pd.concat([table, table.iloc[[-1]]]).to_csv(folder / "readings.csv", index=False)
    return str(folder / "grid"), str(folder / "readings.csv")


def test_track_writes_the_tables_of_estimate_and_the_events(files, tmp_path, capsys):
    assert run_command("track", *files, "--method", "filter", "--out", tmp_path) == 0
    assert "repeated: 1 in events.csv (TS)" in capsys.readouterr().out
    expected = fw.track(*files)
    for name in ("voltages", "branches", "loads", "residuals", "snapshots", "events"):
        written, table = pd.read_csv(tmp_path / f"{name}.csv"), expected.tables[name]
        assert list(written.columns) == list(table.columns)
        assert list(pd.to_datetime(written["time"])) == list(table["time"])
    assert pd.read_csv(tmp_path / "voltages.csv")["v_volt"].to_numpy() == pytest.approx(
        expected.voltages["v_volt"]
    )


def test_exit_status_tells_failures_from_bad_usage(files, tmp_path, capsys):
    common = ["track", *files, "--solver", "newton", "--out", str(tmp_path)]
    assert main([*common, "--method", "wls", "--solver-option", "max_iter=0"]) == 1
    assert len(pd.read_csv(tmp_path / "snapshots.csv")) == 36
    assert main([*common, "--method", "filter"]) == 2
    assert "ipopt or cyipopt" in capsys.readouterr().err


def test_an_empty_table_of_constraints_is_written_only_if_asked_for(files, tmp_path):
    common = ["track", *files, "--method", "wls", "--solver", "newton", "--out", tmp_path]
    run_command(*common, "--tables", "constraints")
    assert pd.read_csv(tmp_path / "constraints.csv").empty
    run_command(*common)
    assert not (tmp_path / "constraints.csv").exists()
