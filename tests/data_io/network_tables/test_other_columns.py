"""Columns and rows beyond a table's own, each against the same network in plain columns."""

import io
import math

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fourwire as fw
from fourwire.errors import InputError

LINE = "line,from_bus,to_bus"
OHM = f"{LINE},r_ohm,x_ohm,rn_ohm,xn_ohm"
MAIN = "main,1,2,0.1,0.02,0.1,0.02"
TRANSFORMER = "transformer,hv_bus,lv_bus,hv_kv,lv_kv,kva,vector_group,r_percent,x_percent"
TABLES = {
    "source": "bus,kv,phase,v_pu,angle_deg\n1,0.4,a,1,0\n1,0.4,b,1,-120\n1,0.4,c,1,120",
    "lines": f"{OHM}\n{MAIN}",
    "loads": "load,bus,phase,p_kw,q_kvar\nh1,2,a,4,3\nh2,2,b,8,6",
}


def network(**changes):
    texts = TABLES | changes
    return fw.read_network({name: pd.read_csv(io.StringIO(x)) for name, x in texts.items()})


def assert_same_voltages(first, second):
    assert_allclose(*(fw.powerflow(x).voltages["v_volt"] for x in (first, second)), atol=1e-7)


@pytest.mark.parametrize(
    ("header", "on", "off"),
    [
        ("in_service", True, False),
        ("In Service", "yes", "no"),
        ("status", 1, 0),
        ("state", "closed", "open"),
        ("enabled", "", "false"),
        ("normally_open", 0, 1),
        ("out of service", "", "x"),
        ("lifecycle", "In service", "Abandoned"),
    ],
)
def test_a_line_out_of_service_is_open(header, on, off):
    read = network(lines=f"{OHM},{header}\n{MAIN},{on}\nspare,1,2,1,1,1,1,{off}")
    assert_same_voltages(read, network())
    assert read.notes == (f"lines: '{header}' takes 1 row out of service",)


@pytest.mark.parametrize(
    ("header", "value"),
    [
        ("state", "Victoria"),
        ("status", 0),
        ("service", 17),
        ("note", "open"),
        ("meter_status", "offline"),
        ("parallel", "road"),
    ],
)
def test_a_column_that_only_shares_a_name_is_noted(header, value):
    read = network(lines=f"{OHM},{header}\n{MAIN},{value}")
    assert_same_voltages(read, network())
    assert read.notes == (f"lines: column '{header}' is not used",)


def test_anything_may_be_out_of_service():
    read = network(
        lines=f"{OHM}\n{MAIN}\nspur,2,3,1,1,1,1",
        buses="bus,in_service\n1,1\n2,1\n3,0",
        loads="load,bus,phase,p_kw,q_kvar,active\nh1,2,a,4,3,1\nh2,2,b,8,6,1\nold,2,c,9,0,0",
        transformers=f"{TRANSFORMER},in_service\nT,2,low,0.4,0.2,50,Dyn5,1,4,false",
        capacitors="capacitor,bus,phase,kvar,kv,status\nC,2,abc,30,0.4,off",
        earthing="bus,r_ohm,connected\n1,0,yes\n2,0,no",
    )
    assert_same_voltages(read, network())
    assert set(read.dead_buses) == {"3", "low"}
    assert "old" in read.omitted_elements


@pytest.mark.parametrize(
    ("table", "text"),
    [
        (
            "lines",
            f"{LINE},length_m,R (ohm/km),X (Ω/km),Rn (ohm/km),Xn per km\nmain,1,2,100,1,.2,1,.2",
        ),
        (
            "lines",
            f"{LINE},length_km,r_ohm_per_km,x_ohm_per_km,rn_mohm_per_m,xn_mohm_per_m,parallel\n"
            "main,1,2,0.2,1,.2,1,.2,2",
        ),
        ("lines", f"{LINE},r_mohm,x_mohm,rn_ohm,xn_ohm\nmain,1,2,100,20,0.1,0.02"),
        ("lines", f"{OHM},r_ohm_per_km\n{MAIN},7"),
        ("loads", "load,bus,phase,p_mw,q_var\nh1,2,a,0.004,3000\nh2,2,b,0.008,6000"),
        ("loads", "load,bus,phase,kW,pf,scaling\nh1,2,a,4,0.8,\nh2,2,b,4,0.8,2"),
        ("loads", f"{TABLES['loads']}\nTotal,,,12,9"),
        ("loads", f"{TABLES['loads']}\n,,,12,9"),
    ],
)
def test_other_units_and_totals(table, text):
    assert_same_voltages(network(**{table: text}), network())


def test_sequence_data_of_a_three_wire_line():
    text = f"{LINE},conductors,length_km,r_ohm_per_km,x_ohm_per_km,r0_ohm,x0_ohm,c_nf_per_km"
    read = network(lines=f"{text}\nmain,1,2,abc,2,0.05,0.01,0.4,0.08,250")
    assert read.branches[0].impedance[0] == pytest.approx([0.2 + 0.04j, 0.1 + 0.02j, 0.1 + 0.02j])
    assert read.branches[0].shunt[0, 0] == pytest.approx(1j * math.pi * 50 * 500e-9)
    assert "50 Hz" in read.notes[0]


def test_a_delta_connection_and_a_short_circuit_power():
    source = TABLES["source"].replace("0\n", "0,1.6,0.75\n").replace("deg", "deg,sk_mva,rx")
    read = network(source=f"{source},1.6,0.75", loads="load,bus,phase,conn\nm,2,abc,delta")
    assert [leg.label for leg in read.loads[0].legs] == ["ab", "bc", "ca"]
    assert read.sources[0].impedance[2, 2] == pytest.approx(0.06 + 0.08j)


