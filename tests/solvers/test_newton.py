import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares
from support.marks import both_forms
from support.problems import pose
from support.small_grids import GRIDS

from fourwire.cases.grids import random_grid
from fourwire.data_io.networks import read_network
from fourwire.data_io.readings import read_readings
from fourwire.data_io.states import read_state
from fourwire.errors import InputError
from fourwire.grid.assembly import assemble_network
from fourwire.matrices import dense
from fourwire.simulation.plans import default_plan
from fourwire.simulation.simulate import simulate
from fourwire.solvers.engine import CONVERGED, ITERATION_LIMIT, UNOBSERVABLE
from fourwire.solvers.newton.engine import NewtonEngine

# (presolve, shared factorisation)
ROUTES = [(True, True), (True, False), (False, True), (False, False)]


def engine_for(network, readings, route=(None, True), **options):
    problem, values, sigmas = pose(network, readings, presolve=route[0], **options)
    engine = NewtonEngine(problem)
    if not route[1]:
        engine.batch = None
    return engine, values, sigmas


def voltages(engine, solutions):
    states = engine.states(np.array([solution.point for solution in solutions]))
    return states[:, engine.problem.network.layout.voltages]


def benchmark(kind="standard", route=(None, True), **options):
    return engine_for(read_network("four-bus"), read_readings(f"four-bus:{kind}"), route, **options)


@pytest.fixture(scope="module")
def day():
    """Light night loads leave the standard set's angles tens of degrees open."""
    network = read_network("lv-76")
    run = simulate(network, seed=1, profiles="generated", snapshots=24, step_s=3600)
    return network, run.readings


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("kind", "objective"), [("standard", 9.32700), ("synthetic", 6.15833)])
def test_the_benchmark_optimum(four_bus, kind, objective, route):
    engine, values, sigmas = benchmark(kind, route)
    (solution,) = engine.solve(values, sigmas)
    expected = read_state(four_bus / f"optimum_{kind}.csv").voltages(engine.problem.network)
    assert solution.status == CONVERGED
    assert solution.objective == pytest.approx(objective, abs=1e-5)
    assert solution.cost == pytest.approx(solution.objective)
    assert values.size - solution.free_unknowns == 9
    assert np.abs(voltages(engine, [solution]) - expected).max() < 2e-4


def scipy_fit(problem, values, sigmas, weights, truth):
    """The optimum for one free source, by differences and without the engine's equations."""
    layout = problem.network.layout

    def state(x):
        emf = np.concatenate([x[:1], x[1:5].copy().view(complex)])
        return problem.circuit.solve(emf, x[5:].copy().view(complex))

    def residuals(x):
        errors = (values - problem.probes.evaluate(state(x))) / sigmas
        return np.nan_to_num(errors) * np.sqrt(weights)

    start = np.concatenate([layout.feed_voltages @ truth, truth[layout.load_currents]]).view(float)
    fit = least_squares(
        residuals, np.delete(start, 1), "3-point", method="lm", xtol=1e-14, ftol=1e-14
    )
    return state(fit.x)[layout.voltages], 2 * fit.cost


@pytest.mark.parametrize("synthetic", [False, True])
def test_an_independent_fit_with_weights_and_a_gap(synthetic):
    network = GRIDS["meshed"]()
    run = simulate(network, default_plan(network, synthetic=synthetic), seed=2, load_scale=4)
    weights = np.random.default_rng(0).uniform(0.2, 2, run.values.shape)
    expected = None
    for route in ROUTES:
        engine, values, sigmas = engine_for(network, run.readings, route)
        values[0, 3] = sigmas[0, 3] = np.nan
        (solution,) = engine.solve(values, sigmas, weights)
        expected = expected or scipy_fit(
            engine.problem, values[0], sigmas[0], weights[0], run.states[0]
        )
        assert np.abs(voltages(engine, [solution]) - expected[0]).max() < 1e-3
        assert solution.cost == pytest.approx(expected[1], rel=1e-9)
        assert solution.weights[3] == 0


@pytest.mark.parametrize("source", ["free", "balanced"])
@pytest.mark.parametrize("name", GRIDS)
def test_exact_readings_give_the_power_flow_and_all_routes_agree(name, source):
    network = GRIDS[name]()
    plan = default_plan(network, synthetic=True)
    exact, noisy = simulate(network, plan, noise=False), simulate(network, plan, seed=1)
    found = []
    for route in ROUTES:
        engine, _, sigmas = engine_for(network, exact.readings, route, source=source)
        solutions = engine.solve(np.vstack([exact.values, noisy.values]), sigmas)
        assert [solution.status for solution in solutions] == [CONVERGED] * 2
        found.append(voltages(engine, solutions))
    truth = exact.states[0, network.layout.voltages]
    if source == "free":  # the origin of angles is then the terminal, not the emf behind it
        truth = truth * np.exp(-1j * np.angle(truth[0]))
    assert np.abs(found[0][0] - truth).max() < 1e-4
    assert np.abs(found - found[0]).max() < 1e-4


