"""Its sensors, against power-grid-model's own estimator and its published cases."""

import json

import numpy as np
import pytest
from support.commands import run_command
from support.pgm import CABLE, ON, arrays, distance, grid, load, phasors

import fourwire as fw
from fourwire.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::fourwire.FourwireWarning")


def miss(result, output, time=None, *, positive_sequence=False):
    """The largest distance from a published result in per unit, with its angle if it has one."""
    voltages = result.voltages if time is None else result.voltages.query("time == @time")
    misses = []
    for node in output["node"]:
        [ours] = phasors(voltages, [node["id"]]) * np.exp(2j * np.pi / 3 * np.arange(3))
        ours = ours.mean() if positive_sequence else ours
        theirs = np.array(node["u"]) / result.network.nominal_volt[str(node["id"])]
        angles = np.array(node.get("u_angle", np.angle(ours)))
        if theirs.ndim:
            angles += 2 * np.pi / 3 * np.arange(3)
        else:
            theirs = theirs / 3**0.5
        misses.append(np.abs(ours - theirs * np.exp(1j * angles)).max())
    return max(misses)


def saved(public_data, case, name):
    return json.loads((public_data / "pgm" / case / f"{name}.json").read_text())


@pytest.mark.parametrize(
    ("case", "output"),
    [
        ("1os2msr", "sym_output"),
        ("high-variance-measurement", "sym_output"),
        ("local-current-sensor", "sym_output"),
        ("three_winding_transformer", "sym_output"),
        ("single-node-source-asym-voltage-sensor", "asym_output"),
    ],
)
def test_published_cases(public_data, case, output):
    path = public_data / "pgm" / case / "input.json"
    assert miss(fw.estimate(path, path), saved(public_data, case, output)["data"]) < 1e-6


def test_its_symmetric_result_from_asymmetric_sensors_is_our_positive_sequence(public_data):
    path = public_data / "pgm" / "dummy-test-sym" / "input.json"
    output = saved(public_data, "dummy-test-sym", "sym_output")["data"]
    assert miss(fw.estimate(path, path), output, positive_sequence=True) < 2e-5


def test_a_batch_of_updates_is_a_series(public_data):
    case = "unbalanced-power-measurements-newton-raphson"
    folder = public_data / "pgm" / case
    result = fw.estimate(folder / "input.json", folder / "update_batch.json")
    for time, output in enumerate(saved(public_data, case, "sym_output_batch")["data"]):
        assert miss(result, output, time) < 1e-6


def test_updates_that_switch_a_line_are_refused_and_solved_one_by_one(public_data):
    case = "distribution-case"
    folder = public_data / "pgm" / case
    with pytest.raises(InputError, match="line 13 changes its to_status"):
        fw.estimate(folder / "input.json", folder / "update_batch.json")
    batches = (saved(public_data, case, x)["data"] for x in ("update_batch", "sym_output_batch"))
    for update, output in zip(*batches, strict=True):
        data = saved(public_data, case, "input")
        changes = {row["id"]: row for rows in update.values() for row in rows}
        for row in (row for rows in data["data"].values() for row in rows):
            row |= changes.get(row["id"], {})
        assert miss(fw.estimate(data, data), output) < 2e-5


def metered(kind):
    """Sensors that contradict each other by a few sigmas, so that every weight matters."""
    shares = np.array([0.4, 0.25, 0.35] if kind == "asym" else 1)
    volts = np.array([5800, 5830, 5790] if kind == "asym" else 1e4)

    def power(number, measured, terminal, watt, var, **sigmas):
        place = {"id": number, "measured_object": measured, "measured_terminal_type": terminal}
        values = {"p_measured": (watt * shares).tolist(), "q_measured": (var * shares).tolist()}
        return place | values | sigmas

    own = {"p_sigma": (2e4 * shares).tolist(), "q_sigma": (5e3 * shares).tolist()}
    data = grid(
        node=[{"id": 3, "u_rated": 1e4}],
        line=[{"id": 13, "from_node": 3, "to_node": 2, **ON, **CABLE}],
        sym_gen=[load(14, 3, 0, 0)],
        shunt=[{"id": 15, "node": 2, "status": 1, "g1": 0, "b1": 1e-3, "g0": 0, "b0": 1e-3}],
        sym_power_sensor=[
            {"id": 20, "measured_object": 13, "measured_terminal_type": 0, "power_sigma": 3e4}
            | {"p_measured": 4.3e5, "q_measured": 1e5}
        ],
        sym_voltage_sensor=[{"id": 21, "measured_object": 3, "u_measured": 10020, "u_sigma": 20}],
    )
    sensors = {
        "power": [
            power(22, 10, 2, 6e5, -1e5, power_sigma=2e4),
            power(23, 2, 9, -9.5e5, -2e5, **own),
            power(24, 14, 5, 4e5, 9e4, power_sigma=1e4),
        ],
        "voltage": [{"id": 25, "measured_object": 1, "u_measured": volts.tolist(), "u_sigma": 15}],
    }
    for name, rows in sensors.items():
        data["data"].setdefault(f"{kind}_{name}_sensor", []).extend(rows)
    return data


@pytest.mark.parametrize("kind", ["sym", "asym"])
def test_noisy_sensors_give_its_estimate(pgm, kind):
    data = arrays(metered(kind))
    # It misses the optimum where phases are coupled, and holds the source's node at 0°.
    data["line"]["r0"], data["line"]["x0"], data["source"]["sk"] = CABLE["r1"], CABLE["x1"], 1e15
    theirs = pgm.PowerGridModel(data).calculate_state_estimation(
        symmetric=kind == "sym", calculation_method="newton_raphson", error_tolerance=1e-10
    )
    assert distance(fw.estimate(data, data).voltages, theirs["node"]) < 2e-5


def test_one_file_as_both_inputs(tmp_path):
    path = tmp_path / "input.json"
    path.write_text(json.dumps(metered("sym")))
    assert run_command("estimate", path, path, "--out", tmp_path / "out") == 0
    assert "\n,3,a," in (tmp_path / "out" / "voltages.csv").read_text()


def test_bad_sensors_are_named():
    data = metered("sym")
    data["data"]["sym_power_sensor"][0]["measured_terminal_type"] = 4
    del data["data"]["sym_voltage_sensor"][0]["u_sigma"]
    with pytest.raises(InputError) as caught:
        fw.estimate(data, data)
    assert [fault.cause for fault in caught.value.faults] == [
        "sym_power_sensor 20: its measured_terminal_type 4 does not fit line 13",
        "sym_voltage_sensor 21: it needs a positive u_sigma",
    ]
