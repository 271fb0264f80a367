from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support.marks import both_sets

from fourwire.cases.grids import random_grid
from fourwire.data_io.networks import read_network
from fourwire.data_io.readings import read_plan, read_readings
from fourwire.errors import InputError
from fourwire.grid.load_laws import LoadShape
from fourwire.simulation.plans import default_plan
from fourwire.simulation.powerflow import PowerFlowError
from fourwire.simulation.scenarios import make_scenario
from fourwire.simulation.simulate import Simulator, simulate


@pytest.fixture(scope="module")
def network():
    return read_network("four-bus")


def profiles(*rows):
    return pd.DataFrame(rows, columns=["time", "load", "phase", "p_kw", "q_kvar"])


def read(simulation, meter, kind, phase):
    table = simulation.readings.table
    return table[(table.meter == meter) & (table.kind == kind) & (table.phase == phase)].value


@both_sets
def test_noise_free_readings_lie_within_the_noise_of_the_benchmarks_own(network, name):
    given = read_readings(f"four-bus:{name}")
    errors = (simulate(network, given, noise=False).readings.values - given.values) / given.sigmas
    assert 0.6 < np.sqrt(np.mean(errors**2)) < 1.4


def test_the_noise_is_white_with_each_readings_sigma(network):
    exact, noisy = simulate(network, noise=False), simulate(network, seed=4, snapshots=2000)
    errors = (noisy.values - exact.values) / noisy.sigmas
    assert np.abs(np.cov(errors.T) - np.eye(39)).max() < 0.12
    assert np.abs(errors.mean(axis=0)).max() < 0.1
    assert noisy.readings.values == pytest.approx(noisy.values.ravel())


def test_a_seed_repeats_and_gives_both_wirings_the_same_noise(network):
    def noise(seed, synthetic):
        plan = default_plan(network, synthetic=synthetic)
        return (
            simulate(network, plan, seed=seed).values - simulate(network, plan, noise=False).values
        )

    assert noise(1, False) == pytest.approx(noise(1, True), abs=1e-9)
    assert np.abs(noise(1, False) - noise(2, False)).min() > 1e-6


def test_parts_of_any_size_give_the_same_run():
    grid = random_grid(0, buses=6, customers=5)
    scenario = make_scenario(
        grid, seed=3, profiles="generated", snapshots=60, step_s=3000, source_drift_percent=1
    )
    simulator = Simulator(grid, None, scenario, seed=3)
    parts = pd.concat([part.readings.table for part in simulator.chunks(7)], ignore_index=True)
    whole = simulator.run().readings.table.reset_index(drop=True)
    pd.testing.assert_frame_equal(parts, whole, rtol=1e-9)


def test_an_accuracy_in_percent_is_three_sigmas_of_the_true_value_and_never_zero(network):
    rows = {"kind": "p", "bus": "2", "element": "SM2", "phase": ["a", "c"], "unit": "kW"}
    plan = read_plan(pd.DataFrame(rows | {"accuracy_percent": 3.0}))
    loaded, idle = simulate(network, plan).readings.table.sigma
    assert loaded == pytest.approx(0.1)
    assert 0 < idle < 0.01


def test_a_magnitude_is_never_read_below_zero(network):
    rows = {"kind": ["i"], "bus": "2", "element": "SM2", "phase": "c", "sigma": 0.1, "unit": "A"}
    values = simulate(network, read_plan(pd.DataFrame(rows)), snapshots=50).values
    assert values.min() == 0 < values.max()


def test_a_plan_with_times_is_read_at_those_times(network):
    plan = default_plan(network).take([0, 1, 0])
    plan = replace(plan, table=plan.table.assign(time=[1, 1, 2]).set_axis([2, 3, 4]))
    table = simulate(network, plan).readings.table
    assert list(zip(table.time, table.kind, strict=True)) == [(1, "v"), (1, "p"), (2, "v")]


