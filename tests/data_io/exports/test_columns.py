"""A column that may change a reading's meaning is understood, refused by name, or noted."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.exports import METERS, TIMES, channel, export, read, street

import fourwire as fw

PLAIN = pd.DataFrame({"bus": 2, "phase": list("abc"), "kind": "p", "value": [4, -3, 2]}).assign(
    unit="kW", sigma=0.05
)


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("direction", ["north", "south", "east"]),
        ("install_date", ["2019-01-20", "2020-02-21", "2021-03-22"]),
        ("Read Time", ["12:00:01", "12:00:02", "12:00:03"]),
        ("ratio", [0.5, 0.7, 0.2]),
        ("load", [0.5, 0.7, 0.2]),
    ],
)
def test_a_column_that_only_shares_a_name_is_kept_with_a_note(name, cells):
    readings = fw.read_readings(PLAIN.assign(**{name: cells}), network=street())
    assert list(readings.values) == [4000, -3000, 2000] and not readings.has_time
    assert list(readings.table.iloc[:, -1]) == cells
    assert f"column '{name}' is kept" in readings.notes[0]


@pytest.mark.parametrize(
    ("header", "rows", "cause"),
    [
        ("direction,kW", ["1,{imp}", "2,{exp}"], "column 'direction' holds '2'"),
        ("direction,kW", ["export,{p*(1-k)}"], "has both signs"),
        ("convention,kW", ["generator,{-p}"], "'convention' says that generation counts as pos"),
        ("channel,kW", ["Received,{abs(p)}"], "'channel' holds 'received' beside positive values"),
        ("statistic,kW", ["avg,{p}", "max,{p+2}"], "'statistic' marks rows as 'max'"),
        ("CT ratio,kW", ["40,{p}"], "column 'CT ratio' may or may not be in the values"),
        ("Site export (kW),kW", ["{exp},{imp}"], r"'Site export \(kW\)' may be an import or an"),
        ("A+ (kWh),Vienti (kWh)", ["{imp},{exp}"], r"'Vienti \(kWh\)' may be an import or an"),
        ("A+ (kWh),A- (kWh)", ["{imp},({exp})"], "is not a number"),
        ("1.7.0 (x1000 W)", ["{imp}"], "names no unit"),
        ("suunta,kW", ["tuonti,{imp}", "vienti,{exp}"], "'suunta' tells apart rows that look like"),
        ("second,kW", ["1,{p}", "2,{p}"], "'second' looks like a further part of the time"),
        ("kWh", ["{p}", "{q}"], "M1 has two different values of 'kWh' at one time"),
        ("kind,value,unit,export", ["p,{imp},kW,{exp}"], "'export' may be the other half"),
        ("P+ (kW),P (W)", ["{imp},{exp}"], "are not one power"),
        ("kW", ["3.4e38"], "too large to be a reading"),
        ("AE_kWh", ["{p}"], "column 'AE_kWh' may be an import or an export"),
        ("A+,A-", ["{imp},{exp}"], r"column 'A\+' names no unit"),
        ("P+ (kW),import_w", ["{imp},{imp}"], "give the same quantity"),
        ("kWh", ["{k}"], '`energy="interval"` or `energy="cumulative"`'),
        ("1.8.0 (kWh)", ["{imp/4}"], "no register ever moves"),
        ("kW,PF", ["{p},97"], "between -1 and 1"),
    ],
)
def test_what_is_ambiguous_is_refused_by_name(tmp_path, header, rows, cause):
    with pytest.raises(fw.InputError, match=cause):
        read(tmp_path, export(f"time,meter,{header}", *("{t},{m}," + row for row in rows)))


def test_a_direction_is_kept_only_where_it_changes_nothing():
    described = PLAIN.assign(direction=["import", "export", "import"])
    for table, is_kept in ((described, True), (described.assign(value=[4, 3, 2]), False)):
        readings = fw.read_readings(table)
        assert list(readings.values) == [4000, -3000, 2000]
        assert ("direction" in readings.table) == is_kept


@pytest.mark.parametrize(
    ("name", "cells"),
    [("flow", ["in", "out", "in"]), ("I/E", list("IEI")), ("code", ["1.7.0", "2.7.0", "1.7.0"])],
)
def test_short_words_and_codes_give_a_direction(name, cells):
    table = PLAIN.assign(value=[4, 3, 2], **{name: cells})
    assert list(fw.read_readings(table).values) == [4000, -3000, 2000]


def test_a_class_of_customer_beside_signed_values_is_kept():
    readings = fw.read_readings(PLAIN.assign(type=["consumption", "generation", "consumption"]))
    assert list(readings.values) == [4000, -3000, 2000] and "type" in readings.table


@pytest.mark.filterwarnings("error")
def test_a_column_of_durations_is_not_called_unread(tmp_path):
    text = export("time,meter,kWh,Duration (min)", "{t},{m},{p/12},5")
    assert_allclose(channel(read(tmp_path, text), "p"), 4000)


def test_a_column_says_which_power_factors_lead(tmp_path):
    text = export("time,meter,kW,PF,lead_lag", "{t},{m},{p},{abs(p)/s},{'lead' if k else 'lag'}")
    assert_allclose(channel(read(tmp_path, text), "q", "house2"), [200, -200, -200])


def test_a_counter_that_repeats_every_reading_may_be_the_time(tmp_path):
    text = export("sample,meter,kW", "{k},{m},{p+k}")
    with pytest.raises(fw.InputError, match="column 'sample' repeats every reading"):
        read(tmp_path, text)
    assert list(channel(read(tmp_path, text, columns="sample=time"), "p")) == [4000, 5000, 6000]


def test_the_option_columns_settles_it(tmp_path):
    text = export("a time,b time,meter,CT,Tuonti,X", "{t},{end},{m},40,{p/40},{v}")
    columns = {"CT": "multiplier", "Tuonti": "P (kW)", "X": "ignore"}
    with pytest.raises(fw.InputError, match="columns 'a time' and 'b time' may each be the time"):
        read(tmp_path, text, columns=columns)
    readings = read(tmp_path, text, columns=columns | {"a time": "time", "b time": "ignore"})
    assert list(channel(readings, "p")) == [4000] * 3


@pytest.mark.parametrize(
    ("header", "cells"),
    [("Time (UTC)", "{t}"), ("time,utc_offset", "{t+pd.Timedelta('2h')},+02:00")],
)
def test_a_zone_beside_the_time(tmp_path, header, cells):
    readings = read(
        tmp_path, export(f"{header},meter,V", cells + ",{m},{v}"), timezone="Asia/Tokyo"
    )
    assert list(readings.table["time"].unique()) == list(TIMES.tz_localize("UTC"))


def test_a_value_marked_invalid_is_unavailable(tmp_path):
    readings = read(tmp_path, export("time,meter,V,Quality", "{t},{m},{v},{['ok','BAD','ok'][k]}"))
    assert_allclose(channel(readings, "v"), [227.3, np.nan, 227.3])
    assert "3 values that the file marks as invalid" in " ".join(readings.notes)


def test_a_meter_of_three_voltages_keeps_its_l1(tmp_path):
    text = "meter,V L1,V L2,V L3,P L2 (kW)\nM2,227,234,229,-3"
    assert list(read(tmp_path, text).table["phase"]) == ["a", "b", "c", "b"]
    with pytest.raises(fw.InputError, match="has no phase 'a'"):
        read(tmp_path, "meter,phase,kW\nM2,a,-3")


def test_beside_p_and_q_a_power_factor_or_an_energy_changes_nothing(tmp_path):
    text = export("time,meter,kW,kvar,pf,kwh,sigma", "{t},{m},{p},{q},0.5,{k},0.05")
    readings = read(tmp_path, text)
    assert list(readings.values[:2]) == [4000, 1000] and len(readings) == 18
    assert set(readings.sigmas) == {50} and {"pf", "kwh"} <= set(readings.table)


def test_the_table_of_meters_scales_and_signs(tmp_path):
    meters = pd.DataFrame(
        {"Meter ID": ["007", "M2", "M2", "M3"], "load": ["house1", "house2", "house3", ""]}
    ).assign(sign=[-1, 1, 1, 1], ct_ratio=["200/5", "", "", ""], accuracy=[3, None, None, None])
    text = "time,meter,V,I,kW\n0,7,230,2,1\n0,m2,230,,-1\n0,M3,230,1,1"
    readings = read(tmp_path, text, meters=meters)
    assert_allclose(readings.values, [230, 80, -40_000, 230, -1000])
    assert_allclose(readings.sigmas, [2.3, 2, 800, 0.46, 20])
    assert readings.table["element"].iloc[-1] == "house2 + house3"
    assert "left out: M3" in " ".join(readings.notes)


def test_one_repeated_fault_is_one_line(tmp_path):
    text = export("time,meter,V,kW", "{t},{m},{v},{p}")
    for meters, cause in ((None, "`meters`"), (METERS[:2], "meter 'M3' is not in meters")):
        with pytest.raises(fw.InputError, match=cause) as caught:
            read(tmp_path, text, meters=meters)
        assert len(str(caught.value).splitlines()) == 1


def test_default_sigmas_can_be_chosen(tmp_path):
    text = export("time,meter,V,kW,kvar", "{t},{m},{v},{p},{q}")
    assert_allclose(read(tmp_path, text).sigmas[:3], [0.002 * 227.3, 40, 20])
    readings = read(tmp_path, text, default_sigma="v=1,p=5%,q=70var")
    assert_allclose(readings.sigmas[:3], [1, 200, 70])
    with pytest.raises(fw.InputError, match="not 'p=3V'"):
        read(tmp_path, text, default_sigma={"p": "3V"})


def test_an_infinite_sigma_switches_a_reading_off(tmp_path):
    text = export(
        "time,meter,V,kW,kvar,v_sigma",
        "{t},{m},{v+50*(m=='M1')},{p},{q},{'inf' if m=='M1' else .5}",
    )
    result = fw.estimate(street(), read(tmp_path, text))
    assert_allclose(result.loads["v_volt"][:3], [227.3, 234.8, 229.2], atol=0.1)
