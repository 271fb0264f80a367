"""The import against pandapower's own power flows."""

import copy
import json
import sys

import numpy as np
import pandas as pd
import pytest
from support.marks import slow

import fourwire as fw
from fourwire.data_io.networks import read_network
from fourwire.data_io.pandapower_import.net import Net
from fourwire.data_io.pandapower_import.reader import network_of_net
from fourwire.errors import InputError
from fourwire.simulation.powerflow import powerflow

pytestmark = pytest.mark.filterwarnings("ignore")


def read_pandapower(source):
    """A plain dictionary of tables stands in for a net."""
    return network_of_net(Net(source)) if type(source) is dict else read_network(source)


@pytest.fixture(scope="module")
def oberrhein(pp):
    net = pp.networks.mv_oberrhein()
    pp.runpp(net, calculate_voltage_angles=True, tolerance_mva=1e-9, numba=False)
    return net


@pytest.fixture(scope="module")
def european(pp):
    net = pp.networks.ieee_european_lv_asymmetric()
    net.sn_mva = 1  # runpp_3ph stops at a fixed mismatch in per unit of this
    pp.runpp_3ph(net, tolerance_mva=1e-10, numba=False)
    return net


def worst_error(net, voltages, phases=""):
    """In per unit, against `runpp`, or with `phases` against `runpp_3ph`."""
    names = [str(x) if x else str(k) for k, x in net.bus["name"].fillna("").items()]
    ours = voltages.set_index(["phase", "bus"])
    ours = ours["v_pu"] * np.exp(1j * np.radians(ours["angle_deg"].fillna(0)))
    errors = []
    for k, phase in enumerate("abc"):
        if phases:
            size, angle = (net.res_bus_3ph[c] for c in (f"vm_{phase}_pu", f"va_{phase}_degree"))
        else:
            size, angle = net.res_bus["vm_pu"], net.res_bus["va_degree"] - 120 * k
        theirs = pd.Series((size * np.exp(1j * np.radians(angle))).to_numpy(), names).dropna()
        errors.append(np.abs(ours[phase][theirs.index] - theirs).max())
    return max(errors)


def tables(**changes):
    """A net of two buses as plain DataFrames, which needs no pandapower."""
    line = {"length_km": 0.2, "r_ohm_per_km": 0.5, "x_ohm_per_km": 0.1}
    rows = {
        "bus": [{"name": "head", "vn_kv": 0.4}, {"name": "end", "vn_kv": 0.4}],
        "ext_grid": [{"bus": 0, "vm_pu": 1.0}],
        "line": [{"name": "cable", "from_bus": 0, "to_bus": 1, **line}],
        "load": [{"name": "house", "bus": 1, "p_mw": 0.03, "q_mvar": 0.0}],
    }
    return {name: pd.DataFrame(table) for name, table in (rows | changes).items()}


