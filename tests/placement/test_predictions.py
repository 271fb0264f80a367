"""Predicted sigmas against those of `estimate` on the new plan, and against real errors."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support import benchmark
from support.marks import both_forms, slow
from support.placement import estimated_sigmas, rms, small_problem
from support.small_grids import source_table

from fourwire.data_io.networks import read_network
from fourwire.data_io.readings import read_plan
from fourwire.placement.place import place
from fourwire.simulation.plans import default_plan
from fourwire.simulation.powerflow import powerflow

pytestmark = pytest.mark.filterwarnings("ignore:the phase angles are weakly determined")
ZERO_CURRENT = pytest.mark.xfail(reason="line L2-3 carries 0 A on phase a: no slope", strict=True)


def check_against_estimate(network, plan, target, *, budget=2, candidates=None, **options):
    result = place(network, plan, candidates=candidates, budget=budget, target=target, **options)
    after = estimated_sigmas(network, result.plan, target, **options)
    assert result.sigma == pytest.approx(rms(after), 1e-6)
    if np.isfinite(result.sigma_before):
        before = estimated_sigmas(network, plan, target, **options)
        assert result.sigma_before == pytest.approx(rms(before), 1e-6)
    return result


@pytest.fixture(scope="module")
def case():
    return read_network("four-bus"), read_plan("four-bus:standard")


def test_it_finds_the_papers_rewiring(case):
    result = check_against_estimate(*case, "angle", budget=0)
    assert result.meters[["meter", "cost"]].values.tolist() == [["TS-rewired-bca", 0]]
    published = read_plan("four-bus:synthetic").table.drop(columns="value")
    assert result.plan.values.tolist() == published.values.tolist()
    assert result.sigma < result.sigma_before / 4


@both_forms
def test_a_users_constraint_and_variable_count(case, presolve):
    network, plan = case
    true = powerflow(network).voltages.set_index(["bus", "phase"]).loc["4", "b"]
    imaginary = true["v_pu"] * np.sin(np.radians(true["angle_deg"]))

    def extend(model):
        model.slack = pyo.Var(initialize=0.0)
        model.tie = pyo.Constraint(expr=model.v_im["4", "b"] == imaginary + model.slack)
        model.objective.expr += (model.slack / 1e-3) ** 2

    result = check_against_estimate(network, plan, "angle", extend=extend, presolve=presolve)
    assert result.sigma_before < 0.9 * place(network, plan, budget=0, target="angle").sigma_before


def test_the_volume_does_not_depend_on_the_engines_unknowns(case):
    routes = [{}, {"presolve": False}, {"solver": "newton"}, {"base_kva": 300}]
    sigmas = [place(*case, budget=1, target="d-optimal", **route).sigma for route in routes]
    assert sigmas == pytest.approx([sigmas[0]] * 4, 1e-8)


@pytest.mark.parametrize(
    ("target", "options"),
    [
        ("voltage", {}),
        ("current", {"source": "balanced", "presolve": False}),
        ("angle", {"root": "2"}),
    ],
)
def test_an_unobservable_plan_is_completed(target, options):
    network, plan, _ = small_problem(0, unmetered=4)
    plan = plan[plan["meter"] != "TS"] if "source" in options else plan
    result = check_against_estimate(network, plan, target, budget=4, **options)
    assert result.sigma_before == np.inf
    assert result.is_observable
    assert set(plan["meter"]) <= set(result.plan["meter"])


def test_the_angle_reference_counts(case):
    network, plan = case
    angles = powerflow(network).voltages.groupby("phase")["angle_deg"]
    means = angles.agg(lambda x: np.angle(np.exp(1j * np.radians(x)).sum(), deg=True))
    options = {"angle_reference": "mean", "reference_angles": (means["b"], means["c"])}
    result = check_against_estimate(network, plan, "angle", **options)
    assert result.sigma_before < 0.1
    assert not result.notes
    assert "bias" in place(network, plan, budget=0, angle_reference="mean").notes[0]
    assert "bias" in place(network, plan, budget=0, source="balanced").notes[0]


def test_the_balance_assumption_gives_way_to_readings_of_each_phase():
    tables = {
        "source": source_table("1"),
        "lines": pd.DataFrame(
            {"line": ["L2", "L3", "L4"], "from_bus": [*"123"], "to_bus": [*"234"]}
        ).assign(r_ohm=0.1, x_ohm=0.02, rn_ohm=0.15, xn_ohm=0.02),
        "loads": pd.DataFrame(
            [(f"C{bus}", bus, phase, 3, 1) for bus in "234" for phase in "abc"],
            columns=["load", "bus", "phase", "p_kw", "q_kvar"],
        ),
    }
    network = read_network(tables)
    full = default_plan(network).table
    totals = full[full["kind"].isin(["p", "q"]) & (full["phase"] == "a")].assign(phase="abc")
    plan = pd.concat([full[full["meter"] == "TS"], totals[totals["meter"].isin(["C2", "C3"])]])
    candidates = pd.concat([full[full["meter"] == "C2"], totals[totals["meter"] == "C4"]])
    options = {"balance_sigma_kw": 0.3, "source": "balanced"}
    result = check_against_estimate(network, plan, "current", candidates=candidates, **options)
    assert set(result.meters["meter"]) == {"C2", "C4"}


def test_several_operating_points_and_chosen_buses(case):
    network, plan = case
    times = pd.date_range("2026-01-01", periods=3, freq="h")
    profiles = pd.DataFrame({"time": times, "load": "SM4", "p_kw": [2, 9, 15], "q_kvar": 1})
    chosen = {"target": "angle", "profiles": profiles, "buses": ["3", "4"], "budget": 1}
    for statistic, over in (("rms", rms), ("worst", np.max)):
        result = place(network, plan, statistic=statistic, **chosen)
        sigmas = estimated_sigmas(network, result.plan, "angle", profiles.assign(phase=""))
        assert result.sigma == pytest.approx(over(sigmas[["3", "4"]]), 1e-6)


def test_only_a_rewiring_makes_an_ideal_neutral_observable():
    tables = benchmark.tables()
    tables["lines"] = tables["lines"].assign(rn_ohm=0, xn_ohm=0)
    network = read_network(tables)
    result = check_against_estimate(network, default_plan(network), "angle", budget=0)
    assert result.sigma_before == np.inf
    assert result.meters["kind"].tolist() == ["rewiring"]


def test_real_errors_match_the_prediction(case):
    result = place(*case, budget=1, target="angle", verify=600, solver="newton")
    assert result.notes[0].startswith("2 of 18 line currents are below their own sigma")
    table = result.verification
    assert table["runs"].tolist() == [600] * 6
    assert table["ratio"].tolist() == pytest.approx([1] * 6, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("four-bus", "voltage"),
        ("four-bus", "angle"),
        pytest.param("four-bus", "current", marks=ZERO_CURRENT),
        ("lv-76", "voltage"),
        ("lv-76", "angle"),
        ("lv-76", "current"),
    ],
)
def test_real_errors_of_ipopt_match_the_prediction(name, target, record_property):
    network = read_network(name)
    table = place(network, default_plan(network), budget=2, target=target, verify=1000).verification
    record_property("ratios", table["ratio"].round(3).tolist())
    assert table["runs"].iloc[0] == 1000
    assert table["ratio"][table["quantity"] == target].tolist() == pytest.approx([1, 1], abs=0.1)


@pytest.mark.parametrize(
    "circuit",
    ["ieee/13Bus/IEEE13Nodeckt.dss", slow("spanish/RF1.dss")],
)
def test_public_feeders(public_data, circuit):
    network = read_network(public_data / circuit)
    check_against_estimate(network, default_plan(network), "voltage")
