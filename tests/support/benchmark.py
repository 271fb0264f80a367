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


def with_scaled_cable(scale):
    """The tables, with the impedance of L2-3 multiplied."""
    scaled = tables()
    scaled["lines"].loc[1, ["r_ohm", "x_ohm", "rn_ohm", "xn_ohm"]] *= scale
    return scaled


def two_islands():
    """The network beside a twin whose names begin with x, and the readings of both."""

    def doubled(table):
        names = {"bus", "from_bus", "to_bus", "line", "load", "element"}.intersection(table)
        table = table.astype({x: str for x in names if "bus" in x})
        return pd.concat(
            [table, table.assign(**{x: "x" + table[x] for x in names})], ignore_index=True
        )

    return fw.read_network({name: doubled(x) for name, x in tables().items()}), doubled(readings())


def model_of(table=None, **options):
    return fw.build_model(network(), readings() if table is None else table, **options)


def complex_volts(voltages):
    """One for each row of a table like voltages.csv."""
    return (
        voltages["v_volt"] * np.exp(1j * np.radians(voltages["angle_deg"].fillna(0)))
    ).to_numpy()


def phasors(voltages):
    """Complex volts by bus and phase, from a table like voltages.csv."""
    index = pd.MultiIndex.from_arrays([voltages["bus"].astype(str), voltages["phase"]])
    return pd.Series(complex_volts(voltages), index).sort_index()


def distance(first, second):
    """The largest difference in volts between two tables of voltages."""
    difference = (phasors(first) - phasors(second)).abs()
    assert difference.notna().all()
    return difference.max()


def optimum(name="synthetic"):
    return pd.read_csv(FOLDER / f"optimum_{name}.csv")


def voltage(result, bus, phase, column="v_pu"):
    return result.voltages.set_index(["bus", "phase"]).loc[(bus, phase), column]
