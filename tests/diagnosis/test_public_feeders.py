"""Samples of the studies in docs/measurements.md, at their stated values."""

import importlib
from pathlib import Path
from types import SimpleNamespace

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")]
FAULTS = [
    *("phase", "phase_order", "impedance", "neutral", "open_neutral", "unmetered_load", "switch"),
    *("tap", "source_unbalance", "meter_sign", "meter_gain", "meter_voltage", "noise"),
]


@pytest.fixture
def study(public_data, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    module = importlib.import_module("benchmarks.diagnosis")
    return SimpleNamespace(**vars(module), feeder=lambda name: module.Feeder(public_data, name))


@pytest.mark.parametrize("variant", ["96", "24"])
@pytest.mark.parametrize("name", ["enwl-1", "australia", "spain-1"])
def test_wrong_records_are_mended(study, name, variant):
    outcome = study.mend_records(study.feeder(name), 0, variant)
    assert outcome["wrong before"] > 0
    assert outcome["wrong after"] == 0
    assert outcome["volt after"] < (0.12 if variant == "96" else outcome["volt before"] / 5)


@pytest.mark.parametrize("fault", FAULTS)
def test_each_small_fault_is_found_sized_and_placed(study, fault):
    for seed in (10, 11):
        outcome = study.find_fault(study.feeder("spain-4"), seed, fault)
        assert all(outcome[key] for key in ("right", "sized", "placed")), outcome


def test_sound_days_seldom_have_a_finding(study):
    feeder = study.feeder("spain-4")
    assert sum(study.find_fault(feeder, seed, "sound")["findings"] > 0 for seed in range(12)) <= 1
