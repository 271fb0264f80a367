"""What each kind of element becomes, checked against OpenDSS's own solution."""

import pickle

import numpy as np
import pytest
from support.circuits import CIRCUITS, EARTHED_TWICE, LV, MV, read_script, write_circuit
from support.opendss import Reference

from fourwire.data_io.opendss.reader import read_opendss
from fourwire.errors import InputError
from fourwire.grid.connectivity import EARTH_NODE, Groups, galvanic_links
from fourwire.grid.elements import Node
from fourwire.simulation.powerflow import powerflow


@pytest.mark.parametrize("name", CIRCUITS)
def test_the_power_flow_matches_opendss(tmp_path, name):
    master = write_circuit(tmp_path, CIRCUITS[name])
    voltages = powerflow(read_opendss(master)).voltages
    assert Reference(master).errors(voltages)["volt"].max() < 1e-3


def test_short_lines_and_solid_earths_keep_their_digits(tmp_path):
    network = read_script(tmp_path, CIRCUITS["centimetre_lines"])
    (tiny,), (long,), (solid,) = map(network.find_elements, ["tiny", "l1", "solid"])
    assert tiny.length_m == pytest.approx(0.02)
    assert tiny.impedance == pytest.approx(long.impedance * 0.02 / 120, rel=1e-12, abs=0)
    assert solid.impedance[0, 0] == pytest.approx(1e-10j, rel=1e-12, abs=0)
    assert not solid.shunt.any()


def test_a_length_without_a_unit_is_in_that_of_its_line_code(tmp_path):
    network = read_script(tmp_path, MV + "new line.bare bus1=m2 bus2=m3 length=2 r1=1 x1=1")
    assert [branch.length_m for branch in network.branches] == [1500, 800, None]


def test_windings_join_only_what_copper_joins(tmp_path):
    def groups(name):
        return Groups(galvanic_links(read_script(tmp_path, CIRCUITS[name]).branches))

    four_wire, auto = groups("four_wire"), groups("autotransformer")
    assert four_wire.joined(Node("l2", "a"), EARTH_NODE)
    assert not four_wire.joined(Node("src", "a"), EARTH_NODE)
    assert auto.joined(Node("m2", "a"), Node("a", "a"))
    assert not auto.joined(Node("m2", "a"), Node("t", "a"))


def test_regulators_move_only_if_the_script_solves(tmp_path):
    def ratio(text):
        (regulator,) = read_script(tmp_path, text).find_elements("r3")
        return -regulator.incidence[0, 0] / regulator.incidence[0, 2]

    assert ratio(CIRCUITS["regulators"].removesuffix("solve\n")) == pytest.approx(1)
    assert ratio(CIRCUITS["regulators"]) > 1.02
    assert ratio(CIRCUITS["regulators"] + "transformer.r3.taps=[1 .95]") == pytest.approx(0.95)


@pytest.mark.parametrize("solve", ["solve", "solve mode=daily number=2"])
def test_switches_stay_as_controls_and_commands_leave_them(tmp_path, solve):
    lines = f"""
        new capacitor.c bus1=m1 kv=12.47 kvar=300
        new capcontrol.c capacitor=c element=line.l2 type=voltage ptratio=60 on=100 off=110
        new fuse.f monitoredobj=line.l2 ratedcurrent=1000
        {solve}
        open line.l2 1
    """
    network = read_script(tmp_path, MV + lines)
    assert network.dead_buses == ("m2",)
    assert not network.find_elements("c")[0].shunt.any()


def test_a_long_series_is_cut_to_its_last_steps(tmp_path, set_limit):
    lines = """
        new loadshape.rise npts=4 interval=1 mult=[.1 .1 .1 3]
        batchedit load..* yearly=rise
        solve mode=yearly number=40
    """
    whole = read_script(tmp_path, CIRCUITS["regulators"] + lines)
    set_limit("MAX_NODE_STEPS", 100)
    cut = read_script(tmp_path, CIRCUITS["regulators"] + lines)
    assert "only the last 6 of 40 steps" in cut.notes[0]
    assert powerflow(cut).state == pytest.approx(powerflow(whole).state)


@pytest.mark.parametrize("cut", ["open line.l2 1", "open line.l2 2", "disable line.l2"])
def test_what_lies_behind_an_open_line_is_dead(tmp_path, cut):
    network = read_script(tmp_path, MV + cut)
    assert network.dead_buses == ("m2",)
    assert [load.name for load in network.loads] == ["one"]
    assert "load.big" in network.omitted_elements


