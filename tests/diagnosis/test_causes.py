"""Each cause is seeded in OpenDSS or in the readings, and must be found, sized and mended."""

import numpy as np
import pandas as pd
import pytest
from support.estate import HOUSES, Estate

import fourwire as fw
from fourwire.diagnosis.suspects.meters import Sign, with_whole_signs

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")


def joint(ohm):
    return [
        "edit line.e1 bus2=e1.1.2.3.9",
        f"new reactor.j phases=1 bus1=e1.9 bus2=e1.4 r={ohm} x=0",
    ]


NEGATIVE_SEQUENCE = [
    "edit vsource.source bus2=behind",
    "new vsource.n bus1=behind basekv=0.055 sequence=negative r1=1e-6 x1=0 r0=1e-6 x0=0",
]
# The commands that make it true, the finding, and its size.
IN_THE_GRID = {
    "joint": (joint(0.1), {"cause": "neutral", "element": "e1"}, 0.1),
    "theft": (
        ["new load.hidden phases=1 bus1=e3.2.4 kv=0.23 kw=3 vmaxpu=2"],
        {"cause": "unmetered_load", "bus": "e3", "phase": "b"},
        3.0,
    ),
    "generator": (
        ["new load.hidden phases=3 bus1=w2.1.2.3.4 kv=0.4 kw=-9 kvar=0 vmaxpu=2"],
        {"cause": "unmetered_load", "bus": "w2", "phase": "abc"},
        -9.0,
    ),
    "between phases": (
        ["new load.hidden phases=1 bus1=e3.2.3 kv=0.4 kw=5 vmaxpu=2"],
        {"cause": "unmetered_load", "bus": "e3", "phase": "bc"},
        5.0,
    ),
    "type": (
        ["edit line.m1 length=0.168", "edit line.m2 length=0.168"],
        {"cause": "impedance", "element": "main"},
        1.4,
    ),
    "run": (["edit line.w2 length=0.2"], {"cause": "impedance", "element": "w2"}, 2.0),
    "tie": (["close line.tie 1"], {"cause": "switch", "element": "tie"}, np.nan),
    "tap": (["edit transformer.t wdg=1 tap=1.025"], {"cause": "tap", "element": "t"}, 1.025),
    "unbalance": (NEGATIVE_SEQUENCE, {"cause": "source_unbalance", "bus": "mv"}, 0.5),
}


def only_finding(found, expected):
    assert found.findings[list(expected)].to_dict("records") == [expected]
    assert found.fit["fit"].iloc[-1] == "good"
    return found.findings.iloc[0]


@pytest.mark.parametrize("name", IN_THE_GRID)
def test_a_fault_in_the_grid(tmp_path, name):
    commands, expected, size = IN_THE_GRID[name]
    estate = Estate(tmp_path, commands)
    found = fw.diagnose(estate.records, estate.readings(mv_meter=name == "tap"))
    finding = only_finding(found, expected)
    assert finding["size"] == pytest.approx(
        size, abs=4 * np.nan_to_num(finding["sigma"]), nan_ok=True
    )
    assert not finding["sigma"] > 0.15 * abs(size)
    assert estate.error_volt(found.network, found.readings) < 0.6


def test_an_open_neutral_is_named_as_one(tmp_path):
    estate = Estate(tmp_path, [*joint(1e7), "batchedit load..* model=2"])
    found = fw.diagnose(estate.records, estate.readings(6))
    finding = only_finding(found, {"cause": "neutral", "element": "e1", "size": np.inf})
    assert finding["check"].startswith("open neutral")
    assert estate.error_volt(found.network, found.readings) < 1.5


@pytest.mark.parametrize(
    ("truth", "records", "elements"),
    [
        ([], ["close line.tie 1"], {"tie"}),
        ([], ["open line.w2 1"], {"w2"}),
        (["close line.tie 1", "open line.w2 1"], [], {"tie", "w2"}),
    ],
    ids=["open", "feeds a dead bus", "load transfer"],
)
def test_switches_in_the_other_state(tmp_path, truth, records, elements):
    estate = Estate(tmp_path, truth, records)
    found = fw.diagnose(estate.records, estate.readings(6))
    assert set(found.findings["element"]) == elements
    assert set(found.findings["cause"]) == {"switch"}
    assert estate.error_volt(found.network, found.readings) < 0.5


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    estate = Estate(tmp_path_factory.mktemp("estate"))
    return estate, estate.readings(24)


