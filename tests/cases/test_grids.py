import pytest
from support.marks import slow

from fourwire.cases.grids import random_grid
from fourwire.errors import InputError
from fourwire.simulation.powerflow import powerflow


@pytest.mark.parametrize(
    ("buses", "customers", "loops"),
    [
        (2, 1, 0),
        (5, 40, 3),
        (60, 3, 4),
        (300, 220, 0),
        slow(7600, 5400, 10),
    ],
)
def test_a_grid_has_the_size_asked_for_and_voltages_within_a_tenth(buses, customers, loops):
    network = random_grid(1, buses=buses, customers=customers, loops=loops)
    lines = [branch for branch in network.branches if branch.kind == "line"]
    assert (len(network.buses), len(network.loads)) == (buses, customers)
    assert len({frozenset(line.buses) for line in lines}) == buses - 1 + loops
    volts = powerflow(network).loads.v_volt
    assert 207 < volts.min() < 230.9
    assert volts.max() < 253


def test_the_seed_decides_the_grid():
    first, again, other = (powerflow(random_grid(seed)).voltages for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize("size", [{"buses": 1}, {"buses": 4, "loops": 2}, {"customers": -1}])
def test_refuses_an_impossible_grid(size):
    with pytest.raises(InputError):
        random_grid(0, **size)
