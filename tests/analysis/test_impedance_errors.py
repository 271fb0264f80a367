"""Sigmas that allow for wrong impedances: against OpenDSS, and against solving again."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support import benchmark
from support.marks import both_forms
from support.placement import estimated_sigmas, rms, small_problem
from support.snapshots import noisy_series
from support.street import BAD_NEUTRAL, exact_readings, write_street
from support.wrong_lengths import errors_over_sigmas, wrong_cases

import fourwire as fw
from fourwire.cli import main
from fourwire.grid import line_errors

pytestmark = pytest.mark.filterwarnings("ignore:poor fit", "ignore:the phase angles are weakly")
QUICK = {"solver": "newton", "tables": "voltages,snapshots"}
OWN = {"impedance_sigma_percent": 10, "impedance_errors": "line"}
TRUTHS = [{"line": 15}, {"run": 15}, {"type": 15}, {"type": 25, "run": 15}]


def check_against_opendss(master, percents, count, commands=()):
    network, readings, truth = wrong_cases(master, percents, count, commands=commands)
    stated = float(np.linalg.norm([*percents.values()]))
    plain = fw.estimate(network, readings, **QUICK)
    allowed = fw.estimate(network, readings, impedance_sigma_percent=stated, **QUICK)
    before, after = (errors_over_sigmas(x, truth) for x in (plain, allowed))
    print(f"{master.parent.name}, {percents}: {before:.2f} without, {after:.2f} with")  # noqa: T201
    assert before > 1.4 > after > 0.7
    assert (allowed.snapshots["fit"] == "good").mean() > 0.9
    np.testing.assert_array_equal(plain.voltages["v_volt"], allowed.voltages["v_volt"])


@pytest.mark.parametrize("percents", [{"line": 20}, {"type": 20}], ids=str)
def test_errors_match_the_sigmas_on_a_street(tmp_path, percents):
    check_against_opendss(write_street(tmp_path), percents, 60)


@pytest.mark.slow
@pytest.mark.parametrize("percents", TRUTHS, ids=str)
def test_errors_match_the_sigmas_on_a_real_feeder(public_data, percents):
    master = public_data / "enwl" / "network_1_feeder_1" / "Master.dss"
    check_against_opendss(master, percents, 40, ["batchedit load..* kw=2"])


def extend(model):
    model.offset = pyo.Var(initialize=0.0)
    fw.add_reading(model, model.v_pn_volt["4", "b"] + model.offset, value=200, sigma=1, name="x")
    drop = model.v_volt["2", "c"] - model.v_volt["3", "c"]
    model.drop = pyo.Constraint(expr=drop == pyo.value(drop))
    model.impedance_scale["L2-4"].fix(1.1)


@both_forms
def test_they_count_a_users_changes_as_solving_again_does(presolve):
    network = benchmark.network()
    readings = fw.simulate(network, "four-bus:synthetic", noise=False).readings
    model = fw.build_model(network, readings, extend=extend, presolve=presolve)
    plain, allowed = fw.solve(model), fw.solve(model, **OWN)
    columns = [("voltages", "v_volt", "v_sigma_volt"), ("variables", "value", "sigma")]
    variances = [plain.tables[table][sigma] ** 2 for table, _, sigma in columns]
    for scale in model.impedance_scale.values():
        scale.fix(scale.value * 1.001)
        moved = fw.solve(model)
        scale.fix(scale.value / 1.001)
        for variance, (table, value, _) in zip(variances, columns, strict=True):
            variance += (100 * (moved.tables[table][value] - plain.tables[table][value])) ** 2
    for variance, (table, _, sigma) in zip(variances, columns, strict=True):
        np.testing.assert_allclose(allowed.tables[table][sigma], variance**0.5, 0.05, 1e-6)


def test_the_solvers_and_the_joint_model_agree():
    options = {"angle_reference": "mean", **OWN}
    series = noisy_series(benchmark.readings(), 2, noise=0.3)
    newton = fw.estimate("four-bus", series, solver="newton", **options)
    assert (newton.snapshots["chi_squared"] < newton.snapshots["objective"]).all()
    ipopt = fw.estimate("four-bus", series, **options)
    joint = fw.solve(fw.build_model("four-bus", series, joint=True, **options))
    for result, (table, column) in itertools.product(
        (ipopt, joint), [("voltages", "angle_sigma_deg"), ("branches", "p_sigma_kw")]
    ):
        np.testing.assert_allclose(*(x.tables[table][column] for x in (result, newton)), 1e-3, 1e-6)
    np.testing.assert_allclose(*(x.snapshots["p_value"] for x in (ipopt, newton)), rtol=1e-4)


def test_the_fit_forgives_wrong_lengths_over_a_series_but_no_other_fault(tmp_path):
    master = write_street(tmp_path)
    longer = noisy_series(
        exact_readings(master, ["edit line.l1 length=0.11", "edit line.l4 length=0.06"]), 100
    )
    assert fw.estimate(master, longer, **QUICK).fit == "poor"
    assert fw.estimate(master, longer, impedance_sigma_percent=25, **QUICK).fit == "good"
    broken = noisy_series(exact_readings(master, BAD_NEUTRAL), 5)
    assert fw.estimate(master, broken, impedance_sigma_percent=25, **QUICK).fit == "poor"


@pytest.mark.slow
def test_bundled_lines_give_the_sigmas_of_single_ones(public_data, monkeypatch):
    network = fw.read_network(public_data / "enwl" / "network_1_feeder_1" / "Master.dss")
    readings = fw.simulate(network, load_scale=2).readings
    bundled = fw.estimate(network, readings, **OWN, **QUICK).voltages["v_pn_sigma_volt"]
    monkeypatch.setattr(line_errors, "MANY_LINES", len(network.branches))
    single = fw.estimate(network, readings, **OWN, **QUICK).voltages["v_pn_sigma_volt"]
    np.testing.assert_allclose(bundled, single, rtol=0.01, atol=1e-9)


@pytest.mark.parametrize(("statistic", "reference"), [("rms", "none"), ("worst", "mean")])
def test_placement_finds_the_plan_with_the_least_sigmas_of_estimate(statistic, reference):
    network, plan, offer = small_problem(2, unmetered=0, buses=6, customers=6)
    offer = offer[offer["replaces"] == ""]
    options = {"solver": "newton", "source": "free", "angle_reference": reference}
    options |= OWN | {"impedance_sigma_percent": 30}

    def sigma(*tables):
        sigmas = estimated_sigmas(
            network, pd.concat(tables, ignore_index=True), "voltage", **options
        )
        return rms(sigmas) if statistic == "rms" else sigmas.max()

    placed = fw.place(network, plan, candidates=offer, budget=2, statistic=statistic, **options)
    meters = [rows for _, rows in offer.groupby("meter")]
    sets = [x for count in range(3) for x in itertools.combinations(meters, count)]
    assert placed.sigma == pytest.approx(min(sigma(plan, *x) for x in sets), rel=1e-3)
    for loss in placed.losses.query("not critical").head(2).itertuples():
        assert loss.sigma == pytest.approx(sigma(plan[plan["meter"] != loss.meter]), rel=1e-3)


def test_the_commands_take_the_flag(tmp_path):
    flags = ["--impedance-sigma-percent", "5", "--solver", "newton", "--out", str(tmp_path)]
    assert not main(["estimate", "four-bus", "four-bus:synthetic", *flags])
    assert pd.read_csv(tmp_path / "snapshots.csv")["impedance_errors"].item() == "line"
    choice = ["--budget", "0", "--verify", "300"]
    assert not main(["place", "four-bus", "four-bus:synthetic", *choice, *flags])
    ratios = pd.read_csv(tmp_path / "verification.csv").query("quantity == 'voltage'")["ratio"]
    assert ratios.between(0.85, 1.15).all()


def test_a_meaningless_uncertainty_is_refused():
    for options, cause in [
        ({"impedance_sigma_percent": -1}, "from 0 to 100"),
        ({"impedance_errors": "run"}, "needs their size"),
        (OWN | {"impedance_errors": "cable"}, "use auto, line, run, type"),
    ]:
        with pytest.raises(fw.InputError, match=cause):
            fw.estimate("four-bus", "four-bus:synthetic", **options)
