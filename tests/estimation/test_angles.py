"""Angles of voltages and currents as readings, with OpenDSS as the truth."""

import numpy as np
import pandas as pd
import pytest
from support.benchmark import phasors
from support.circuits import CIRCUITS, write_circuit
from support.marks import both_solvers
from support.opendss import Reference
from support.phasor_meters import joined, phasor_meter, turned_back
from support.placement import estimated_sigmas, rms
from support.problems import pose
from support.snapshots import noisy_series
from support.street import START, house, span, write, write_street

import fourwire as fw
from fourwire.grid.quantities import wrap_degrees
from fourwire.solvers.newton.equations import Equations

pytestmark = pytest.mark.filterwarnings("ignore:the phase angles are weakly determined")


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    master = write_street(tmp_path_factory.mktemp("street"))
    return fw.read_network(master), Reference(master)


def with_angles(truth, turn):
    head, end = (phasor_meter(truth, x, turn=turn) for x in ("line.l1", "line.l4"))
    return joined(
        truth.readings(), head, end, phasor_meter(truth, "load.h2b", turn=turn, local=True)
    )


def noisy(table, seed=0):
    return noisy_series(table, 1, seed).drop(columns="time")


def worst_volt(truth, result, turn):
    return truth.errors(turned_back(result.voltages, turn))["volt"].max()


@both_solvers
@pytest.mark.parametrize(("turn", "source"), [(0, "free"), (180, "balanced"), (-97, "free")])
def test_the_estimate_is_in_the_frame_of_the_readings(street, solver, turn, source):
    network, truth = street
    result = fw.estimate(network, with_angles(truth, turn), solver=solver, source=source)
    assert worst_volt(truth, result, turn) < 1e-3
    assert result.snapshots["objective"].item() < 1e-4
    assert not result.warnings


@both_solvers
def test_phasors_alone_give_the_state_where_power_flows_backwards(tmp_path, solver):
    master = write_street(tmp_path, "edit load.h4a kw=-9", "edit load.h2c kw=-4")
    truth = Reference(master)
    loads = [phasor_meter(truth, f"load.{x}", turn=140) for x in truth.dss.Loads.AllNames()]
    lines = [phasor_meter(truth, f"line.l{k}", turn=140) for k in range(1, 5)]
    for meters in (loads, lines):
        assert worst_volt(truth, fw.estimate(master, joined(*meters), solver=solver), 140) < 1e-3


@pytest.mark.parametrize(
    "options", [{}, {"angle_reference": "mean", "source": "free"}, {"presolve": False}]
)
def test_the_solvers_agree_across_the_cut_at_half_a_turn(street, options):
    network, truth = street
    readings = noisy(with_angles(truth, 180))
    is_degrees = readings["unit"] == "deg"
    readings.loc[is_degrees, "value"] += 360 * (np.arange(is_degrees.sum()) % 3 - 1)
    ipopt, newton = (
        fw.estimate(network, readings, solver=x, **options) for x in ("ipopt", "newton")
    )
    assert np.abs(phasors(ipopt.voltages) - phasors(newton.voltages)).max() < 1e-4
    np.testing.assert_allclose(*(x.voltages["angle_sigma_deg"] for x in (ipopt, newton)), rtol=1e-3)
    for result in (ipopt, newton):
        assert result.residuals["residual"][is_degrees].abs().max() < 0.1
        assert result.snapshots["fit"].item() == "good"


def test_sigmas_and_the_objective_match_their_spread(street):
    network, truth = street
    result = fw.estimate(network, noisy_series(with_angles(truth, 60), 80), solver="newton")
    live = result.voltages.query("phase != 'n'")
    true = [
        np.angle(truth.voltages[x], deg=True) for x in zip(live["bus"], live["phase"], strict=True)
    ]
    errors = wrap_degrees(live["angle_deg"] - true - 60) / live["angle_sigma_deg"]
    assert np.sqrt((errors**2).mean()) == pytest.approx(1, abs=0.15)
    assert result.snapshots["objective"].mean() == pytest.approx(
        result.snapshots["dof"][0], rel=0.1
    )


