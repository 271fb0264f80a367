"""One program for many snapshots."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize_scalar
from support import benchmark
from support.benchmark import with_scaled_cable

import fourwire as fw

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")
SCALE = "impedance_scale[L2-3]"


def series(count, seed=0):
    return fw.simulate(
        benchmark.network(), benchmark.readings(), seed=seed, snapshots=count
    ).readings


def fitted(readings):
    model = fw.build_model(with_scaled_cable(0.75), readings, joint=True)
    model.impedance_scale["L2-3"].unfix()
    return model, fw.solve(model)


def test_a_cables_scale_is_that_of_an_independent_fit():
    """Newton's objective, on networks with the scale built in, is a parabola about the optimum."""
    readings = series(24)
    model, result = fitted(readings)

    def objective(scale):
        fit = fw.estimate(with_scaled_cable(0.75 * scale), readings, solver="newton", tables=[])
        return fit.snapshots["objective"].sum()

    best = minimize_scalar(objective, bracket=(1.3, 1.35), tol=1e-7)
    (row,) = result.variables.itertuples()
    assert (row.name, pd.isna(row.time)) == (SCALE, True)
    assert row.value == model.impedance_scale["L2-3"].value == pytest.approx(best.x, abs=1e-6)
    rise = (objective(best.x + row.sigma) + objective(best.x - row.sigma)) / 2 - best.fun
    assert rise == pytest.approx(1, rel=0.02)
    assert result.snapshots["objective"].sum() == pytest.approx(best.fun)
    assert result.snapshots["dof"].sum() == 24 * 9 - 1


@pytest.mark.slow
def test_the_scales_error_over_its_sigma_has_unit_rms():
    rows = pd.concat([fitted(series(24, seed))[1].variables for seed in range(200)])
    rms = np.sqrt((((rows["value"] - 1 / 0.75) / rows["sigma"]) ** 2).mean())
    assert 0.85 < rms < 1.15


def test_with_nothing_shared_it_gives_the_tables_of_a_series():
    table = series(3).table.reset_index(drop=True).drop(index=[5, 70])
    model = fw.build_model(benchmark.network(), table, joint=True)
    together, apart = fw.solve(model), fw.estimate(benchmark.network(), table)
    for name in ("voltages", "loads", "residuals", "snapshots"):
        found, expected = (
            x.tables[name].drop(columns=["iterations", "warm_up_steps"], errors="ignore")
            for x in (together, apart)
        )
        pd.testing.assert_frame_equal(found, expected, atol=1e-5, rtol=1e-4)
    time = together.snapshots["time"][1]
    found, expected = (fw.sensitivity(x, time=time) for x in (together, apart))
    pd.testing.assert_frame_equal(found, expected, atol=1e-5)
    assert model.at[str(time)].v_volt["3", "b"]() == pytest.approx(
        apart.voltages.set_index(["time", "bus", "phase"]).loc[(time, "3", "b"), "v_volt"]
    )


def test_a_shared_variable_follows_the_readings_of_every_time():
    readings = series(3).table.reset_index(drop=True)
    model, result = fitted(readings)
    slopes = fw.sensitivity(result, of=[model.impedance_scale["L2-3"]], exact=True).loc[SCALE]
    assert slopes.index.names == ["time", "reading"]
    for row in (slopes.abs().to_numpy().argmax(), len(readings) - 2):
        moved = readings.assign(value=readings["value"] + 1e-3 * (readings.index == row))
        change = fitted(moved)[1].variables["value"][0] - result.variables["value"][0]
        assert slopes.iloc[row] == pytest.approx(change / 1e-3, rel=5e-3)


def test_what_a_user_adds_is_told_by_snapshot():
    model = fw.build_model(benchmark.network(), series(3), joint=True)
    times = list(model.at)
    model.offset = pyo.Var(initialize=0)
    for block in model.at.values():
        block.limit = pyo.Param(initialize=1.0, mutable=True)
        block.cap = pyo.Constraint(expr=block.v_pu["3", "b"] <= block.limit)
    fw.vary(model, model.at[times[0]].limit, pd.Series([1.0, 0.885, 1.0], times))
    angles = pd.Series([-120.5, -120.4], times[1:])
    fw.add_reading(
        model, lambda b: b.angle_deg["2", "b"] + model.offset, value=angles, sigma=0.05, name="pmu"
    )
    result = fw.solve(model)
    assert result.constraints[["time", "name", "active"]].to_numpy().tolist() == [
        [time, "cap", k == 1] for k, time in enumerate(times)
    ]
    added = result.residuals.query("meter == 'pmu'")
    assert added["time"].tolist() == times
    assert added["value"].tolist() == pytest.approx([np.nan, *angles], nan_ok=True)
    assert result.snapshots["dof"].sum() == 3 * 9 + 1 + 2 - 1
    assert result.variables["name"].tolist() == ["offset"]

    model.shared = pyo.Param(initialize=1.0, mutable=True)
    with pytest.raises(fw.ModelError, match="shared by all snapshots"):
        fw.vary(model, model.shared, angles)


def test_an_unobservable_snapshot_is_named():
    table = series(3).table.reset_index(drop=True)
    last = table["time"].max()
    table = table[(table["time"] != last) | (table["kind"] == "v")]
    with pytest.raises(fw.UnobservableError, match=f"at {last}"):
        fw.solve(fw.build_model(benchmark.network(), table, joint=True))


def test_a_clone_shares_nothing_with_its_original():
    model = fw.build_model(with_scaled_cable(0.75), series(2), joint=True)
    clone = model.clone()
    clone.at[clone.times.first()].impedance_scale["L2-3"].unfix()
    assert fw.solve(clone).variables["name"].tolist() == [SCALE]
    assert fw.solve(model).variables.empty


def test_an_extension_for_one_snapshot_is_told_where_its_components_are():
    with pytest.raises(fw.ModelError, match="has v_pu in each snapshot"):
        fw.build_model(benchmark.network(), series(2), joint=True, extend=lambda m: m.v_pu)


def test_without_uncertainty_a_shared_variable_has_no_sigma():
    model = fw.build_model(with_scaled_cable(0.75), series(2), joint=True)
    model.impedance_scale["L2-3"].unfix()
    assert list(fw.solve(model, uncertainty=False).variables) == ["time", "name", "value"]
