import os
from pathlib import Path

# Before NumPy loads: the matrices are small, and parallel test workers share the cores.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import pytest  # noqa: E402


@pytest.fixture(scope="session")
def four_bus():
    """The folder of the 2021 benchmark: tables, readings and reference results."""
    return Path(__file__).parents[1] / "fourwire" / "cases" / "four_bus"


@pytest.fixture(scope="session")
def public_data():
    """The folder of public networks that docs/data.md describes."""
    if not os.environ.get("FOURWIRE_DATA"):
        pytest.skip("set FOURWIRE_DATA to the folder of public networks (docs/data.md)")
    return Path(os.environ["FOURWIRE_DATA"]).resolve()