def saved(net):
    frame = {"_module": "pandas.core.frame", "_class": "DataFrame", "orient": "split"}
    items = {name: frame | {"_object": x.to_json(orient="split")} for name, x in net.items()}
    return {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": items}


def test_oberrhein_has_two_islands_and_pandapowers_voltages(oberrhein):
    network = read_pandapower(oberrhein)
    assert len(network.reference_sources) == 2
    assert network.default_source == "balanced"
    assert worst_error(oberrhein, powerflow(network).voltages) < 1e-6
    assert any("178 more: no r0 and x0" in note for note in network.notes)
    assert any("no vector_group" in note for note in network.notes)
    assert (network.buses[0].x, network.buses[0].y) == pytest.approx((7.76523, 48.41092), abs=1e-5)


def test_the_european_feeder_has_pandapowers_unbalanced_voltages(european):
    network = read_pandapower(european)
    assert worst_error(european, powerflow(network).voltages, "abc") < 1e-6
    assert len(network.layout.legs) == 55
    assert not any("no r0" in note or "vector_group" in note for note in network.notes)


@pytest.mark.parametrize("solver", ["newton", slow("ipopt")])
def test_oberrhein_is_estimated_island_by_island_from_pandapowers_results(oberrhein, solver):
    net, rows = oberrhein, []
    for table, sign in (("load", 1), ("sgen", -1)):
        for index, (name, bus) in net[table][["name", "bus"]].iterrows():
            p, q = sign * net[f"res_{table}"].loc[index, ["p_mw", "q_mvar"]] / 3
            kv = net.res_bus.at[bus, "vm_pu"] * net.bus.at[bus, "vn_kv"] / 3**0.5
            read = [("v", kv, 0.02, "kV"), ("p", p, 1e-3, "MW"), ("q", q, 1e-3, "Mvar")]
            rows += [(net.bus.at[bus, "name"], name, phase, *x) for phase in "abc" for x in read]
    columns = ["bus", "element", "phase", "kind", "value", "sigma", "unit"]
    quick = {"tables": "voltages", "uncertainty": False}
    result = fw.estimate(net, pd.DataFrame(rows, columns=columns), solver=solver, **quick)
    assert worst_error(net, result.voltages) < 1e-6
    assert "the network has 2 islands, each estimated on its own" in result.notes


def test_a_json_file_gives_the_same_network_as_the_net(pp, oberrhein, tmp_path):
    before = copy.deepcopy(oberrhein.trafo)
    pp.to_json(oberrhein, str(tmp_path / "net.json"))
    from_file, from_net = read_pandapower(tmp_path / "net.json"), read_pandapower(oberrhein)
    assert from_file.layout.nodes == from_net.layout.nodes
    assert powerflow(from_file).state == pytest.approx(powerflow(from_net).state, abs=1e-6)
    assert from_file.files == (tmp_path / "net.json",)
    pd.testing.assert_frame_equal(oberrhein.trafo, before)


@pytest.mark.parametrize(("tap_side", "at_star"), [("hv", False), ("mv", True)])
def test_every_supported_kind_of_element(pp, tap_side, at_star):
    net = pp.create_empty_network()
    hv, mv, lv, far, twin, low, cut, off = (
        pp.create_bus(net, kv) for kv in (110, 20, 10, 20, 20, 0.4, 20, 20)
    )
    net.bus.loc[off, "in_service"] = False
    pp.create_ext_grid(net, hv, vm_pu=1.02, va_degree=12)
    pp.create_transformer3w(
        net, hv, mv, lv, "63/25/38 MVA 110/20/10 kV", tap_pos=3, tap_at_star_point=at_star
    )
    changed = ["tap_side", "tap_step_degree", "shift_mv_degree", "shift_lv_degree"]
    net.trafo3w[changed] = [tap_side, 0.0, 150.0, 30.0]
    cable = "NA2XS2Y 1x185 RM/25 12/20 kV"
    pp.create_line(net, mv, far, 4, cable, parallel=2)
    pp.create_switch(net, far, pp.create_line(net, mv, far, 9, cable), "l", closed=False)
    pp.create_line(net, mv, far, 1, cable, in_service=False)
    pp.create_line(net, mv, off, 3, cable)
    pp.create_switch(net, far, twin, "b")
    pp.create_switch(net, far, cut, "b", closed=False)
    pp.create_impedance(net, mv, twin, 0.02, 0.05, 10)
    pp.create_transformer(net, twin, low, "0.63 MVA 20/0.4 kV", tap_pos=-1, parallel=2)
    shifter = pp.create_transformer(net, twin, low, "0.4 MVA 20/0.4 kV", tap_pos=2)
    net.trafo.loc[shifter, ["tap_side", "tap_step_degree"]] = ["lv", 60.0]
    idle = pp.create_transformer(net, twin, low, "0.4 MVA 20/0.4 kV")
    pp.create_switch(net, low, idle, "t", closed=False)
    pp.create_load(net, low, 0.5, 0.1, const_z_p_percent=30, const_i_q_percent=40, scaling=0.9)
    pp.create_load(net, cut, 1, 0)
    pp.create_motor(net, lv, 2, 0.85, efficiency_percent=94, loading_percent=80)
    pp.create_sgen(net, far, 2, 0.3)
    pp.create_storage(net, far, 0.5, 2)
    pp.create_gen(net, lv, 3, vm_pu=1.0)
    pp.create_shunt(net, far, -0.4, 0.01, vn_kv=21, step=2, max_step=2)
    pp.create_ward(net, mv, 1, 0.2, 0.5, 0.1)
    pp.runpp(net, calculate_voltage_angles=True, init="dc", tolerance_mva=1e-9, numba=False)

    network = read_pandapower(net)
    assert worst_error(net, powerflow(network).voltages) < 1e-5
    assert set(network.dead_buses) == {str(cut), str(off)}


@pytest.mark.parametrize(("group", "shift"), [("Dyn", 150), ("YNyn", 0)])
def test_zero_sequence_through_a_transformer(pp, group, shift):
    net = pp.create_empty_network()
    hv, lv = pp.create_bus(net, 20), pp.create_bus(net, 0.4)
    pp.create_ext_grid(net, hv, s_sc_max_mva=20, rx_max=0.2, x0x_max=2, r0x0_max=0.3)
    zero = {"vk0_percent": 5, "vkr0_percent": 1, "mag0_percent": 900, "mag0_rx": 0.1}
    pp.create_transformer_from_parameters(
        net,
        hv,
        lv,
        0.4,
        20,
        0.42,
        1.2,
        6,
        0,
        0,
        shift,
        vector_group=group,
        si0_hv_partial=0.8,
        **zero,
    )
    pp.create_asymmetric_load(net, lv, 0.09, 0.02, 0.04, 0.03, 0.01, 0)
    pp.create_asymmetric_load(net, lv, 0.01, 0.03, 0.02, type="delta")
    pp.create_asymmetric_sgen(net, lv, 0, 0.03, 0)
    pp.runpp_3ph(net, tolerance_mva=1e-10, numba=False)
    assert worst_error(net, powerflow(read_pandapower(net)).voltages, "abc") < 1e-5


def test_every_unsupported_or_broken_element_is_named():
    net = tables(
        dcline=[{"name": "link", "from_bus": 0, "to_bus": 1}],
        svc=[{"bus": 1, "in_service": True}, {"bus": 1, "in_service": False}],
        load=[{"bus": 7, "p_mw": 1.0}, {"bus": 1, "p_mw": np.inf}],
    )
    with pytest.raises(InputError) as caught:
        read_pandapower(net)
    causes = [fault.cause for fault in caught.value.faults]
    assert [cause.split(" cannot")[0] for cause in causes] == [
        "load 0",
        "load 1",
        "dcline 0 (link)",
        "svc 0",
    ]
    assert "bus 7 is not in the bus table" in causes[0]


def test_a_file_that_names_a_module_imports_nothing(tmp_path, monkeypatch):
    (tmp_path / "planted_module.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    planted = {"_module": "planted_module", "_class": "Thing", "_object": "{}"}
    data = saved(tables(controller=[{"object": planted, "in_service": True}]))
    data["_object"] |= {"extra": planted}
    data["_object"]["bus"]["_module"] = "planted_module"
    (tmp_path / "net.json").write_text(json.dumps(data))
    network = read_pandapower(tmp_path / "net.json")
    assert [bus.name for bus in network.buses] == ["head", "end"]
    assert any(note.startswith("controller 0: not run") for note in network.notes)
    assert "planted_module" not in sys.modules


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("{", "cannot be read as JSON"),
        ("[" * 100_000, "cannot be read as JSON"),
        ('{"a": 1}', "not a pandapower net"),
        ('{"bus": {"_class": "DataFrame", "_object": "other.json"}}', "'bus' is damaged"),
    ],
    ids=["cut short", "too deep", "other JSON", "damaged table"],
)
def test_other_files_are_refused(tmp_path, text, cause):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_pandapower(tmp_path / "net.json")