def test_a_users_profiles_hold_their_values_and_leave_other_loads_as_rated(network):
    table = profiles(
        (1, "sm2", "a", 5.0, np.nan),
        (3, "SM2", "a", -2.0, np.nan),
        (1, "SM4", "", 3.0, 0.3),
        (2, "SM4", "", 6.0, 0.6),
    )
    simulation = simulate(network, profiles=table, noise=False)
    assert list(simulation.times) == [1, 2, 3]
    assert list(read(simulation, "SM2", "p", "a")) == pytest.approx([5, 5, -2])
    assert list(read(simulation, "SM2", "q", "a")) == pytest.approx([0.5, 0.5, -0.2])
    assert list(read(simulation, "SM4", "p", "c")) == pytest.approx([1, 2, 2])
    assert list(read(simulation, "SM3", "p", "b")) == pytest.approx([8, 8, 8])


def test_every_profile_that_fits_no_load_is_named(network):
    table = profiles((1, "SM9", "", 1.0, 0.0), (1, "SM2", "ab", 1.0, 0.0))
    with pytest.raises(InputError, match=r"unknown load 'SM9'\n.*no phase 'ab'"):
        simulate(network, profiles=table)


def test_load_shapes_run_at_their_own_step_and_repeat(network):
    shape = LoadShape(np.array([900.0, 1800.0, 2700.0]), np.array([3e3, 6e3, 9e3]), np.zeros(3))
    shaped = replace(network, loads=(replace(network.loads[0], shape=shape), *network.loads[1:]))
    once = simulate(shaped, profiles="shapes", noise=False)
    assert list(read(once, "SM2", "p", "b")) == pytest.approx([1, 2, 3])
    assert once.times[1] - once.times[0] == pd.Timedelta(minutes=15)
    longer = simulate(shaped, profiles="shapes", snapshots=7, step_s=450, noise=False)
    assert list(read(longer, "SM2", "p", "b")) == pytest.approx([1, 1, 2, 2, 3, 3, 1])


def test_the_source_varies_as_asked_and_phase_a_keeps_its_angle():
    options = {"source_drift_percent": 1.0, "source_unbalance_deg": 0.3, "step_s": 3600}
    truth = simulate(random_grid(0, buses=3), snapshots=500, **options).truth.query("bus == '1'")
    spread = truth.groupby("phase")[["v_pu", "angle_deg"]].std()
    assert spread.v_pu["a"] == pytest.approx(0.01, rel=0.15)
    assert list(spread.angle_deg[["a", "b", "c"]]) == pytest.approx([0, 0.3, 0.3], abs=0.05)


def test_loads_scale_by_phase(network):
    simulation = simulate(network, load_scale={"b": 0.5}, noise=False)
    assert read(simulation, "SM3", "p", "b").item() == pytest.approx(4)
    assert read(simulation, "SM3", "p", "c").item() == pytest.approx(6)


def test_generated_profiles_give_solar_plants_a_day_and_leave_unused_phases_idle(network):
    roof = replace(network.loads[2], legs=(network.loads[2].legs[0]._replace(power=-4e3),))
    sunny = replace(network, loads=(*network.loads[:2], roof))
    simulation = simulate(sunny, profiles="generated", step_s=3600, noise=False)
    solar = read(simulation, "SM4", "p", "a").to_numpy()
    assert len(solar) == 24
    assert solar[0] == 0 and -4 <= solar[12] < -0.5
    assert not read(simulation, "SM2", "p", "c").any()


def test_a_collapse_names_its_time(network):
    table = profiles((10, "SM3", "b", 5.0, 0.0), (20, "SM3", "b", 500.0, 0.0))
    with pytest.raises(PowerFlowError, match="at 20, "):
        simulate(network, profiles=table)


@pytest.mark.parametrize(
    "options",
    [
        {"seed": -1},
        {"snapshots": 0},
        {"snapshots": 2, "step_s": 0},
        {"snapshots": 2, "start": "soon"},
        {"profiles": "windy"},
        {"profiles": "shapes"},
        {"load_scale": {"d": 2}},
        {"source_drift_percent": np.nan},
    ],
)
def test_refuses_bad_options(network, options):
    with pytest.raises(InputError):
        simulate(network, **options)