@pytest.mark.parametrize("names", ["cable_type,rating_amp", "type,max_i_a", "LineCode,NormAmps"])
def test_cable_types_and_ratings_are_read_and_written(names):
    read = network(
        lines=f"{OHM},{names}\n{MAIN},al 95,215\nspur,2,3,1,1,1,1,,0",
        transformers=f"{TRANSFORMER}\nT,2,low,0.4,0.2,50,Dyn5,1,4",
    )
    for each in (read, fw.read_network(fw.network_tables(read))):
        labels = [(x.cable_type, x.rating_amp, x.rating_va) for x in each.branches[:3]]
        assert labels == [("al 95", 215, ()), (None, None, ()), (None, None, (50e3, 50e3))]


@pytest.mark.parametrize(
    ("table", "text", "cause"),
    [
        ("lines", f"{OHM},status\n{MAIN},open\nb,1,2,1,1,1,1,ajar", "row 3: status 'ajar'"),
        ("lines", f"{OHM},position\n{MAIN},open", "'position' may take the row out of service"),
        ("lines", f"{OHM},parallel\n{MAIN},2", "one parallel circuit"),
        ("lines", f"{OHM},unit\n{MAIN},Ohm/km", "unit says 'ohm_km'"),
        ("lines", f"{OHM},phases\n{MAIN},1", "phases gives fewer than three"),
        ("lines", f"{LINE},conductors,length,r_per_km,x_ohm\nmain,1,2,abc,1,1,1", "needs a length"),
        ("loads", f"{TABLES['loads']}\nTotal,2,abc,12,9", "row 4: 'total' is the sum"),
        ("loads", "load,bus,phase,p_kw,direction\npv,2,a,4,export", "make p_kw negative"),
        ("loads", "load,bus,phase,conn\nm,2,a,delta", "conn is delta"),
        ("transformers", f"{TRANSFORMER},tap_pos\nT,2,low,0.4,0.2,50,Dyn5,1,4,2", "'tap_pos'"),
    ],
)
def test_what_is_in_doubt_is_refused_by_name(table, text, cause):
    with pytest.raises(InputError, match=cause):
        network(**{table: text})


@pytest.mark.parametrize(
    ("on", "off"),
    [("NC", "NO"), ("C", "O"), (-1, 0), ("closed", "normally open"), ("Live", "Dead")],
)
def test_a_status_in_the_words_of_other_systems(on, off):
    lines = f"{OHM},status\n{MAIN},{on}\ntie,1,2,0.1,0.02,0.1,0.02,{off}"
    assert_same_voltages(network(lines=lines), network())


def test_a_normal_state_serves_where_the_present_one_is_blank():
    ties = "tie,1,2,0.1,0.02,0.1,0.02,,1"
    assert_same_voltages(
        network(lines=f"{OHM},closed,normally_open\n{MAIN},true,1\n{ties}"), network()
    )


PER_KM = f"{LINE},r_ohm_per_km,x_ohm_per_km,length_m"
PLATE = "t,1,3,0.4,0.4,100,Dyn11,1,4"


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"lines": f"{PER_KM},rn_ohm,xn_ohm,parallel\nmain,1,2,1,1,100,1,1,2"}, "one parallel"),
        (
            {
                "lines": f"{LINE},conductors,parallel\nmain,1,2,a,2",
                "impedances": "element,row,column,r_ohm,x_ohm\nmain,a,a,1,1",
            },
            "one parallel",
        ),
        ({"lines": f"{PER_KM},conductors,length_unit\nmain,1,2,1,1,0.1,abc,km"}, "says 'km'"),
        ({"transformers": f"{TRANSFORMER},tap,tap_side\n{PLATE},1.025,lv"}, "call it lv_tap"),
        ({"transformers": f"{TRANSFORMER},tap,tap_step_percent\n{PLATE},1,2.5"}, "a position"),
        ({"transformers": f"{TRANSFORMER},hv_tap,tap_pos\n{PLATE},,2"}, "'tap_pos' is not"),
    ],
)
def test_a_column_that_would_be_applied_to_only_a_part_is_refused(tables, cause):
    with pytest.raises(InputError, match=cause):
        network(**tables)


def test_a_source_that_feeds_only_its_own_bus_is_an_island():
    source = TABLES["source"] + "\n9,0.4,a,1,0"
    flow = fw.powerflow(network(source=source, loads=TABLES["loads"] + "\nh9,9,a,1,0"))
    assert flow.loads["v_volt"].iloc[-1] == pytest.approx(400 / math.sqrt(3))


@pytest.mark.parametrize("solver", ["newton", "ipopt"])
@pytest.mark.parametrize("loads", ["h1,3,abc,9,3", "h1,3,a,4,3\nh2,2,a,8,6"])
def test_a_loop_of_switches_is_one_busbar(loads, solver):
    switches = "switch,from_bus,to_bus,closed\ns1,2,3,true\ns2,2,3,true"
    grid = network(switches=switches, loads=f"load,bus,phase,p_kw,q_kvar\n{loads}")
    day = fw.simulate(grid, noise=False)
    table = day.readings.table.query("meter == 'TS'") if "h2" in loads else day.readings
    result, flow = fw.estimate(grid, table, source="balanced", solver=solver), fw.powerflow(grid)
    assert_allclose(result.voltages["v_volt"], flow.voltages["v_volt"], atol=1e-3)
    if "h2" not in loads:
        assert_allclose(result.branches["i_amp"], flow.branches["i_amp"], atol=1e-2)
