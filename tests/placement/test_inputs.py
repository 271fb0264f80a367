"""What is proposed, what a user may list, and the answer to each thing that cannot be done."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from support.commands import run_command

import fourwire as fw
from fourwire.data_io.networks import read_network
from fourwire.data_io.readings import read_plan
from fourwire.errors import InputError
from fourwire.placement.candidates import proposed_offer
from fourwire.placement.place import place as place_meters
from fourwire.simulation.simulate import simulate

NETWORK, PLAN = read_network("four-bus"), read_plan("four-bus:standard")
place = partial(place_meters, NETWORK, solver="newton")


def voltmeters(**columns):
    table = {"meter": ["V2", "V3", "V4"], "kind": "v", "bus": [*"234"], "phase": [*"cab"]}
    return pd.DataFrame({**table, "sigma": 0.2, "unit": "V", **columns})


def test_proposals_skip_what_is_metered_but_not_what_is_guessed():
    guessed = PLAN.table.assign(pseudo=PLAN.table["meter"] == "SM4")
    offer = proposed_offer(NETWORK, read_plan(guessed))
    assert [(c.name, c.cost) for c in offer.candidates] == [
        *[(name, 1) for name in ("SM3-new", "SM4-new")],  # nothing reads phase b of SM3
        *[(name, 1) for name in ("LS-L1-2@2", "LS-L2-3@2", "LS-L2-4@2")],
        *[(name, 0) for name in ("TS-rewired-bca", "TS-rewired-cab")],
    ]


def test_a_plan_without_meter_names_is_still_rewired():
    result = place(PLAN.table.drop(columns="meter"), budget=0, target="angle")
    assert result.meters["meter"].tolist() == ["L1-2@1-rewired-bca"]
    assert len(result.losses) == len(PLAN)


def test_a_series_of_readings_serves_as_a_plan():
    series = simulate(NETWORK, PLAN, snapshots=3).readings
    pd.testing.assert_frame_equal(place(series, budget=1).meters, place(PLAN, budget=1).meters)


@pytest.mark.parametrize("plan", [None, PLAN.table.iloc[:0]])
def test_a_grid_without_meters(plan):
    result = place(plan, budget=4)
    assert result.sigma_before == np.inf
    assert result.sigma == pytest.approx(place(result.plan, budget=0).sigma_before, 1e-9)


def test_costs_decide_what_fits():
    result = place(PLAN, candidates=voltmeters(cost=[0.1, 0.2, 0.4]), budget=0.3)
    assert set(result.meters["meter"]) == {"V2", "V3"}
    assert result.meters["total_cost"].iloc[-1] == pytest.approx(0.3)
    assert "cost" not in result.plan


def test_a_budget_larger_than_the_list():
    result = place(PLAN, candidates=voltmeters(), budget=50)
    assert sorted(result.meters["meter"]) == ["V2", "V3", "V4"]
    assert result.meters["sigma"].is_monotonic_decreasing
    assert result.notes == (
        "the budget of 50 is larger than the list: all 3 candidates together cost 3",
    )


def test_an_impossible_accuracy_names_the_best_that_can_be_had():
    best = place(PLAN, candidates=voltmeters(), budget=3).sigma
    with pytest.raises(
        InputError, match=f"1e-09 pu cannot be reached: .* is {best:.4g} pu at best"
    ):
        place(PLAN, candidates=voltmeters(), accuracy=1e-9)
    within = place(PLAN, candidates=voltmeters(), accuracy=1.001 * best, budget=1)
    assert within.cost == 1
    assert "cannot be reached within the budget" in within.notes[0]


def test_an_accuracy_that_is_already_met_buys_nothing():
    result = place(PLAN, accuracy=0.5)
    assert result.meters.empty
    assert result.notes == ("the existing plan already reaches 0.5 pu",)


def test_an_unobservable_plan_that_cannot_be_completed_says_why():
    plan = PLAN.table[~PLAN.table["meter"].isin(["SM2", "SM4"])]
    short = place(plan, budget=0)
    assert not short.is_observable
    assert "the budget is too small" in short.notes[0]
    remedy = float(short.notes[0].rpartition(" ")[2])
    assert place(plan, budget=remedy).is_observable
    assert "the candidates cannot close" in place(plan, candidates=voltmeters(), budget=3).notes[0]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"candidates": voltmeters(bus=["2", "99", "4"])}, "row 3: unknown bus '99'"),
        ({"candidates": voltmeters(cost=[1, -2, 1])}, "row 3: candidate 'V3' costs '-2"),
        ({"candidates": voltmeters(meter="V", cost=[1, 2, 1])}, "more than one `cost`: 1, 2"),
        ({"candidates": voltmeters(replaces="XY")}, "replaces 'xy', which is not in the plan"),
        ({"budget": None}, "give a budget, or an accuracy"),
        ({"budget": -1}, "the budget must be a number from 0 up"),
        ({"budget": float("nan")}, "the budget must be a number from 0 up"),
        ({"accuracy": 0}, "must be a positive number"),
        ({"target": "power", "method": "guess"}, "unknown target 'power'.*\nunknown method"),
        ({"buses": ["3", "77"]}, "target bus '77'"),
        ({"target": "d-optimal", "statistic": "worst"}, "covers the whole state"),
        ({"criterion": "wlav"}, "criterion wls"),
        ({"states": np.zeros((2, 3))}, "states must be rows of"),
        ({"verify": -1}, "verify must be a whole number"),
    ],
)
def test_bad_input(given, message):
    with pytest.raises(InputError, match=message):
        place(PLAN, **{"budget": 1, **given})


def test_a_grid_needs_no_plan_and_voltages_come_in_volts_too(tmp_path, capsys):
    assert not run_command("place", "four-bus", "--budget", "4", "--out", tmp_path)
    last = pd.read_csv(tmp_path / "placement.csv").iloc[-1]
    readings = fw.simulate("four-bus", tmp_path / "new_plan.csv", noise=False).readings
    sigmas = fw.estimate("four-bus", readings).voltages.query("phase != 'n'")["v_sigma_volt"]
    assert last["sigma_volt"] == pytest.approx((sigmas**2).mean() ** 0.5, rel=1e-4)
    assert f"pu ({last['sigma_volt']:.3g} V)" in capsys.readouterr().out
    assert fw.place("four-bus", budget=4).sigma == pytest.approx(last["sigma"])


def test_a_meter_without_values_among_readings_is_noted():
    table = fw.read_readings("four-bus:synthetic").table
    blank = table.assign(value=table["value"].mask(table["meter"] == "SM3"))
    assert "has no value of SM3" in fw.place("four-bus", blank, budget=1).notes[0]


def test_a_cost_under_another_name_is_refused():
    row = {"meter": "X", "kind": "v", "bus": "3", "phase": "a", "sigma": 0.3, "unit": "V"}
    candidates = pd.DataFrame([row | {"Cost (EUR)": 200}])
    with pytest.raises(fw.InputError, match="name it cost"):
        fw.place("four-bus", "four-bus:synthetic", candidates=candidates, budget=100)