def test_names_that_repeat_give_way_to_indices():
    loads = [{"name": name, "bus": 1, "p_mw": 0.001} for name in ("Shop", "same", "SAME", None)]
    network = read_pandapower(tables(load=loads))
    assert [load.name for load in network.loads] == ["Shop", "1", "2", "3"]


def station(pp, options=None, **changes):
    """A tapped transformer, a cable and a load; `changes` are like `trafo__tap_pos=3`."""
    net = pp.create_empty_network()
    for kv in (20, 0.4, 0.4, 0.4):
        pp.create_bus(net, kv)
    pp.create_ext_grid(net, 0, s_sc_max_mva=100)
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 2, "tap_step_percent": 2.5}
    pp.create_transformer_from_parameters(
        net, 0, 1, 0.4, 20, 0.4, 1, 6, 4, 9, tap_changer_type="Ratio", df=0.9, **tap
    )
    pp.create_line(net, 1, 2, 0.2, "NAYY 4x150 SE", parallel=2, df=0.8)
    pp.create_switch(net, 2, 3, "b", z_ohm=0.05)
    pp.create_load(net, 3, 0.1, 0.03, const_z_p_percent=50)
    for place, value in changes.items():
        table, column = place.split("__")
        net[table][column] = value
    pp.set_user_pf_options(net, **options or {})
    return net


