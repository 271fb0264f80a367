import io
import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import benchmark
from support.marks import slow
from support.opendss import Reference, public_circuits

from fourwire.cases.grids import random_grid
from fourwire.data_io.network_tables.writer import network_tables, write_network
from fourwire.data_io.networks import read_network
from fourwire.errors import InputError
from fourwire.simulation.powerflow import powerflow

TABLES = {
    "source": """bus,kv,phase,v_pu,angle_deg,r_ohm,x_ohm
        mv,20,a,1.02,0,0.1,0.4
        mv,20,b,1.02,-120,0.1,0.4
        mv,20,c,1.02,120,0.1,0.4""",
    "lines": """line,from_bus,to_bus,r_ohm,x_ohm,rn_ohm,xn_ohm,conductors
        feeder,mv,station,1,2,,,abc
        main,lv,A,,,,,
        service,b,house,0.1,0.01,0.2,0.02,L2 N""",
    "impedances": "element,row,column,r_ohm,x_ohm,b_siemens\n"
    + "\n".join(
        f"main,{i},{j},{'0.1,0.07,1e-4' if i == j else '0.02,0.05,0'}"
        for k, i in enumerate("abcn")
        for j in "abcn"[: k + 1]
    ),
    "transformers": """
        transformer,hv_bus,lv_bus,hv_kv,lv_kv,kva,vector_group,r_percent,x_percent,tap
        T,station,LV,20,0.4,400,Dyn1,1,4,1.025""",
    "switches": "switch,from_bus,to_bus,closed\nS1,a,b,true\nS2,b,spare,open",
    "earthing": "bus,r_ohm\nlv,2\nhouse,10",
    "capacitors": "capacitor,bus,phase,kvar,kv\nC,a,delta,12,0.4",
    "loads": """load,bus,phase,p_kw,q_kvar,p_law,q_law
        home,house,b,5,1,,
        motor,a,ca,9,3,,
        shop,b,abc,12,3,,""",
    "buses": "bus,x,y\nA,1.5,2",
}
CIRCUIT = """
new circuit.c bus1=mv basekv=20 pu=1.02 r1=0.1 x1=0.4 r0=0.1 x0=0.4
new line.feeder bus1=mv bus2=station r1=1 x1=2 r0=1 x0=2 c1=0 c0=0 length=1
new transformer.T buses=[station lv.1.2.3.4] conns=[delta wye] kvs=[20 0.4] kvas=[400 400]
~ xhl=4 %loadloss=1 taps=[1.025 1]
new line.main phases=4 bus1=lv.1.2.3.4 bus2=a.1.2.3.4 length=1
~ rmatrix=[.1|.02 .1|.02 .02 .1|.02 .02 .02 .1] xmatrix=[.07|.05 .07|.05 .05 .07|.05 .05 .05 .07]
~ cmatrix=[265.2582|0 265.2582|0 0 265.2582|0 0 0 265.2582]
new line.service phases=2 bus1=a.2.4 bus2=house.2.4 length=1
~ rmatrix=[.1|0 .2] xmatrix=[.01|0 .02] cmatrix=[0|0 0]
new reactor.e1 phases=1 bus1=lv.4 bus2=lv.0 r=2 x=0
new reactor.e2 phases=1 bus1=house.4 bus2=house.0 r=10 x=0
new capacitor.C bus1=a conn=delta kvar=12 kv=0.4
new load.home phases=1 bus1=house.2.4 kv=0.23 kw=5 kvar=1 vminpu=0.6
new load.motor phases=1 conn=delta bus1=a.3.1 kv=0.4 kw=9 kvar=3 vminpu=0.6
new load.shop bus1=a.1.2.3.4 kv=0.4 kw=12 kvar=3 vminpu=0.6
set voltagebases=[20 0.4]
calcvoltagebases
"""


def frames(**changes):
    texts = {name: text for name, text in (TABLES | changes).items() if text}
    return {name: pd.read_csv(io.StringIO(text)) for name, text in texts.items()}


def assert_same_network(first, second):
    assert first.default_source == second.default_source
    assert set(first.dead_buses) == set(second.dead_buses)
    assert [(b.name, b.x, b.y) for b in first.buses] == [(b.name, b.x, b.y) for b in second.buses]
    assert_allclose(first.node_nominal_volt, second.node_nominal_volt, rtol=1e-14)
    for a, b in zip(first.branches, second.branches, strict=True):
        for name in ("kind", "name", "terminals", "sides", "length_m", "is_transformer"):
            assert getattr(a, name) == getattr(b, name)
        assert (a.cable_type, a.rating_amp) == (b.cable_type, b.rating_amp)
        assert a.rating_va == pytest.approx(b.rating_va, rel=1e-14)
        for name in ("incidence", "impedance", "shunt"):
            assert_array_equal(getattr(a, name), getattr(b, name))
    for a, b in zip(first.loads, second.loads, strict=True):
        for name in ("kind", "name", "bus", "rated_volt", "law"):
            assert getattr(a, name) == getattr(b, name)
        assert [leg[:2] for leg in a.legs] == [leg[:2] for leg in b.legs]
        assert_allclose([x.power for x in a.legs], [x.power for x in b.legs], rtol=1e-14)
        for name in ("seconds", "p_watt", "q_var") if a.shape or b.shape else ():
            assert_allclose(getattr(a.shape, name), getattr(b.shape, name), rtol=1e-14)
    for a, b in zip(first.sources, second.sources, strict=True):
        assert (a.name, a.bus, a.phases, a.returns) == (b.name, b.bus, b.phases, b.returns)
        assert_allclose(a.emf, b.emf, rtol=1e-14)
        assert_array_equal(a.impedance, b.impedance)


