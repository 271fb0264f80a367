"""Opening and closing branches of a network that has been read, against OpenDSS doing the same."""

import pytest
from support.opendss import Reference

import fourwire as fw
from fourwire.grid.assembly import switched

RING = """
new circuit.ring basekv=0.4 bus1=b0
new reactor.earth phases=1 bus1=b0.4 r=0.01 x=0
new linecode.c nphases=4 r1=0.3 x1=0.08 r0=0.3 x0=0.08 units=km
new line.l1 phases=4 bus1=b0.1.2.3.4 bus2=b1.1.2.3.4 linecode=c length=0.1
new line.l2 phases=4 bus1=b0.1.2.3.4 bus2=b2.1.2.3.4 linecode=c length=0.2
new line.tie phases=4 bus1=b1.1.2.3.4 bus2=b2.1.2.3.4 linecode=c length=0.05
new line.spur phases=4 bus1=b2.1.2.3.4 bus2=b3.1.2.3.4 linecode=c length=0.05
new load.h1 phases=1 bus1=b1.1.4 kv=0.23 kw=2
new load.h3 phases=1 bus1=b3.2.4 kv=0.23 kw=5
"""


@pytest.mark.parametrize(
    ("before", "after"), [(["tie"], []), (["spur"], []), (["spur", "tie"], ["l2"]), ([], ["tie"])]
)
def test_a_switched_network_is_the_one_that_opendss_solves(tmp_path, before, after):
    for name, opened in (("before", before), ("after", after)):
        commands = "".join(f"open line.{line} {end}\n" for line in opened for end in (1, 2))
        (tmp_path / f"{name}.dss").write_text(RING + commands)
    network = switched(fw.read_network(tmp_path / "before.dss"), before, after)
    errors = Reference(tmp_path / "after.dss").errors(fw.powerflow(network).voltages)
    assert errors["volt"].max() < 1e-4
    assert [load.name for load in network.loads] == ["h1", "h3"]
    assert not network.omitted_buses


def test_a_disabled_line_can_be_closed(tmp_path):
    (tmp_path / "closed.dss").write_text(RING)
    (tmp_path / "disabled.dss").write_text(RING + "disable line.tie\n")
    network = fw.read_network(tmp_path / "disabled.dss")
    assert not network.find_elements("tie")
    voltages = fw.powerflow(switched(network, ["tie"])).voltages
    assert Reference(tmp_path / "closed.dss").errors(voltages)["volt"].max() < 1e-3


def test_an_open_line_keeps_its_impedance_in_tables(tmp_path):
    (tmp_path / "ring.dss").write_text(RING)
    tables = fw.network_tables(switched(fw.read_network(tmp_path / "ring.dss"), [], ["tie"]))
    voltages = fw.powerflow(switched(fw.read_network(tables), ["tie"])).voltages
    assert Reference(tmp_path / "ring.dss").errors(voltages)["volt"].max() < 1e-4


@pytest.mark.parametrize(
    ("commands", "closing"),
    [
        ("open line.spur 1\nopen line.spur 2\n", ["spur"]),
        ("open line.spur 2\n", ["spur"]),
        ("open line.l2 1\nopen line.tie 2\n", ["l2", "tie"]),
        ("disable line.tie\n", ["tie"]),
        ("disable line.spur\n", ["spur"]),
    ],
)
def test_what_is_dead_or_disabled_survives_tables_and_can_be_closed(tmp_path, commands, closing):
    (tmp_path / "closed.dss").write_text(RING)
    (tmp_path / "open.dss").write_text(RING + commands)
    given = fw.read_network(tmp_path / "open.dss")
    fw.write_network(given, tmp_path / "tables")
    network = fw.read_network(tmp_path / "tables")
    assert set(network.dead_buses) == set(given.dead_buses)
    as_written, as_given = (fw.powerflow(x).voltages["v_volt"] for x in (network, given))
    assert as_written.tolist() == pytest.approx(as_given.tolist(), abs=1e-6)
    voltages = fw.powerflow(switched(network, closing)).voltages
    assert Reference(tmp_path / "closed.dss").errors(voltages)["volt"].max() < 1e-3
