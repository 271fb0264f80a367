import warnings

import numpy as np
import pandas as pd
import pytest

import fourwire as fw
from fourwire.cases.grids import random_grid


@pytest.fixture(scope="session")
def result():
    network, readings = fw.read_network("four-bus"), fw.read_readings("four-bus:synthetic")
    return fw.estimate(network, readings, solver="newton")


@pytest.fixture(scope="session")
def series():
    """Four hours: the second has no readings, the third an overload and a gross error."""
    network = random_grid(0, buses=8, customers=6)
    times = pd.date_range("2026-03-01", periods=4, freq="h", tz="UTC")
    profiles = pd.DataFrame({"time": times, "SM1": 5.0, "SM2": 5.0, "SM3": [2.0, 2.0, 26.0, 3.0]})
    readings = fw.simulate(network, fw.default_plan(network, synthetic=True), profiles=profiles)
    table = readings.readings.table
    table.loc[table.time == times[1], "value"] = np.nan
    table.loc[(table.time == times[2]) & (table.meter == "SM4") & (table.kind == "v"), "value"] += 9
    with warnings.catch_warnings(action="ignore"):
        options = {"angle_reference": "mean", "voltage_limits": (0.95, 1.1)}
        return fw.estimate(network, table, solver="newton", **options)
