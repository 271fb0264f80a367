import numpy as np
import pytest
from support.marks import both_forms
from support.problems import pose
from support.small_grids import GRIDS

from fourwire.data_io.networks import read_network
from fourwire.data_io.readings import read_readings
from fourwire.errors import FourwireWarning, InputError
from fourwire.simulation.plans import plan_from_rows
from fourwire.simulation.simulate import simulate
from fourwire.solvers.current_based import CurrentBasedEngine
from fourwire.solvers.engine import CONVERGED, ITERATION_LIMIT
from fourwire.solvers.newton import hachtel
from fourwire.solvers.newton.engine import NewtonEngine


def voltages(kind, network, readings, **options):
    problem, values, sigmas = pose(network, readings, **options)
    engine = kind(problem)
    solutions = engine.solve(values, sigmas)
    assert {solution.status for solution in solutions} == {CONVERGED}
    return engine.states(np.array([x.point for x in solutions]))[:, network.layout.voltages]


@both_forms
@pytest.mark.parametrize("name", ["meshed", "two_sources", "behind_a_delta"])
def test_exact_readings_give_the_power_flow(name, presolve):
    network = GRIDS[name]()
    run = simulate(network, noise=False)
    found = voltages(
        CurrentBasedEngine, network, run.readings, source="balanced", presolve=presolve
    )
    assert np.abs(found - run.states[:, network.layout.voltages]).max() < 1e-4


@pytest.mark.parametrize("options", [{"source": "balanced"}, {"angle_reference": "mean"}])
def test_with_noise_it_is_near_the_optimum_but_not_on_it(options):
    network = read_network("lv-76")
    readings = simulate(network, seed=1, profiles="generated", snapshots=12, step_s=7200).readings
    found, best = (
        voltages(x, network, readings, **options) for x in (CurrentBasedEngine, NewtonEngine)
    )
    assert 1e-4 < np.abs(found - best).max() < 0.02


def test_totals_with_the_balance_assumption_and_voltages_between_phases():
    network = read_network("mv-43")
    source = network.sources[0]
    rows = [("slack", "v", source.bus, "", pair, "", 30.0, "V") for pair in ("ab", "bc", "ca")]
    for load in network.loads:
        rows += [
            (load.name, kind, load.bus, load.name, phase, "", sigma, unit)
            for kind, unit in (("p", "kW"), ("q", "kvar"))
            for phase, sigma in (("abc", 1.0), ("alpha", 3.0), ("beta", 3.0))
        ]
    plan = plan_from_rows(rows)
    exact, noisy = simulate(network, plan, noise=False), simulate(network, plan, seed=1)
    base = network.node_nominal_volt
    found = voltages(CurrentBasedEngine, network, exact.readings, source="balanced")
    assert np.abs((found - exact.states[:, network.layout.voltages]) / base).max() < 1e-7
    found, best = (
        voltages(kind, network, noisy.readings, source="balanced")
        for kind in (CurrentBasedEngine, NewtonEngine)
    )
    assert np.abs((found - best) / base).max() < 1e-5


def test_one_factorisation_serves_every_iteration_and_snapshot(monkeypatch):
    calls, factorise = [], hachtel.Hachtel.factorise
    monkeypatch.setattr(
        hachtel.Hachtel, "factorise", lambda self: calls.append(1) or factorise(self)
    )
    network = GRIDS["meshed"]()
    voltages(
        CurrentBasedEngine, network, simulate(network, snapshots=5).readings, source="balanced"
    )
    assert len(calls) == 2  # the other tests the rank, without the ammeters


def test_it_says_when_it_holds_the_angles_of_a_free_source():
    network = read_network("four-bus")
    with pytest.warns(FourwireWarning, match="holds them"):
        found = voltages(CurrentBasedEngine, network, read_readings("four-bus:standard"))
    assert np.degrees(np.angle(found[0, :3])) == pytest.approx([0, -120, 120], abs=1e-6)
    assert np.abs(found[0, :3]) == pytest.approx([231.06, 219.79, 230.28], abs=0.3)


def test_limits_and_refusals():
    case = read_network("four-bus"), read_readings("four-bus:standard")
    problem, values, sigmas = pose(*case, source="balanced", solver_options={"max_iter": 2})
    assert CurrentBasedEngine(problem).solve(values, sigmas)[0].status == ITERATION_LIMIT
    with pytest.raises(InputError, match="current-based"):
        CurrentBasedEngine(pose(*case, angle_reference="band")[0])
