import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support import benchmark
from support.benchmark import distance, model_of, voltage
from support.commands import run_command
from support.marks import both_forms

import fourwire as fw


def capped(limit, presolve):
    model = model_of()
    model.cap = pyo.Constraint(expr=model.v_re["3", "b"] ** 2 + model.v_im["3", "b"] ** 2 <= limit)
    return fw.solve(model, presolve=presolve)


@both_forms
def test_an_active_inequality_holds_and_its_multiplier_is_the_objectives_slope(presolve):
    result = capped(0.885**2, presolve)
    assert voltage(result, "3", "b") == pytest.approx(0.885, abs=1e-9)
    above, below = (capped(0.885**2 + x, presolve).snapshots["objective"][0] for x in (1e-5, -1e-5))
    (row,) = result.constraints.itertuples()
    assert (row.name, row.active) == ("cap", True)
    assert row.multiplier == pytest.approx((above - below) / 2e-5, rel=1e-4)
    assert result.snapshots["dof"][0] == 10
    assert voltage(result, "3", "b", "v_sigma_volt") < 1e-6


@both_forms
def test_a_slack_inequality_changes_nothing(presolve):
    result = capped(1.0, presolve)
    assert distance(result.voltages, benchmark.optimum()) < 1e-3
    assert not result.constraints["active"].any()
    assert result.constraints["multiplier"][0] == 0


@both_forms
@pytest.mark.parametrize("name", ["v_re", "i_load_re", "emf_re"])
def test_bounds_fixing_and_equalities_agree(presolve, name):
    free = model_of()
    index = {"v_re": ("4", "a"), "i_load_re": ("SM2", "a"), "emf_re": free.feeds.at(2)}[name]
    fw.solve(free)
    limit = free.component(name)[index].value - 0.003
    results = []
    for edit in ("bound", "fix", "equal"):
        model = model_of()
        variable = model.component(name)[index]
        if edit == "bound":
            variable.setub(limit)
        elif edit == "fix":
            variable.fix(limit)
        else:
            model.equal = pyo.Constraint(expr=variable == limit)
        results.append(fw.solve(model, presolve=presolve))
        assert variable.value == pytest.approx(limit, abs=1e-8)
    for result in results:
        assert distance(result.voltages, results[0].voltages) < 1e-4
        assert result.constraints["active"].all()
        expected = results[0].constraints["multiplier"][0]
        assert result.constraints["multiplier"][0] == pytest.approx(expected, rel=1e-4)


@both_forms
def test_an_objective_term_is_worth_the_same_as_a_reading(presolve):
    extra = {"kind": "v", "bus": "3", "phase": "bg", "value": 206.0, "sigma": 0.2, "unit": "V"}
    as_reading = pd.concat([benchmark.readings(), pd.DataFrame([extra])], ignore_index=True)
    expected = fw.estimate(benchmark.network(), as_reading)
    model = model_of()
    model.objective.expr += ((model.v_volt["3", "b"] - 206.0) / 0.2) ** 2
    result = fw.solve(model, presolve=presolve)
    assert distance(result.voltages, expected.voltages) < 1e-5
    sigmas = [x.voltages["v_sigma_volt"].to_numpy() for x in (result, expected)]
    assert sigmas[0] == pytest.approx(sigmas[1], rel=0.02, abs=1e-6)


@both_forms
def test_scaling_the_objective_leaves_the_sigmas(presolve):
    model = model_of()
    expected = fw.solve(model).voltages["v_sigma_volt"].to_numpy()
    model.objective.deactivate()
    model.scaled = pyo.Objective(expr=-50 * model.objective.expr, sense=pyo.maximize)
    result = fw.solve(model, presolve=presolve)
    assert result.voltages["v_sigma_volt"].to_numpy() == pytest.approx(expected, abs=1e-7)


@both_forms
def test_deactivating_a_zero_injection_finds_an_unlisted_customer(presolve):
    tables = benchmark.tables()
    hidden = (tables["loads"]["load"] == "SM3") & (tables["loads"]["phase"] == "b")
    truth = fw.simulate(benchmark.network(), benchmark.readings(), noise=False)
    readings = truth.readings.table.query("not (element == 'SM3' and phase == 'b')")
    model = fw.build_model(fw.read_network(tables | {"loads": tables["loads"][~hidden]}), readings)
    assert fw.solve(model).snapshots["objective"][0] > 1e3
    model.zero_injection["3", "b", :].deactivate()
    assert distance(fw.solve(model, presolve=presolve).voltages, truth.truth) < 1e-4


@both_forms
def test_an_unknown_line_length_in_a_block(presolve):
    truth = fw.simulate(benchmark.network(), benchmark.readings(), noise=False)
    model = fw.build_model(benchmark.with_scaled_cable(1 / 1.3), truth.readings)
    model.branch_law["L2-3", :, :].deactivate()
    model.cable = pyo.Block()
    model.cable.stretch = pyo.Var(initialize=1, bounds=(0.5, 2))
    model.cable.law = pyo.Constraint(
        list("abcn"),
        ["re", "im"],
        rule=lambda block, *row: (
            model.voltage_drop["L2-3", *row] == block.stretch * model.impedance_drop["L2-3", *row]
        ),
    )
    result = fw.solve(model, presolve=presolve)
    assert result.variables[["name", "value"]].values.tolist() == [
        ["cable.stretch", pytest.approx(1.3, abs=1e-6)]
    ]
    assert result.snapshots["dof"][0] == 8