@pytest.mark.parametrize(
    ("options", "changes", "note"),
    [
        ({"consider_line_temperature": True}, {"line__temperature_degree_celsius": 80}, "temper"),
        ({"trafo_model": "pi"}, {}, "trafo_model=pi is followed"),
        ({"switch_rx_ratio": 0.5}, {}, "switch_rx_ratio"),
        ({"voltage_depend_loads": False}, {}, "voltage_depend_loads"),
        ({"enforce_q_lims": True}, {}, "enforce_q_lims=True is not followed"),
        ({}, {"trafo__tap_neutral": np.nan}, "needs a tap_neutral"),
        ({}, {"trafo__tap_changer_type": None}, "needs a tap_changer_type"),
        ({}, {"trafo__tap_changer_type": None, "trafo__tap_phase_shifter": False}, "needs a tap"),
        (
            {},
            {"trafo__leakage_resistance_ratio_hv": 0.0, "trafo__leakage_reactance_ratio_hv": 0.9},
            "",
        ),
    ],
)
def test_options_and_incomplete_taps_give_pandapowers_voltages(
    pp, tmp_path, options, changes, note
):
    net = station(pp, options, **changes)
    pp.runpp(net, tolerance_mva=1e-10, numba=False)
    pp.to_json(net, str(tmp_path / "net.json"))
    network = fw.read_network(tmp_path / "net.json")
    assert worst_error(net, powerflow(network).voltages) < 1e-6
    assert note in " ".join(network.notes)


@pytest.mark.parametrize(
    "options",
    [
        {"trafo3w_losses": "star"},
        {"trafo3w_losses": "lv", "trafo_model": "pi"},
        {"neglect_open_switch_branches": True},
    ],
)
def test_three_windings_and_idle_branches_under_saved_options(pp, options):
    net = station(pp, options)
    middle, low, dead = (pp.create_bus(net, kv) for kv in (10, 0.4, 0.4))
    net.bus.loc[dead, "in_service"] = False
    ratings = (20, 10, 0.4, 1, 1, 0.5, 6, 7, 8, 1, 1, 1, 5, 4)
    pp.create_transformer3w_from_parameters(net, 0, middle, low, *ratings)
    pp.create_load(net, low, 0.2, 0.1)
    pp.create_transformer_from_parameters(net, middle, dead, 0.4, 10, 0.4, 1, 6, 4, 9)
    idle = pp.create_transformer_from_parameters(net, middle, 1, 0.4, 10, 0.4, 1, 6, 4, 9)
    pp.create_switch(net, 1, idle, "t", closed=False)
    pp.runpp(net, tolerance_mva=1e-10, numba=False)
    assert worst_error(net, powerflow(net).voltages) < 1e-6


def test_cable_types_and_ratings(pp):
    branches = {branch.kind: branch for branch in fw.read_network(station(pp)).branches}
    assert branches["line"].cable_type == "NAYY 4x150 SE"
    assert branches["line"].rating_amp == pytest.approx(270 * 2 * 0.8)
    assert branches["trafo"].rating_va == pytest.approx((360e3, 360e3))
    converted = fw.read_network(station(pp, line__max_i_ka=99999))
    assert converted.find_elements("line.0")[0].rating_amp is None
    assert "max_i_ka is a placeholder" in " ".join(converted.notes)
