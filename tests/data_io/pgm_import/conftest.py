import pytest


@pytest.fixture(scope="session")
def pgm():
    return pytest.importorskip("power_grid_model", reason="needs power-grid-model")