def test_a_sound_grid_has_no_finding(sound):
    found = fw.diagnose(sound[0].records, sound[1])
    assert found.findings.empty
    np.testing.assert_array_equal(found.readings.table["value"], sound[1]["value"])


def test_a_part_without_supply_is_an_open_switch(sound):
    table = sound[0].readings(4, seed=5)
    is_cut = table["bus"] == "farm"
    for kind in "pq":
        own = table["kind"] == kind
        is_head = own & (table["meter"] == "head") & (table["phase"] == "b")
        table.loc[is_head, "value"] = np.nan
    table.loc[is_cut, "value"] = 0.0
    found = fw.diagnose(sound[0].records, table, causes="switch,meter_voltage")
    assert found.findings[["cause", "element"]].iloc[0].tolist() == ["switch", "service"]
    assert found.network.dead_buses == ("farm",)


@pytest.mark.parametrize(
    ("cause", "meter", "phase", "kinds", "gain", "offset"),
    [
        ("meter_sign", "e1b", "", "pq", -1, 0),
        ("meter_sign", "head", "c", "pq", -1, 0),
        ("meter_gain", "w2a", "", "pq", 0.8, 0),
        ("meter_gain", "head", "", "pq", 2.0, 0),
        ("meter_voltage", "b2c", "", "v", 1, 3.0),
    ],
)
def test_a_fault_in_a_meter(sound, cause, meter, phase, kinds, gain, offset):
    estate, table = sound[0], sound[1].copy()
    own = (table["meter"] == meter) & table["kind"].isin(list(kinds))
    own &= table["phase"].str.contains(phase)
    table.loc[own, "value"] = gain * table["value"] + offset
    table.loc[own, "sigma"] *= abs(gain)
    found = fw.diagnose(estate.records, table)
    finding = only_finding(found, {"cause": cause, "meter": meter, "phase": phase})
    assert finding["size"] == pytest.approx(offset or gain, abs=4 * finding["sigma"])
    assert np.abs(found.readings.table["value"].to_numpy() - sound[1]["value"]).max() < 0.25
    pd.testing.assert_frame_equal(found.correct(table).table, found.readings.table)


@pytest.mark.parametrize("factor", [0.4, 2.5])
def test_wrong_sigmas_are_noise_and_nothing_else(sound, factor):
    table = sound[1].copy()
    table.loc[table["kind"] == "v", "sigma"] /= factor
    found = fw.diagnose(sound[0].records, table)
    finding = only_finding(found, {"cause": "noise", "element": "voltages"})
    assert finding["size"] == pytest.approx(factor, rel=0.12)


def test_a_stray_reading_is_said_and_hides_nothing(sound):
    table = sound[1].copy()
    table.loc[(table["meter"] == "b2c") & (table["kind"] == "v"), "value"] += 1.0
    table.loc[table.index[(table["meter"] == "e1a") & (table["kind"] == "v")][3], "value"] = 400
    found = fw.diagnose(sound[0].records, table)
    assert found.findings[["cause", "meter"]].to_numpy().tolist() == [["meter_voltage", "b2c"]]
    assert any("1 stray reading of e1a" in note for note in found.notes)


def test_the_order_of_the_heads_phases(sound):
    table = sound[1].copy()
    own = table["meter"] == "head"
    table.loc[own, "phase"] = table["phase"].map({"b": "a", "c": "b", "a": "c"})
    found = fw.diagnose(sound[0].records, table)
    only_finding(found, {"cause": "phase", "meter": "head", "phase": "bca"})
    assert found.readings.table["phase"].tolist() == sound[1]["phase"].tolist()


def on_phase_a(table):
    houses = sorted(set(table["meter"]) - {"head", "shop", "farm"})
    records = [f"edit load.{x} bus1={x[:2]}.1.4" for x in houses]
    records += ["edit line.service bus1=w1.1.4 bus2=farm.1.4", "edit load.farm bus1=farm.1.4"]
    return records, table["phase"].where(table["meter"].isin(["head", "shop"]), "a")