@both_solvers
@pytest.mark.parametrize("source", ["free", "balanced"])
def test_a_snapshot_whose_angles_are_blank_has_the_origin_at_the_source(street, solver, source):
    network, truth = street
    series = noisy_series(with_angles(truth, 75), 2)
    is_blank = (series["time"] == 0) & series["kind"].str.endswith("angle")
    is_blank &= series["voltage_phase"] == ""
    options = {"solver": solver, "source": source}
    result = fw.estimate(network, series.assign(value=series["value"].mask(is_blank)), **options)
    alone = fw.estimate(network, series[~is_blank].query("time == 0"), **options)
    first, second = (result.voltages.query(f"time == {k}") for k in (0, 1))
    assert np.abs(phasors(first) - phasors(alone.voltages)).max() < 1e-4
    np.testing.assert_allclose(
        first["angle_sigma_deg"], alone.voltages["angle_sigma_deg"], 1e-3, 1e-4
    )
    columns = ["dof", "readings", "objective"]
    assert result.snapshots[columns].iloc[0].tolist() == pytest.approx(
        alone.snapshots[columns].iloc[0].tolist()
    )
    assert second["angle_deg"].iloc[0] == pytest.approx(75, abs=0.2)


@both_solvers
def test_the_angle_of_a_current_that_may_be_zero_is_skipped(tmp_path, solver):
    master = write_street(tmp_path, span(5, 0.05), "edit load.h3a kw=0")
    truth = Reference(master)
    idle = joined(phasor_meter(truth, "line.l5"), phasor_meter(truth, "load.h3a", kinds="i_angle"))
    idle.loc[idle["kind"] == "i_angle", "value"] = [2.0, -1.0, 0.3, 3.0]
    result = fw.estimate(master, noisy(joined(truth.readings(), idle)), solver=solver)
    assert result.snapshots[["fit", "skipped"]].iloc[0].tolist() == ["good", 4]


@both_solvers
def test_the_neutral_has_angles_too(street, solver):
    network, truth = street
    truth.dss.Circuit.SetActiveElement("line.l4")
    current = complex(*truth.dss.CktElement.Currents()[6:8])
    rows = [("v_angle", "b4", "", truth.voltages["b4", "n"]), ("i_angle", "b3", "l4", current)]
    neutral = pd.DataFrame(rows, columns=["kind", "bus", "element", "value"])
    neutral = neutral.assign(
        value=np.angle(neutral["value"]) + 1, phase="n", sigma=0.01, unit="rad"
    )
    result = fw.estimate(network, pd.concat([truth.readings(), neutral]), solver=solver)
    assert worst_volt(truth, result, np.degrees(1)) < 1e-3


@pytest.mark.parametrize("options", [{"solver": "newton"}, {"extend": lambda model: None}])
def test_each_island_has_its_own_frame(tmp_path, options):
    second = ["new vsource.far bus1=b7 basekv=0.4", "new reactor.e2 phases=1 bus1=b7.4 r=0.01 x=0"]
    houses = [house(f"h{k}{p}", k, p, k + p) for k in (1, 8) for p in (1, 2, 3)]
    master = write(tmp_path / "two.dss", [*START, span(1, 0.1), *second, span(8, 0.1), *houses])
    truth = Reference(master)
    readings = joined(truth.readings(), phasor_meter(truth, "line.l8", turn=-130))
    voltages = fw.estimate(master, readings, source="balanced", **options).voltages
    turns = np.where(voltages["bus"].isin(["b7", "b8"]), -130, 0)
    assert truth.errors(turned_back(voltages, turns))["volt"].max() < 1e-3


@both_solvers
def test_angles_pass_through_a_transformer_that_shifts_them(tmp_path, solver):
    master = write_circuit(tmp_path, CIRCUITS["winding_connections"])
    truth = Reference(master)
    meter = phasor_meter(truth, truth.dss.PDElements.AllNames()[-1], turn=33, kinds="v_angle")
    result = fw.estimate(master, joined(truth.readings(), meter), solver=solver)
    assert worst_volt(truth, result, 33) < 0.01


@pytest.mark.parametrize("criterion", ["lnr", "robust", "huber", "wlav"])
def test_a_reversed_probe_is_flagged(street, criterion):
    network, truth = street
    readings = noisy(with_angles(truth, 170))
    wrong = readings.index[readings["kind"] == "v_angle"][1]
    readings.loc[wrong, "value"] += 180
    result = fw.estimate(network, readings, solver="newton", criterion=criterion)
    assert result.residuals["flagged"][wrong]
    assert worst_volt(truth, result, 170) < 1


@both_solvers
def test_m_xz_matches_solving_again(street, solver):
    network, truth = street
    readings = noisy(with_angles(truth, 180))
    result = fw.estimate(network, readings, solver=solver)
    slopes = fw.sensitivity(result, exact=True)
    for kind in ("v_angle", "i_angle"):
        row = readings.index[readings["kind"] == kind][0]
        step = 0.01 * readings["sigma"][row] * (readings.index == row)
        moved = fw.estimate(network, readings.assign(value=readings["value"] + step), solver=solver)
        change = moved.voltages["angle_deg"] - result.voltages["angle_deg"]
        found = slopes.filter(like="angle", axis=0).iloc[:, row]
        np.testing.assert_allclose(found, change / step[row], rtol=0.02, atol=2e-3)
    at_own = fw.sensitivity(result, at=result.voltages)
    np.testing.assert_allclose(at_own, fw.sensitivity(result), rtol=1e-3, atol=1e-4)


