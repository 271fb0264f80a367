import json

import numpy as np
import pandas as pd
import scipy.io
from support.commands import run_command


def run(out, *arguments, readings="four-bus:standard"):
    return run_command("crosscheck", "four-bus", readings, "--out", out, *arguments)


def test_both_files_hold_the_same_labelled_matrices(tmp_path, capsys):
    assert run(tmp_path, "--strict") == 0
    assert "ipopt and newton agree" in capsys.readouterr().out
    npz, mat = np.load(tmp_path / "matrices.npz"), scipy.io.loadmat(tmp_path / "matrices.mat")
    for name in ("H", "C", "R", "KKT"):
        assert (npz[name] == mat[name].toarray()).all()
    assert npz["H"].shape == (len(npz["z_labels"]), len(npz["x_labels"]))
    assert len(npz["x"]) - len(npz["c_labels"]) == 32 - 9
    assert [cell[0] for cell in mat["kkt_labels"][:, 0]] == npz["kkt_labels"].tolist()


def test_a_wrong_state_is_reported(tmp_path, four_bus, capsys):
    state = pd.read_csv(four_bus / "optimum_standard.csv")
    state.loc[9, "angle_deg"] += 0.2
    state.to_csv(tmp_path / "state.csv", index=False)
    assert run(tmp_path / "out", "--state", tmp_path / "state.csv") == 0
    said = capsys.readouterr().out
    assert "NOT the optimum" in said
    assert "bus 3, phase b" in said
    assert "current_balance at 3:n" in said
    assert json.loads((tmp_path / "out" / "crosscheck.json").read_text())["agrees"] is False
    assert run(tmp_path / "out", "--state", tmp_path / "state.csv", "--strict") == 1


def test_an_unobservable_snapshot_gives_status_1(tmp_path, four_bus, capsys):
    pd.read_csv(four_bus / "readings_standard.csv").head(8).to_csv(
        tmp_path / "few.csv", index=False
    )
    assert run(tmp_path / "out", readings=tmp_path / "few.csv") == 1
    assert "unobservable" in capsys.readouterr().out
    state = four_bus / "optimum_standard.csv"
    assert run(tmp_path / "out", "--state", state, readings=tmp_path / "few.csv") == 1


def test_what_newton_cannot_honour_gives_status_2(tmp_path, capsys):
    assert run(tmp_path, "--angle-reference", "band") == 2
    assert "band" in capsys.readouterr().err
