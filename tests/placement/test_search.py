"""The choice against plain enumeration, and every sigma against a recomputation."""

import numpy as np
import pytest
from support.placement import GOALS, Oracle, small_problem

import fourwire as fw
from fourwire.placement import moves
from fourwire.placement.place import place


def check_against_enumeration(seed, goals, methods, budget=3, **size):
    network, plan, candidates = small_problem(
        seed, unmetered=(0, 2, 4)[seed % 3], priced=seed % 4 > 1, **size
    )
    oracle = Oracle(network, plan, candidates)
    everything = oracle.everything_within(budget)
    excess = 0.0
    for goal in goals:
        for method in methods:
            chosen = {"target": goal[0], "statistic": goal[1], "method": method, "solver": "newton"}
            result = place(network, plan, candidates=candidates, budget=budget, **chosen)
            names = result.meters["meter"].tolist()
            recomputed = [oracle.sigmas(names[:k])[goal] for k in range(len(names) + 1)]
            assert [result.sigma_before, *result.meters["sigma"]] == pytest.approx(recomputed, 1e-6)
            assert result.cost <= budget
            assert result.is_exact == (method == "auto")
            best = everything[goal].min()
            assert result.sigma <= best * (1.01 if method == "exchange" else 1 + 1e-6)
            excess = max(excess, result.sigma / best - 1 if np.isfinite(best) else 0)
    return excess


@pytest.mark.parametrize("seed", range(len(GOALS)))
def test_choice_is_the_best_of_all(seed):
    check_against_enumeration(seed, [GOALS[seed]], [("auto", "exchange")[seed % 2]])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_choice_is_the_best_of_all_for_every_target(seed, record_property):
    excess = check_against_enumeration(seed, GOALS, ["auto", "exchange"], 4, buses=13, customers=10)
    record_property("excess", float(excess))  # pytest-xdist cannot send a NumPy scalar


@pytest.mark.parametrize("seed", [2, 7])
def test_exchanges_on_shortlists_still_come_close(seed, monkeypatch):
    monkeypatch.setattr(moves, "SINGLE_MOVES", 16)
    monkeypatch.setattr(moves, "DOUBLE_MOVES", 100)
    check_against_enumeration(seed, [("current", "rms")], ["exchange"])


@pytest.mark.parametrize(("seed", "method"), [(2, "exchange"), (3, "exchange"), (7, "exact")])
def test_an_accuracy_is_reached_at_the_least_cost(seed, method):
    network, plan, candidates = small_problem(seed, unmetered=seed % 3, priced=True)
    everything = Oracle(network, plan, candidates).everything_within(3)
    sigmas = everything["current", "rms"]
    accuracy = 1.1 * sigmas.min()
    result = place(
        network, plan, candidates=candidates, accuracy=accuracy, target="current", method=method
    )
    assert result.sigma <= accuracy
    assert result.cost == everything["cost"][sigmas <= accuracy].min()


@pytest.mark.parametrize("goal", [("voltage", "rms"), ("angle", "worst"), ("d-optimal", "rms")])
def test_losses_equal_a_recomputation_without_each_meter(goal):
    seen = set()
    for seed in (0, 1):
        network, plan, candidates = small_problem(seed, unmetered=seed)
        oracle = Oracle(network, plan, candidates)
        losses = place(network, plan, budget=0, target=goal[0], statistic=goal[1]).losses
        recomputed = [oracle.sigmas([], without=name)[goal] for name in losses["meter"]]
        assert set(losses["meter"]) == set(plan["meter"])
        assert losses["sigma"].tolist() == pytest.approx(recomputed, 1e-6)
        assert losses["critical"].tolist() == np.isinf(recomputed).tolist()
        seen |= set(losses["critical"])
    assert seen == {True, False}


@pytest.mark.parametrize("seed", [0, 1])
def test_the_updates_of_a_large_grid_give_the_same_choice(seed, monkeypatch):
    network, plan, candidates = small_problem(seed, priced=True)
    options = {"candidates": candidates, "budget": 5, "method": "exchange", "solver": "newton"}
    afresh = fw.place(network, plan, **options).meters
    monkeypatch.setattr("fourwire.placement.covariance.LARGE", 0)
    updated = fw.place(network, plan, **options).meters
    assert updated["meter"].tolist() == afresh["meter"].tolist()
    assert updated["sigma"].tolist() == pytest.approx(afresh["sigma"].tolist())