def test_the_crosscheck_accepts_the_optimum_and_sees_a_turn_of_it(street):
    network, truth = street
    readings = noisy(with_angles(truth, 180))
    options = {"source": "free", "angle_reference": "mean"}
    state = fw.estimate(network, readings, **options).voltages
    assert fw.crosscheck(network, readings, state=state, **options).agrees
    assert not fw.crosscheck(network, readings, state=turned_back(state, 1), **options).agrees


def test_derivatives_match_differences(street):
    network, truth = street
    table = fw.read_readings(noisy(with_angles(truth, 0)), network=network)
    problem, [values], [sigmas] = pose(network, table, source="free", angle_reference="mean")
    equations, random = Equations(problem), np.random.default_rng(0)
    point, way = random.normal(size=(2, equations.unknowns.size))
    precisions, multipliers = problem.probes.is_angle / sigmas**2, np.array([3e7, -5e7])

    def slope(at):
        errors = precisions * (equations.estimates(at, values) - values)
        return errors @ equations.jacobian(at) + multipliers @ equations.angle_rows(at)

    def difference(function):
        return (function(point + 1e-6 * way) - function(point - 1e-6 * way)) / 2e-6

    bend = equations.curvature(point, precisions, values, multipliers)
    bend += equations.jacobian(point).T * precisions @ equations.jacobian(point)
    np.testing.assert_allclose(bend @ way, difference(slope), rtol=1e-4)
    states, probes = equations.space.states, problem.probes
    expected = difference(lambda at: probes.evaluate(states(at)))
    np.testing.assert_allclose(equations.jacobian(point) @ way, expected, rtol=1e-5)
    np.testing.assert_allclose((probes.gradient(states(point)) @ states(way)).real, expected, 1e-5)


def test_a_plan_of_angles_is_simulated(street):
    network, truth = street
    exact = with_angles(truth, 0)
    simulated = fw.simulate(network, exact.drop(columns="value"), noise=False).readings.table
    np.testing.assert_allclose(simulated["value"], exact["value"], atol=1e-3)


def test_what_takes_no_angles_says_so(street):
    network, truth = street
    readings = with_angles(truth, 0)
    with pytest.raises(fw.InputError, match="'current-based' takes no v_angle"):
        fw.estimate(network, readings, solver="current-based")
    with pytest.raises(fw.InputError, match="tracking takes no v_angle"):
        fw.track(network, readings.assign(time=0))
    with pytest.raises(fw.InputError, match="unit 'V' does not fit kind 'v_angle': use deg or rad"):
        fw.estimate(network, readings.replace({"unit": {"deg": "V"}}))


def test_a_wide_export_is_averaged_across_the_cut(street, tmp_path):
    path = tmp_path / "pmu.csv"
    path.write_text(
        "time,bus,element,V L1 angle (deg),Current angle L2 [rad]\n"
        "2025-01-01 00:00:00,b0,l1,179.9,1\n2025-01-01 00:00:01,b0,l1,-179.7,1\n"
    )
    table = fw.read_readings(path, network=street[0], align="1min").table
    assert table[["kind", "phase", "unit"]].to_numpy().tolist() == [
        ["v_angle", "a", "deg"],
        ["i_angle", "b", "rad"],
    ]
    assert table["value"].tolist() == pytest.approx([180.1, 1])
    assert table["sigma"].tolist() == pytest.approx([0.2, np.radians(0.2)], rel=0.05)


@pytest.mark.parametrize("has_angles", [False, True])
def test_placement_predicts_the_sigmas_of_the_new_plan(street, has_angles):
    network, truth = street
    meters = [phasor_meter(truth, f"line.l{k}") for k in range(1, 5)]
    plan = joined(truth.readings(), *meters[:has_angles])
    placed = fw.place(
        network, plan, candidates=joined(*meters[1:]), budget=2, verify=64, solver="newton"
    )
    sigmas = estimated_sigmas(network, placed.plan, "voltage", solver="newton")
    assert placed.sigma == pytest.approx(rms(sigmas), rel=1e-3)
    assert not placed.losses["critical"][placed.losses["meter"].str.startswith("pmu")].any()
    assert placed.verification.query("statistic == 'rms'")["ratio"].between(0.75, 1.25).all()
