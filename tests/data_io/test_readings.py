import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fourwire.data_io.networks import read_network
from fourwire.data_io.profiles import read_profiles
from fourwire.data_io.readings import read_plan, read_readings
from fourwire.data_io.states import read_state
from fourwire.errors import FourwireWarning, InputError


@pytest.fixture(scope="module")
def network(four_bus):
    return read_network(four_bus)


@pytest.fixture
def file(tmp_path):
    def save(*lines):
        path = tmp_path / "table.csv"
        path.write_text("\n".join(lines))
        return path

    return save


def test_all_faults_come_at_once_each_with_its_row(file, network):
    rows = {
        "v,9,,a,230,1,V": ["unknown bus '9'"],
        "p,2,SM9,a,1,1,kW": ["unknown element 'SM9'"],
        "v,2,,x,230,1,V": ["unknown phase 'x'"],
        "v,2,,a,230,1,V": [],
        "p,2,SM2,a,1,1,hp": ["unknown unit 'hp'"],
        "p,2,SM2,a,1,1,mW": ["unknown unit 'mW'"],
        "p,2,SM2,a,1,1,kvar": ["does not fit kind 'p'"],
        "p,2,SM2,a,1,1,": ["unit is empty"],
        "v,2,,a,230,0,V": ["sigma must be positive"],
        "v,2,,a,230,-1,V": ["sigma must be positive"],
        "v,2,,a,230,,V": ["sigma is missing"],
        "v,2,,a,230,inf,V": [],
        "v,2,,a,230,-inf,V": ["sigma must be positive"],
        "v,2,,a,-Infinity,1,V": ["value is infinite"],
        "v,2,,a,1e999,1,V": ["value is infinite"],
        "v,2,,a,high,1,V": ["'high' is not a number"],
        "v,2,,a,,,": [],
        "z,9,,a,1,1,ohm": ["unknown kind 'z'", "unknown unit 'ohm'", "unknown bus '9'"],
    }
    path = file("A title", "kind,bus,element,phase,value,sigma,unit", *rows)
    with pytest.raises(InputError) as caught:
        read_readings(path, network=network)
    expected = [(row, cause) for row, causes in enumerate(rows.values(), 3) for cause in causes]
    assert [(f.file, f.row) for f in caught.value.faults] == [(str(path), r) for r, _ in expected]
    for fault, (_, cause) in zip(caught.value.faults, expected, strict=True):
        assert cause in fault.cause


def test_sigma_from_class_or_accuracy(file):
    readings = read_readings(
        file(
            "kind,bus,phase,value,unit,sigma,class,FullScale,class_factor,Accuracy (%),sigma_floor",
            "v,1,a,230,V,,0.1,350,,,",  # Cano et al., Table 1
            "p,1,a,3,kW,,1,12,0.5,,",
            "v,1,a,300,V,,,,,2%,",  # Groß et al., eq. 6
            "p,1,a,-10,kW,,,,,3,0.05",
            "p,1,a,0,kW,,,,,3,0.05",
            "p,1,a,1,kW,0.7,1,12,,3,",
            "p,1,a,,kW,,,,,3,",
        )
    )
    assert_allclose(readings.sigmas, [0.35, 60, 2, 100, 50, 700, np.nan])
    with pytest.raises(InputError, match=r"row 2: .* give sigma_floor"):
        read_readings(file("kind,bus,phase,value,unit,accuracy", "p,1,a,0,kW,3"))


def test_a_plan_has_no_values_and_keeps_its_other_columns(file):
    plan = read_plan(
        file(
            "kind;bus;phase;sigma;unit;accuracy_percent;Cost;pseudo;serial;age",
            "v;1;L1-L2;0,35;V;;2,5;no;007;1,5",
            "p;1;total;;;50;;TRUE;008;",
        )
    ).table
    assert plan["value"].isna().all()
    assert plan[["phase", "unit", "pseudo", "serial"]].to_numpy().tolist() == [
        ["ab", "V", False, "007"],
        ["abc", "kW", True, "008"],
    ]
    assert_allclose(plan[["sigma", "cost", "age"]], [[0.35, 2.5, 1.5], [np.nan] * 3])
    with pytest.raises(InputError, match="sigma is missing"):
        read_plan(file("kind,bus,phase,sigma,unit", "v,1,a,,V"))