def test_every_optional_table_against_opendss(tmp_path):
    (tmp_path / "master.dss").write_text(CIRCUIT)
    network = read_network(frames())
    voltages = powerflow(network).voltages.query("bus != 'b'")
    errors = Reference(tmp_path / "master.dss").errors(voltages.replace({"bus": {"A": "a"}}))
    assert len(errors) == len(voltages)
    assert np.max(errors) < 1e-3
    assert network.dead_buses == ("spare",)
    assert (network.buses[0].name, network.buses[0].x) == ("A", 1.5)


def test_without_an_earthing_table_each_star_point_is_solidly_earthed(four_bus):
    for network, bus in ((read_network(four_bus), "1"), (read_network(frames(earthing="")), "lv")):
        (earth,) = (branch for branch in network.branches if branch.kind == "earthing")
        assert (earth.terminals[0], earth.impedance[0, 0]) == ((bus, "n"), 0)


def test_the_faults_of_all_tables_come_at_once(four_bus, tmp_path):
    folder = shutil.copytree(four_bus, tmp_path / "grid")
    additions = {
        "lines.csv": ["L1-2,1,3,1,1,1,1", "x,3,3,1,1,1,1", "y,3,4,-1,1,1,1", "z,3,4,1,1,,"],
        "loads.csv": ["A,9,a,1,1", "B,2,x,1,1", "SM2,2,a,1,1", "C,2,a,lots,1"],
        "source.csv": ["1,0.4,a,1,0"],
    }
    for name, lines in additions.items():
        (folder / name).write_text((folder / name).read_text() + "\n".join(lines))
    with pytest.raises(InputError) as caught:
        read_network(folder)
    expected = [
        ("lines.csv", 5, "already in row 2"),
        ("lines.csv", 6, "both ends"),
        ("lines.csv", 7, "r_ohm must be"),
        ("lines.csv", 8, "rn_ohm and xn_ohm are missing"),
        ("loads.csv", 11, "unknown bus '9'"),
        ("loads.csv", 12, "unknown phase 'x'"),
        ("loads.csv", 13, "already has phase a"),
        ("loads.csv", 14, "'lots' is not a number"),
        ("source.csv", 5, "given twice"),
    ]
    for fault, (name, row, cause) in zip(caught.value.faults, expected, strict=True):
        assert (fault.file, fault.row) == (str(folder / name), row)
        assert cause in fault.cause


@pytest.mark.parametrize(
    ("table", "old", "new", "cause"),
    [
        ("transformers", "Dyn1", "Yzn5", "unknown vector_group"),
        ("transformers", "Dyn1", "Dyn0", "does not fit its windings"),
        ("transformers", "1.025", "-2", "not a position"),
        ("impedances", "main,n,n,0.1,0.07,1e-4", "", "no impedance for row n"),
        ("impedances", "main,b,a", "mian,b,a", "neither a line nor a source"),
        ("earthing", "house", "station", "no conductor n to earth"),
        ("loads", "house,b", "house,a", "has no phase a"),
        ("switches", "open", "ajar", "neither true nor false"),
        ("source", "mv,", "hv,", "reaches the source's bus"),
    ],
)
def test_a_fault_in_an_optional_table(table, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read_network(frames(**{table: TABLES[table].replace(old, new)}))


def test_tables_in_any_letter_case_and_format_or_in_one_workbook(four_bus, tmp_path):
    tables = benchmark.tables()
    (tmp_path / "mixed").mkdir()
    tables["source"].to_csv(tmp_path / "mixed" / "SOURCE.CSV", sep=";", decimal=",")
    tables["lines"].to_excel(tmp_path / "mixed" / "Lines.xlsx", index=False)
    tables["loads"].astype({"bus": float}).to_parquet(tmp_path / "mixed" / "loads.parquet")
    with pd.ExcelWriter(tmp_path / "grid.xlsx") as book:
        for name, frame in tables.items():
            frame.to_excel(book, sheet_name=name.title(), startrow=2, startcol=1, index=False)
    (tmp_path / "loads.csv").write_text("a result, written beside the workbook")
    for source in (tmp_path / "mixed", tmp_path / "grid.xlsx", tmp_path, tables):
        assert_same_network(read_network(source), read_network(four_bus))
    tables["loads"].to_csv(tmp_path / "mixed" / "loads.csv")
    with pytest.raises(InputError, match="also the loads table"):
        read_network(tmp_path / "mixed")


def test_a_misspelt_optional_column_is_noted():
    network = read_network(frames(earthing="bus,r_ohm,x_ohms\nlv,2,1"))
    assert network.notes == ("earthing: column 'x_ohms' is not used",)


@pytest.mark.parametrize("name", ["grid", "grid.xlsx"])
def test_writing_then_reading_is_the_identity(tmp_path, name):
    loads = TABLES["loads"].replace("home", "=1+1").replace("9,3,,", "9,3,current,.5*v^0+.5*v^2")
    network = read_network(frames(loads=loads))
    write_network(network, tmp_path / name)
    assert_same_network(read_network(tmp_path / name), network)
    with pytest.raises(InputError, match="exists already"):
        write_network(network, tmp_path / name)


@pytest.mark.parametrize("seed", range(4))
def test_random_grids_survive_writing(tmp_path, seed):
    network = random_grid(seed, buses=12, customers=8, loops=seed % 3)
    write_network(network, tmp_path)
    assert_same_network(read_network(tmp_path), network)


@pytest.mark.parametrize(
    "folder",
    [
        "australia_n",
        *(slow(x) for x in ("pmd_validation", "ieee", "spanish")),
    ],
)
def test_opendss_circuits_survive_as_tables(public_data, folder):
    for master, _ in public_circuits(public_data, folder):
        network = read_network(master)
        assert_same_network(read_network(network_tables(network)), network)
