"""Where the circuit as read is not the one that OpenDSS would solve, a note says so."""

import re

import pytest
from support.circuits import MV, read_script
from support.opendss import Reference

from fourwire.simulation.powerflow import powerflow

REGULATED = """
new transformer.reg buses=[m2 r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01 %loadloss=0.001
new regcontrol.c transformer=reg winding=2 vreg=126 band=1 ptratio=60
new load.far bus1=r kv=12.47 kw=1500
"""
GENERATOR = "new generator.g bus1=m2 kv=12.47 kw=800 kvar=200 "
PV = "new pvsystem.p bus1=m2 kv=12.47 kva=900 pmpp=800 "
STORE = "new storage.s bus1=m2 kv=12.47 kwrated=600 kva=700 kwhrated=2000 "
SHAPE = "new loadshape.s npts=3 interval=1 mult=[.2 .5 .7]\n"
VOLT_VAR = """
new xycurve.v npts=4 xarray=[.5 .9 1.1 1.5] yarray=[1 1 -1 -1]
new invcontrol.i mode=voltvar vvc_curve1=v
set voltagebases=[12.47] maxcontroliter=200
calcv
"""
METER = "new energymeter.m line.head peakcurrent=[90 90 90]\n"


def read(folder, lines):
    return read_script(folder, MV + lines)


def test_a_regulator_that_never_acted_is_named_with_its_effect(tmp_path):
    idle, acted = read(tmp_path, REGULATED), read(tmp_path, REGULATED + "solve")
    (note,) = idle.notes
    assert "never lets its controls act" in note
    assert "taps of the regulator reg" in note
    change = (powerflow(acted).voltages["v_volt"] / powerflow(idle).voltages["v_volt"] - 1).max()
    assert float(re.search(r"up to ([\d.]+)%", note)[1]) == pytest.approx(100 * change, abs=0.06)
    assert not acted.notes


@pytest.mark.parametrize(
    ("lines", "note"),
    [
        (REGULATED + "solve\nset loadmult=3", "regulator reg"),
        (REGULATED + "set mode=daily", "regulator reg"),
        (
            "new capacitor.c bus1=m1 kv=12.47 kvar=900\n"
            "new capcontrol.c capacitor=c element=line.l2 type=voltage ptratio=60 on=100 off=110",
            "switch the capacitor c",
        ),
        ("new fuse.f line.l2 ratedcurrent=1", "open or close line.l2"),
        ("new swtcontrol.s line.l2 action=open", "open or close line.l2"),
        (PV + VOLT_VAR, "power of pvsystem.p"),
        (STORE + "dispmode=loadlevel dischargetrigger=.5", "power of storage.s"),
        (GENERATOR + "\nnew gendispatcher.d element=line.head kwlimit=100", "power of generator.g"),
        (GENERATOR + "\nset loadmodel=admittance", "generator.g: it has constant power"),
        (PV + "balanced=yes", "pvsystem.p: it has constant power"),
        (PV + "controlmode=gfm", "pvsystem.p: it has constant power"),
        (GENERATOR + "model=3", "generator.g: a power flow holds it"),
        (
            "new growthshape.g npts=2 year=[1 2] mult=[1.2 1.3]\nload.big.growth=g\nset year=3",
            "load.big: it grows by the circuit's %Growth",
        ),
        ("open load.big 1 1", "load.big: its open conductors"),
        ("set mode=direct", "ends in mode 'direct'"),
        (SHAPE + "vsource.source.daily=s", "vsource.source: a simulation"),
        (SHAPE + STORE + "daily=s", "storage.s: a simulation"),
        (SHAPE + REGULATED + "load.big.daily=s\nsolve", "runs none of the script's controls"),
        (REGULATED + "set maxiterations=1 miniterations=1\nsolve", "does not converge"),
        (METER + "capacity", "'capacity' is not run"),
    ],
)
def test_a_difference_has_a_note(tmp_path, lines, note):
    assert note in "\n".join(read(tmp_path, lines).notes)


@pytest.mark.parametrize(
    "lines",
    [
        REGULATED + "set controlmode=off",
        REGULATED + "disable regcontrol.c",
        "new fuse.f line.l2 ratedcurrent=1000",
        "new line.tie src m2 linecode=oh\nopen line.tie 2\nnew fuse.f line.tie ratedcurrent=1",
        PV + VOLT_VAR + "solve",
        GENERATOR + "conn=delta vminpu=1.05",
        STORE + "kw=-300 %stored=50",
    ],
)
def test_no_difference_has_no_note(tmp_path, lines):
    assert not read(tmp_path, lines).notes


@pytest.mark.parametrize(
    "lines", [METER + "solve\nremove line.l2", METER + "load.big.xfkva=900\nsolve\nestimate"]
)
def test_commands_that_build_on_a_solution_get_one(tmp_path, lines):
    voltages = powerflow(read(tmp_path, lines)).voltages
    assert Reference(tmp_path / "master.dss").errors(voltages)["volt"].max() < 1e-3


def test_a_crash_in_trying_the_controls_does_not_cost_the_circuit(tmp_path, crashing):
    with crashing("circuit", "pending_actions"):
        assert "could not be tried" in read(tmp_path, REGULATED).notes[0]