@pytest.mark.parametrize("route", ROUTES)
def test_the_mean_reference_holds_at_a_stationary_point(route):
    engine, values, sigmas = benchmark(
        route=route, angle_reference="mean", reference_angles=(-122, 121)
    )
    (solution,) = engine.solve(values, sigmas)
    (found,) = voltages(engine, [solution])
    phases = np.array([node.phase for node in engine.problem.network.layout.nodes])
    for phase, degrees in (("b", -122), ("c", 121)):
        assert abs(np.sin(np.angle(found[phases == phase]) - np.radians(degrees)).sum()) < 1e-9
    at = engine.linearize(solution)
    gradient = at.jacobian.T @ (at.precisions * (solution.values - at.estimates))
    normals = dense(at.constraints).T
    assert np.abs(normals @ np.linalg.lstsq(normals, gradient)[0] - gradient).max() < 1e-3
    assert at.is_assumed.sum() == 2
    assert values.size - solution.free_unknowns == 11


def test_a_balanced_source_needs_no_reference():
    engine, values, sigmas = benchmark(source="balanced", angle_reference="mean")
    assert not engine.linearize(engine.solve(values, sigmas)[0]).is_assumed.any()


@both_forms
def test_jacobians_match_differences(presolve):
    engine, values, sigmas = benchmark("synthetic", (presolve, True), angle_reference="mean")
    solution = engine.cold_start(values[0], sigmas[0])
    at = engine.linearize(solution)
    assert at.is_sparse != presolve
    assert at.estimates == pytest.approx(engine.problem.probes.evaluate(at.state))
    change = 1e-6 * np.random.default_rng(0).normal(size=len(solution.point))
    up, down = (
        engine.linearize(replace(solution, point=solution.point + x)) for x in (change, -change)
    )
    assert at.jacobian @ change == pytest.approx((up.estimates - down.estimates) / 2, rel=1e-6)
    assert at.constraints @ change == pytest.approx(
        (up.violations - down.violations) / 2, abs=1e-13
    )
    assert at.to_state(change[:, None])[:, 0] == pytest.approx(
        (up.state - down.state) / 2, abs=1e-11
    )


@pytest.mark.parametrize("reference", ["none", "mean"])
@both_forms
def test_the_exact_hessian_predicts_how_the_optimum_moves(presolve, reference):
    engine, values, sigmas = benchmark(
        route=(presolve, False), angle_reference=reference, solver_options={"tol": 1e-9}
    )
    change = 1e-3 * sigmas * np.random.default_rng(1).normal(size=values.shape)
    solution, up, down = engine.solve(np.vstack([values, values + change, values - change]), sigmas)
    at = engine.linearize(solution, exact=True)
    rows = dense(at.constraints)
    matrix = np.block([[dense(at.exact.hessian), rows.T], [rows, np.zeros((len(rows),) * 2)]])
    given = np.concatenate([at.exact.cross @ change[0], np.zeros(len(rows))])
    predicted, moved = np.linalg.solve(matrix, given)[: len(up.point)], (up.point - down.point) / 2
    assert np.abs(predicted - moved).max() < 1e-5 * np.abs(moved).max()


def test_weak_angles_converge_alike_in_a_batch_alone_and_on_their_own_matrices(day):
    engine, values, sigmas = engine_for(*day)
    values[5, 0] = values[9, 30] = np.nan
    together = engine.solve(values, sigmas)
    alone = [engine.solve(*snapshot)[0] for snapshot in zip(values, sigmas, strict=True)]
    own = engine_for(*day, (None, False))[0].solve(values, sigmas)
    assert {solution.status for solution in together + own} == {CONVERGED}
    assert max(solution.iterations for solution in own) < 25
    assert np.abs(voltages(engine, together) - voltages(engine, alone)).max() < 1e-4
    assert np.abs(voltages(engine, together) - voltages(engine, own)).max() < 1e-4


def test_the_shared_factorisation_settles_ordinary_snapshots_by_itself(day):
    engine, values, sigmas = engine_for(*day)
    starts = np.array([engine.cold_start(row, sigmas[0]).point for row in values])
    assert len(engine.batch.solve(starts, values, sigmas**-2, 100, 1e-6)) == len(values)


def test_a_long_series_on_a_sparse_network_equals_its_snapshots():
    network = random_grid(1, buses=30, customers=160)
    engine, values, sigmas = engine_for(network, simulate(network, seed=1, snapshots=16).readings)
    series, alone = engine.solve(values, sigmas), engine.solve(values[0], sigmas[0])
    assert engine.linearize(series[0]).is_sparse
    assert np.abs(voltages(engine, series[:1]) - voltages(engine, alone)).max() < 1e-4


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("amperes", [0.0, -0.05])
def test_a_reading_of_no_current_is_harmless(route, amperes):
    network = random_grid(2, buses=6, customers=6)
    run = simulate(network, seed=3, load_scale={"a": 3, "b": 3, "c": 0})
    engine, values, sigmas = engine_for(network, run.readings, route, source="balanced")
    channel = np.flatnonzero(engine.problem.probes.kinds == "i")[2]
    values[0, channel] = amperes
    (solution,) = engine.solve(values, sigmas)
    assert solution.status == CONVERGED
    assert solution.values[channel] == amperes  # its residual is of what was read
    assert solution.estimates[channel] < 0.1
    assert np.abs(voltages(engine, [solution]) - run.states[:, network.layout.voltages]).max() < 0.5


