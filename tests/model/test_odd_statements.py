"""Statements that are not the textbook's, each held against a plain one of the same problem."""

import logging

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support import benchmark
from support.benchmark import model_of
from support.marks import both_forms, slow
from support.snapshots import repeated

import fourwire as fw

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")
KNEE = 0.7
TIMES = pd.date_range("2026-03-04", periods=3, freq="h")


def solved(edit, **options):
    model = model_of(**options)
    edit(model)
    return fw.solve(model)


def figures(result):
    return np.concatenate(
        [
            result.voltages[["v_volt", "v_sigma_volt"]].to_numpy().ravel(),
            result.snapshots[["dof", "chi_squared", "objective"]].to_numpy(float).ravel(),
        ]
    )


def error(m):
    return (m.p_kw["SM3", "b"] - 8) / 0.05


def add_slacks(m):
    m.a, m.b = (pyo.Var(m.readings, within=pyo.NonNegativeReals) for _ in "ab")


def plain(m):
    pass


def own_square(m):
    m.objective.expr += error(m) ** 2


def root(m):
    m.objective.expr = pyo.sqrt(m.objective.expr + error(m) ** 2)


def logarithm(m):
    m.objective.expr = 16 * pyo.log((m.objective.expr + error(m) ** 2) / 32)


def power(m):
    m.objective.expr = (m.objective.expr + error(m) ** 2) ** 0.5


def epigraph_of_all(m):
    m.t = pyo.Var(initialize=10)
    m.above = pyo.Constraint(expr=m.t >= m.objective.expr + error(m) ** 2)
    m.objective.expr = m.t


def added_to_a_half(m):
    m.objective.deactivate()
    m.likelihood = pyo.Objective(expr=-m.objective.expr / 2, sense=pyo.maximize)
    fw.add_reading(m, m.p_kw["SM3", "b"], value=8, sigma=0.05, name="own")


def split_squares(m):
    add_slacks(m)
    m.split = pyo.Constraint(m.readings, rule=lambda m, i: m.a[i] - m.b[i] == m.residual[i])
    m.objective.expr = sum(m.a[i] ** 2 + m.b[i] ** 2 for i in m.readings)


def gain_held_at_its_prior(m):
    m.gain = pyo.Var(initialize=1)
    m.held = pyo.Constraint(expr=m.gain == 1)
    m.h[0] = m.gain * m.h[0].expr
    m.objective.expr += ((m.gain - 1) / 0.01) ** 2


def huber(m):
    for i, r in m.residual.items():
        m.loss[i] = pyo.Expr_if(abs(r) <= KNEE, r**2, 2 * KNEE * abs(r) - KNEE**2)


def huber_as_a_quadratic_program(m):
    add_slacks(m)
    m.u = pyo.Var(m.readings)
    m.split = pyo.Constraint(
        m.readings, rule=lambda m, i: m.u[i] + m.a[i] - m.b[i] == m.residual[i]
    )
    m.objective.expr = sum(m.u[i] ** 2 + 2 * KNEE * (m.a[i] + m.b[i]) for i in m.readings)


def huber_as_sparse_outliers(m):
    add_slacks(m)
    m.objective.expr = sum(
        (r - m.a[i] + m.b[i]) ** 2 + 2 * KNEE * (m.a[i] + m.b[i]) for i, r in m.residual.items()
    )


@pytest.mark.parametrize("presolve", [True, slow(False)])
@pytest.mark.parametrize(
    ("usual", "ways"),
    [
        (own_square, [root, logarithm, power, epigraph_of_all, added_to_a_half]),
        (plain, [split_squares, gain_held_at_its_prior]),
        (huber, [huber_as_a_quadratic_program, huber_as_sparse_outliers]),
    ],
)
def test_an_odd_statement_gives_the_figures_of_the_usual_one(usual, ways, presolve):
    expected = solved(usual)
    exact = fw.sensitivity(expected, exact=True).to_numpy()[:, :32]
    for way in ways:
        found = solved(way, presolve=presolve)
        assert figures(found) == pytest.approx(figures(expected), rel=1e-3, abs=1e-5), way.__name__
        assert found.warnings == expected.warnings, way.__name__
        m_xz = fw.sensitivity(found, exact=True).to_numpy()[:, :32]
        assert m_xz == pytest.approx(exact, rel=1e-2, abs=1e-3, nan_ok=True), way.__name__


def priced_power(m):
    m.objective.expr += 3 * m.p_kw["SM3", "b"]


def idle_penalty(m):
    m.excess = pyo.Var(within=pyo.NonNegativeReals)
    m.limit = pyo.Constraint(expr=m.excess >= m.p_kw["SM3", "b"] - 20)
    m.objective.expr += 100 * m.excess


def limited_residuals(m):
    m.limit = pyo.Constraint(m.readings, rule=lambda m, i: (-0.8, m.residual[i], 0.8))


