import numpy as np
import pytest
from support.problems import pose
from support.small_grids import behind_a_delta, two_sources

import fourwire as fw
from fourwire.cases.grids import random_grid
from fourwire.tracking.coordinates import PowerCoordinates
from fourwire.tracking.load_statistics import LoadStatistics
from fourwire.tracking.source_drift import SourceDrift


def posed(network, source="free", synthetic=True):
    simulation = fw.simulate(network, fw.default_plan(network, synthetic=synthetic), noise=False)
    problem, values, sigmas = pose(network, simulation.readings, source=source)
    return PowerCoordinates(problem), simulation.states[0], values[0], sigmas[0]


@pytest.mark.parametrize("make, source", [(two_sources, "free"), (behind_a_delta, "balanced")])
def test_coordinates_give_the_readings_and_their_slopes(make, source):
    coordinates, state, values, sigmas = posed(make(), source)
    linear = coordinates.linear(state)
    point, channels = coordinates.from_linear(linear), np.arange(len(values))
    estimates, jacobian = coordinates.linearize(point, channels)
    assert estimates / sigmas == pytest.approx(values / sigmas, abs=1e-4)
    step = 1e-8 * np.random.default_rng(0).normal(size=len(point)) * np.maximum(abs(point), 1)
    moved = coordinates.linearize(point + step, channels)[0]
    assert (moved - estimates) / sigmas == pytest.approx(
        jacobian @ step / sigmas, rel=1e-3, abs=1e-8
    )
    change = coordinates.changes(linear, step[:, None])[:, 0]
    assert coordinates.from_linear(linear + step) - point == pytest.approx(change, rel=1e-3)


def test_statistics_recover_those_of_a_known_process():
    coordinates, state, values, sigmas = posed(
        random_grid(0, buses=10, customers=12), synthetic=False
    )
    legs, rng = coordinates.legs, np.random.default_rng(0)
    point, channels = coordinates.from_linear(coordinates.linear(state)), np.arange(len(values))
    means = np.linspace(500, 3000, legs)
    statistics, kept, wander = LoadStatistics(coordinates), np.exp(-900 / 2000), np.zeros(legs)
    for step in range(250):
        wander = kept * wander + np.sqrt(1 - kept**2) * rng.normal(size=legs)
        point[: 2 * legs] = np.concatenate([means * (1 + 0.3 * wander), 0.1 * means * wander])
        read = coordinates.linearize(point, channels)[0]
        statistics.observe(np.full(len(read), 900.0 * step), read, sigmas / 100)
    assert statistics.mean[:legs] == pytest.approx(means, rel=0.25)
    assert np.sqrt(statistics.variance[:legs]) == pytest.approx(0.3 * means, rel=0.35)
    assert statistics.correlation_s == pytest.approx(2000, rel=0.25)
    assert statistics.link > 0.85
    own = np.flatnonzero(statistics.reads_customers)[::2]
    variogram = statistics.change_variances(np.full(len(values), 2000.0))[own]
    assert variogram.sum() == pytest.approx(2 * (1 - np.exp(-1)) * 0.09 * means @ means, rel=0.3)


@pytest.mark.parametrize("rate", [1e-9, 1e-7])
def test_the_sources_drift_is_learnt(rate):
    rng, drift, level = np.random.default_rng(0), SourceDrift(np.array([True])), 1.0
    for _ in range(500):
        level += np.sqrt(60 * rate) * rng.normal()
        drift.wait(60)
        drift.observe(np.array([level + 1e-3 * rng.normal()]), np.array([1e-6]))
    assert rate / 3 < drift.rates[0] < 3 * rate
