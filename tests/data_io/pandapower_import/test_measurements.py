"""`net.measurement` against pandapower's own power flow and estimator."""

import copy

import numpy as np
import pytest
from support.commands import run_command
from support.marks import slow

import fourwire as fw
from fourwire.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower", "ignore::DeprecationWarning")
INJECTIONS = ("load", "sgen", "gen", "ext_grid", "storage")


def distance(result, buses):
    """In per unit, over the phasors of all three phases."""
    table = result.voltages
    ours = table.assign(v=table["v_pu"] * np.exp(1j * np.radians(table["angle_deg"])))
    names = [result.network.indices["bus", str(index)][0] for index in buses.index]
    ours = ours.pivot(index="bus", columns="phase", values="v").loc[names].to_numpy()
    angles = np.radians(buses[["va_degree"]].to_numpy() - [0, 120, 240])
    return np.abs(ours - buses[["vm_pu"]].to_numpy() * np.exp(1j * angles)).max()


def measure(pp, net):
    """V at each bus, P and Q at each bus with an injection and on every third branch."""
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    pp.estimation.util.add_virtual_meas_from_loadflow(net)
    rows, fed = net.measurement, set().union(*(net[table]["bus"] for table in INJECTIONS))
    is_voltage = rows["measurement_type"] == "v"
    rows["std_dev"] = np.where(is_voltage, 0.004, 0.02 * rows["value"].abs() + 0.001)
    at_bus = rows["element_type"] == "bus"
    is_kept = np.where(at_bus, is_voltage | rows["element"].isin(fed), rows["element"] % 3 == 0)
    net.measurement = rows[is_kept].copy()
    fused = net._pd2ppc_lookups["bus"]
    return [bus for bus in net.bus.index if fused[bus] not in fused[list(fed)]]


def their_estimate(pp, net, empty_buses, monkeypatch):
    """Their zero injections are readings: a small sigma makes them all but exact."""
    conversion = pp.estimation.ppc_conversion
    monkeypatch.setattr(conversion, "ZERO_INJECTION_STD_DEV", 1e-6 / net.sn_mva)
    net = copy.deepcopy(net)
    options = {"zero_injection": empty_buses or None, "tolerance": 1e-8, "init": "results"}
    assert pp.estimation.estimate(net, **options)["success"]
    return net.res_bus_est


@pytest.mark.parametrize(
    "case",
    [
        "example_simple",
        *(
            slow(name)
            for name in (
                "create_cigre_network_mv",
                "create_cigre_network_lv",
                "case33bw",
                "mv_oberrhein",
            )
        ),
    ],
)
def test_we_give_back_its_power_flow_and_agree_with_its_estimator(pp, case, monkeypatch):
    net = getattr(pp.networks, case)()
    empty_buses = measure(pp, net)
    exact = distance(fw.estimate(net, net.measurement), net.res_bus)
    rows = net.measurement
    rows["value"] += rows["std_dev"] * np.random.default_rng(1).normal(size=len(rows))
    theirs = their_estimate(pp, net, empty_buses, monkeypatch)
    noisy = distance(fw.estimate(net, rows), theirs)
    assert max(exact, noisy) < 1e-6


@pytest.fixture
def feeder(pp):
    """Indices that are not positions, and a load beside the grid behind a closed switch."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 10, index=[7, 3, 5, 9], name=["grid", "bar", "mid", "end"])
    pp.create_ext_grid(net, 7, vm_pu=1.02)
    pp.create_switch(net, 7, 3, "b")
    for index, ends in ((4, (3, 5)), (2, (9, 5))):
        pp.create_line_from_parameters(net, *ends, 2, 0.3, 0.1, 200, 0.3, index=index)
    pp.create_load(net, 5, 3, 1)
    pp.create_sgen(net, 9, 1, 0.2)
    pp.create_shunt(net, 9, -0.3)
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    return net


def test_units_signs_sides_and_indices(pp, feeder):
    net, line = feeder, feeder.res_line
    lag = np.degrees(np.arctan2(line.at[4, "q_from_mvar"], line.at[4, "p_from_mw"]))
    for kind, table, value, index, side in [
        ("v", "bus", net.res_bus.at[9, "vm_pu"], 9, None),
        ("p", "line", line.at[4, "p_from_mw"], 4, "from"),
        ("q", "line", line.at[4, "q_to_mvar"], 4, 5),
        ("i", "line", line.at[2, "i_to_ka"], 2, "to"),
        ("va", "bus", net.res_bus.at[5, "va_degree"], 5, None),
        ("ia", "line", line.at[4, "va_from_degree"] - lag, 4, "from"),
        ("p", "sgen", 1, 0, None),
        ("q", "bus", -0.2, 9, None),
        ("q", "shunt", net.res_shunt.at[0, "q_mvar"], 0, None),
        ("p", "load", 3, 0, None),
        ("p", "ext_grid", net.res_ext_grid.at[0, "p_mw"], 0, None),
        ("q", "bus", -net.res_ext_grid.at[0, "q_mvar"], 3, None),
    ]:
        pp.create_measurement(net, kind, table, value, 0.01, index, side)
    result = fw.estimate(net, net.measurement)
    assert distance(result, net.res_bus) < 1e-7
    assert result.snapshots["objective"][0] < 1e-8
    assert result.snapshots["dof"][0] == 12 - 6


def test_a_net_with_no_loads_and_a_file_as_both_inputs(pp, feeder, tmp_path):
    measure(pp, feeder)
    truth = feeder.res_bus.copy()
    feeder.load, feeder.sgen = feeder.load[:0], feeder.sgen[:0]
    path = str(tmp_path / "net.json")
    pp.to_json(feeder, path)
    assert distance(fw.estimate(path, path), truth) < 1e-8
    assert run_command("estimate", path, path, "--out", tmp_path / "out") == 0


def test_bad_measurements_are_named(pp, feeder):
    pp.create_measurement(feeder, "p", "line", 1, 0.1, 4, "hv")
    pp.create_measurement(feeder, "v", "bus", 1, 0, 3, name="busbar")
    with pytest.raises(InputError, match=r"(?s)ment 0: its side 'hv'.*\(busbar\): its std_dev"):
        fw.estimate(feeder, feeder.measurement)
    with pytest.raises(InputError, match="need the pandapower net"):
        fw.estimate("four-bus", feeder.measurement)
