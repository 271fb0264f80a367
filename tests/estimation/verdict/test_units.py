"""Each mistake of unit or sign is named, and sound readings raise no alarm."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support.circuits import CIRCUITS, read_script
from support.problems import pose

import fourwire as fw
from fourwire.estimation.verdict import units


def reading_warnings(problem, values, sigmas):
    check, values, sigmas = units.UnitCheck(problem), np.atleast_2d(values), np.atleast_2d(sigmas)
    return check.voltage_warnings(values) + check.power_warnings(values, sigmas)


def simulated(network, *, synthetic=False, seed=0, **options):
    plan = fw.default_plan(network, synthetic=synthetic)
    return pose(
        network, fw.read_readings(fw.simulate(network, plan, seed=seed, **options).readings)
    )


def with_powers(network, change):
    loads = [
        replace(load, legs=tuple(leg._replace(power=change(k, leg.power)) for leg in load.legs))
        for k, load in enumerate(network.loads)
    ]
    return replace(network, loads=tuple(loads))


@pytest.fixture(scope="module", params=[False, True], ids=["standard", "synthetic"])
def feeder(request):
    return simulated(fw.random_grid(3, buses=30, customers=24), synthetic=request.param)


@pytest.mark.parametrize(
    ("kinds", "factor", "cause"),
    [
        ("v", 1e-3, units.KILOVOLTS_AS_VOLTS),
        ("v", 1e3, units.VOLTS_AS_KILOVOLTS),
        ("v", 400 / 230, units.BETWEEN_PHASES),
        ("v", 1 / 230, units.PER_UNIT),
        ("pq", 1e3, units.TOO_LARGE),
        ("pq", 1e-3, units.TOO_SMALL),
        ("pq", -1, units.WRONG_SIGN),
        ("p", -1, units.WRONG_SIGN),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_mistake_gives_one_warning(feeder, kinds, factor, cause):
    problem, values, sigmas = feeder
    factors = np.where(np.isin(problem.probes.kinds, list(kinds)), factor, 1)
    (warning,) = reading_warnings(problem, values * factors, sigmas)
    assert warning.startswith(cause)


@pytest.mark.parametrize(("kind", "factor"), [("v", 1e-3), ("v", 400 / 230), ("p", 1e4)])
def test_a_few_channels_are_no_mistake_of_unit(feeder, kind, factor):
    problem, values, sigmas = feeder
    values = values.copy()
    values[:, np.flatnonzero(problem.probes.kinds == kind)[4:6]] *= factor
    assert reading_warnings(problem, values, sigmas) == []


def test_an_open_neutral_is_not_called_phase_to_phase(feeder):
    problem, values, sigmas = feeder
    is_a = problem.channels.table["phase"] == "a"
    shifted = np.where(problem.probes.kinds == "v", np.where(is_a, 62.0, 353.0), values)
    assert reading_warnings(problem, shifted, sigmas) == []


def test_nominal_voltages_raise_no_alarm_where_no_load_would_raise_them(tmp_path):
    script = ["New Circuit.c basekv=110 bus1=a"]
    for bus in "bcd":
        script += [
            f"New Line.{bus} bus1=a bus2={bus} r1=1 x1=100 r0=1 x0=100 c1=0 c0=0",
            f"New Load.{bus} bus1={bus} kv=110 kw=100 kvar=51000",
            f"New Capacitor.{bus} bus1={bus} kv=110 kvar=51000",
        ]
    (tmp_path / "c.dss").write_text("\n".join([*script, "Set VoltageBases=[110]", "CalcV"]))
    network = fw.read_network(tmp_path / "c.dss")
    table = pd.DataFrame({"bus": list("abcd"), "phase": "a", "kind": "v", "value": 63.5})
    problem, values, _ = pose(network, fw.read_readings(table.assign(unit="kV", sigma=0.1)))
    assert np.abs(network.no_load[network.layout.voltages]).max() > 1.7 * 63.5e3
    assert units.UnitCheck(problem).voltage_warnings(np.atleast_2d(values)) == []


def test_a_voltage_to_neutral_given_between_phases(four_bus):
    readings = fw.read_readings(four_bus / "readings_standard.csv")
    table = readings.table.copy()
    table.loc[table["kind"] == "v", "phase"] = "ab"
    (warning,) = reading_warnings(*pose(fw.read_network(four_bus), replace(readings, table=table)))
    assert warning.startswith(units.TO_NEUTRAL)


@pytest.mark.parametrize(
    "change",
    [
        lambda k, power: power,
        lambda k, power: -2 * abs(power),
        lambda k, power: power if k % 2 else -3 * abs(power),
        lambda k, power: -0.02 * abs(power),
        lambda k, power: 0j,
    ],
    ids=["load", "all export", "half export", "slight export", "idle"],
)
def test_sound_readings_raise_no_alarm(change):
    for seed in range(2):
        network = with_powers(fw.random_grid(seed, loops=seed % 2), change)
        assert reading_warnings(*simulated(network, seed=seed)) == []


def test_unmetered_loads_hide_no_mistake_and_raise_no_alarm():
    def warnings(network, sign):
        problem, values, sigmas = simulated(network)
        is_power = problem.probes.kinds != "v"
        unread = problem.channels.table["element"].isin([x.name for x in network.loads[::4]])
        factors = np.where(is_power, np.where(unread, np.nan, sign), 1)
        return reading_warnings(problem, values * factors, sigmas)

    network = fw.random_grid(3, buses=30, customers=24)
    assert warnings(network, -1) == [units.WRONG_SIGN]
    # The metered customers export a little while the others pull the voltage down.
    assert warnings(with_powers(network, lambda k, s: -0.3 * s if k % 4 else 3 * s), 1) == []


def test_gaps_outages_and_gross_errors_raise_no_alarm(feeder):
    problem, values, sigmas = feeder
    rng = np.random.default_rng(0)
    for _ in range(10):
        spoilt = values * rng.choice([1, np.nan, 0, 1.1], values.shape, p=[0.88, 0.04, 0.04, 0.04])
        assert reading_warnings(problem, spoilt, sigmas) == []
    assert reading_warnings(problem, values * np.nan, sigmas) == []


@pytest.mark.parametrize("name", ["centre_tap", "open_wye_open_delta", "floating_star", "geometry"])
def test_other_voltage_levels_and_windings_raise_no_alarm(tmp_path, name):
    network = read_script(tmp_path, CIRCUITS[name])
    assert reading_warnings(*simulated(network)) == []