@pytest.mark.parametrize("joint", [False, slow(True)])
@pytest.mark.parametrize("edit", [priced_power, idle_penalty, limited_residuals])
def test_what_brings_no_noise_brings_no_degree_of_freedom(edit, joint):
    model = model_of(repeated(benchmark.readings(), TIMES[:2]), joint=joint)
    edit(model.at[TIMES[1]] if joint else model)
    assert fw.solve(model).snapshots["dof"].tolist() == [9, 9]


def test_an_absolute_error_of_ones_own_is_said_to_have_no_noise():
    def edit(m):
        m.a, m.b = (pyo.Var(within=pyo.NonNegativeReals) for _ in "ab")
        m.split = pyo.Constraint(expr=m.a - m.b == error(m))
        m.objective.expr += 10 * (m.a + m.b)

    assert any("no noise for split" in x for x in solved(edit).warnings)


def test_a_square_within_another_term_is_said_to_have_no_noise():
    def edit(m):
        m.spread = pyo.Var(initialize=1, bounds=(0.01, 10))
        m.objective.expr = (m.objective.expr + error(m) ** 2) / m.spread**2 + 66 * pyo.log(m.spread)

    assert any("no noise for" in x for x in solved(edit).warnings)


def test_a_priced_unknown_in_h_is_no_slack():
    def edit(m):
        m.unread = pyo.Var(within=pyo.NonNegativeReals)
        m.z[1], m.h[1] = m.z[1].value - 3000, m.h[1].expr - m.unread
        m.objective.expr += 1e-6 * m.unread

    dropped = solved(lambda m: m.weight[1].set_value(0))
    assert figures(solved(edit))[-3:] == pytest.approx(figures(dropped)[-3:], rel=1e-3)


@both_forms
def test_readings_typed_as_numbers_into_another_objective_give_no_sigmas(presolve):
    def edit(m):
        add_slacks(m)
        m.split = pyo.Constraint(
            m.readings,
            rule=lambda m, i: m.a[i] - m.b[i] == (m.z[i].value - m.h[i]) / m.sigma[i].value,
        )
        m.objective.expr = sum(m.a[i] + m.b[i] for i in m.readings)

    result = solved(edit, presolve=presolve)
    assert result.voltages["v_sigma_volt"].isna().all()
    assert any("left empty" in x and "split" in x for x in result.warnings)


def test_a_files_reading_may_vary():
    table = repeated(benchmark.readings(), TIMES)
    rows = np.arange(3) * len(benchmark.readings())
    values = table["value"][0] + np.array([0.0, 1.0, 2.0])
    table.loc[rows, "value"] = values[[0, 2, 1]]
    wanted = table.copy()
    wanted.loc[rows, "value"] = values[[1, 0, 2]]
    given = pd.Series(values[[1, 0, 2]], TIMES)
    found = fw.estimate(benchmark.network(), table, extend=lambda m: fw.vary(m, m.z[0], given))
    expected = fw.estimate(benchmark.network(), wanted)
    assert figures(found) == pytest.approx(figures(expected), abs=1e-5)
    columns = ["value", "residual"]
    assert found.residuals[columns].to_numpy() == pytest.approx(
        expected.residuals[columns].to_numpy(), abs=1e-5
    )


@pytest.mark.parametrize(("name", "value"), [("z", np.nan), ("sigma", 0.0)])
def test_an_impossible_reading_is_named(name, value):
    with pytest.raises(fw.ModelError, match=rf"{name}\[16\] is {value:g}"):
        solved(lambda m: m.component(name).__setitem__(16, value))


@pytest.mark.parametrize(
    ("times", "index"), [(TIMES, range(3)), (range(3), TIMES), (TIMES.tz_localize("UTC"), TIMES)]
)
def test_a_series_on_another_kind_of_time_is_not_taken_for_blanks(times, index):
    def extend(m):
        fw.add_reading(m, m.p_kw["SM3", "b"], value=pd.Series(8.0, index), sigma=0.05, name="own")

    with pytest.raises(fw.InputError, match="is indexed by"):
        fw.estimate(benchmark.network(), repeated(benchmark.readings(), times), extend=extend)


def test_a_joint_model_may_have_one_snapshot():
    assert figures(solved(plain, joint=True)) == pytest.approx(figures(solved(plain)), abs=1e-5)


def test_a_reading_joins_a_joint_objective_at_its_snapshots_weight():
    model = model_of(repeated(benchmark.readings(), TIMES[:2]), joint=True)
    model.objective.expr = (model.at[TIMES[0]].objective + 3 * model.at[TIMES[1]].objective) / 4
    fw.add_reading(model, lambda m: m.p_kw["SM3", "b"], value=8, sigma=0.05, name="own")
    expected = solved(own_square).voltages["v_volt"].tolist() * 2
    assert fw.solve(model).voltages["v_volt"].tolist() == pytest.approx(expected, abs=1e-4)


def test_pyomo_logs_nothing_about_a_knee(caplog):
    with caplog.at_level(logging.WARNING, "pyomo"):
        model_of(criterion="huber")
    assert not caplog.records
