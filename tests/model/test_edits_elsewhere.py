"""A change to the model reaches the criteria, the verdict, the guards and the studies."""

import copy

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support import benchmark
from support.benchmark import model_of

import fourwire as fw

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")
NETWORK, TABLE = benchmark.network(), benchmark.readings()


def series(snapshots):
    plan = fw.default_plan(NETWORK, synthetic=True)
    return fw.simulate(NETWORK, plan, snapshots=snapshots, seed=2).readings.table


def is_voltage(table):
    return (table["meter"] == "SM4") & (table["kind"] == "v") & (table["phase"] == "b")


def as_added(table, error, **options):
    """The estimates with a wrong voltage in the file, and with the same through `add_reading`."""
    chosen = is_voltage(table)
    table = table.assign(value=table["value"] + error * chosen)
    row = table[chosen]
    value = row.set_index("time")["value"] if len(row) > 1 else row["value"].item()

    def extend(model):
        sigma = row["sigma"].iloc[0]
        fw.add_reading(model, model.v_pn_volt["4", "b"], value=value, sigma=sigma, name="X")

    added = fw.estimate(NETWORK, table[~chosen], extend=extend, **options)
    return fw.estimate(NETWORK, table, **options), added


@pytest.mark.parametrize("criterion", ["lnr", "robust"])
def test_a_bad_added_reading_is_removed_like_one_of_the_file(criterion):
    expected, found = as_added(TABLE, 5.0, criterion=criterion)
    pd.testing.assert_frame_equal(found.loads, expected.loads, atol=1e-4)
    assert found.residuals.query("flagged")["meter"].tolist() == ["X"]


def test_the_verdict_names_a_biased_added_reading():
    expected, found = as_added(series(12), 2.0)
    assert expected.fit == found.fit == "poor"
    assert "Most at odds: X (an added reading)" in found.warnings[0]


def test_an_added_reading_on_another_clock_is_noted():
    table = series(2)
    late = pd.Series(-123.0, table["time"].unique() + pd.Timedelta("1s"))

    def extend(model):
        fw.add_reading(model, model.angle_deg["2", "b"], value=late, sigma=0.05, name="X")

    notes = fw.estimate(NETWORK, table, extend=extend).notes
    assert any(x.startswith("no snapshot uses X") for x in notes)


@pytest.mark.parametrize("wrap", [pyo.log, pyo.sqrt, lambda x: x / 2 + 3])
def test_a_reading_joins_the_sum_inside_a_wrapped_objective(wrap):
    def estimate(wrapper):
        model = model_of()
        model.objective.expr = wrapper(model.objective.expr)
        fw.add_reading(model, model.v_pn_volt["2", "a"], value=231.0, sigma=0.35, name="X")
        return fw.solve(model).loads

    pd.testing.assert_frame_equal(estimate(wrap), estimate(lambda x: x), atol=1e-3)


def test_a_weight_of_zero_holds_when_the_first_value_is_blank():
    table = series(3).reset_index(drop=True)
    chosen = is_voltage(table)
    table.loc[chosen.idxmax(), "value"] = np.nan

    def extend(model):
        model.weight["SM4", "v", "b"] = 0

    found, expected = (
        fw.estimate(NETWORK, table, extend=extend),
        fw.estimate(NETWORK, table[~chosen]),
    )
    pd.testing.assert_frame_equal(found.loads, expected.loads, atol=1e-6)


@pytest.mark.parametrize("sigma", [1e-9, 1e7])
def test_an_extreme_sigma_set_in_the_model_counts_as_one_of_the_file(sigma):
    def extend(model):
        model.sigma["SM4", "v", "b"] = sigma

    edited = TABLE.assign(sigma=TABLE["sigma"].mask(is_voltage(TABLE), sigma))
    found, expected = fw.estimate(NETWORK, TABLE, extend=extend), fw.estimate(NETWORK, edited)
    pd.testing.assert_frame_equal(found.loads, expected.loads, atol=1e-4)


def test_an_inequality_does_not_determine_an_unread_load():
    def extend(model):
        model.cap = pyo.Constraint(expr=model.p_kw["SM3", "b"] <= 9)
        model.x = pyo.Var()
        model.same = pyo.Constraint(expr=model.x == model.p_kw["SM3", "c"])

    table = TABLE[~TABLE["meter"].isin(["TS", "SM3"])]
    result = fw.estimate(NETWORK, table, extend=extend, unmetered="partial")
    assert result.loads.query("load == 'SM3'")["p_kw"].isna().tolist() == [True] * 3
    assert result.variables["value"].isna().tolist() == [True]


def test_a_start_that_moves_the_fixed_variables_too_is_warned_of():
    model, rng = model_of(), np.random.default_rng(0)
    for variable in model.component_data_objects(pyo.Var):
        variable.value *= 1 + 0.05 * rng.normal()
    assert any("must skip fixed variables" in x for x in fw.solve(model).warnings)


def test_a_restated_law_is_said_to_count_as_exact():
    def extend(model):
        model.branch_law["L2-3", :, :].deactivate()
        model.law = pyo.Constraint(
            list("abcn"),
            ["re", "im"],
            rule=lambda m, *at: m.voltage_drop["L2-3", *at] == m.impedance_drop["L2-3", *at],
        )

    result = fw.estimate(NETWORK, TABLE, extend=extend, impedance_sigma_percent=10)
    assert any("counts as exact" in x for x in result.warnings)


def test_a_copied_result_gives_the_same_covariance():
    model = model_of()
    model.gain = pyo.Var(initialize=2.0)
    model.h["TS", "i", "b"] = model.gain**2 * model.h["TS", "i", "b"].expr
    result = fw.solve(model)
    variance = fw.covariance(copy.deepcopy(result), ["gain"]).iloc[0, 0]
    assert variance == pytest.approx(result.variables["sigma"].item() ** 2)


def test_a_voltage_that_the_model_sets_cannot_be_held_out():
    def extend(model):
        model.z["SM4", "v", "b"] = 200.0

    with pytest.raises(fw.InputError, match="cannot be held out"):
        fw.validate(NETWORK, series(3), extend=extend)


@pytest.mark.parametrize("name", ["constant", "expression"])
def test_only_what_can_change_has_a_sensitivity(name):
    model = model_of()
    model.constant = pyo.Param(initialize=0.885)
    model.expression = pyo.Expression(expr=1 * model.constant)
    model.cap = pyo.Constraint(expr=model.v_pu["3", "b"] <= model.expression)
    with pytest.raises(fw.ModelError, match=f"{name} is no fixed variable"):
        fw.sensitivity(fw.solve(model), to=model.component(name))


def test_placement_says_that_it_takes_a_weight_for_accuracy():
    def extend(model):
        model.weight["TS", "v", "a"] = 4

    candidate = {"meter": "X", "kind": "v", "bus": "3", "phase": "a", "sigma": 0.35, "unit": "V"}
    plan, candidates = TABLE.drop(columns="value"), pd.DataFrame([candidate])
    placed = fw.place(NETWORK, plan, budget=1, candidates=candidates, extend=extend)
    assert any("weighs some readings otherwise" in x for x in placed.notes)
