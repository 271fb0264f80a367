import os
import shutil
import sys

import pyomo.environ as pyo
import pytest
from support import benchmark
from support.benchmark import model_of
from support.commands import run_command

import fourwire as fw
from fourwire.cli import main
from fourwire.solvers import routes

pytestmark = pytest.mark.filterwarnings("ignore:the phase angles")
OBJECTIVES = {"standard": 9.32700, "synthetic": 6.15833}


def need(route):
    """An optional route may be missing, except where FOURWIRE_ALL_ROUTES says it is installed."""
    works = any(found.name == route and found.works for found in routes.list_routes())
    if not works:
        assert route != "ipopt" and not os.environ.get("FOURWIRE_ALL_ROUTES"), f"no {route}"
        pytest.skip(f"{route} is not installed (solvers_setup.md)")


def has_real_ipopt():
    is_found = routes.find_executable("ipopt") is not None
    assert is_found or not os.environ.get("FOURWIRE_REAL_IPOPT"), "no ipopt executable"
    return is_found


@pytest.fixture(params=["ipopt", "cyipopt", "pyomo:pounce", "ipopt-exe"])
def route(request, tmp_path, monkeypatch):
    if request.param != "ipopt-exe":
        need(request.param)
    elif not has_real_ipopt():
        # POUNCE speaks the executable's protocol, so it stands in where IDAES would put IPOPT.
        need("pyomo:pounce")
        (tmp_path / "bin").mkdir()
        (tmp_path / "bin" / "ipopt").symlink_to(routes.find_executable("pounce"))
        monkeypatch.setenv("IDAES_DATA", str(tmp_path))
    return request.param


@pytest.mark.parametrize("name", OBJECTIVES)
def test_every_route_reaches_the_independent_optimum(route, name):
    result = fw.estimate(benchmark.network(), benchmark.readings(name), solver=route)
    assert benchmark.distance(result.voltages, benchmark.optimum(name)) < 1e-3
    assert result.snapshots["objective"][0] == pytest.approx(OBJECTIVES[name], abs=1e-5)
    assert result.snapshots["dof"][0] == 9


def test_every_route_gives_the_same_multipliers(route):
    def extend(model):
        model.cap = pyo.Constraint(expr=model.v_pu["3", "b"] <= 0.885)
        model.loose = pyo.Constraint(expr=model.v_pu["2", "a"] <= 1.2)

    results = [
        fw.estimate(benchmark.network(), benchmark.readings(), extend=extend, solver=solver)
        for solver in ("ipopt", route)
    ]
    assert benchmark.distance(*(result.voltages for result in results)) < 1e-3
    expected, found = (result.constraints.set_index("name") for result in results)
    assert found["active"].to_dict() == {"cap": True, "loose": False}
    assert found["multiplier"].to_numpy() == pytest.approx(expected["multiplier"], rel=1e-3)


def test_options_pass_through_and_a_limit_is_a_typed_failure(route):
    with pytest.raises(fw.ConvergenceError) as caught:
        fw.estimate(
            benchmark.network(), benchmark.readings(), solver=route, solver_options={"max_iter": 1}
        )
    assert caught.value.result.snapshots["status"][0] == "iteration_limit"
    assert caught.value.result.voltages.empty


@pytest.mark.parametrize("name", ["ipopt", "pounce"])
def test_solver_factory_solves_the_model_unchanged(name):
    if name == "pounce":
        need("pyomo:pounce")
    elif not has_real_ipopt():
        pytest.skip("there is no ipopt executable (solvers_setup.md)")
    model = model_of()
    place = {} if shutil.which(name) else {"executable": routes.find_executable(name)}
    pyo.assert_optimal_termination(pyo.SolverFactory(name, **place).solve(model))
    assert pyo.value(model.objective) == pytest.approx(OBJECTIVES["synthetic"], abs=1e-5)
    expected = benchmark.phasors(benchmark.optimum())["3", "b"]
    assert pyo.value(model.v_volt["3", "b"]) == pytest.approx(abs(expected), abs=1e-3)


@pytest.mark.parametrize(
    "options", [{"no_such_option": 1}, {"max_iter": "many"}, {"linear_solver": "none"}]
)
def test_a_bad_ipopt_option_is_bad_input(options):
    with pytest.raises(fw.InputError, match=next(iter(options))):
        fw.estimate(benchmark.network(), benchmark.readings(), solver_options=options)


@pytest.mark.parametrize(
    ("solver", "advice"),
    [
        ("cyipopt", "pip install cyipopt"),
        ("ipopt-exe", "idaes get-extensions"),
        ("pyomo:absent", "put it on PATH"),
    ],
)
def test_a_missing_solver_says_how_to_get_it(solver, advice, monkeypatch, tmp_path, capsys):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    monkeypatch.setattr(routes, "find_executable", lambda name: None)
    arguments = ["estimate", "four-bus", "four-bus:synthetic", "--solver", solver]
    assert run_command(*arguments, "--out", tmp_path) == 2
    assert advice in capsys.readouterr().err


def test_the_solvers_command_lists_each_route(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    assert main(["solvers"]) == 0
    lines = {line.split()[0]: line for line in capsys.readouterr().out.splitlines()}
    assert "works" in lines["ipopt"] and "works" in lines["newton"]
    assert "missing" in lines["cyipopt"] and "pip install cyipopt" in lines["cyipopt"]
