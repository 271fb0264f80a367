import shutil

import pandas as pd
import pytest
from support.commands import run_command

import fourwire as fw
from fourwire.long_runs import long_run


def test_a_refused_feeder_stops_no_other_and_resume_skips_what_is_done(
    four_bus, tmp_path, capsys, monkeypatch
):
    shutil.copytree(four_bus, tmp_path / "grid")
    (tmp_path / "feeders.csv").write_text(
        "feeder,network,readings\n"
        "north,grid,grid\\readings_standard.csv\n"
        "east,grid,late.csv\n"
        "south,four-bus,four-bus:synthetic\n"
    )
    out = tmp_path / "out"
    command = ["batch", str(tmp_path / "feeders.csv"), "--solver", "newton", "--out"]
    assert run_command(*command, out) == 2
    assert "east: " in capsys.readouterr().err
    assert list(pd.read_csv(out / "feeders.csv")["status"]) == ["done", "refused", "done"]
    for feeder, name in (("north", "standard"), ("south", "synthetic")):
        expected = pd.read_csv(four_bus / f"optimum_{name}.csv")["v_volt"]
        assert (pd.read_csv(out / feeder / "voltages.csv")["v_volt"] - expected).abs().max() < 1e-3

    shutil.copy(four_bus / "readings_standard.csv", tmp_path / "late.csv")
    solved, solve = [], long_run._ChunkWorker.run
    monkeypatch.setattr(
        long_run._ChunkWorker, "run", lambda own, x: solved.append(x.file) or solve(own, x)
    )
    assert run_command(*command, out, "--resume") == 0
    assert solved == [str(tmp_path / "late.csv")]
    overview = pd.read_csv(out / "feeders.csv")
    assert overview["mean_objective"][0] == overview["mean_objective"][1] > 0
    assert run_command(*command, tmp_path) == 2
    assert "would replace an input" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["..", "a/b", "", "c:"])
def test_a_feeder_cannot_write_outside_its_folder(four_bus, tmp_path, name):
    with pytest.raises(fw.InputError, match="a name that a folder can have"):
        fw.estimate_feeders({name: (four_bus, four_bus / "readings_standard.csv")}, tmp_path)


@pytest.mark.slow
def test_feeders_on_two_jobs(four_bus, tmp_path):
    feeders = {x: (four_bus, four_bus / f"readings_{x}.csv") for x in ("standard", "synthetic")}
    with pytest.warns(fw.FourwireWarning, match="standard: the phase angles"):
        one, two = (fw.estimate_feeders(feeders, tmp_path / str(n), jobs=n) for n in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)