@pytest.mark.parametrize("route", ROUTES)
def test_an_ammeter_on_a_phase_without_customers(route):
    network = random_grid(2, buses=6, customers=2)
    engine, values, sigmas = engine_for(
        network, simulate(network, seed=1).readings, route, source="balanced"
    )
    channel = np.flatnonzero(engine.problem.probes.kinds == "i")[2]
    values[0, channel] = 0.2
    (solution,) = engine.solve(values, sigmas)
    assert solution.status == CONVERGED
    assert solution.estimates[channel] < 1e-9


@pytest.mark.parametrize("route", ROUTES)
def test_failed_snapshots_leave_the_others_alone(route):
    engine, values, sigmas = benchmark(route=route)
    values = np.repeat(values, 4, axis=0)
    values[0] = np.nan
    values[1, engine.problem.probes.kinds != "v"] = np.nan
    values[2, 1] = 1e200
    empty, voltages_only, wild, good = engine.solve(values, sigmas)
    assert (empty.status, voltages_only.status) == (UNOBSERVABLE, UNOBSERVABLE)
    assert wild.status != CONVERGED
    assert good.objective == pytest.approx(9.327, abs=1e-4)


@pytest.mark.parametrize("route", ROUTES)
def test_an_ideal_neutral_hides_the_angles_until_a_reference_fixes_them(route):
    grid = random_grid(2, buses=6, customers=6)
    lines = [
        replace(b, impedance=b.impedance * np.diag([1, 1, 1, 0])) if b.kind == "line" else b
        for b in grid.branches
    ]
    network = assemble_network("ideal", branches=lines, loads=grid.loads, sources=grid.sources)
    readings = simulate(network, seed=1).readings
    for reference, status in (("none", UNOBSERVABLE), ("mean", CONVERGED)):
        engine, values, sigmas = engine_for(network, readings, route, angle_reference=reference)
        assert engine.solve(values, sigmas)[0].status == status


@pytest.mark.parametrize("route", ROUTES)
def test_a_reading_with_a_tiny_sigma_is_met(route):
    engine, values, sigmas = benchmark(route=route)
    sigmas[0, [0, 23]] *= 1e-6
    (solution,) = engine.solve(values, sigmas)
    assert solution.status == CONVERGED
    assert solution.estimates[[0, 23]] == pytest.approx(values[0, [0, 23]], rel=1e-9)


def test_gross_errors_that_drag_the_weak_angles_far_round():
    network = random_grid(7, buses=15, customers=12)
    engine, values, sigmas = engine_for(network, simulate(network, seed=2, snapshots=12).readings)
    values[np.arange(12), 3 * np.arange(12)] = 0  # a dead voltmeter
    values[:, 4] *= 10
    assert {solution.status for solution in engine.solve(values, sigmas)} == {CONVERGED}


@pytest.mark.parametrize("route", ROUTES[:2])
def test_a_reference_far_from_the_start(route):
    engine, values, sigmas = benchmark(
        route=route, angle_reference="mean", reference_angles=(-60, 170)
    )
    (solution,) = engine.solve(values, sigmas)
    assert solution.status == CONVERGED
    assert np.degrees(np.angle(voltages(engine, [solution])[0, 1:3])) == pytest.approx(
        [-60, 170], abs=1
    )


@pytest.mark.parametrize("limit", [0, 1])
def test_an_iteration_limit(limit):
    engine, values, sigmas = benchmark(solver_options={"max_iter": limit})
    (solution,) = engine.solve(values, sigmas)
    assert (solution.status, solution.iterations) == (ITERATION_LIMIT, limit)


def test_a_warm_start_is_used_and_left_unchanged():
    engine, values, sigmas = benchmark(route=(False, False))
    starts = engine.solve(values, sigmas)[0].point[None]
    kept = starts.copy()
    assert engine.solve(values, sigmas, starts=starts)[0].iterations == 1
    assert (starts == kept).all()


def test_it_refuses_all_that_it_cannot_honour_at_once():
    with pytest.raises(InputError) as error:
        benchmark(
            extend=print,
            angle_reference="band",
            solver_options={"mu_init": 1, "max_iter": 1.5, "tol": "fine"},
        )
    for word in ("extend", "band", "mu_init", "max_iter must", "tol must"):
        assert word in str(error.value)


def test_it_imports_neither_pyomo_nor_casadi():
    code = (
        "import sys, fourwire.solvers.newton.engine, fourwire.solvers.current_based;"
        "sys.exit(any(name in sys.modules for name in ('pyomo', 'casadi', 'fourwire.model')))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
