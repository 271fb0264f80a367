"""Loads or sources whose shares no reading shows, against the same grid with them as one."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support.marks import slow
from support.small_grids import cable

import fourwire as fw
from fourwire.cases.grids import random_grid
from fourwire.grid.assembly import assemble_network
from fourwire.grid.elements import PHASES, Leg, Load
from fourwire.report.estimate_report import estimate_report

pytestmark = pytest.mark.filterwarnings("error::fourwire.FourwireWarning")

SOLVERS = {
    "dense": {},
    "sparse": {"presolve": False},
    "newton": {"solver": "newton"},
    "sparse newton": {"solver": "newton", "presolve": False},
    "current-based": {"solver": "current-based"},
}
PLAIN = replace(random_grid(1, buses=7, customers=6), default_source="balanced")
HOUSE = PLAIN.loads[0]


def rebuilt(branches=(), loads=(), sources=PLAIN.sources):
    return assemble_network(
        "shared",
        branches=[*PLAIN.branches, *branches],
        loads=[*PLAIN.loads, *loads],
        sources=sources,
        default_source="balanced",
    )


def with_pv(bus=HOUSE.bus, branches=()):
    return rebuilt(branches, [Load("pvsystem", "pv", bus, (Leg("a", "n", -3000 + 0j),))])


def switch(bus):
    return cable(bus, "annex", ohm=0.0, name="switch")


def readings(element=HOUSE.name, **scenario):
    table = fw.simulate(PLAIN, seed=2, **scenario).readings.table
    return table.assign(element=table["element"].replace(HOUSE.name, element))


def assert_same(result, expected, tables=("voltages", "losses"), tolerance=1e-5):
    for name in tables:
        wanted = expected.tables[name]
        labels = [x for x in ("time", "bus", "phase", "element") if x in wanted]
        found = wanted[labels].merge(result.tables[name], how="left")[wanted.columns]
        is_live = wanted.get("v_volt", pd.Series(1, wanted.index)) > 0.5
        pd.testing.assert_frame_equal(found[is_live], wanted[is_live], atol=tolerance, rtol=1e-4)
    columns = ["objective", "dof", "readings", "p_value", "fit"]
    pd.testing.assert_frame_equal(result.snapshots[columns], expected.snapshots[columns], rtol=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_house_and_its_pv_behind_one_meter(solver):
    result = fw.estimate(with_pv(), readings("SM1 + pv"), **SOLVERS[solver])
    expected = fw.estimate(PLAIN, readings(), **SOLVERS[solver])
    assert_same(result, expected, ("voltages", "losses", "branches"))
    loads, one = result.loads.set_index("load"), expected.loads.set_index("load")
    assert loads.loc[["SM1", "pv"]].filter(regex="^[pqi]_").isna().all(axis=None)
    assert loads.at["pv", "v_volt"] == pytest.approx(one.at["SM1", "v_volt"])
    total, wanted = (
        x.filter(like="_").to_numpy(float) for x in (loads.loc["SM1 + pv"], one.loc["SM1"])
    )
    assert total == pytest.approx(wanted, rel=1e-4)
    assert loads["p_kw"].sum() == pytest.approx(one["p_kw"].sum())
    assert any("SM1, pv is left empty" in note for note in result.notes)
    np.testing.assert_allclose(
        result.residuals["normalized"], expected.residuals["normalized"], atol=1e-3
    )


@pytest.mark.parametrize("criterion", ["robust", *(slow(x) for x in ("lnr", "huber"))])
def test_bad_data_is_found_as_without_the_split(criterion):
    def spoilt(table):
        return table.assign(value=table["value"] + 9.0 * (np.arange(len(table)) == 6))

    result = fw.estimate(with_pv(), spoilt(readings("SM1 + pv")), criterion=criterion)
    assert np.flatnonzero(result.residuals["flagged"]).tolist() == [6]


def test_a_closed_switch_between_them_has_no_flow_to_show():
    result = fw.estimate(with_pv("annex", [switch(HOUSE.bus)]), readings("SM1 + pv"))
    assert_same(result, fw.estimate(PLAIN, readings()))
    open_ = result.branches[result.branches["p_kw"].isna()]
    assert set(open_["element"]) == {"switch"} and set(open_["phase"]) == {"a", "n"}


def test_the_sensitivity_is_that_of_the_total():
    result, expected = fw.estimate(with_pv(), readings("SM1 + pv")), fw.estimate(PLAIN, readings())
    for exact in (False, True):
        found, wanted = (
            fw.sensitivity(x, exact=exact).query("phase != 'n'") for x in (result, expected)
        )
        np.testing.assert_allclose(found, wanted, atol=1e-6)
    shares = {
        "pv": lambda m: m.p_kw["pv", "a"],
        "both": lambda m: m.p_kw["pv", "a"] + m.p_kw["SM1", "a"],
    }
    variances = np.diag(fw.covariance(result, shares))
    assert np.isnan(variances[0])
    assert variances[1] == pytest.approx(expected.loads["p_sigma_kw"][0] ** 2)


def series_with_a_gap():
    """The plant has a meter of its own, which is silent at the second time."""
    table = readings("SM1 + pv", snapshots=3)
    own = table.query("element == 'SM1 + pv'").assign(meter="pv", element="pv", value=-3.0)
    return pd.concat([table, own[own["time"] != own["time"].unique()[1]]])


@pytest.mark.parametrize("how", ["ipopt", "newton", "joint"])
def test_the_split_is_empty_only_where_it_is_not_read(how):
    if how == "joint":
        result = fw.solve(fw.build_model(with_pv(), series_with_a_gap(), joint=True))
    else:
        result = fw.estimate(with_pv(), series_with_a_gap(), solver=how)
    expected = fw.estimate(PLAIN, readings(snapshots=3))
    assert result.snapshots["dof"].tolist() == expected.snapshots["dof"].tolist()
    np.testing.assert_allclose(result.loads.query("load == 'pv'")["p_kw"], [-3, np.nan, -3])
    assert result.loads["time"].is_monotonic_increasing
    total = result.loads.query("load == 'SM1 + pv'").filter(regex="^p_")
    np.testing.assert_allclose(total, expected.loads.filter(regex="^p_").iloc[[6]], rtol=1e-5)


@pytest.mark.slow
def test_the_report_takes_the_totals():
    result = fw.estimate(with_pv(), series_with_a_gap(), solver="newton")
    assert "SM1, pv is left empty" in estimate_report(result)


def test_what_a_user_knows_of_the_split_is_used():
    model = fw.build_model(with_pv(), readings("SM1 + pv"))
    model.unity = pyo.Constraint(expr=model.q_kvar["pv", "a"] == 0)
    loads = fw.solve(model).loads.set_index("load")
    one = fw.estimate(PLAIN, readings()).loads.set_index("load")
    assert loads.at["SM1", "q_kvar"] == pytest.approx(one.at["SM1", "q_kvar"], abs=1e-4)
    assert np.isnan(loads.at["SM1", "p_kw"]) and np.isnan(loads.at["SM1 + pv", "q_kvar"])
    fw.add_reading(model, model.p_kw["pv", "a"], value=-2.5, sigma=0.1, name="inverter")
    result = fw.solve(model)
    pv = result.loads.set_index("load").loc["pv"]
    assert (pv["p_kw"], pv["p_sigma_kw"]) == pytest.approx((-2.5, 0.1), abs=1e-4)
    assert result.snapshots["dof"][0] == fw.estimate(PLAIN, readings()).snapshots["dof"][0]


def test_an_ammeter_gives_the_current_but_no_power():
    table = readings("SM1 + pv")
    ammeter = table.iloc[[1]].assign(kind="i", element="pv", value=13.0, sigma=0.1, unit="A")
    with pytest.warns(fw.FourwireWarning, match="opposite directions"):
        result = fw.estimate(with_pv(), pd.concat([table, ammeter]))
    pv = result.loads.set_index("load").loc["pv"]
    assert (pv["i_amp"], pv["i_sigma_amp"]) == pytest.approx((13, 0.1), abs=1e-4)
    assert np.isnan(pv["p_kw"]) and np.isnan(pv["q_kvar"])


def test_an_unread_total_is_still_refused():
    table = readings().query("meter not in ('SM1', 'TS')")
    with pytest.raises(fw.UnobservableError, match=r'unmetered="pseudo".*unmetered="partial"'):
        fw.estimate(with_pv(), table.query("kind != 'v' or meter == 'SM2'"))


def test_a_current_around_a_delta_is_left_open():
    legs = tuple(Leg(x, y, 1000 + 300j) for x, y in ("ab", "bc", "ca"))
    network = rebuilt([switch("4")], [Load("load", "motor", "annex", legs)])
    plan = fw.default_plan(network).table
    own = plan.query("element == 'motor' and kind != 'v'")
    plan = pd.concat([plan.drop(own.index), own.assign(element="", phase=np.repeat(PHASES, 2))])
    simulation = fw.simulate(network, plan, noise=False)
    result = fw.estimate(network, simulation.readings)
    np.testing.assert_allclose(result.voltages["v_volt"], simulation.truth["v_volt"], atol=1e-5)
    motor = result.loads.query("load == 'motor'").set_index("phase")["p_kw"]
    assert motor[["ab", "bc", "ca"]].isna().all()
    assert motor[list(PHASES)].sum() == pytest.approx(3, abs=1e-4)


SEQUENCES = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))
IMPEDANCES = {
    "ideal": np.zeros((3, 3), complex),
    "soft": (0.002 + 0.01j) * np.eye(3),
    "stiff in positive sequence": SEQUENCES * [0.02j, 0, 0.01j] @ SEQUENCES.conj() / 3,
}


@pytest.mark.parametrize("solver", ["dense", *(slow(x) for x in list(SOLVERS)[1:])])
@pytest.mark.parametrize("impedance", IMPEDANCES)
def test_two_sources_on_one_busbar(impedance, solver):
    first = replace(PLAIN.sources[0], impedance=IMPEDANCES[impedance])
    network = rebuilt([switch("1")], sources=[first, replace(first, name="second", bus="annex")])
    one = rebuilt(sources=[replace(first, impedance=first.impedance / 2)])
    result, expected = (fw.estimate(x, readings(), **SOLVERS[solver]) for x in (network, one))
    columns = ["v_volt", "v_sigma_volt"]
    found = result.voltages.query("bus != 'annex'").sort_values(["bus", "phase"])
    wanted = expected.voltages.sort_values(["bus", "phase"])
    np.testing.assert_allclose(found[columns], wanted[columns], atol=2e-3)
    assert (
        result.voltages["angle_deg"].notna().sum() >= expected.voltages["angle_deg"].notna().sum()
    )
    assert result.snapshots["dof"][0] == expected.snapshots["dof"][0]
    assert set(result.branches[result.branches["p_kw"].isna()]["element"]) == {"switch"}


def test_two_free_sources_on_one_busbar():
    first = replace(PLAIN.sources[0], impedance=IMPEDANCES["soft"])
    network = rebuilt(sources=[first, replace(first, name="second")])
    options = {"source": "free", "angle_reference": "mean"}
    assert_same(
        fw.estimate(network, readings(), **options), fw.estimate(PLAIN, readings(), **options)
    )


def test_placement_needs_no_meter_for_the_split():
    plan = readings("SM1 + pv").query("kind != 'v' or meter == 'SM2'")
    offered = (
        readings()
        .query("kind == 'v' and meter != 'SM2'")
        .assign(meter=lambda x: "new " + x["meter"])
    )
    idle = rebuilt(loads=[Load("pvsystem", "pv", HOUSE.bus, (Leg("a", "n"),))])
    found = fw.place(idle, plan, candidates=offered, budget=2)
    wanted = fw.place(PLAIN, plan.replace("SM1 + pv", "SM1"), candidates=offered, budget=2)
    assert (found.sigma_before, found.sigma) == pytest.approx((wanted.sigma_before, wanted.sigma))


@pytest.mark.parametrize("method", ["wls", "filter", slow("deweight")])
def test_tracking_gives_the_total(method):
    result = fw.track(with_pv(), readings("SM1 + pv", snapshots=3), method=method)
    expected = fw.track(PLAIN, readings(snapshots=3), method=method)
    # The paper's leverage weights depend on how many unknowns a reading touches.
    tolerance = 1e-5 if method == "wls" else expected.voltages["v_sigma_volt"].max()
    np.testing.assert_allclose(
        result.voltages["v_volt"], expected.voltages["v_volt"], atol=tolerance
    )
    assert result.loads.query("load == 'pv'")["p_kw"].isna().all()
    total, one = result.loads.query("load == 'SM1 + pv'"), expected.loads.query("load == 'SM1'")
    np.testing.assert_allclose(total["p_kw"], one["p_kw"], atol=tolerance / 2)
