"""What anyone expects of a Pyomo model."""

import pyomo.environ as pyo
import pytest
from support import benchmark
from support.benchmark import model_of
from support.marks import both_forms

import fourwire as fw

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")


def test_solve_goes_on_from_the_last_optimum():
    table = benchmark.readings().reset_index(drop=True)
    table.loc[0, "value"] += 12.1
    model = model_of(table)
    model.weight[0] = 0
    fw.solve(model)
    model.weight[0] = 1
    for i in model.readings:
        model.loss[i] = 9 * pyo.log(1 + (model.residual[i] / 3) ** 2)
    result = fw.solve(model)
    assert model.objective() == pytest.approx(50.09, abs=0.01)
    assert result.voltages["v_volt"][0] == pytest.approx(231.05, abs=0.01)


@both_forms
@pytest.mark.parametrize("side", [-1, 1])
def test_the_start_picks_among_optima(presolve, side):
    """Two angles fit alike, and only the voltage variables say which is meant."""
    model = model_of(benchmark.readings("standard"))
    model.objective.expr += (((model.angle_deg["1", "b"] + 123) ** 2 - 16) / 0.1) ** 2
    turn = complex(pyo.cos(0.07 * side - 0.05), pyo.sin(0.07 * side - 0.05))
    for bus in "1234":
        v = complex(model.v_re[bus, "b"].value, model.v_im[bus, "b"].value) * turn
        model.v_re[bus, "b"], model.v_im[bus, "b"] = v.real, v.imag
    if not presolve:
        source = model.feeds.first()[0]
        model.emf_re[source, "b"], model.emf_im[source, "b"] = (
            model.v_re["1", "b"](),
            model.v_im["1", "b"](),
        )
    fw.solve(model, presolve=presolve)
    assert model.angle_deg["1", "b"]() == pytest.approx(-123 + 4 * side, abs=0.05)


def test_named_expressions_have_index_sets():
    model = model_of()
    assert len(model.v_pu) == 16 and ("3", "b") in model.v_pu and ("9", "b") not in model.v_pu
    assert len(list(model.p_kw["SM3", :])) == 3
    for component in model.component_objects(pyo.Expression):
        assert list(component.keys()) == list(component.index_set()) != []
    model.cap = pyo.Constraint(model.v_pu.index_set(), rule=lambda m, *at: m.v_pu[at] <= 0.99)
    assert fw.solve(model).voltages["v_pu"].max() == pytest.approx(0.99)


def test_a_reading_is_found_by_its_meter_kind_and_phase():
    model, table = model_of(), benchmark.readings().reset_index(drop=True)
    (number,) = table.query("meter == 'SM3' and kind == 'p' and phase == 'a'").index
    for name in ("z", "sigma", "weight", "h", "residual", "loss"):
        assert model.component(name)["sm3", "p", "a"] is model.component(name)[number]
    model.weight["SM3", "p", "a"] = 0
    assert fw.solve(model).snapshots["dof"][0] == 8
    with pytest.raises(KeyError, match="no reading has that meter"):
        model.z["SM9", "p", "a"]


def test_the_residuals_show_a_changed_reading():
    model = model_of()
    model.z[0], model.sigma[0] = 235, 2
    row = fw.solve(model).residuals.iloc[0]
    assert (row["value"], row["sigma"]) == (235, 2)
    assert row["residual"] == pytest.approx(2 * model.residual[0]())


@both_forms
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.slow
def test_duals_are_the_objectives_slopes(presolve, sense):
    model = model_of()
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.cap = pyo.Constraint(expr=model.v_pu["3", "b"] <= 0.885)
    model.objective.expr, model.objective.sense = int(sense) * model.objective.expr, sense
    assert fw.solve(model, presolve=presolve).constraints["multiplier"][0] == model.dual[model.cap]
    assert len(model.dual) == len(list(model.component_data_objects(pyo.Constraint)))
    for row in (model.cap, model.branch_law["L2-3", "b", "re"], model.current_balance["3", "im"]):
        fw.solve(model, presolve=presolve)
        dual, body, limit, ends = model.dual[row], row.body, row.ub, []
        for step in (1e-6, -1e-6, 0):
            row.set_value(body == limit + step)
            fw.solve(model, tables=[])
            ends.append(model.objective())
        assert dual == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-4)


@both_forms
@pytest.mark.parametrize("unit", [1e-9, 1e6, 1e12])
def test_the_unit_of_a_variable_does_not_matter(presolve, unit):
    model = model_of()
    model.power = pyo.Var()
    model.named = pyo.Constraint(expr=model.power == unit * model.p_kw["SM3", "b"])
    result = fw.solve(model, presolve=presolve)
    load = result.loads.set_index(["load", "phase"]).loc["SM3", "b"]
    found = result.variables[["value", "sigma"]].to_numpy()[0] / unit
    assert found == pytest.approx(load[["p_kw", "p_sigma_kw"]].to_numpy(float), rel=1e-5)
    assert result.snapshots["objective"][0] == pytest.approx(6.15833, abs=1e-5)


def test_a_fixed_scale_is_a_changed_network():
    tables, model = benchmark.with_scaled_cable(1.02), model_of()
    model.impedance_scale["l2-3"].fix(1.02)
    expected = fw.estimate(tables, benchmark.readings(), solver="newton")
    assert benchmark.distance(fw.solve(model).voltages, expected.voltages) < 1e-4


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("core.scale_model", {}),
        ("core.scale_model", {"rename": False}),
        ("core.relax_integer_vars", {}),
        ("contrib.aggregate_vars", {}),
        ("contrib.propagate_fixed_vars", {}),
        ("contrib.constraints_to_var_bounds", {}),
        ("contrib.deactivate_trivial_constraints", {}),
        ("contrib.propagate_zero_sum", {}),
    ],
)
def test_a_transformed_model_is_solved_rightly_or_refused(name, options):
    model = model_of()
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor[model.v_re] = model.scaling_factor[model.v_im] = 10
    transformed = pyo.TransformationFactory(name).create_using(model, **options)
    if name == "core.scale_model":
        with pytest.raises(fw.ModelError, match="scale_model"):
            fw.solve(transformed)
        return
    expected = fw.solve(model)
    try:
        result = fw.solve(transformed)
    except fw.ModelError as error:
        assert "transformation" in str(error)
        return
    assert benchmark.distance(result.voltages, benchmark.optimum()) < 1e-3
    sigmas = [x.voltages["v_sigma_volt"].to_numpy() for x in (result, expected)]
    assert sigmas[0] == pytest.approx(sigmas[1], abs=1e-5)
    assert result.snapshots["dof"][0] == 9


def test_variables_take_names_in_any_case(earthed_twice):
    model = fw.build_model(*earthed_twice)
    assert model.v_re["House7", "B"] is model.v_re["house7", "b"]
    assert model.ratio["TX"] is model.ratio["tx"]
    assert pyo.value(model.angle_deg["LV", "B"]) == pytest.approx(-133, abs=1)
    assert len(list(model.v_im["house7", :])) == 4
    twin = model.clone()
    assert twin.v_im["LV", "a"] is twin.v_im["lv", "a"] is not model.v_im["lv", "a"]
    with pytest.raises(KeyError):
        model.v_re["House8", "a"]


def test_variables_take_a_number_for_a_bus():
    model = model_of()
    assert model.v_re[3, "b"] is model.v_re["3", "b"]
