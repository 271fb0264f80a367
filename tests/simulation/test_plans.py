from dataclasses import replace
from functools import partial

import pandas as pd
import pytest
from support import small_grids
from support.marks import both_sets
from support.small_grids import cable

from fourwire.data_io.networks import read_network
from fourwire.data_io.readings import read_readings
from fourwire.errors import InputError
from fourwire.grid.assembly import assemble_network
from fourwire.grid.elements import Leg, Load, Node
from fourwire.grid.equipment import Winding, earthing, transformer
from fourwire.grid.readings import CHANNEL
from fourwire.grid.topology import downstream_of
from fourwire.simulation.plans import default_plan, rewire
from fourwire.simulation.simulate import simulate

source = partial(small_grids.source, ohm=0.01j)


def house(name, bus, phase="a", returns="n", watt=2e3):
    return Load("load", name, bus, (Leg(phase, returns, watt),))


def station(feeders):
    step_down = transformer(
        "T", Winding("mv", 11, True), Winding("lv", 0.4), kva=400, impedance_pu=0.04j, clock=11
    )
    return assemble_network(
        "station",
        branches=[
            cable("grid", "mv", "abc"),
            step_down,
            earthing("rod", Node("lv", "n"), 5),
            *(cable("lv", feeder) for feeder in feeders),
        ],
        loads=[house(f"at-{feeder}", feeder) for feeder in feeders],
        sources=[source("grid")],
    )


def supervised(plan):
    return set(map(tuple, plan.table.query("kind == 'i'")[["bus", "element"]].to_numpy()))


@both_sets
def test_the_benchmarks_readings_are_the_default_plan_less_its_seven_unavailable_rows(name):
    published = read_readings(f"four-bus:{name}").table
    plan = default_plan(read_network("four-bus"), synthetic=name == "synthetic").table
    columns = [*CHANNEL, "sigma", "unit"]
    rows = [tuple(row) for row in plan[columns].to_numpy()]
    wanted = [tuple(row) for row in published[columns].to_numpy()]
    assert len(rows) == len(wanted) + 7
    assert [row for row in rows if row in wanted] == wanted


def test_the_supervisor_stands_behind_the_head_transformer():
    assert supervised(default_plan(station("x"))) == {("lv", "lv-x")}
    assert supervised(default_plan(station("xyz"))) == {("lv", "T")}


def test_without_a_transformer_each_outgoing_line_has_a_supervisor():
    plan = default_plan(downstream_of(station("xy"), "lv"))
    assert supervised(plan) == {("lv", "lv-x"), ("lv", "lv-y")}
    assert plan.table.meter.nunique() == 4


def test_each_source_has_a_supervisor_and_sigmas_grow_with_the_level_and_the_load():
    legs = tuple(Leg(first, second, 1e6) for first, second in ("ab", "bc", "ca"))
    network = assemble_network(
        "ring",
        branches=[cable("west", "works", "abc"), cable("east", "works", "abc")],
        loads=[Load("load", "mill", "works", legs)],
        sources=[source("west"), source("east", name="other")],
    )
    table = simulate(network, noise=False).readings.table
    assert supervised(default_plan(network)) == {("west", "west-works"), ("east", "east-works")}
    assert list(table.query("meter == 'mill' and kind == 'v'").phase) == ["ab", "bc", "ca"]
    assert table.query("meter == 'mill' and kind == 'p'").value.to_numpy() == pytest.approx(1e3)
    share = (table.sigma / table.value).groupby(table.kind)
    assert share.max()["v"] == pytest.approx(0.0015, rel=0.02)
    assert 0.002 < share.min()["p"] <= share.max()["p"] < 0.015


def test_a_meter_reads_across_its_own_load_where_that_returns_on_earth():
    network = station("x")
    network = replace(network, loads=(*network.loads, house("fence", "x", "b", "g", 1e3)))
    simulation = simulate(network, noise=False)
    read = simulation.readings.table.query("meter == 'fence' and kind == 'v'").value.item()
    true = simulation.truth.query("bus == 'x' and phase == 'b'")
    assert read == pytest.approx(true.v_volt.item())
    assert abs(read - true.v_pn_volt.item()) > 10


def test_rewiring_moves_only_the_chosen_supervisors_probes_and_can_be_undone():
    network = downstream_of(station("xy"), "lv")
    plan = default_plan(network)
    rewired = rewire(network, plan, ["TS-lv-y", "at-x"], rotation="cab")
    moved = rewired.table.query("voltage_phase != ''")
    assert set(moved.meter) == {"TS-lv-y"}
    assert list(moved.phase + moved.voltage_phase) == ["ac", "ac", "ba", "ba", "cb", "cb"]
    pd.testing.assert_frame_equal(rewire(network, rewired, rotation=None).table, plan.table)
    with pytest.raises(InputError, match="bca or cab"):
        rewire(network, plan, rotation="abc")


@pytest.mark.parametrize(("phases", "probes"), [("a", {""}), ("ac", {"", "a", "c"})])
def test_a_probe_moves_only_to_a_phase_that_is_there(phases, probes):
    network = assemble_network(
        "spur",
        branches=[cable("1", "2", phases), cable("2", "3", phases)],
        loads=[house("x", "3", "a", "g")],
        sources=[source("1")],
    )
    plan = default_plan(downstream_of(network, "2"), synthetic=True)
    assert set(plan.table.voltage_phase) == probes
