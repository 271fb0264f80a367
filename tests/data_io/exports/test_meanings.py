"""Columns whose misreading would give a wrong power or time that no residual need show."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.exports import HOUSES, METERS, channel, export, read, street
from support.small_grids import source_table

import fourwire as fw

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")
WAY = "{'Import' if p > 0 else 'Export'}"


def assert_powers(readings, q_sign=1):
    for load, _, _, p, q in HOUSES.values():
        assert_allclose(channel(readings, "p", load), 1e3 * p, rtol=1e-6)
        assert_allclose(channel(readings, "q", load), 1e3 * q * q_sign, rtol=1e-6)


@pytest.mark.parametrize(
    ("header", "row", "q_sign"),
    [
        ("S (kVA),PF", "{s},{p / s}", 1),
        ("S (kVA),PF,Direction", "{s},{abs(p) / s}," + WAY, 1),
        ("V (V),I (A),PF,Direction", "{v},{1e3 * s / v},{abs(p) / s}," + WAY, 1),
        ("9.7.0 (kVA),10.7.0 (kVA),13.7.0", "{s * (p > 0)},{s * (p < 0)},{abs(p) / s}", 1),
        ("S (kVA),PF,Lead/Lag,Direction", "{s},{abs(p) / s},Lead," + WAY, -1),
        ("P (kW),S (kVA),Lead/Lag", "{p},{s},Lead", -1),
    ],
)
def test_p_and_q_that_are_derived_get_their_signs(tmp_path, header, row, q_sign):
    assert_powers(read(tmp_path, export(f"Meter,Time,{header}", "{m},{t}," + row)), q_sign)


def test_a_factor_that_is_signed_for_leading_does_not_turn_p(tmp_path):
    text = export("Meter,Time,S (kVA),PF", "{m},{t},{s},{-abs(p) / s}")
    readings = read(tmp_path, text, power_factor="signed")
    assert_allclose([channel(readings, kind)[0] for kind in "pq"], [4000, -1000])


@pytest.mark.parametrize(("header", "row"), [("S (kVA)", "{s}"), ("P (kW)", "{-p}")])
def test_a_reversed_meter_is_turned_also_where_its_factor_has_the_sign(tmp_path, header, row):
    text = export(f"Meter,Time,{header},PF", "{m},{t}," + row + ",{-p / s}")
    readings = read(tmp_path, text, meters=METERS.assign(sign=-1))
    assert_allclose([channel(readings, kind)[0] for kind in "pq"], [4000, 1000])
    assert_allclose(channel(readings, "p", "house2"), -3000)


@pytest.mark.parametrize(
    ("headers", "hours"),
    [
        ("Total Import (kWh),Export (kWh)", 0.25),
        ("Interval Import (kWh),Export (kWh)", 0.25),
        ("Import (kW),Avg Export (kW)", 1),
    ],
)
def test_halves_are_netted_if_only_one_has_a_further_word(tmp_path, headers, hours):
    text = export(f"Meter,Time,{headers}", f"{{m}},{{t}},{{imp * {hours}}},{{exp * {hours}}}")
    assert_allclose(channel(read(tmp_path, text), "p", "house2"), [-3000] * 3)


def test_halves_of_different_kinds_are_refused(tmp_path):
    text = export("Meter,Time,Import (kW),Export (kWh)", "{m},{t},{imp},{exp / 4}")
    with pytest.raises(fw.InputError, match="cannot be netted"):
        read(tmp_path, text)


@pytest.mark.parametrize("whole", ["Total", "0", "Summe"])
def test_the_sum_of_the_tariffs_is_not_one_more(tmp_path, whole):
    rows = (f"{{m}},{{t}},{x},{{imp / 4 * {share}}}" for x, share in ((1, 1), (2, 0), (whole, 1)))
    readings = read(tmp_path, export("Meter,Time,Tariff,A+ (kWh)", *rows), energy="interval")
    assert_allclose(channel(readings, "p"), [4000] * 3)


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("Valid", "Y", "N"),
        ("Invalid", "0", "1"),
        ("Status", "no error", "not valid"),
        ("Quality", "OK", "Invalid value"),
    ],
)
def test_a_value_that_is_marked_invalid_is_skipped(tmp_path, header, good, bad):
    text = export(
        f"Meter,Time,P (kW),{header}", f"{{m}},{{t}},{{p}},{{'{bad}' if k else '{good}'}}"
    )
    assert_allclose(channel(read(tmp_path, text), "p"), [4000, np.nan, np.nan])


def test_a_meters_factor_is_applied_or_refused(tmp_path):
    text = export("Meter,Time,P (kW)", "{m},{t},{p / 40}")
    assert_allclose(channel(read(tmp_path, text, meters=METERS.assign(CTR=40)), "p"), 4000)
    for name in ("Wandlerfaktor", "Meter constant", "Constante"):
        with pytest.raises(fw.InputError, match=f"'{name}' may change the readings"):
            read(tmp_path, text, meters=METERS.assign(**{name: 40}))


def test_a_three_phase_meter_follows_the_phase_of_its_l1():
    table = pd.DataFrame({"meter": ["M"], "P L1 (kW)": 1.0, "P L2 (kW)": 2.0, "P L3 (kW)": 0.0})
    meters = pd.DataFrame({"meter": ["M"], "load": "SM4", "phase": "b"})
    found = fw.read_readings(table, network="four-bus", meters=meters).table
    assert dict(zip(found["phase"], found["value"], strict=True)) == {"b": 1, "c": 2, "a": 0}


def test_a_line_called_l1_takes_no_meters_column():
    tables = fw.network_tables(street())
    tables["lines"]["line"] = "L1"
    table = pd.DataFrame({"meter": ["M1"], "L1 Power (kW)": 4.0})
    assert (
        fw.read_readings(table, network=tables, meters=METERS).table["element"][:1].item()
        == "house1"
    )


def test_one_meter_on_both_halves_of_a_split_phase_service():
    source = source_table(1).head(2).assign(angle_deg=[0, 180], kv=0.12 * 3**0.5, model="balanced")
    line = {"line": ["drop"], "from_bus": 1, "to_bus": 2, "conductors": "abn"}
    network = {
        "source": source,
        "lines": pd.DataFrame(line | dict.fromkeys(["r_ohm", "x_ohm", "rn_ohm", "xn_ohm"], 0.02)),
        "loads": pd.DataFrame({"load": ["h1", "h2"], "bus": 2, "phase": ["a", "b"]}),
    }
    table = pd.DataFrame({"meter": ["M"], "Voltage (V)": 238.0, "kW": 8.0, "kvar": 2.0})
    meters = pd.DataFrame({"meter": "M", "load": ["h1", "h2"]})
    loads = fw.estimate(network, table, meters=meters, solver="newton").loads
    assert_allclose(loads[["v_volt", "p_kw"]], [[119, 4]] * 2, rtol=1e-3)


@pytest.mark.parametrize(
    ("headers", "cells", "local"),
    [
        ("UTC Timestamp", "2026-07-14 10:{}", "12:00"),
        ("TimestampUTC", "2026-07-14 10:{}", "12:00"),
        ("Date (UTC),Time", "2026-07-14,10:{}", "12:00"),
        ("Timestamp (UTC+1)", "2026-07-14 10:{}", "11:00"),
        ("Time (GMT-03:30)", "2026-07-14 10:{}", "15:30"),
    ],
)
def test_a_zone_counts_anywhere_in_the_header(tmp_path, headers, cells, local):
    text = f"Meter,{headers},P (kW)\n" + "".join(f"M1,{cells.format(x)},1\n" for x in ("00", "15"))
    first = read(tmp_path, text, timezone="Europe/Berlin").table["time"].min()
    assert first.strftime("%H:%M") == local


@pytest.mark.parametrize("day", ["2026-03-29", "2026-10-25"])
def test_hours_as_the_clock_shows_them_cross_its_changes(tmp_path, day):
    times = pd.date_range(day, f"{day} 23:00", freq="h", tz="Europe/Madrid")
    text = "Meter,Date,Hour,kW\n" + "".join(f"M1,{day},{t.hour},1.5\n" for t in times)
    assert list(read(tmp_path, text, timezone="Europe/Madrid").table["time"]) == list(times)


def test_an_hour_past_the_end_of_a_short_day_is_refused(tmp_path):
    text = "Meter,Date,Hour,kW\n" + "".join(f"M1,2026-03-29,{k},1.5\n" for k in range(1, 25))
    with pytest.raises(fw.InputError, match="row 25: the period lies past the end of its day"):
        read(tmp_path, text, timezone="Europe/Madrid")


@pytest.mark.parametrize("has_start", [True, False])
def test_an_interval_that_ends_at_midnight_keeps_its_day(tmp_path, has_start):
    starts = pd.date_range("2026-03-14 23:15", periods=4, freq="15min")
    rows = [f"M1,{t:%F}," + f"{t:%R}," * has_start + f"{t + starts.freq:%R},1.5\n" for t in starts]
    text = "Meter,Date," + "Start," * has_start + "End Time,kW\n" + "".join(rows)
    assert list(read(tmp_path, text, time_marks="end").table["time"]) == list(starts + starts.freq)


@pytest.mark.parametrize(("start", "kw"), [("2026-03-14 10:00", 2), ("2026-03-29 01:30", 10)])
def test_a_long_row_has_its_own_length_unless_the_clocks_skip(tmp_path, start, kw):
    edges = pd.Timestamp(start) + pd.to_timedelta([0, 15, 90, 105, 120, 135], "min")
    rows = zip(edges, edges[1:], [0.5, 2.5, 0.4, 0.5, 0.4], strict=False)
    text = "Meter,Start,End,Import (kWh)\n" + "".join(f"M1,{a},{b},{x}\n" for a, b, x in rows)
    assert channel(read(tmp_path, text), "p")[1] == pytest.approx(1e3 * kw)


def test_an_interval_that_changes_is_refused_but_missed_readings_are_not(tmp_path):
    quarters, random = (
        pd.date_range("2026-03-14", periods=288, freq="15min"),
        np.random.default_rng(0),
    )

    def text(times):
        return "Meter,Time,kWh\n" + "".join(f"M1,{t},{random.uniform():.3f}\n" for t in times)

    assert channel(read(tmp_path, text(quarters[random.uniform(size=288) > 0.2])), "p").max() < 4e3
    with pytest.raises(fw.InputError, match="both 15min and 30min apart"):
        read(tmp_path, text(quarters[:192].append(quarters[192::2])))
