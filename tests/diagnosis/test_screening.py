"""Faults are planted in generated telemetry whose healthy values are known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from fourwire.cases.mv_feeder import mv_feeder
from fourwire.data_io.readings import read_plan
from fourwire.diagnosis.screening import screen_readings
from fourwire.simulation.powerflow import PowerFlow
from fourwire.simulation.simulate import Instruments
from fourwire.studies.gross_mv.week import mv_week

QUANTITIES = [("v", "ab"), ("v", "bc"), ("i", "a"), ("i", "b"), ("i", "c")]
QUANTITIES += [("p", "abc"), ("q", "abc")]


@pytest.fixture(scope="module")
def healthy():
    network, week, rows = mv_feeder(), mv_week(), slice(0, 1440, 5)
    places = [(x.name, x.bus) for x in network.loads if x.name in ("wind", "s02", "s03", "s04")]
    plan = pd.DataFrame(
        [(name, kind, bus, "", phase, 0.1) for name, bus in places for kind, phase in QUANTITIES],
        columns=["meter", "kind", "bus", "element", "phase", "accuracy_percent"],
    )
    meters = Instruments(network, read_plan(plan))
    states = PowerFlow(network).states(week.leg_powers[rows], week.emf[rows])
    return meters.readings(*meters.read(states, np.random.default_rng(0)), week.times[rows])


def screened(readings, where, change, **options):
    table = readings.table.copy()
    rows = table.eval(where, engine="python")
    table.loc[rows, "value"] = change(table[rows])
    screening = screen_readings(mv_feeder(), replace(readings, table=table), **options)
    return screening.findings[["meter", "fault"]].to_numpy().tolist(), screening.readings, rows


def held(rows):
    return rows.groupby(["kind", "phase"])["value"].transform("first")


def test_healthy_meters_pass_untouched(healthy):
    screening = screen_readings(mv_feeder(), healthy)
    assert screening.findings.empty
    pd.testing.assert_frame_equal(screening.readings.table, healthy.table)


@pytest.mark.parametrize(
    ("meter", "kinds", "factor", "fault"),
    [
        ("s02", ["p", "q"], -1, "reversed"),
        ("wind", ["p", "q"], -1, "reversed"),
        ("s03", ["p", "q"], 1000, "scale"),
        ("s03", ["p", "q"], 0.001, "scale"),
        ("s04", ["v"], 3**-0.5, "scale"),
        ("wind", ["v"], 0.001, "scale"),
    ],
)
def test_a_wrong_factor_is_undone(healthy, meter, kinds, factor, fault):
    where = f"meter == '{meter}' and kind in {kinds}"
    found, repaired, _ = screened(healthy, where, lambda rows: rows["value"] * factor)
    assert found == [[meter, fault]]
    assert repaired.values == pytest.approx(healthy.values)


@pytest.mark.parametrize(
    ("where", "change", "fault"),
    [
        ("kind == 'v'", lambda rows: np.nan, "dead"),
        ("kind == 'v' and time.dt.hour > 20", lambda rows: 0.0, "dead"),
        ("time.dt.hour == 9", lambda rows: 0.0, "dead"),
        ("kind == 'i' and phase == 'b'", lambda rows: 0.0, "dead"),
        ("kind == 'v' and time.dt.hour == 3", lambda rows: 6553.5, "range"),
        ("phase == 'ab'", held, "stuck"),
        ("phase == 'ab' and time.dt.hour > 5", held, "stuck"),
        ("kind == 'q'", held, "stuck"),
        ("time.dt.hour >= 21", held, "stuck"),
        ("kind in ['p', 'q']", lambda rows: rows["value"] / 3, "mismatch"),
    ],
)
def test_what_cannot_be_trusted_is_left_out(healthy, where, change, fault):
    found, repaired, rows = screened(healthy, f"meter == 's03' and ({where})", change)
    assert found == [["s03", fault]]
    assert np.isnan(repaired.values).tolist() == rows.tolist()


def test_a_mismatch_that_starts_late_spares_the_hours_before(healthy):
    where = "meter == 's03' and kind in ['p', 'q'] and time.dt.hour >= 17"
    found, repaired, rows = screened(healthy, where, lambda rows: rows["value"] / 2)
    assert found == [["s03", "mismatch"]]
    assert (np.isnan(repaired.values) != rows).sum() < 0.25 * rows.sum()


def test_a_meter_with_a_deadband_is_not_stuck(healthy):
    def coarse(rows):
        return (rows["value"] / 4).round() * 4

    assert screened(healthy, "meter == 's03' and kind == 'v'", coarse)[0] == []


def test_export_by_day_and_a_two_way_meter_are_not_reversed(healthy):
    where = "meter == 's02' and kind == 'p'"
    noon = healthy.take(healthy.table["time"].dt.hour.between(10, 14))
    assert screened(noon, where, lambda rows: -rows["value"].abs())[0] == []
    assert screened(healthy, where, lambda rows: -rows["value"].abs(), two_way=["S02"])[0] == []
