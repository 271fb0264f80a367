"""What we write out for the engine means what the script meant to OpenDSS."""

import contextlib
import itertools
import random

import numpy as np
import opendssdirect
import pytest
from support.circuits import MV, read_script, write_circuit
from support.opendss import Reference

from fourwire.data_io.opendss.properties import PROPERTIES
from fourwire.data_io.opendss.reader import read_opendss
from fourwire.data_io.opendss.syntax import parameters, written
from fourwire.errors import InputError
from fourwire.simulation.powerflow import powerflow

PIECES = [*"ab1.  \t,==\"'()[]{}!/|", "é", "\xa0"]
METERED = "new energymeter.m line.head\nnew linecode.thin r1=2 x1=1 units=km\nsolve\n"


def engines_parameters(parser, line):
    parser.CmdString(line)
    pairs = ((parser.NextParam().lower(), parser.StrValue()) for _ in itertools.count())
    return list(itertools.takewhile(lambda pair: pair[1], pairs))


def random_lines(count):
    draw = random.Random(0)
    return ["".join(draw.choices(PIECES, k=draw.randint(1, 14))) for _ in range(count)]


def test_lines_split_as_in_the_engine():
    parser = opendssdirect.NewContext().Parser
    for line in random_lines(5000):
        ours = itertools.takewhile(lambda x: x.value, parameters(line))
        assert [(x.name, x.value) for x in ours] == engines_parameters(parser, line), line


def test_the_engine_reads_a_written_value_as_that_one_value():
    parser = opendssdirect.NewContext().Parser
    for value, is_quoted in itertools.product(random_lines(3000), (False, True)):
        try:
            line = f"a={written(value, is_quoted)} b=1"
        except InputError:
            assert "=" in value or set("\"')]}") <= set(value)
        else:
            assert engines_parameters(parser, line) == [("a", value), ("b", "1")]


def test_the_listed_properties_are_the_engines_in_its_order():
    dss = opendssdirect.NewContext()
    dss.Text.Command("new circuit.c")
    for kind, names in PROPERTIES.items():
        with contextlib.suppress(opendssdirect.DSSException):  # a control misses its element
            dss.Text.Command(f"new {kind}.x")
        dss.Text.Command(f"select {kind}.x")
        assert tuple(name.lower() for name in dss.Element.AllPropertyNames()) == names


@pytest.mark.parametrize(
    "lines",
    [
        "new load.x 1 m2.1, 7.2 300 .9",
        "ne obj=Load.x b=m2 'kV' = 12.47 [kW]=(100 3 *) {.8}",
        "new load.x bus1=m2\nedit line.l2 len=2\nselect load.x\nm kw=500",
        "new load.x bus1=m2\nedit line.l2 len=2\nset object=load.x\n~ kw=500",
        "load.big.kw=100 pf=.7\nkw=(2 sqr 100 *)\nedit line.l2\nedit load.one\nbig.kvar=5",
        "var @a=100 @b=(@a 2 *) @c=@a\nvar @a=300\nedit load.big kw=@b kvar=@c",
        "var @k=load @n=big @bus=m1\nvar @at=@bus.1.2.3\nedit @k.@n bus1=@at\ndisable load.@n",
        "var @l=l2\nnew fuse.f line.@l 1 rated=999\nsolve\nopen line.@l 2\nclose line.@l term=2",
        'new line.x m2 "far end" r1=1\nnew "load.the farm" bus1="far end" kw=90',
        "var @kv=.4\nnew transformer.t buses=(m2, 'lv') kvs=[12.47 @kv]\nnew load.x 3 lv @kv 80",
        "batchedit load.^b.g$ kw=10",
        "new generator.g bus1=m2 kw=300 usermodel=none userdata=(a=1) debugtrace=no n",
        "new dynamicexp.e nvariables=2 varnames=[speed mass] expression=[speed dt = 1 mass /]\n"
        "new generator.g bus1=m2 kw=300 dynamiceq=e\n~ speed=0 mass=(2 3 *) dynout=[speed]",
        METERED + "reconductor line.head line.l2 linec=thin edit=(len=3 units=km)",
        METERED + "remove line.l2 keepload=no",
        "calcv\nsetkvbase m2 kvln=7\nsetkvbase bus=m1 12\nsetbusxy m2 y=2 x=1\nsetloadandgenkv",
    ],
)
def test_each_way_to_write_gives_opendss_voltages(tmp_path, lines):
    master = write_circuit(tmp_path, MV + lines)
    assert Reference(master).errors(powerflow(read_opendss(master)).voltages)["volt"].max() < 1e-3


