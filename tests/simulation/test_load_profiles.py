import numpy as np
import pytest

from fourwire.simulation.load_profiles import DAY, HOUR, Households


def spread_of_changes(watt, lag):
    return np.std(watt[lag:] - watt[:-lag])


def test_an_instant_does_not_depend_on_what_else_is_sampled():
    seconds = np.arange(DAY - 600, DAY + 600.0)
    whole = Households(20, 1).powers(seconds)
    assert np.array_equal(Households(20, 1).powers(seconds[::-37]), whole[::-37])
    assert not np.array_equal(Households(20, 2).powers(seconds), whole)


def test_a_day_has_a_households_energy_a_quiet_night_and_an_evening_peak():
    powers = Households(300, 0).powers(np.arange(0, DAY, 60.0))
    assert 2500 < powers.real.mean() * 8.76 < 4500  # kWh a year
    hourly = powers.real.reshape(24, -1).mean(axis=1)
    assert hourly.argmin() in range(1, 6)
    assert hourly.argmax() in range(17, 22)
    assert hourly.max() > 3 * hourly.min()
    assert 0 < powers.real.min() < powers.real.max() < 14_500  # a 63 A fuse
    assert 0.05 < powers.imag.mean() / powers.real.mean() < 0.4


def test_loads_hold_and_then_step_so_that_old_readings_are_worse():
    watt = Households(30, 0).powers(np.arange(17 * HOUR, 22 * HOUR, 1.0)).real
    assert np.mean(np.diff(watt, axis=0) == 0) > 0.95
    spreads = [spread_of_changes(watt, lag) for lag in (1, 10, 60, 600, 3600)]
    assert spreads == sorted(spreads)
    assert spreads[0] < 0.15 * spreads[-1]


def test_the_variogram_resembles_that_of_the_european_test_feeders_loads(public_data):
    folder = public_data / "ieee" / "LVTestCase"
    files = [path for path in folder.rglob("*.txt") if "profile" in path.name.lower()]
    theirs = 1e3 * np.column_stack([np.loadtxt(path) for path in files])
    ours = Households(100, 0).powers(np.arange(0, DAY, 60.0)).real
    assert ours.mean() == pytest.approx(theirs.mean(), rel=0.25)
    for minutes in (1, 5, 15, 60):
        ratio = spread_of_changes(ours, minutes) / spread_of_changes(theirs, minutes)
        assert 0.5 < ratio < 2
