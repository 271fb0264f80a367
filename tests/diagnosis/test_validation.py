"""Hold-out validation, taps and phase labels, on a small grid whose truth is known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support.small_grids import cable, source

import fourwire as fw
from fourwire.diagnosis.validate import score_errors
from fourwire.grid.assembly import assemble_network
from fourwire.grid.elements import PHASES, Leg, Load, Node
from fourwire.grid.equipment import Winding, earthing, transformer
from fourwire.simulation.powerflow import PowerFlow
from fourwire.simulation.simulate import Instruments

STATIONS = ("one", "two", "three")
NEWTON = {"solver": "newton"}


def feeder(taps=(1, 1, 1)):
    branches, loads = [], []
    for start, name, tap in zip(("head", *STATIONS), STATIONS, taps, strict=False):
        high, low = Winding(name, 11, True, None), Winding(f"{name}_lv", 0.4, tap=tap)
        branches += [
            cable(start, name, PHASES, 0.8 + 0.4j, f"to_{name}"),
            transformer(f"t_{name}", high, low, kva=400, impedance_pu=0.01 + 0.04j, clock=11),
            earthing(f"earth_{name}", Node(low.bus, "n")),
        ]
        loads.append(Load("load", name, low.bus, tuple(Leg(p, "n", 4e4 + 1e4j) for p in PHASES)))
    return assemble_network("three", branches=branches, loads=loads, sources=[source("head")])


def telemetry(network, count=4, noise=True):
    places = {"head": "head"} | {name: f"{name}_lv" for name in STATIONS}
    rows = [(m, "v", bus, p, 0.3) for m, bus in places.items() for p in ("ab", "bc", "ca")]
    rows += [(m, kind, f"{m}_lv", p, 3.0) for m in STATIONS for kind in "pq" for p in PHASES]
    plan = pd.DataFrame(rows, columns=["meter", "kind", "bus", "phase", "accuracy_percent"])
    flow, random = PowerFlow(network), np.random.default_rng(0)
    unbalance = 1 + 0.008 * np.exp(1j * (0.3 + 4 * np.pi / 3 * np.arange(3)))
    emf = flow.rated_emf * unbalance * np.exp(-1j * np.angle(unbalance[0]))
    powers = flow.rated_powers * random.uniform(0.8, 1.2, (count, 9))
    meters = Instruments(network, fw.read_plan(plan))
    states = flow.states(powers, np.tile(emf, (count, 1)))
    return meters.readings(*meters.read(states, random if noise else None), pd.RangeIndex(count))


def changed(readings, where, column, values):
    table = readings.table.copy()
    rows = table.eval(where)
    table.loc[rows, column] = values(table.loc[rows, column])
    return replace(readings, table=table)


def test_the_figures_of_known_errors():
    score = score_errors([*np.linspace(-2, 0, 201), np.nan])
    assert (score["count"], score["unpredicted"], score["passed"]) == (201, 1, False)
    assert score["p99_percent"] == pytest.approx(1.98)
    assert score["within_percent"] == pytest.approx(100 * 101 / 201)


def test_a_held_out_reading_has_no_say_in_its_own_prediction():
    network = feeder()
    exact = telemetry(network, noise=False)
    high = changed(exact, "meter == 'two' and kind == 'v'", "value", lambda v: v * 1.02)
    validation = fw.validate(network, high, hold_out=["TWO"], **NEWTON)
    assert validation.errors["error_percent"].to_numpy() == pytest.approx(
        100 / 1.02 - 100, abs=1e-5
    )
    assert not validation.passed
    assert validation.by_phase["phase"].tolist() == ["ab", "bc", "ca"]
    together = fw.validate(network, high, together=True, **NEWTON).by_station.set_index("meter")
    assert together["passed"].to_dict() == {"one": True, "three": True, "two": False}
    assert together.loc[["one", "three"], "max_percent"].max() < 1e-5


def test_predictions_are_those_of_an_estimate_without_the_station():
    network = feeder()
    readings = telemetry(network)
    blank = changed(readings, "bus == 'one_lv' and kind == 'v'", "value", lambda v: np.nan)
    residuals = fw.estimate(network, blank, uncertainty=False, **NEWTON).residuals
    expected = residuals.query("bus == 'one_lv' and kind == 'v'")["estimate"].to_numpy()
    exact, linear = (
        fw.validate(network, readings, method=x, **NEWTON) for x in ("exact", "linear")
    )
    predicted = exact.errors.query("meter == 'one'")["estimated_volt"].to_numpy()
    assert predicted == pytest.approx(expected, abs=1e-4)
    assert exact.passed
    assert exact.summary["p99_percent"] > 0.1
    assert np.abs(linear.errors["error_percent"] - exact.errors["error_percent"]).max() < 2e-3


@pytest.mark.parametrize("method", ["exact", "linear"])
def test_a_station_that_is_needed_is_reported_with_its_cause(method):
    network = feeder()
    where = "kind == 'v' and time == 1 and meter != 'two'"
    readings = changed(telemetry(network, 2), where, "value", lambda v: np.nan)
    validation = fw.validate(network, readings, method=method, **NEWTON)
    failed = validation.errors.query("cause != ''")
    assert set(zip(failed["time"], failed["meter"], strict=True)) == {(1, "two")}
    assert failed["cause"].str.startswith("unobservable").all()
    assert validation.summary["unpredicted"] == 3


def test_a_users_constraint_counts_in_both_methods():
    def extend(model):
        model.ratio["t_two"].fix(1 / 1.025)

    readings = telemetry(feeder((1, 1.025, 1)), 1, noise=False)
    for method in ("exact", "linear"):
        validation = fw.validate(feeder(), readings, method=method, extend=extend)
        assert validation.summary["max_percent"] < 1e-3


def test_bad_requests_are_refused():
    network = feeder()
    readings = telemetry(network, 1)
    with pytest.raises(fw.InputError, match="at a bus 'four'"):
        fw.validate(network, readings, hold_out=["four"])
    with pytest.raises(fw.InputError, match="one at another bus to keep"):
        fw.validate(network, readings, hold_out=["head", *STATIONS], together=True)
    with pytest.raises(fw.InputError, match="no transformer 'to_one'"):
        fw.estimate_taps(network, readings, transformers=["to_one"])


def test_planted_taps_are_found_despite_a_snapshot_without_readings():
    readings = telemetry(feeder((1.025, 1, 0.95)), 3, noise=False)
    readings = changed(readings, "time == 1", "value", lambda v: np.nan)
    taps = fw.estimate_taps(feeder(), readings)
    assert taps.times.tolist() == [0, 2]
    assert taps.table["boost_percent"].to_numpy() == pytest.approx([2.5, 0, -5], abs=0.005)
    assert fw.validate(taps.network, readings, **NEWTON).summary["max_percent"] < 0.005


def test_only_transformers_with_a_voltage_behind_them_are_unknowns():
    readings = changed(
        telemetry(feeder(), 1), "meter == 'two' and kind == 'v'", "value", lambda v: np.nan
    )
    assert fw.estimate_taps(feeder(), readings).table["transformer"].tolist() == [
        "t_one",
        "t_three",
    ]


def test_swapped_labels_are_found_and_undone_whatever_the_taps():
    true = telemetry(feeder((1.025, 1, 1)), 12)
    rotated = {"a": "b", "b": "c", "c": "a", "ab": "bc", "bc": "ca", "ca": "ab"}
    swapped = {"a": "a", "b": "c", "c": "b", "ab": "ca", "bc": "bc", "ca": "ab"}
    wrong = changed(true, "meter == 'one'", "phase", lambda labels: labels.map(rotated))
    wrong = changed(wrong, "meter == 'three'", "phase", lambda labels: labels.map(swapped))
    match = fw.match_phases(feeder(), wrong, reference=["head"], **NEWTON)
    assert match.table["order"].tolist() == ["cab", "abc", "acb"]
    assert match.relabel(wrong).table["phase"].tolist() == true.table["phase"].tolist()


def test_a_switched_off_voltage_is_not_scored():
    table = fw.read_readings("four-bus:synthetic").table
    is_off = (table["meter"] == "SM3") & (table["kind"] == "v")
    off = table.assign(
        value=table["value"].mask(is_off, 999), sigma=table["sigma"].mask(is_off, np.inf)
    )
    found, expected = (fw.validate("four-bus", x).errors for x in (off, table[~is_off]))
    pd.testing.assert_frame_equal(found, expected, atol=1e-5)