@pytest.mark.slow
def test_records_without_phases_with_a_joint_and_a_theft(tmp_path):
    truth = [*joint(0.2), "new load.hidden phases=1 bus1=w2.3.4 kv=0.23 kw=2 vmaxpu=2"]
    table = Estate(tmp_path, truth).readings(24)
    records, labels = on_phase_a(table)
    estate = Estate(tmp_path, truth, records)
    found = fw.diagnose(estate.records, table.assign(phase=labels))
    findings = found.findings
    assert set(findings["cause"][:2]) == {"neutral", "unmetered_load"}
    assert findings["cause"][2:].tolist() == ["phase"] * 9
    assert findings["score"][2:].is_monotonic_decreasing
    assert found.readings.table["phase"].tolist()[: len(table)] == table["phase"].tolist()


def test_customers_that_the_records_spread_over_three_phases(tmp_path):
    records = [f"edit load.{x} phases=3 kv=0.4 bus1={x[:2]}.1.2.3.4" for x in HOUSES]
    estate = Estate(tmp_path, records=records)
    table = estate.readings(6)
    labels = table["phase"].mask(table["meter"].isin(HOUSES), "a")
    found = fw.diagnose(estate.records, table.assign(phase=labels))
    phases = {x.name: "".join(leg.phase for leg in x.legs) for x in found.network.loads}
    assert phases == {"shop": "abc", "farm": "b"} | {x: x[-1] for x in HOUSES}


def test_rows_without_meters_or_elements_follow_their_customer(tmp_path):
    estate = Estate(
        tmp_path,
        records=["edit line.service bus1=w1.3.4 bus2=farm.3.4", "edit load.farm bus1=farm.3.4"],
    )
    table = estate.readings(4)
    table.loc[table["meter"] == "farm", "phase"] = "c"
    table.loc[table["meter"] != "head", "element"] = ""
    found = fw.diagnose(estate.records, table.drop(columns="meter"))
    only_finding(found, {"cause": "phase", "element": "farm", "phase": "b"})
    assert estate.error_volt(found.network, found.readings) < 0.5


def test_what_fits_alike_is_listed_with_a_check(tmp_path):
    """No meter lies between e1 and e3, so their two lines are one run."""
    truth = ["edit line.e3 bus2=e3.1.2.3.9", "new reactor.j phases=1 bus1=e3.9 bus2=e3.4 r=0.3 x=0"]
    estate = Estate(tmp_path, truth)
    found = fw.diagnose(estate.records, estate.readings(4))
    finding = only_finding(found, {"cause": "neutral"})
    assert "e2, e3" in finding["alternatives"]
    assert "at bus e1 and at bus e3" in finding["check"]
    assert found.lines[finding["element"]] == ("e2", "e3")


def test_a_cause_that_is_not_sought_stays_unexplained(tmp_path):
    estate = Estate(tmp_path, joint(0.3))
    found = fw.diagnose(estate.records, estate.readings(4), causes=["phase", "tap"])
    assert found.findings.empty
    assert any(note.startswith("the fit is still poor") for note in found.notes)


@pytest.mark.parametrize("phases", ["abc", "a"])
def test_a_reversed_supervisor_is_found_although_its_currents_are_right(phases):
    network = fw.random_grid(0, buses=15, customers=9)
    table = fw.simulate(network, seed=1).readings.table
    is_power = (table["meter"] == "TS") & table["kind"].isin(["p", "q"])
    table.loc[is_power & table["phase"].isin(list(phases)), "value"] *= -1
    expected = {"cause": "meter_sign", "meter": "TS", "phase": phases.replace("abc", "")}
    only_finding(fw.diagnose(network, table), expected)
    found = fw.diagnose(network, table, causes="noise")
    assert any("more likely a fault that was not found" in note for note in found.notes)


def test_a_reversed_p_and_q_of_one_meter_are_one_fault():
    p, q, both = (Sign("M", "", "1", "", kinds) for kinds in (("p",), ("q",), ("p", "q")))
    assert with_whole_signs({p: 0.0, q: 0.0}) == {both: 0.0}
    assert with_whole_signs({p: 0.0}) == {p: 0.0}
