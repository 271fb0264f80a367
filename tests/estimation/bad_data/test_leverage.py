from statistics import median_low

import numpy as np
import pytest
import scipy.sparse as sp
from support.problems import pose

import fourwire as fw
from fourwire.estimation.bad_data.leverage import flat_jacobian, leverage, projection_statistics


def by_definition(rows):
    statistics = np.zeros(len(rows))
    for direction in rows:
        seen = [x for x in rows @ direction if x]
        if len(seen) > 1:
            inner = [
                median_low(abs(x + y) for j, y in enumerate(seen) if j != i)
                for i, x in enumerate(seen)
            ]
            statistics = np.maximum(statistics, abs(rows @ direction) / 1.1926 / median_low(inner))
    return statistics


def test_statistics_follow_their_definition():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(25, 8)) * (rng.random((25, 8)) < 0.3)
    assert projection_statistics(sp.csr_array(rows)) == pytest.approx(by_definition(rows))


def test_two_leverage_points_do_not_mask_each_other():
    rows = np.random.default_rng(1).normal(size=(40, 2))
    rows[:2] = [[90, 60], [91, 60]]
    points = leverage(sp.csr_array(rows), np.ones(40))
    assert list(np.flatnonzero(points.weights < 1)) == [0, 1]
    assert points.cutoffs == pytest.approx(7.378, abs=1e-3)  # χ² tables: 2 degrees, 97.5%
    assert points.weights[0] == pytest.approx((7.378 / points.statistics[0]) ** 2, rel=1e-3)


def test_the_flat_jacobian_predicts_the_readings_of_a_light_load():
    network = fw.read_network("four-bus")
    plan = fw.default_plan(network, synthetic=True)
    light = fw.simulate(network, plan, noise=False, load_scale=1e-5)
    problem, _, _ = pose(network, light.readings)
    nodes = network.layout.voltages
    flat = network.no_load[nodes]
    turn = np.where(abs(flat) > 1, np.exp(-1j * np.angle(flat)), 1)
    # The benchmark's source is unbalanced, so compare on the nominal one.
    state = network.circuit.solve(
        network.nominal_emf, light.states[0][network.layout.load_currents]
    )
    change = (state[nodes] - flat) * turn / network.node_nominal_volt
    predicted = flat_jacobian(problem) @ np.concatenate([change.real, change.imag])
    actual = problem.probes.evaluate(state) - problem.probes.evaluate(network.no_load)
    is_linear = problem.probes.kinds != "i"
    assert predicted[is_linear] == pytest.approx(actual[is_linear], rel=1e-3, abs=1e-7)
    assert predicted[~is_linear] == pytest.approx(actual[~is_linear], rel=0.3)
