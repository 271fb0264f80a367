import numpy as np
import pandas as pd
import pytest

import fourwire as fw
from fourwire.cli import main

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def test_screen_repairs_a_file(capsys):
    table = fw.read_readings("four-bus:standard").table
    is_slipped = (table["kind"] == "v") & (table["meter"] == "SM4")
    table.assign(value=table["value"] / np.where(is_slipped, 1000, 1)).to_csv("r.csv", index=False)
    assert main(["screen", "four-bus", "r.csv", "--out", "a"]) == 0
    assert "SM4, scale" in capsys.readouterr().out
    assert pd.read_csv("a/readings.csv")["value"].to_numpy() == pytest.approx(
        table["value"].to_numpy()
    )
