import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support.circuits import write_circuit
from support.opendss import Reference
from support.small_grids import cable, source
from support.street import write_street

import fourwire as fw
from fourwire.cases.grids import random_grid
from fourwire.data_io.networks import read_network
from fourwire.errors import ConvergenceError, InputError
from fourwire.grid.assembly import assemble_network
from fourwire.grid.elements import Leg, Load, Node
from fourwire.grid.equipment import earthing, line
from fourwire.grid.load_laws import VoltageLaw
from fourwire.simulation.powerflow import PowerFlow, PowerFlowError, powerflow

SOURCE = source("1", 0.4, name="source")
VOLT = SOURCE.nominal_volt


def nodes(bus, phases):
    return [Node(bus, phase) for phase in phases]


def two_bus(ohm, *loads):
    return assemble_network(
        "two", branches=[cable("1", "2", "abc", ohm)], loads=loads, sources=[SOURCE]
    )


def test_matches_the_published_power_flow(four_bus):
    published = pd.read_csv(four_bus / "published_power_flow.csv", dtype={"bus": str})
    ours = powerflow(read_network("four-bus")).voltages
    both = published.merge(ours, on=["bus", "phase"], suffixes=("_paper", ""))
    assert len(both) == 16
    assert (both.v_pu - both.v_pu_paper).abs().max() < 0.0006
    assert (both.angle_deg.fillna(0) - both.angle_deg_paper).abs().max() < 0.01


def test_matches_opendss_with_mutual_impedances_two_earths_and_voltage_laws(tmp_path):
    script = """
        new circuit.c bus1=1 basekv=0.4 r1=1e-9 x1=1e-9 r0=1e-9 x0=1e-9
        new line.l phases=4 bus1=1.1.2.3.0 bus2=2.1.2.3.4 length=1 cmatrix=[0|0 0|0 0 0|0 0 0 0]
        ~ rmatrix=[.2|.03 .2|.03 .03 .2|.03 .03 .03 .2]
        ~ xmatrix=[.1|.05 .1|.05 .05 .1|.05 .05 .05 .1]
        new reactor.rod phases=1 bus1=2.4 bus2=2.0 r=3 x=0
        new load.p phases=1 bus1=2.1.4 kv=0.23 kw=20 kvar=5 model=1 vminpu=0.6 vmaxpu=2
        new load.z phases=1 bus1=2.2.4 kv=0.23 kw=9 kvar=-2 model=2
        new load.i phases=1 bus1=2.2.3 kv=0.4 kw=7 kvar=3 model=5 vminpu=0.6 vmaxpu=2
        new load.pv phases=1 bus1=2.3.4 kv=0.23 kw=-6 kvar=0 model=1 vminpu=0.6 vmaxpu=2
    """
    expected = Reference(write_circuit(tmp_path, script)).voltages

    def load(name, phase, returns, power, volt, exponent):
        terms = ((1.0, exponent),)
        legs = (Leg(phase, returns, power),)
        return Load("load", name, "2", legs, volt, VoltageLaw(terms, terms))

    impedance = (0.03 + 0.05j) + (0.17 + 0.05j) * np.eye(4)
    network = assemble_network(
        "c",
        branches=[
            line("l", nodes("1", "abcg"), nodes("2", "abcn"), impedance),
            earthing("rod", Node("2", "n"), 3),
        ],
        loads=[
            load("p", "a", "n", 20e3 + 5e3j, 230, 0),
            load("z", "b", "n", 9e3 - 2e3j, 230, 2),
            load("i", "b", "c", 7e3 + 3e3j, 400, 1),
            load("pv", "c", "n", -6e3, 230, 0),
        ],
        sources=[SOURCE],
    )
    places = [network.layout.node_index[Node(*node)] for node in expected]
    assert len(places) == 7
    assert np.abs(powerflow(network).state[places] - [*expected.values()]).max() < 1e-5


