"""`add_reading`, `vary`, `covariance`, and sensitivities of expressions and to parameters."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support import benchmark
from support.benchmark import model_of
from support.commands import run_command
from support.marks import both_forms
from support.snapshots import repeated

import fourwire as fw

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")
ROW = {"meter": "X", "kind": "p", "bus": "3", "element": "SM3", "phase": "b", "unit": "kW"}


@both_forms
def test_an_added_reading_is_a_row_of_the_file(presolve):
    row = pd.DataFrame([ROW | {"value": 7.5, "sigma": 0.1}])
    expected = fw.estimate(
        benchmark.network(), pd.concat([benchmark.readings(), row], ignore_index=True)
    )
    model = model_of()
    fw.add_reading(model, model.p_kw["SM3", "b"], value=7.5, sigma=0.1, name="X")
    result = fw.solve(model, presolve=presolve)
    columns = [
        "meter",
        "value",
        "sigma",
        "estimate",
        "residual",
        "normalized",
        "flagged",
        "critical",
    ]
    pd.testing.assert_frame_equal(
        result.residuals[columns], expected.residuals[columns], atol=1e-5, check_dtype=False
    )
    pd.testing.assert_frame_equal(result.voltages, expected.voltages, atol=1e-6)
    columns = ["dof", "chi_squared", "p_value"]
    pd.testing.assert_frame_equal(result.snapshots[columns], expected.snapshots[columns])
    for exact in (False, True):
        found, wanted = (fw.sensitivity(x, exact=exact) for x in (result, expected))
        assert found.columns[-1] == "X"
        assert found.to_numpy() == pytest.approx(wanted.to_numpy(), abs=1e-5, nan_ok=True)


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.slow
def test_added_readings_follow_time_through_the_batches_of_a_shuffled_series(jobs):
    times = pd.date_range("2026-05-01", periods=66, freq="min")
    values = pd.Series(np.linspace(7.9, 8.1, 65), times[:65].astype(str))

    def extend(model):
        fw.add_reading(model, model.p_kw["SM3", "b"], value=values, sigma=1e-3, name="X")

    table = repeated(benchmark.readings(), times).sample(frac=1, random_state=0)
    result = fw.estimate(
        benchmark.network(),
        table,
        extend=extend,
        jobs=jobs,
        tables="loads,residuals",
        uncertainty=False,
    )
    powers = result.loads.query("load == 'SM3' and phase == 'b'")["p_kw"]
    assert powers.to_numpy()[:65] == pytest.approx(values, abs=1e-3)
    assert result.snapshots["dof"].tolist() == [10] * 65 + [9]
    assert result.residuals["value"][: len(table)].tolist() == table["value"].tolist()
    assert result.residuals["meter"][len(table) :].tolist() == ["X"] * 66


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_the_command_writes_added_readings(tmp_path, suffix):
    repeated(benchmark.readings(), range(66)).sample(frac=1, random_state=0).to_csv(
        tmp_path / "r.csv", index=False
    )
    (tmp_path / "mine.py").write_text(
        "import fourwire as fw\ndef extend(m):\n"
        "    fw.add_reading(m, m.angle_deg['2', 'b'], value=-122.5, sigma=0.1, name='pmu')\n"
    )
    arguments = [tmp_path / "r.csv", "--extend", tmp_path / "mine.py", "--out", tmp_path / "out"]
    assert (
        run_command("estimate", "four-bus", *arguments, "--format", suffix, "--tables", "residuals")
        == 0
    )
    table = getattr(pd, f"read_{suffix}")(tmp_path / "out" / f"residuals.{suffix}")
    assert (table["meter"] == "pmu").sum() == 66 and len(table) == 66 * 33


@pytest.mark.parametrize("criterion", ["wls", "huber", "robust"])
def test_a_param_that_varies_acts_as_if_it_were_set_for_each_snapshot(criterion):
    limits = pd.Series({0: 0.886, 1: 1.0, 2: 0.8855})
    model = model_of(repeated(benchmark.readings(), limits.index), criterion=criterion)
    model.limit = pyo.Param(["b"], mutable=True)
    fw.vary(model, model.limit, limits.to_frame("b"))
    model.cap = pyo.Constraint(expr=model.v_pu["3", "b"] <= model.limit["b"])
    assert fw.solve(model).constraints["upper"].tolist() == limits.tolist()
    fw.vary(model, model.limit["b"], limits[:2])
    with pytest.raises(fw.InputError, match=r"limit\[b\] has no value at 2"):
        fw.solve(model)


@both_forms
def test_the_covariance_is_the_noise_carried_through_m_xz(presolve):
    model = model_of()
    result = fw.solve(model, presolve=presolve)
    named = {
        "v": model.v_volt["4", "b"],
        "angle": "angle_deg['4',c]",
        "p": lambda m: m.p_kw["SM3", "b"],
    }
    found = fw.covariance(result, named)
    assert list(found.index) == list(found.columns) == list(named)
    m_xz = fw.sensitivity(result).loc[[("4", "b", "v"), ("4", "c", "angle")]].to_numpy()
    spread = m_xz * result.residuals["sigma"].to_numpy()
    assert found.to_numpy()[:2, :2] == pytest.approx(spread @ spread.T)
    sigma = result.loads.set_index(["load", "phase"]).loc[("SM3", "b"), "p_sigma_kw"]
    assert found.loc["p", "p"] == pytest.approx(sigma**2)
    # A residual holds its reading too.
    own = fw.covariance(result, [model.residual[0]]).iloc[0, 0]
    assert model.residual[0]() / own**0.5 == pytest.approx(result.residuals["normalized"][0])


@both_forms
def test_sensitivities_to_parameters_are_those_of_re_solves(presolve):
    model = model_of()
    model.limit, model.unused = (pyo.Param(initialize=0.886, mutable=True) for _ in range(2))
    model.cap = pyo.Constraint(expr=model.v_pu["3", "b"] <= model.limit)
    model.pull = pyo.Var(initialize=30.0)
    model.pull.fix()
    model.objective.expr += model.pull * (model.p_kw["SM4", "b"] - 3) ** 2
    fw.solve(model)
    model.v_re["4", "c"].fix()
    knobs = [
        model.limit,
        model.pull,
        model.impedance_scale["L1-2"],
        model.v_re["4", "c"],
        model.sigma[0],
        model.unused,
    ]
    of = {"v": model.v_volt["4", "b"], "margin": model.limit - model.v_pu["2", "b"]}
    result = fw.solve(model, presolve=presolve)
    found = fw.sensitivity(result, of=of, to=knobs)
    assert fw.sensitivity(result, to=knobs).loc["4", "b", "v"].to_numpy() == pytest.approx(
        found.loc["v"]
    )
    for knob in knobs:
        middle, ends = knob.value, []
        for value in (middle + 1e-5, middle - 1e-5):
            knob.set_value(value)
            fw.solve(model, tables=[])
            ends.append(np.array([pyo.value(x) for x in of.values()]))
        knob.set_value(middle)
        assert found[knob.name].to_numpy() == pytest.approx(
            (ends[0] - ends[1]) / 2e-5, rel=2e-3, abs=1e-5
        )


def test_what_cannot_be_differentiated_is_refused():
    model, other = model_of(), model_of()
    result = fw.solve(model)
    with pytest.raises(fw.ModelError, match="no unknown of the model"):
        fw.covariance(result, {"v": 2 * other.v_volt["4", "b"]})
    with pytest.raises(fw.ModelError, match="is an unknown"):
        fw.sensitivity(result, to=model.v_re["4", "b"])
    with pytest.raises(fw.InputError, match="needs one Pyomo model"):
        fw.covariance(fw.estimate("four-bus", "four-bus:synthetic", solver="newton"), "v_re")
    model.impedance_scale["L1-2"].fix(1.1)
    with pytest.raises(fw.ModelError, match="has changed"):
        fw.sensitivity(result, to=model.impedance_scale)


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"sigma": 0}, "positive"), ({"value": "high"}, "a number"), ({"name": "first"}, "already")],
)
def test_a_bad_added_reading_is_refused(change, cause):
    model = model_of()
    given = {"value": 230, "sigma": 1, "name": "first"}
    fw.add_reading(model, model.v_volt["2", "a"], **given)
    with pytest.raises(fw.InputError, match=cause):
        fw.add_reading(model, model.v_volt["2", "a"], **given | {"name": "second"} | change)


def test_a_series_that_meets_no_time_of_the_readings_is_refused():
    times = pd.date_range("2026-05-01", periods=2, freq="h")
    model, late = (
        model_of(repeated(benchmark.readings(), times)),
        pd.Series(230.0, times + pd.Timedelta("1s")),
    )
    with pytest.raises(fw.InputError, match="no value at any time"):
        fw.add_reading(model, model.v_volt["2", "a"], value=late, sigma=1, name="late")


def test_an_old_result_is_not_mixed_with_a_newly_fixed_value():
    model = model_of()
    result = fw.solve(model)
    model.impedance_scale["L2-3"].fix(2)
    with pytest.raises(fw.ModelError, match="solve it again"):
        fw.covariance(result, model.impedance_drop["L2-3", "b", "re"])
