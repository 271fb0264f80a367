import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support.pages import cards_of, map_data, map_values, text_of

import fourwire as fw
from fourwire.report import state_explorer
from fourwire.report.estimate_report import estimate_report

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")
VOLT = 400 / 3**0.5


@pytest.fixture(scope="module")
def page(series):
    return estimate_report(series)


def test_the_cards_name_the_worst_customer_the_overloaded_cable_and_the_bad_meter(series, page):
    cards = cards_of(page)
    low, cable = series.loads.nsmallest(1, "v_volt"), series.branches.nlargest(1, "loading_percent")
    assert cards["Lowest customer voltage"].startswith(f"{low.v_volt.item() / VOLT:.3f} pu SM3,")
    assert "at 2026-03-01 02:00 UTC" in cards["Lowest customer voltage"]
    assert cards["Highest loading"].startswith(f"{cable.loading_percent.item():.1f}% L")
    assert cards["Suspect meter"].startswith("SM4 voltage")
    assert "Needs attention: poor fit, 1 snapshot without an estimate, meter SM4, under" in page
    assert "1 of 4 snapshots have no estimate" in text_of(page)


def test_the_map_holds_the_results_with_a_gap_where_a_snapshot_failed(series, page):
    solved = [0, 2, 3]
    for name, column in (("node", "v_pn_volt"), ("nodeSigma", "v_pn_sigma_volt")):
        values = map_values(page, name) * VOLT
        assert np.isnan(values[1]).all()
        assert values[solved].ravel() == pytest.approx(series.voltages[column], abs=0.005)
    loadings = series.branches.groupby(["time", "element"], sort=False)["loading_percent"].max()
    shown = map_values(page, "loading")[solved].ravel()
    assert shown == pytest.approx(loadings.to_numpy(), rel=1e-3, abs=1e-3, nan_ok=True)
    assert map_data(page)["start"] == 2
    assert map_data(estimate_report(series, time="2026-03-01 03:00"))["start"] == 3


def test_a_long_run_keeps_its_worst_times_within_a_bounded_map(monkeypatch):
    monkeypatch.setattr(state_explorer, "MOST_FRAMES", 12)
    network = fw.random_grid(0, buses=5, customers=3)
    day = fw.simulate(network, profiles="generated", snapshots=200, step_s=600).readings
    result = fw.estimate(network, day, solver="newton", source="balanced")
    page = estimate_report(result)
    assert len(map_data(page)["times"]) <= 12
    assert map_values(page, "leg").min() * VOLT == pytest.approx(result.loads["v_volt"].min())
    highest = result.branches["loading_percent"].max()
    assert np.nanmax(map_values(page, "loading")) == pytest.approx(highest)
    assert result.residuals["flagged"].any()  # by chance, which makes no meter a suspect
    assert cards_of(page)["Suspect meter"].startswith("none")
    assert "No violation was found." in page


def test_a_slight_but_steady_error_makes_a_suspect():
    network = fw.random_grid(0, buses=8, customers=6)
    table = fw.simulate(network, snapshots=60).readings.table
    own = (table["meter"] == "SM2") & (table["kind"] == "v")
    table.loc[own, "value"] -= 2.2 * table.loc[own, "sigma"]
    page = estimate_report(fw.estimate(network, table, solver="newton", source="balanced"))
    assert cards_of(page)["Suspect meter"].startswith("SM2 voltage")
    assert "sigmas low, on average" in cards_of(page)["Suspect meter"]


def test_two_meters_that_only_check_each_other_are_both_named():
    network = fw.random_grid(0, buses=5, customers=3)
    table = fw.simulate(network).readings.table
    table.loc[(table["meter"] == "SM2") & (table["kind"] == "v"), "value"] += 5
    card = cards_of(estimate_report(fw.estimate(network, table, solver="newton")))["Suspect meter"]
    assert card.startswith(("TS or SM2 ", "SM2 or TS "))


def test_voltages_alone_still_give_the_customers_and_the_unbalance(result):
    tables = {name: result.tables[name] for name in ("voltages", "snapshots")}
    bare, whole = (cards_of(estimate_report(x)) for x in (replace(result, tables=tables), result))
    for title in ("Lowest customer voltage", "Largest unbalance", "Highest neutral voltage"):
        assert whole[title].startswith(re.match(r".* (below|above) [\d.]+", bare[title])[0])


def test_empty_values_are_said_to_be_unchecked(result):
    loads = result.loads.assign(v_volt=result.loads["v_volt"].where(result.loads["bus"] != "4"))
    voltages = result.voltages.assign(v_pn_sigma_volt=np.nan, angle_sigma_deg=np.nan)
    page = estimate_report(
        replace(result, tables={**result.tables, "loads": loads, "voltages": voltages})
    )
    assert "not checked at 3 places" in cards_of(page)["Highest customer voltage"]
    assert "nodeSigma" not in map_data(page)["arrays"]


def test_an_added_reading_can_be_the_suspect():
    import pyomo.environ as pyo

    model = fw.build_model("four-bus", "four-bus:synthetic")
    model.x = pyo.Var(initialize=1)
    for name, value in (("first", 1.0), ("second", 1.0), ("third", 1.0), ("odd", 2.0)):
        fw.add_reading(model, model.x, value=value, sigma=0.1, name=name)
    page = estimate_report(fw.solve(model))
    assert cards_of(page)["Suspect meter"].startswith("odd")
    assert "Added variables" in page
    assert "M_xz is not available" not in page


def test_the_page_of_an_unobservable_snapshot_says_why(result):
    readings = fw.read_readings("four-bus:standard").take(range(6))
    failed = fw.estimate(result.network, readings, solver="newton", raise_on_failure=False)
    assert "There is no estimate (unobservable)" in estimate_report(failed)
    assert "Needs attention: no estimate" in estimate_report(failed)


@pytest.mark.slow
def test_a_diagnosis_marks_its_finding_and_shows_the_residuals_fall(tmp_path):
    network = fw.random_grid(0, buses=8, customers=6)
    table = fw.simulate(network, profiles="generated", snapshots=12, step_s=3600).readings.table
    table.loc[(table["meter"] == "SM4") & (table["kind"] == "v"), "value"] += 5
    found = fw.diagnose(network, table, causes="meter_voltage")
    page = fw.report.write_report(found, tmp_path).read_text(encoding="utf-8")
    bus = next(load.bus for load in network.loads if load.name == "SM4")
    assert [mark["bus"] for mark in map_data(page)["marks"]] == [bus]
    before, after = (np.nanmax(map_values(page, f"residual {x}")) for x in ("before", "after"))
    assert before > 8 > 2 > after
    assert pd.Series(cards_of(page)).str.startswith("poor → good").any()


def test_the_map_reads_voltages_against_a_neutral_of_any_number(tmp_path):
    maps = []
    for node in (4, 10):
        (tmp_path / "grid.dss").write_text(f"""new circuit.c basekv=0.4 bus1=s
        new line.l phases=2 bus1=s.1.0 bus2=h.1.{node} rmatrix=[.2|0 .4] xmatrix=[.05|0 .05]
        new load.x phases=1 bus1=h.1.{node} kv=.23 kw=7.5 pf=1 vminpu=.5""")
        html = fw.report.write_report(fw.powerflow(tmp_path / "grid.dss"), tmp_path).read_text(
            "utf-8"
        )
        maps.append(np.hstack([map_values(html, name) for name in ("voltage", "neutral", "node")]))
    assert maps[1] == pytest.approx(maps[0], rel=1e-3, nan_ok=True)
