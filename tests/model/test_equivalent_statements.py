"""Equivalent statements of one problem give one analysis, and re-solves bear it out."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support import benchmark
from support.marks import slow, slow_unless
from support.snapshots import central_differences
from support.statements import CORRELATED, INDEPENDENT, Case, residual_variables, stated

import fourwire as fw

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")
SIGMAS = ["v_sigma_volt", "angle_sigma_deg"]


def drawn(seed, is_correlated=False):
    """A grid, its noisy readings, and what a user adds."""
    random = np.random.default_rng(seed)
    network = fw.random_grid(seed, buses=int(random.integers(4, 7)), customers=3)
    plan = fw.default_plan(network, synthetic=True)
    table = fw.simulate(network, plan, seed=seed).readings.table.reset_index(drop=True)
    row = table.query("kind == 'p' and meter == 'SM2'").iloc[0]
    sigma = random.uniform(0.02, 0.2)
    case = Case((row["element"], row["phase"]), row["value"] + sigma * random.normal(), sigma)
    if seed % 2:
        case.gained = tuple(table.query("meter == 'SM1' and kind != 'q'").index)
    if is_correlated:
        together = (table["kind"] == "v").to_numpy() * random.uniform(0.3, 0.95, len(table))
        case.correlation = np.outer(together, together) + np.diag(1 - together**2)
    return network, table, case


def analysis(network, table, way, case, **options):
    result = fw.estimate(network, table, extend=stated(way, case), **options)
    return {
        "sigmas": result.voltages[SIGMAS].to_numpy(),
        "powers": result.loads["p_sigma_kw"].to_numpy(),
        "gain": result.variables.query("name == 'gain'")[["value", "sigma"]].to_numpy(float),
        "test": result.snapshots[["dof", "chi_squared", "p_value"]].to_numpy(float),
        "normalized": result.residuals["normalized"].to_numpy()[: len(table)],
        "m_xz": fw.sensitivity(result).to_numpy()[:, : len(table)],
    }


@pytest.mark.parametrize("is_correlated", [False, True])
@pytest.mark.parametrize("seed", slow_unless(range(8), [1]))
def test_every_way_gives_the_same_figures(seed, is_correlated):
    network, table, case = drawn(seed, is_correlated)
    first, *others = CORRELATED if is_correlated else INDEPENDENT
    expected = analysis(network, table, first, case)
    for k, way in enumerate(others):
        found = analysis(network, table, way, case, presolve=bool((k + seed // 2) % 2))
        for name, figures in expected.items():
            close = pytest.approx(figures, rel=1e-3, abs=1e-5, nan_ok=True)
            assert found[name] == close, (way.__name__, name)


@pytest.mark.parametrize("way", slow_unless(INDEPENDENT, [residual_variables]))
def test_the_exact_m_xz_of_each_way_is_that_of_re_solves(way):
    network, table, case = drawn(1, way in CORRELATED)
    result = fw.estimate(network, table, extend=stated(way, case))
    found = (
        fw.sensitivity(result, exact=True).to_numpy()[:, : len(table)] * table["sigma"].to_numpy()
    )
    expected = central_differences(network, table, 0.05, extend=stated(way, case))
    expected *= table["sigma"].to_numpy()
    is_live = np.repeat(result.voltages["v_pu"] > 0.5, 2).to_numpy()
    assert found[is_live] == pytest.approx(expected[is_live], rel=1e-3, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("way", INDEPENDENT)
def test_the_sigmas_of_each_way_are_the_spread_of_re_solves(way):
    network, table, case = drawn(1, way in CORRELATED)
    plan, draws, random = fw.default_plan(network, synthetic=True), 300, np.random.default_rng(5)
    true = fw.simulate(network, plan, noise=False).readings.table["value"].to_numpy()
    correlation = np.eye(len(true)) if case.correlation is None else case.correlation
    noise = random.multivariate_normal(0 * true, correlation, draws) * table["sigma"].to_numpy()
    series = pd.concat([table.assign(time=k, value=true + x) for k, x in enumerate(noise)])
    power = true[table.query("kind == 'p' and meter == 'SM2'").index[0]]
    values = pd.Series(power + case.sigma * random.normal(size=draws))

    def extend(model):
        model.value = pyo.Param(initialize=power, mutable=True)
        model.expected = pyo.Param(initialize=1.0, mutable=True)
        fw.vary(model, model.value, values)
        fw.vary(model, model.expected, pd.Series(random.normal(1, 0.01, draws)))
        value = values if way.__name__ == "in_residual" else model.value
        stated(way, replace(case, value=value, gain=model.expected))(model)

    result = fw.estimate(network, series, extend=extend)
    live = result.voltages.query("v_pu > 0.5").groupby(["bus", "phase"])
    assert live["v_volt"].std().to_numpy() == pytest.approx(live["v_sigma_volt"].mean(), rel=0.15)
    gains = result.variables.query("name == 'gain'")
    assert gains["value"].std() == pytest.approx(gains["sigma"].mean(), rel=0.15)
    dof = result.snapshots["dof"][0]
    assert result.snapshots["chi_squared"].mean() == pytest.approx(
        dof, abs=4 * (2 * dof / draws) ** 0.5
    )


def split_slacks(m):
    m.a, m.b = (pyo.Var(m.readings, within=pyo.NonNegativeReals) for _ in "ab")
    m.split = pyo.Constraint(m.readings, rule=lambda m, i: m.a[i] - m.b[i] == m.residual[i])
    m.objective.expr = sum(m.a[i] + m.b[i] for i in m.readings)


def slacks_in_a_limit(m):
    m.a, m.b = (pyo.Var(m.readings, within=pyo.NonNegativeReals) for _ in "ab")
    m.split = pyo.Constraint(
        m.readings, rule=lambda m, i: m.h[i] + m.sigma[i] * (m.a[i] - m.b[i]) == m.z[i]
    )
    m.objective.expr = 5 * sum(m.a[i] + m.b[i] for i in m.readings)


def bounded_from_above(m):
    m.t = pyo.Var(m.readings, initialize=1)
    m.up = pyo.Constraint(m.readings, rule=lambda m, i: m.t[i] >= m.residual[i])
    m.down = pyo.Constraint(m.readings, rule=lambda m, i: m.sigma[i] * m.t[i] >= m.h[i] - m.z[i])
    m.objective.expr = sum(m.t.values())


def cauchy(m):
    for i in m.readings:
        m.loss[i] = 4 * pyo.log(1 + (m.residual[i] / 2) ** 2)


def cauchy_of_variables(m):
    m.r = pyo.Var(m.readings, initialize=0)
    m.defined = pyo.Constraint(m.readings, rule=lambda m, i: m.r[i] == m.residual[i])
    m.objective.expr = sum(pyo.log(4 + m.r[i] ** 2) for i in m.readings)


def hard_reading(m):
    m.weight[0] = 0
    m.hard = pyo.Constraint(expr=m.h[0] == m.z[0])


@pytest.mark.parametrize("presolve", [True, slow(False)])
@pytest.mark.parametrize(
    "way",
    [
        slacks_in_a_limit,
        cauchy,
        *map(slow, (split_slacks, bounded_from_above, cauchy_of_variables)),
    ],
)
@pytest.mark.slow
def test_any_other_objective_takes_the_exact_derivative(way, presolve):
    network, table = benchmark.network(), benchmark.readings().reset_index(drop=True)
    result = fw.estimate(network, table, extend=way, presolve=presolve)
    expected = central_differences(network, table, 1e-3, extend=way) * table["sigma"].to_numpy()
    is_live = np.repeat(result.voltages["v_pu"] > 0.5, 2).to_numpy()
    found = result.voltages[SIGMAS].to_numpy().ravel()
    spread = np.linalg.norm(expected, axis=1)
    assert found[is_live] == pytest.approx(spread[is_live], rel=2e-3, abs=1e-4)
    assert result.snapshots["dof"][0] == 9
    assert result.snapshots["chi_squared"][0] == pytest.approx(6.15833, rel=0.02)


def test_a_reading_that_must_hold_exactly_still_has_its_noise():
    network, table = benchmark.network(), benchmark.readings().reset_index(drop=True)
    result = fw.estimate(network, table, extend=hard_reading)
    place = table.iloc[0]
    sigma = benchmark.voltage(result, place["bus"], place["phase"], "v_pn_sigma_volt")
    assert sigma == pytest.approx(place["sigma"], rel=1e-6)
    assert result.snapshots["dof"][0] == 9


@pytest.mark.parametrize("way", INDEPENDENT)
def test_no_way_makes_an_unread_power_observable(way):
    network, table, case = drawn(0)
    # Only the head's voltages and the customers' powers, less one Q.
    table = table[table["meter"].str.startswith("SM") != (table["kind"] == "v")]
    table = table.drop(table.query("kind == 'q' and meter == 'SM2'").index)
    with pytest.raises(fw.UnobservableError, match="SM2"):
        fw.estimate(network, table, extend=stated(way, case), angle_reference="mean")


@pytest.mark.parametrize("is_correlated", [False, True])
@pytest.mark.slow
def test_every_way_places_the_same_meters(is_correlated):
    network, table, case = drawn(1, is_correlated)
    offer = pd.DataFrame(
        {
            "meter": f"V{x.name}{p}",
            "kind": "v",
            "bus": x.name,
            "phase": p,
            "sigma": 0.1,
            "unit": "V",
        }
        for x in network.buses
        for p in "abc"
    )
    found = []
    for way in CORRELATED if is_correlated else INDEPENDENT:
        placed = fw.place(
            network, table, candidates=offer, budget=2, target="angle", extend=stated(way, case)
        )
        found.append((list(placed.meters["meter"]), placed.sigma_before, placed.sigma))
    assert found == [(found[0][0], *map(pytest.approx, found[0][1:]))] * len(found)

    exact = fw.simulate(network, table, noise=False).readings.table
    case.value = exact.query("kind == 'p' and meter == 'SM2'")["value"].iloc[0]
    result = fw.estimate(network, exact, extend=stated(way, case))
    rms = np.sqrt((result.voltages.query("v_pu > 0.5")["angle_sigma_deg"] ** 2).mean())
    assert placed.sigma_before == pytest.approx(rms, rel=1e-3)


def _flat_minimum(m):
    m.x = pyo.Var(initialize=0.0)
    m.quartic = pyo.Expression(expr=m.x**4)
    m.objective.expr += m.quartic


def _on_a_kink(m):
    m.x = pyo.Var(initialize=0.0)
    m.x_is_zero = pyo.Constraint(expr=m.x == 0)
    m.penalty = pyo.Expression(expr=abs(m.x))
    m.objective.expr += m.penalty


@pytest.mark.parametrize(("extend", "name"), [(_flat_minimum, "quartic"), (_on_a_kink, "penalty")])
def test_without_a_derivative_the_sigmas_are_empty_and_the_component_is_named(extend, name):
    result = fw.estimate(benchmark.network(), benchmark.readings(), extend=extend)
    assert benchmark.distance(result.voltages, benchmark.optimum()) < 1e-3
    assert result.voltages["v_sigma_volt"].isna().all() and result.variables["sigma"].isna().all()
    assert any("sigmas are left empty" in x and name in x for x in result.warnings)
    with pytest.warns(fw.FourwireWarning, match=name):
        assert fw.sensitivity(result).isna().all(axis=None)


def test_a_term_that_is_no_square_is_said_to_have_no_noise():
    def extend(m):
        m.soft = pyo.Expression(expr=pyo.log(1 + ((8.0 - m.p_kw["SM3", "b"]) / 0.1) ** 2))
        m.objective.expr += m.soft

    result = fw.estimate(benchmark.network(), benchmark.readings(), extend=extend)
    assert any("no noise for soft" in x for x in result.warnings)


@pytest.mark.parametrize("squares", ["loss", "residual"])
def test_an_objective_that_ignores_weight_cannot_take_a_blank_for_zero(squares):
    table = benchmark.readings().reset_index(drop=True)
    table.loc[3, "value"] = np.nan

    def extend(m):
        m.objective.expr = sum(
            m.loss[i] if squares == "loss" else m.residual[i] ** 2 for i in m.readings
        )

    with pytest.raises(fw.ConvergenceError, match=r"z\[3\] is blank.*weight\[3\]"):
        fw.estimate(benchmark.network(), table, extend=extend)
