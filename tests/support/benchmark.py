"""The 2021 benchmark, and ways to compare estimates."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import fourwire as fw

FOLDER = Path(fw.__file__).parent / "cases" / "four_bus"


@cache
def network():
    return fw.read_network(FOLDER)


def readings(name="synthetic"):
    return pd.read_csv(FOLDER / f"readings_{name}.csv", dtype={"bus": str})


def tables():
    names = ("source", "lines", "loads")
    return {name: pd.read_csv(FOLDER / f"{name}.csv") for name in names}


def phasors(voltages):
    """Complex volts by bus and phase, from a table like voltages.csv."""
    values = voltages["v_volt"] * np.exp(1j * np.radians(voltages["angle_deg"].fillna(0)))
    index = pd.MultiIndex.from_arrays([voltages["bus"].astype(str), voltages["phase"]])
    return pd.Series(values.to_numpy(), index).sort_index()


def distance(first, second):
    """The largest difference in volts between two tables of voltages."""
    difference = (phasors(first) - phasors(second)).abs()
    assert difference.notna().all()
    return difference.max()


def optimum(name="synthetic"):
    return pd.read_csv(FOLDER / f"optimum_{name}.csv")


def voltage(result, bus, phase, column="v_pu"):
    return result.voltages.set_index(["bus", "phase"]).loc[(bus, phase), column]