@pytest.mark.parametrize(
    "lines",
    [
        [
            "time,bus,element,phase,v_volt,p_kw,I (A),v_sigma,sigma_p_w,i_sigma",
            "0,2,SM2,a,230,1.5,7,0.35,60,0.1",
            "0,2,SM2,b,,2.5,,0.35,60,",
        ],
        [
            "time;bus;element;U L1 [V];P1 (kW);Ia;V_b;P L2 (kW);sigma v;P sigma;i_a_sigma",
            "0;2;SM2;230;1,5;7;n/a;2,5;0,35;0,06;0,1",
        ],
        [
            "time,SM2.v.a,SM2 p L1 (kW),2 SM2 i a,sm2_b_v,SM2/p/b/kW,v_sigma,p_sigma_kw,i_sigma",
            "0,230,1.5,7,,2.5,0.35,0.06,0.1",
        ],
    ],
)
def test_a_column_for_each_quantity(file, network, lines):
    readings = read_readings(file(*lines), network=network)
    words = readings.table[["kind", "bus", "element", "phase"]].agg(" ".join, axis=1)
    assert list(words) == ["v 2 SM2 a", "p 2 SM2 a", "i 2 SM2 a", "v 2 SM2 b", "p 2 SM2 b"]
    assert_allclose(readings.values, [230, 1500, 7, np.nan, 2500])
    assert_allclose(readings.sigmas, [0.35, 60, 0.1, 0.35, 60])


def test_a_wide_column_that_is_not_understood_is_named(file):
    with pytest.warns(FourwireWarning, match=r"no readings are taken from the columns V \(pu\)"):
        read_readings(file("bus,phase,V (pu),p_kw,sigma", "2,a,1.01,3,0.1"))


def test_a_wide_power_without_a_unit_is_not_guessed(file):
    with pytest.raises(InputError, match="column 'P' names no unit"):
        read_readings(file("bus,phase,P,sigma", "2,a,3,0.1"))


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([""], "the table is empty"),
        (["kind,bus,phase,value,sigma,unit"], "no rows"),
        (["kind,bus,value,sigma,unit", "v,1,1,1,V"], "no column phase"),
        (["kind,bus,phase,value,Value,sigma,unit", "v,1,a,1,2,1,V"], "both give value"),
    ],
)
def test_tables_of_the_wrong_shape(file, lines, cause):
    with pytest.raises(InputError, match=cause):
        read_readings(file(*lines))


def test_a_state_in_volts_or_per_unit(four_bus, network, file):
    published = read_state(four_bus / "published_power_flow.csv").voltages(network)
    assert_allclose(published[1], 0.95 * 400 / 3**0.5 * np.exp(-1j * np.radians(123)))
    state = read_state(
        file("time,bus,phase,v_volt,v_pu,angle_deg", ",1.0,L1,230,9,90", ",1,N,0,0,")
    )
    assert "time" not in state.table
    assert_allclose(state.voltages(network)[[0, 3]], [230j, 0], atol=1e-12)
    with pytest.raises(InputError, match="row 2: angle_deg is missing"):
        read_state(file("bus,phase,v_volt,angle_deg", "1,a,230,"))


def test_profiles_long_and_wide(file):
    long = read_profiles(
        file("time,load,p_w,q_kvar", "0,007,1500,0.5", "0,B,2000,", "60,007,500,0.25", "60,B,0,")
    )
    wide = read_profiles(
        file("Time,007,007 Q (kvar),B [W],remark", "0,1.5,.5,2000,", "60,.5,.25,0,ok")
    )
    pd.testing.assert_frame_equal(long, wide)
    assert long.iloc[2].tolist() == [60, "007", "", 0.5, 0.25]
    with pytest.raises(InputError, match="row 3: an earlier row"):
        read_profiles(file("time,load,p_kw", "0,A,1", "0,A,2"))


def test_a_unit_alone_heads_a_column_and_a_class_may_end_in_s():
    wide = {"bus": [2], "kW L1": 3, "L2 kvar": 1, "class": "0.5S", "full_scale": 12}
    table = read_readings(pd.DataFrame(wide)).table
    assert table[["kind", "phase", "value", "sigma", "unit"]].to_numpy().tolist() == [
        ["p", "a", 3, 0.06, "kW"],
        ["q", "b", 1, 0.06, "kvar"],
    ]
