import json

import pandas as pd
import pytest

from fourwire.cli import main

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def test_validate_writes_its_tables(tmp_path):
    assert main(["validate", "four-bus", "four-bus:synthetic", "--keep", "1", "--out", "a"]) == 0
    assert pd.read_csv("a/by_station.csv")["bus"].tolist() == [2, 3, 4]
    errors = pd.read_csv("a/errors.csv")
    relative = 100 * (errors["estimated_volt"] / errors["measured_volt"] - 1)
    summary = json.loads((tmp_path / "a" / "summary.json").read_text())
    assert summary["max_percent"] == pytest.approx(relative.abs().max())
    assert main(["validate", "four-bus", "four-bus:synthetic", "--method", "guess"]) == 2
