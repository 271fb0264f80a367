# ruff: noqa: E402
import os
import warnings
from pathlib import Path

# Before NumPy loads: the matrices are small, and parallel test workers share the cores.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import pandas as pd
import pytest
from support.benchmark import FOLDER
from support.circuits import EARTHED_TWICE, read_script

import fourwire as fw


@pytest.fixture(scope="session")
def four_bus():
    """The folder of the 2021 benchmark: tables, readings and reference results."""
    return FOLDER


@pytest.fixture(scope="session")
def public_data():
    """The folder of public networks that docs/data.md describes."""
    if not os.environ.get("FOURWIRE_DATA"):
        pytest.skip("set FOURWIRE_DATA to the folder of public networks (docs/data.md)")
    return Path(os.environ["FOURWIRE_DATA"]).resolve()


@pytest.fixture(scope="session")
def pp():
    with warnings.catch_warnings(action="ignore"):
        module = pytest.importorskip("pandapower", reason="needs the pandapower extra")
        for name in ("networks", "estimation.util"):
            pytest.importorskip(f"pandapower.{name}")
    return module


@pytest.fixture(scope="session")
def earthed_twice(tmp_path_factory):
    """A feeder whose names are in mixed case, and exact readings of many kinds."""
    network = read_script(tmp_path_factory.mktemp("feeder"), EARTHED_TWICE)
    rows = [(k, "house7", x, p) for k in "pq" for x, p in ["Aa", *(("All", p) for p in "abc")]]
    rows += [("v", bus, "", p) for bus in ("n1", "house7") for p in ("a", "b", "c", "ab", "bc")]
    rows += [("v", "n1", "", p) for p in ("ag", "bg", "ng")]
    rows += [("i", "n1", "Main", p) for p in "abcn"]
    plan = pd.DataFrame(rows, columns=["kind", "bus", "element", "phase"]).assign(sigma=0.05)
    plan["unit"] = plan["kind"].map({"v": "V", "i": "A", "p": "kW", "q": "kvar"})
    return network, fw.simulate(network, plan, noise=False).readings


@pytest.fixture
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
