"""The import against power-grid-model's own power flows."""

import pytest
from support.pgm import CABLE, ON, arrays, distance, grid, load, phasors

import fourwire as fw
from fourwire.errors import InputError

Y, YN, D, Z, ZN = range(5)
TAPS = {"tap_side": 1, "tap_pos": 2, "tap_min": 4, "tap_max": -3, "tap_nom": 1, "tap_size": 150}


def far_nodes(*numbers):
    """Nodes with an unbalanced load, and a shunt that earths them."""
    earth = {"status": 1, "g1": 1e-4, "b1": 1e-3, "g0": 0.05, "b0": -0.1}
    return {
        "node": [{"id": k, "u_rated": 1e4} for k in numbers],
        "asym_load": [load(20 + k, k, [1e4, 9e4, 4e4], [2e4, 0, 1e4]) for k in numbers],
        "shunt": [{"id": 30 + k, "node": k, **earth} for k in numbers],
    }


def power_flow_distance(pgm, data, symmetric=False):
    model = pgm.PowerGridModel(arrays(data))
    theirs = model.calculate_power_flow(symmetric=symmetric, error_tolerance=1e-8)
    return distance(fw.powerflow(data).voltages, theirs["node"])


@pytest.mark.parametrize(
    ("first", "second", "clock"),
    [
        (D, YN, 5),
        (YN, YN, 0),
        (YN, YN, 6),
        (YN, D, 11),
        (Y, YN, 0),
        (YN, Y, 4),
        (Y, ZN, 5),
        (ZN, D, 0),
    ],
)
def test_two_windings(pgm, first, second, clock):
    transformer = {"id": 13, "from_node": 2, "to_node": 3, **ON, **TAPS, "clock": clock}
    transformer |= {"u1": 1e4, "u2": 10500, "sn": 2e6, "uk": 0.06, "pk": 2e4, "uk_min": 0.08}
    transformer |= {"i0": 0.02, "p0": 3e3, "i0_zero_sequence": 0.7}
    transformer |= {"winding_from": first, "winding_to": second}
    transformer |= {"r_grounding_from": 2, "x_grounding_to": 1}
    assert power_flow_distance(pgm, grid(transformer=[transformer], **far_nodes(3))) < 1e-6


@pytest.mark.parametrize(
    ("windings", "clocks"), [((YN, YN, D), (0, 11)), ((D, YN, YN), (5, 11)), ((YN, D, ZN), (1, 5))]
)
def test_three_windings(pgm, windings, clocks):
    transformer = {"id": 13, **TAPS, "i0": 0.05, "p0": 4e3, "r_grounding_2": 1}
    for side, winding, va in zip((1, 2, 3), windings, (3e6, 2e6, 1e6), strict=True):
        transformer |= {f"node_{side}": side + 1, f"status_{side}": 1, f"u{side}": 1e4}
        transformer |= {f"winding_{side}": winding, f"sn_{side}": va}
    transformer |= {"uk_12": 0.09, "uk_13": 0.05, "uk_23": 0.04, "uk_12_min": 0.1}
    transformer |= {"pk_12": 2e4, "pk_13": 8e3, "pk_23": 9e3}
    transformer |= {"clock_12": clocks[0], "clock_13": clocks[1]}
    data = grid(three_winding_transformer=[transformer], **far_nodes(3, 4))
    assert power_flow_distance(pgm, data) < 1e-6


def test_lines_links_and_appliances(pgm):
    pairs = ["aa", "ba", "bb", "ca", "cb", "cc", "na", "nb", "nc", "nn"]
    wires = {f"r_{x}": 0.5 if x[0] == x[1] else 0.05 for x in pairs}
    wires |= {f"x_{x}": 0.7 if x[0] == x[1] else 0.4 - k / 50 for k, x in enumerate(pairs)}
    data = grid(
        asym_line=[{"id": 13, "from_node": 2, "to_node": 3, **ON, **wires, "c0": 1e-6, "c1": 3e-6}],
        link=[{"id": 14, "from_node": 3, "to_node": 4, **ON}],
        line=[{"id": 15, "from_node": 4, "to_node": 1, **ON, **CABLE, "to_status": 0}],
        sym_load=[load(16, 3, 5e5, 1e5, law=1), load(17, 3, 9e9, 0) | {"status": 0}],
        sym_gen=[load(18, 4, 2e5, 1e5, law=2)],
        **far_nodes(3, 4),
    )
    assert power_flow_distance(pgm, data) < 1e-6
    first, second = (phasors(fw.powerflow(x).voltages, [3]) for x in (data, arrays(data)))
    assert first == pytest.approx(second)
    assert fw.read_network(data).find_elements("11")[0].rating_amp == 300


def test_a_generic_branch(pgm):
    branch = {"id": 13, "from_node": 2, "to_node": 3, **ON, "r1": 0.01, "x1": 0.05, "g1": 1e-3}
    branch |= {"b1": -0.01, "k": 1.03, "theta": 0.2, "sn": 1e6}
    data = grid(
        node=[{"id": 3, "u_rated": 1e3}], generic_branch=[branch], sym_load=[load(14, 3, 4e5, 1e5)]
    )
    del data["data"]["asym_load"]
    assert power_flow_distance(pgm, data, symmetric=True) < 1e-6


def test_what_cannot_be_represented_is_refused_by_name():
    data = grid(
        hvdc=[{"id": 13}],
        link=[{"id": 14, "from_node": 2, "to_node": 11, **ON}],
        fault=[{"id": 15, "status": 1, "fault_object": 2}],
    )
    with pytest.raises(InputError) as caught:
        fw.read_network(data)
    assert [fault.cause for fault in caught.value.faults] == [
        "hvdc 13 cannot be represented: fourwire has no model of it",
        "link 14 cannot be represented: its to_node 11 is not a node",
    ]
