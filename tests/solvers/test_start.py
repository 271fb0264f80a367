import numpy as np
from support.problems import pose

from fourwire.cases.grids import random_grid
from fourwire.simulation.plans import default_plan
from fourwire.simulation.simulate import simulate
from fourwire.solvers.start import ColdStart

NETWORK = random_grid(1, buses=12, customers=9)


def exact(synthetic=False):
    run = simulate(NETWORK, default_plan(NETWORK, synthetic=synthetic), noise=False)
    problem, values, _ = pose(NETWORK, run.readings)
    return ColdStart(problem), values, run.states[0, NETWORK.layout.load_currents]


def test_it_is_near_the_true_currents_under_either_wiring():
    for synthetic in (False, True):
        start, values, truth = exact(synthetic)
        emf, currents = start(values)
        assert np.abs(emf / NETWORK.nominal_emf - 1).max() < 0.01
        assert np.abs(currents / truth - 1).max() < 0.01


def test_a_long_series_starts_where_its_snapshots_do():
    start, values, _ = exact()
    alone = start(values)[1]
    assert np.abs(start(np.repeat(values, 40, axis=0))[1] - alone).max() < 1e-10


def test_without_readings_every_customer_draws_a_little():
    start, values, _ = exact()
    emf, currents = start(np.full_like(values, np.nan))
    assert (emf == NETWORK.nominal_emf).all()
    assert (np.abs(currents) > 0).all()


def test_gross_errors_do_not_collapse_it():
    start, values, truth = exact()
    values[0, :2] = 0, 1e7
    emf, currents = start(values)
    assert np.abs(emf / NETWORK.nominal_emf - 1).max() < 0.01
    assert np.abs(currents[0, 1:] / truth[1:]).max() < 1.5