@pytest.mark.parametrize("share", [0.5, 0.99, 0.99999])
def test_finds_the_upper_solution_right_up_to_collapse(share):
    network = two_bus(1.0, Load("load", "x", "2", (Leg("a", "g", share * VOLT**2 / 4),)))
    expected = VOLT * (1 + math.sqrt(1 - share)) / 2
    assert powerflow(network).loads.v_volt[0] == pytest.approx(expected, abs=1e-6)


def test_beyond_collapse_the_error_names_the_load_its_share_and_the_snapshot():
    flow = PowerFlow(two_bus(1.0, Load("load", "kiln", "2", (Leg("a", "g", 1e3),))))
    with pytest.raises(PowerFlowError, match=r"about (79|80)% .* kiln \(bus 2, phase a") as caught:
        flow.states(np.array([[1e3], [1.25 * VOLT**2 / 4], [2e3]]))
    assert caught.value.snapshot == 1
    assert isinstance(caught.value, ConvergenceError)


@pytest.mark.parametrize("actual", [(3e3, 2e3, 1e3), (100.0, 9e3, 4e3)])
def test_a_floating_star_point_follows_millmans_theorem(actual):
    legs = tuple(Leg(phase, "n", watt) for phase, watt in zip("abc", (3e3, 2e3, 1e3), strict=True))
    impedance_law = VoltageLaw(((1.0, 2.0),), ((1.0, 2.0),))
    network = two_bus(0.0, Load("load", "star", "2", legs, VOLT, impedance_law))
    state = PowerFlow(network).states(np.array(actual))[0]
    star = state[network.layout.node_index[Node("2", "n")]]
    assert star == pytest.approx(SOURCE.emf @ actual / sum(actual), abs=1e-7)


def test_a_batch_equals_its_snapshots_one_by_one_and_delivers_their_powers():
    network = random_grid(3, buses=30, customers=25, loops=2)
    flow, rng = PowerFlow(network), np.random.default_rng(0)
    powers = flow.rated_powers * rng.uniform(-2, 4, (12, 25))
    emf = flow.rated_emf * rng.uniform(0.95, 1.05, (12, 3))
    states = flow.states(powers, emf)
    layout = network.layout
    drawn = (layout.leg_voltages @ states.T).T * states[:, layout.load_currents].conj()
    assert np.abs(drawn - powers).max() < 1e-6
    assert np.abs((layout.feed_voltages @ states.T).T - emf).max() < 1e-9
    assert np.abs(states[5] - flow.states(powers[5], emf[5])[0]).max() < 1e-8


def test_the_source_supplies_the_loads_and_the_losses():
    result = powerflow(random_grid(1))
    head = result.branches.query("element == 'L1-2' and bus == '1'").p_kw.sum()
    assert head == pytest.approx(result.loads.p_kw.sum() + result.losses.loss_kw.sum(), abs=1e-9)


def test_a_network_without_loads_stays_at_its_source_voltage():
    result = powerflow(replace(random_grid(1), loads=()))
    assert result.voltages.query("phase != 'n'").v_pu.to_numpy() == pytest.approx(1)


@pytest.mark.parametrize("powers", [np.ones((2, 5)), np.full(12, np.nan)])
def test_refuses_powers_that_do_not_fit(powers):
    with pytest.raises(InputError, match="rows of 12 finite numbers"):
        PowerFlow(random_grid(1)).states(powers)


@pytest.mark.slow
def test_a_power_flow_on_another_branch_of_solutions_warns(pp):
    net = pp.networks.case118()
    pp.runpp(net, numba=False)
    with pytest.warns(fw.FourwireWarning, match="another branch"):
        result = fw.powerflow(net)
    assert result.voltages["v_pu"].max() > 2 * net.res_bus["vm_pu"].max()


def test_only_an_implausible_power_flow_warns(tmp_path):
    assert not fw.powerflow(write_street(tmp_path)).warnings
    with pytest.warns(fw.FourwireWarning, match=r"implausible: h4a .* 1\.\d\d pu"):
        fw.powerflow(write_street(tmp_path, "edit load.h4a kw=-120 pf=1"))