@both_forms
def test_a_constraint_that_repeats_a_law_is_harmless(presolve):
    model = model_of()
    model.v_re["1", "n"].fix(0)
    model.twice = pyo.Constraint(expr=model.v_im["1", "a"] == 0)
    result = fw.solve(model, presolve=presolve)
    assert distance(result.voltages, benchmark.optimum()) < 1e-3
    assert result.snapshots["dof"][0] == 9


def test_changed_params_count_in_every_snapshot_and_a_clone_is_independent():
    series = pd.concat([benchmark.readings().assign(time=k) for k in range(2)])
    model = model_of(series)
    clone = model.clone()
    clone.weight[0] = 0
    clone.z[1] = 9_000.0
    changed = series.copy()
    changed.loc[0, "value"], changed.loc[1, "value"] = np.nan, 9.0
    expected = fw.estimate(benchmark.network(), changed).voltages
    assert fw.solve(clone).voltages["v_volt"].to_numpy() == pytest.approx(expected["v_volt"])
    assert fw.solve(model).snapshots["objective"].to_numpy() == pytest.approx(6.15833, abs=1e-5)


def test_a_mutable_limit_is_read_at_each_solve():
    model = model_of()
    model.limit = pyo.Param(initialize=0.885, mutable=True)
    model.cap = pyo.Constraint(expr=model.v_pu["3", "b"] <= model.limit)
    assert voltage(fw.solve(model), "3", "b") == pytest.approx(0.885)
    model.limit = 0.88
    assert voltage(fw.solve(model), "3", "b") == pytest.approx(0.88)


def test_named_expressions_equal_the_tables():
    model = model_of()
    result = fw.solve(model)
    tables = {
        ("bus", "phase"): (result.voltages, ["v_volt", "v_pu", "v_pn_volt"]),
        ("load", "phase"): (result.loads, ["p_kw", "q_kvar", "i_amp"]),
    }
    for keys, (table, names) in tables.items():
        for name in names:
            found = {key: pyo.value(entry) for key, entry in model.component(name).items()}
            assert found == pytest.approx(table.set_index(list(keys))[name].to_dict(), abs=1e-6)
    flow = result.branches.set_index(["element", "bus", "phase"]).loc["L2-3", "2", "b"]
    found = [x["l2-3", 2, "b"]() for x in (model.flow_kw, model.flow_kvar, model.flow_amp)]
    assert found == pytest.approx(flow[["p_kw", "q_kvar", "i_amp"]].tolist())
    for phase in "abcn":
        assert model.angle_deg["4", phase]() == pytest.approx(
            voltage(result, "4", phase, "angle_deg")
        )
    assert model.loss_kw["L1-2"]() == pytest.approx(result.losses["loss_kw"][0])
    with pytest.raises(KeyError, match="unknown bus '9'"):
        model.v_pu["9", "a"]


@both_forms
@pytest.mark.parametrize("edit", ["nonlinear", "constant"])
def test_a_failed_solve_returns_no_numbers(presolve, edit):
    model = model_of()
    fw.solve(model)
    if edit == "nonlinear":
        model.low = pyo.Constraint(expr=model.v_pu["3", "b"] <= 0.8)
        model.high = pyo.Constraint(expr=model.v_pu["3", "b"] >= 0.9)
    else:
        model.high = pyo.Constraint(expr=model.v_re["1", "n"] == 0.1)
    with pytest.raises(fw.ConvergenceError) as caught:
        fw.solve(model, presolve=presolve)
    result = caught.value.result
    assert result.voltages.empty and result.residuals["estimate"].isna().all()
    with pytest.raises(fw.ConvergenceError):
        fw.sensitivity(result)


def _integer(model):
    model.odd = pyo.Var(domain=pyo.Binary)
    model.objective.expr += model.odd


def _floor(model):
    model.odd = pyo.Constraint(expr=pyo.floor(model.v_re["2", "a"]) <= 1)


def _second_objective(model):
    model.odd = pyo.Objective(expr=model.v_re["2", "a"])


def _logic(model):
    model.flag = pyo.BooleanVar()
    model.odd = pyo.LogicalConstraint(expr=model.flag.implies(model.flag))


def _external(model):
    model.function = pyo.ExternalFunction(lambda x: x)
    model.odd = pyo.Constraint(expr=model.function(model.v_re["2", "a"]) <= 1)


@pytest.mark.parametrize("extend", [_integer, _floor, _second_objective, _logic, _external])
def test_what_cannot_be_honoured_is_named(extend):
    with pytest.raises(fw.ModelError, match="odd"):
        fw.estimate(benchmark.network(), benchmark.readings(), extend=extend)


def test_newton_never_takes_an_edited_model():
    with pytest.raises(fw.InputError, match="does not read a Pyomo model"):
        fw.solve(model_of(), solver="newton")


@pytest.mark.parametrize(
    ("text", "status", "expected"),
    [
        ("    model.cap = pyo.Constraint(expr=model.v_pu['3', 'b'] <= 0.885)", 0, "constraint cap"),
        ("    model.v_pu['9', 'b']", 2, "line 3: KeyError"),
        ("    model.cap = ", 2, "line 3"),
        ("    pass\ndel extend", 2, "must define a function"),
    ],
)
def test_an_extension_file(tmp_path, capsys, text, status, expected):
    path = tmp_path / "mine.py"
    path.write_text(f"import pyomo.environ as pyo\ndef extend(model):\n{text}\n")
    arguments = ["estimate", "four-bus", "four-bus:synthetic", "--extend", str(path)]
    assert run_command(*arguments, "--out", tmp_path / "out") == status
    printed = capsys.readouterr()
    assert expected in printed.out + printed.err
