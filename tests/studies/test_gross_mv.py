import json

import pytest
from support.commands import run_command

from fourwire.cli import main


def check(folder):
    results = json.loads((folder / "results.json").read_text())
    for name in ("baseline", "pseudo", "placed"):
        assert 0.2 < results[name]["voltage_error_p99_percent"] < 1
        assert results[name]["failed_snapshots"] == 0
    assert (
        results["placed"]["current_error_p99_amp"] < results["pseudo"]["current_error_p99_amp"] / 2
    )
    assert 0 < results["placed"]["power_meters"] <= 10
    assert "generated" in (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_sample_of_the_week(tmp_path):
    arguments = ["--snapshots", "60", "--budget", "2", "--out", str(tmp_path)]
    assert main(["study", "mv-pseudo", *arguments]) == 0
    check(tmp_path)


@pytest.mark.slow
def test_the_whole_week(tmp_path):
    assert run_command("study", "mv-pseudo", "--out", tmp_path) == 0
    check(tmp_path)
