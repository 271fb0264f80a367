import numpy as np
import pyomo.environ as pyo
import pytest
from support import benchmark
from support.benchmark import model_of
from support.marks import both_forms, slow

import fourwire as fw
from fourwire.solvers.compiled.optimizer import Optimizer
from fourwire.solvers.engine import Prior


def edited_model():
    model = model_of(benchmark.readings("standard"))
    model.x = pyo.Var(initialize=0.4, bounds=(0.1, 2))
    model.gain = pyo.Param(initialize=3.0, mutable=True)
    model.curved = pyo.Constraint(
        expr=pyo.exp(model.x) * model.v_pu["3", "b"] + pyo.atan(model.v_im["2", "c"]) <= model.gain
    )
    model.straight = pyo.Constraint(expr=model.v_re["2", "b"] - 2 * model.x / 3 >= -2)
    model.objective.expr += (
        model.gain * pyo.log(model.x) ** 2
        + abs(model.angle_deg["4", "b"] + 100)
        + pyo.Expr_if(IF=model.x >= 0.2, THEN=pyo.cos(model.x), ELSE=2**model.x)
    )
    return model


@both_forms
def test_the_compiled_program_has_pyomos_values_and_true_derivatives(presolve):
    model = edited_model()
    optimizer = Optimizer(model, "ipopt", {}, presolve)
    program, coordinates, nlp = optimizer.program, optimizer.coordinates, optimizer.nlp
    assert coordinates.is_dense == presolve
    rng = np.random.default_rng(0)
    prior = Prior(rng.normal(size=(3, nlp.size)), rng.normal(size=3)) if presolve else None
    nlp.prepare(coordinates.select(program.variable_values()), program.parameter_values(), prior)
    y, direction = rng.normal(size=(2, nlp.size))
    multipliers = rng.normal(size=len(nlp.rows))

    point = nlp.point(y)
    program.store(coordinates.expand(point))
    added = 0 if prior is None else np.sum((prior.rows @ point - prior.target) ** 2)
    assert nlp.objective(y) / nlp.objective_scale == pytest.approx(model.objective() + added)
    assert nlp.chart.locate(point) == pytest.approx(y)

    def matrix(entries, pattern, shape):
        full = np.zeros(shape)
        full[pattern] = entries
        return full

    def jacobian(y):
        return matrix(nlp.jacobian(y), nlp.jacobianstructure(), (len(nlp.rows), nlp.size))

    def slope(function, step=1e-4):
        return (function(y + step * direction) - function(y - step * direction)) / (2 * step)

    assert nlp.gradient(y) @ direction == pytest.approx(slope(nlp.objective), rel=1e-6)
    assert jacobian(y) @ direction == pytest.approx(slope(nlp.constraints), rel=1e-6, abs=1e-7)
    lower = matrix(nlp.hessian(y, multipliers, 0.7), nlp.hessianstructure(), (nlp.size,) * 2)
    expected = slope(lambda y: 0.7 * nlp.gradient(y) + multipliers @ jacobian(y))
    assert (lower + np.tril(lower, -1).T) @ direction == pytest.approx(expected, rel=1e-5, abs=1e-6)


@pytest.mark.filterwarnings("ignore:the phase angles")
def test_light_loads_with_standard_readings_converge_quickly():
    network = fw.read_network("lv-76")
    night = fw.simulate(network, seed=1, profiles="generated", snapshots=8, step_s=2160)
    alone = fw.estimate(network, night.readings, solver_options={"max_iter": 40}, tables=[])
    warmed = fw.estimate(network, night.readings, tables=[])
    assert alone.converged and warmed.converged
    assert warmed.snapshots["objective"].to_numpy() == pytest.approx(alone.snapshots["objective"])


def test_the_presolve_is_chosen_by_cost():
    def is_dense(buses, customers):
        network = fw.random_grid(0, buses=buses, customers=customers)
        model = fw.build_model(network, fw.simulate(network).readings)
        return Optimizer(model, "ipopt", {}, None).coordinates.is_dense

    assert is_dense(60, 30)
    assert not is_dense(60, 400)


def night(snapshots):
    network = fw.read_network("lv-76")
    run = fw.simulate(network, seed=1, profiles="generated", snapshots=snapshots, step_s=3600)
    return network, run.readings


def test_the_sparse_form_follows_the_angles_valley_at_light_loads():
    dense, sparse = (
        fw.estimate(*night(6), presolve=x, tables="voltages", uncertainty=False)
        for x in (True, False)
    )
    assert sparse.converged and sparse.snapshots["iterations"].max() < 60
    for name in ("v_pn_volt", "angle_deg"):
        is_phase = dense.voltages["phase"] != "n"
        found, expected = (x.voltages[name][is_phase].to_numpy() for x in (sparse, dense))
        assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("snapshots", [2, slow(6)])
def test_a_joint_model_with_a_free_impedance_converges_at_light_loads(snapshots):
    network, readings = night(snapshots)
    model = fw.build_model(network, readings, joint=True)
    scale = model.impedance_scale[network.branches[1].name]
    scale.unfix()
    joint = fw.solve(model, tables=[], uncertainty=False).snapshots
    assert joint["iterations"].max() < 100

    scale.fix()  # where the joint fit put it, so each snapshot alone has the same optimum

    def same_scale(single):
        single.impedance_scale[scale.index()].fix(scale.value)

    apart = fw.estimate(network, readings, extend=same_scale, tables=[], uncertainty=False)
    assert joint["objective"].to_numpy() == pytest.approx(apart.snapshots["objective"], rel=1e-6)


@pytest.mark.parametrize("options", [{}, {"angle_reference": "mean"}])
def test_the_warm_up_is_counted_apart_and_changes_no_estimate(options):
    given = {"tables": ["voltages", "constraints"], "uncertainty": False}
    warmed, alone = (fw.estimate(*night(3), warm_up=x, **given, **options) for x in (True, False))
    assert (warmed.snapshots["warm_up_steps"] == warmed.snapshots["iterations"]).all()
    assert (warmed.snapshots["iterations"] > 0).all()
    assert (alone.snapshots["warm_up_steps"] == 0).all() and (
        alone.snapshots["iterations"] > 0
    ).all()
    for table, name in (("voltages", "v_volt"), ("constraints", "multiplier")):
        found, expected = (x.tables[table][name].to_numpy(float) for x in (warmed, alone))
        assert found == pytest.approx(expected, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("warm_up", [True, False])
def test_an_equality_stated_twice_never_converges_to_another_point(warm_up):
    def once(model):
        feed = model.feeds.at(2)
        model.squared = pyo.Expression(expr=model.emf_re[feed] ** 2 + model.emf_im[feed] ** 2)
        model.held = pyo.Constraint(expr=model.squared == 1.05**2)

    def twice(model):
        once(model)
        model.again = pyo.Constraint(expr=pyo.sqrt(model.squared) == 1.05)

    right, found = (
        fw.estimate(*night(4), extend=x, warm_up=warm_up, tables=[], uncertainty=False).snapshots
        for x in (once, twice)
    )
    is_done = found["status"] == "converged"
    assert is_done.all() or not warm_up
    assert found["objective"][is_done].to_numpy() == pytest.approx(right["objective"][is_done])
