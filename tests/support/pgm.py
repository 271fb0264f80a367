"""Small grids in power-grid-model's format, and the distance from its results."""

import json

import numpy as np

ON = {"from_status": 1, "to_status": 1}
CABLE = {
    "r1": 0.4,
    "x1": 0.3,
    "c1": 2e-6,
    "tan1": 0.01,
    "r0": 1.3,
    "x0": 0.9,
    "c0": 1e-6,
    "tan0": 0,
}


def grid(**more):
    """10 kV from node 1 to node 2, with an unbalanced load at the end."""
    parts = {
        "node": [{"id": k, "u_rated": 1e4} for k in (1, 2)],
        "source": [{"id": 10, "node": 1, "status": 1, "u_ref": 1.02, "sk": 1e8, "z01_ratio": 2}],
        "line": [{"id": 11, "from_node": 1, "to_node": 2, **ON, **CABLE, "i_n": 300}],
        "asym_load": [load(12, 2, [3e5, 1e5, 2e5], [5e4, 0, -2e4])],
    }
    for table, rows in more.items():
        parts[table] = [*parts.get(table, []), *rows]
    return {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}, "data": parts}


def load(number, node, watt, var, law=0):
    return {"id": number, "node": node, "status": 1, "type": law} | {
        "p_specified": watt,
        "q_specified": var,
    }


def arrays(data):
    from power_grid_model.utils import json_deserialize

    return json_deserialize(json.dumps(data))


def phasors(voltages, nodes):
    """In per unit: a row for each node, and a column for each phase."""
    table = voltages.assign(v=voltages["v_pu"] * np.exp(1j * np.radians(voltages["angle_deg"])))
    return table.pivot(index="bus", columns="phase", values="v").loc[map(str, nodes)].to_numpy()


def distance(voltages, nodes):
    theirs = (nodes["u_pu"] * np.exp(1j * nodes["u_angle"])).reshape(len(nodes["id"]), -1)
    if theirs.shape[1] == 1:
        theirs = theirs * np.exp(-2j * np.pi / 3 * np.arange(3))
    return np.abs(phasors(voltages, nodes["id"]) - theirs).max()