@pytest.mark.parametrize(
    ("line", "note"),
    [
        ("edit load.big kw=(8) , kvar=3", "ignored from 'kvar' on"),
        ('edit load.big daily="" kw=3', "ignored from 'kw' on"),
        ("new transformer.t buses=[m2 x] kvs=[12.47 .4 kvas=[50 50]", "left open"),
        ("edit circuit.mv pu=1.1", "does nothing"),
    ],
)
def test_what_opendss_drops_in_silence_has_a_note(tmp_path, line, note):
    master = write_circuit(tmp_path, MV + line)
    network = read_opendss(master)
    assert Reference(master).errors(powerflow(network).voltages)["volt"].max() < 1e-3
    assert note in network.notes[0]


def test_a_curve_given_by_points(tmp_path):
    lines = """
        new xycurve.derating npts=2 points=[0,1 100,0.6]
        new pvsystem.p bus1=m2 kv=12.47 kva=500 pmpp=500 temperature=50 p-tcurve=derating
    """
    pv = read_script(tmp_path, MV + lines).loads[-1]
    assert sum(leg.power for leg in pv.legs) == pytest.approx(-400e3)


def test_a_memory_mapped_shape_has_the_values_of_its_file(tmp_path):
    np.array([1, 0.5], "<f8").tofile(tmp_path / "day.dbl")
    lines = "new loadshape.a npts=2 memorymapping=yes mult=(dblfile=day.dbl)\nload.big.daily=a"
    shape = read_script(tmp_path, MV + lines).loads[0].shape
    assert shape.p_watt.tolist() == [900e3, 450e3]


def test_pasted_no_break_spaces_separate_a_command_and_its_options(tmp_path):
    network = read_script(tmp_path, MV + "Set\xa0loadmult\xa0=2")
    assert network.loads[0].legs[0].power.real == pytest.approx(600e3)


def test_an_array_in_a_column_of_a_file(tmp_path):
    write_circuit(tmp_path, "hour,p\n0,1\n1,0.5\n", "day (1).csv")
    lines = """
        var @day=[file="day (1).csv", col=2 head=y]
        new loadshape.a 2 1 @day qmult=(file="day (1).csv" column=1 header=yes)
        load.big.daily=a
    """
    shape = read_script(tmp_path, MV + lines).loads[0].shape
    assert (shape.p_watt.tolist(), shape.q_var.tolist()) == ([900e3, 450e3], [0, 300e3])


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("new load.x bus1=@nowhere", "the variable '@nowhere' is not defined"),
        ("var @a=(@a 1 +)\nload.big.kw=@a", "defined by itself"),
        ("var a=1", "must begin with @"),
        ('new load.x bus1="a=b"', "holds a '='"),
        ("new loadshape.s mult=(url=a.csv)", "holds a '='"),
        ("edit load.big like=one 3", "no property for '3'"),
        ("edit load.big kw=3\x000", "NUL byte"),
        ("new big kw=1", "needs an element's Class.name"),
        (
            f"var @0={'1' * 9999}\n"
            + "".join(f"var @{k + 1}=(@{k} @{k})\n" for k in range(30))
            + "load.big.kw=@30",
            "variables grow past",
        ),
    ],
    ids=lambda text: text[:30].replace("\0", ""),
)
def test_what_cannot_be_resolved_is_refused_by_name(tmp_path, lines, cause):
    with pytest.raises(InputError, match=cause):
        read_script(tmp_path, MV + lines)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_stray_nul_bytes_are_padding(tmp_path, encoding):
    text = """New Circuit.x basekv=0.4
        New Line.l bus1=sourcebus bus2=b r1=0.1 x1=0.1 ! cab\0le\0
        \0\0New Load.h bus1=b kv=0.4 kw=30\0
        \0\0\0"""
    (tmp_path / "master.dss").write_bytes(text.encode(encoding))
    voltages = powerflow(read_opendss(tmp_path / "master.dss")).voltages
    assert voltages["v_volt"].min() == pytest.approx(224.056, abs=1e-3)
