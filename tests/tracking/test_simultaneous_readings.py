"""Streams in which all meters report together, against estimates of each time alone."""

import numpy as np
import pandas as pd
import pytest

import fourwire as fw

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")
NETWORK = fw.random_grid(0, buses=8, customers=7)
PLAN = fw.default_plan(NETWORK).table.query("kind != 'i'")
TABLE = fw.simulate(NETWORK, PLAN, snapshots=16, seed=1).readings.table.reset_index(drop=True)
STEP = pd.factorize(TABLE["time"])[0]
TABLE = TABLE.assign(time=pd.Timestamp("2026-10-25 00:00") + pd.Timedelta("15min") * STEP)
IS_VOLTAGE = TABLE["kind"] == "v"


def fed(tracker, parts):
    results = filter(None, [*map(tracker.feed, parts), tracker.flush()])
    return pd.concat([x.residuals for x in results], ignore_index=True)


@pytest.mark.parametrize("factor", [1.005, 1.015, 0.975])
def test_the_filter_follows_a_tap_change_at_once(factor):
    stepped = TABLE.assign(value=TABLE["value"] * np.where(IS_VOLTAGE & (STEP >= 12), factor, 1))
    found, expected = fw.track(NETWORK, stepped), fw.estimate(NETWORK, stepped, solver="newton")
    apart = (found.loads["v_volt"] - expected.loads["v_volt"]).abs()
    assert (apart < 3 * expected.loads["v_sigma_volt"]).all()
    assert set(found.snapshots["fit"]) == {"good"}


def test_the_filter_does_not_pass_an_outage_off_as_chance():
    result = fw.track(NETWORK, TABLE.assign(value=TABLE["value"].mask(STEP == 10, 0.0)))
    assert result.fit == "poor" and np.flatnonzero(result.snapshots["fit"] == "poor") == [10]
    assert result.warnings[0].startswith("at 2026-10-25 02:30:00, most voltages were discarded")


def test_a_silent_meter_hides_no_later_misfit():
    wrong = TABLE["value"] + 20 * (IS_VOLTAGE & (TABLE["meter"] == "SM2") & (STEP >= 8))
    table = TABLE.assign(value=wrong)[(TABLE["meter"] != "SM1") | (STEP < 2)]
    result = fw.track(NETWORK, table, method="wls", solver="newton")
    assert result.fit == "poor" and any("Most at odds: SM2" in x for x in result.warnings)


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("by_row", [True, False])
def test_a_live_feed_keeps_the_hour_that_comes_twice(by_row, minutes):
    times = (pd.Timestamp("2026-10-24 22:00Z") + pd.Timedelta(minutes=minutes) * STEP).tolist()
    true = pd.DatetimeIndex(times).tz_convert("Europe/Berlin")
    table = TABLE.assign(time=true.tz_localize(None))
    tracker = fw.Tracker(NETWORK, PLAN, method="wls", solver="newton", timezone="Europe/Berlin")
    parts = table.to_dict("records") if by_row else [x for _, x in table.groupby(STEP)]
    assert fed(tracker, parts)["time"].tolist() == true.tolist()


@pytest.mark.parametrize(
    "columns", [{"accuracy_percent": 3, "sigma_floor": 0.01}, {"class": 0.5, "full_scale": 60}]
)
def test_a_single_row_gets_its_sigma_as_in_a_table(columns):
    table = TABLE[STEP < 2].drop(columns="sigma").assign(**columns)
    expected = fw.read_readings(table).table["sigma"].tolist()
    options = {"method": "wls", "solver": "newton"}
    own = fed(fw.Tracker(NETWORK, PLAN, **options), table.to_dict("records"))
    bare = table.drop(columns=list(columns)).to_dict("records")
    planned = fed(fw.Tracker(NETWORK, table, **options), bare)
    assert own["sigma"].tolist() == pytest.approx(expected) == planned["sigma"].tolist()
