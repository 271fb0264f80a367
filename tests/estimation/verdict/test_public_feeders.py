"""The figures of docs/measurements.md, with OpenDSS as the truth."""

import numpy as np
import pytest
from support.faulty_days import (
    FAULTS,
    FEEDERS,
    customer_errors,
    estimate,
    true_day,
    with_head_currents,
    with_noise,
)
from support.streams import tampered

import fourwire as fw
from fourwire.options import CRITERIA

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")]


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("feeder", ["enwl", "RF1"])
def test_no_day_is_five_sigmas_off_without_a_warning(public_data, feeder, fault):
    master = public_data / FEEDERS[feeder]
    readings = with_noise(true_day(master, 0, fault), 0)
    for criterion in CRITERIA:
        result = estimate(master, readings, criterion, uncertainty=True)
        errors, sigmas = customer_errors(result, readings, "v")
        assert len(errors) and (result.fit == "poor" or np.mean((errors / sigmas) ** 2) < 25)


@pytest.mark.parametrize("criterion", ["wls", "robust"])
def test_at_most_2_of_100_sound_days_get_a_warning(public_data, criterion):
    master = public_data / FEEDERS["RF1"]
    exact = true_day(master, 0)
    days = (estimate(master, with_noise(exact, seed), criterion) for seed in range(100))
    assert sum(bool(day.warnings) for day in days) <= 2


@pytest.mark.parametrize("share", [0.05, 0.15])
def test_robust_never_invents_a_customers_power(public_data, share):
    master = public_data / FEEDERS["enwl"]
    readings = with_noise(with_head_currents(true_day(master, 0, snapshots=200)), 1, share)
    errors, _ = customer_errors(estimate(master, readings, "robust"), readings, "p")
    assert len(errors) == 200 * 55 and errors.abs().max() < 2.5


def test_robust_finds_three_twentyfold_errors_in_300_of_300_generated_cases():
    options = {"solver": "newton", "tables": "residuals", "uncertainty": False}
    for seed in range(150):
        for synthetic in (False, True):
            network, readings, rows, _ = tampered(seed, synthetic=synthetic)
            result = fw.estimate(network, readings, criterion="robust", **options)
            flagged = result.residuals["flagged"].to_numpy()
            assert flagged[rows].all() and flagged.sum() <= 6, (seed, synthetic)


def test_of_moderate_errors_robust_finds_99_percent_of_the_voltages(public_data):
    master = public_data / FEEDERS["enwl"]
    readings = with_noise(with_head_currents(true_day(master, 0, snapshots=300)), 1, 3)
    rows = estimate(master, readings, "robust", tables="residuals").residuals
    assert rows.query("is_wrong and kind == 'v'")["flagged"].mean() >= 0.99
    assert rows.query("is_wrong").groupby("time")["flagged"].all().sum() >= 12
    assert rows.query("not is_wrong")["flagged"].sum() <= 6