@pytest.mark.parametrize(
    ("bases", "volts"),
    [
        ("", [11000, 420]),
        ("set voltagebases=[11 .4]\ncalcv", [11000, 400]),
        ("set voltagebases=[11 .23]\ncalcv", [11000, 420]),
        ("calcv", [11000, 420]),
    ],
)
def test_voltage_bases_follow_the_script_unless_it_is_wrong(tmp_path, bases, volts):
    nominal = read_script(tmp_path, LV + "transformer.t.taps=[.95 1]\n" + bases).nominal_volt
    assert [nominal["src"], nominal["l2"]] == pytest.approx(np.array(volts) / 3**0.5)


def test_a_solidly_earthed_load_neutral_is_earthed(tmp_path):
    load = "new load.x phases=1 kv=7.2 kw=200 bus1=m2.1"
    earthed = powerflow(read_script(tmp_path, f"{MV}{load}.4 rneut=0")).voltages
    plain = powerflow(read_script(tmp_path, MV + load)).voltages
    assert earthed["v_volt"].tolist() == pytest.approx([*plain["v_volt"], 0], abs=1e-3)


def test_every_element_that_cannot_be_represented_is_named(tmp_path):
    lines = """
        new gicline.storm bus1=m1 bus2=m2 r=1
        new gicline.off bus1=m1 bus2=m2 r=1 enabled=no
        new vsource.booster bus1=m2 bus2=m3 basekv=.1
        new isource.across bus1=m1 bus2=m2 amps=1
    """
    with pytest.raises(InputError) as caught:
        read_script(tmp_path, MV + lines)
    names = [fault.cause.split(" cannot be represented")[0] for fault in caught.value.faults]
    assert names == ["Vsource.booster", "Isource.across", "GICLine.storm"]


def test_a_network_with_shapes_survives_pickling(tmp_path):
    lines = "new loadshape.s npts=2 hour=[0 1.5] mult=[1 .5]\nload.big.daily=s\nset loadmult=2"
    shape = pickle.loads(pickle.dumps(read_script(tmp_path, MV + lines))).loads[0].shape
    assert shape.seconds.tolist() == [0, 5400]
    assert shape.p_watt == pytest.approx([1800e3, 900e3])


def test_lines_have_the_cable_types_and_ratings_that_the_script_gives(tmp_path):
    lines = """
        new linecode.Al95 r1=.3 x1=.1 normamps=400
        new linecode.al95 c1=0
        new wiredata.bare gmrac=.01 diam=.03 rac=.2
        new wiredata.rated like=bare normamps=230
        new linegeometry.pole nconds=1 nphases=1 cond=1 wire=rated x=0 h=9
        new linegeometry.stick nconds=1 nphases=1 cond=1 wire=bare x=0 h=9
        new linespacing.arm nconds=1 nphases=1 x=[0] h=[9]
        new line.coded m2 a linecode=AL95
        new line.copy like=coded bus1=m2 bus2=b
        new line.own m2 c linecode=oh normamps=120
        new line.plain m2 d r1=1
        new line.pole m2.1 e.1 geometry=pole
        new line.stick m2.1 f.1 geometry=stick
        new line.arm m2.1 g.1 spacing=arm wires=[rated]
        open line.own 2 1
    """
    branches = read_script(tmp_path, MV + lines).branches
    assert {x.name: (x.cable_type, x.rating_amp) for x in branches if x.kind == "line"} == {
        "head": ("oh", None),
        "l2": ("oh", None),
        "coded": ("al95", 400),
        "copy": (None, 400),  # the engine copies the values, and forgets their code
        "own": ("oh", 120),
        "plain": (None, None),
        "pole": ("pole", 230),
        "stick": ("stick", None),
        "arm": ("arm rated", 230),
    }


def test_transformers_have_the_ratings_that_the_script_gives(tmp_path):
    lines = """
        new xfmrcode.rated kvas=[1000 1000]
        new xfmrcode.bare xhl=5
        new transformer.plain buses=[m2 a]
        new transformer.coded xfmrcode=rated buses=[m2 b]
        new transformer.bare xfmrcode=bare buses=[m2 c]
        new transformer.mva buses=[m2 d] wdg=1 kva=1000
        new transformer.three windings=3 buses=[m2 e f] kvas=[500 300 200]
    """
    branches = read_script(tmp_path, MV + lines).branches
    assert {x.name: x.rating_va for x in branches if x.is_transformer} == {
        "plain": (),
        "coded": (1e6, 1e6),
        "bare": (),
        "mva": (1e6, 1e6),
        "three": (5e5, 3e5, 2e5),
    }


def test_a_bus_behind_an_open_switch_is_not_blamed_on_the_voltage_bases(tmp_path):
    switch = "new line.S bus1=N1 bus2=Leaf switch=yes\nopen line.S 1\n"
    network = read_script(tmp_path, EARTHED_TWICE + switch + "set voltagebases=[11 .416]\ncalcv\n")
    assert list(network.dead_buses) == ["leaf"]
    assert not any("voltage base" in note for note in network.notes)
