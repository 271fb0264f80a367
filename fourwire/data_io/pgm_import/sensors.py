"""power-grid-model's sensors as our readings table, with the weights that it gives them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fourwire.arrays import Floats
from fourwire.data_io.pgm_import.dataset import Components, Dataset, by_phase
from fourwire.data_io.pgm_import.reader import APPLIANCES, ENDS, SENSORS, is_asymmetric, node_of
from fourwire.data_io.records import ElementRow
from fourwire.data_io.sensor_rows import BALANCED_NOTE, SensorRows
from fourwire.errors import Fault, InputError
from fourwire.grid.elements import PHASES
from fourwire.grid.network import Network

# By measured_terminal_type: the column that names the node, and the tables that have it.
_BRANCHES, _THREE = [table for table in ENDS if "three" not in table], ["three_winding_transformer"]
TERMINALS = {
    0: ("from_node", _BRANCHES),
    1: ("to_node", _BRANCHES),
    2: ("node", ["source"]),
    3: ("node", ["shunt"]),
    4: ("node", ["sym_load", "asym_load"]),
    5: ("node", ["sym_gen", "asym_gen"]),
    **{6 + k: (f"node_{k + 1}", _THREE) for k in range(3)},
    9: ("id", ["node"]),
}
GENERATING = ("source", "sym_gen", "asym_gen", "node")
TURNS = np.array([0, -2 * np.pi / 3, 2 * np.pi / 3])
HELD_ANGLE_RAD = 1e-5
NOTES = {
    False: BALANCED_NOTE,
    True: "the estimate is asymmetric: a symmetric sensor reads the same on each phase",
}
HELD_NOTE = "no sensor reads a voltage's angle, so the rows of meter 'slack' hold the source node's"


def sensor_table(
    dataset: Dataset, network: Network, base: Dataset | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """The table and its notes. With `base`, `dataset` is a batch of updates to it, one a time."""
    if base is None:
        return _snapshot(dataset.components, network, dataset.file)
    parts = [
        _snapshot(_updated(base.components, update, dataset.file), network, dataset.file)
        for update in dataset.scenarios
    ]
    if not parts:
        raise InputError(Fault("the batch has no scenarios", dataset.file))
    frame = pd.concat([part.assign(time=k) for k, (part, _) in enumerate(parts)], ignore_index=True)
    return frame, list(dict.fromkeys(note for _, notes in parts for note in notes))


def _updated(components: Components, update: Components, file: str) -> Components:
    changed = {}
    for index, row in update.items():
        old = components.get(index)
        if old is None or old.table != row.table:
            raise InputError(Fault(f"{row} is not in the input data", file))
        # No estimate depends on what an appliance is set to.
        idle = ("p_specified", "q_specified", "u_ref") if row.table in APPLIANCES else ()
        names = [x for x, value in row.cells.items() if value != old.cells.get(x) and x not in idle]
        if names and row.table not in SENSORS:
            cause = f"{row} changes its {names[0]}: a series of estimates has one network"
            raise InputError(Fault(cause, file))
        changed[index] = replace(old, cells={**old.cells, **row.cells})
    return components | changed


def _snapshot(
    components: Components, network: Network, file: str
) -> tuple[pd.DataFrame, list[str]]:
    rows, by_phases, faults = SensorRows(network), is_asymmetric(components), []
    sensors = [row for row in components.values() if row.table in SENSORS]
    if not sensors:
        raise InputError(Fault("the data have no sensors", file))
    for row in sensors:
        try:
            place, sign = _place(row, components, rows)
            for kind, unit, values, sigmas in _quantities(row, sign):
                is_local = kind == "i_angle" and not row.number("angle_measurement_type")
                if kind.endswith("angle") and len(values) == 1 and by_phases and not is_local:
                    values, sigmas = values + TURNS, np.repeat(sigmas, 3)
                for cells in _phases(kind, values, sigmas, by_phases):
                    cells["voltage_phase"] = cells["phase"] * is_local
                    rows.add(meter=row.name, kind=kind, unit=unit, **place, **cells)
        except InputError as error:
            faults.append(Fault(f"{row}: {error}", file))
    if faults:
        raise InputError(faults)
    notes = [NOTES[by_phases]]
    if not by_phases:
        rows.hold_balanced()
    elif _hold_slack_angles(rows):
        notes.append(HELD_NOTE)
    return rows.frame(), notes


def _place(row: ElementRow, components: Components, rows: SensorRows) -> tuple[dict[str, str], int]:
    """Its bus and element, and the sign that makes its power flow into that element."""
    if "voltage" in row.table:
        return {"bus": node_of(row, "measured_object", components).name, "element": ""}, 1
    terminal = row.number("measured_terminal_type")
    column, tables = TERMINALS.get(int(terminal), ("", []))
    measured = components.get(row.reference("measured_object"))
    if measured is None or measured.table not in tables:
        what = measured or f"id {row.reference('measured_object')}, which does not exist"
        raise InputError(f"its measured_terminal_type {terminal:g} does not fit {what}")
    bus = node_of(measured, column, components).name
    element = rows.total_element(bus) if measured.table == "node" else measured.name
    return {"bus": bus, "element": element}, -1 if measured.table in GENERATING else 1


def _quantities(row: ElementRow, sign: int) -> Iterator[tuple[str, str, Floats, Floats]]:
    """Kind, unit, values and sigmas. Voltages are to earth."""
    if "power" in row.table:
        has_own = "p_sigma" in row.cells and "q_sigma" in row.cells
        for kind, unit in (("p", "W"), ("q", "var")):
            sigmas = _sigmas(row, f"{kind}_sigma" if has_own else "power_sigma")
            values = sign * by_phase(row, f"{kind}_measured")
            yield kind, unit, values, sigmas if has_own else sigmas / math.sqrt(2)
    elif "voltage" in row.table:
        size, sigmas = by_phase(row, "u_measured"), _sigmas(row, "u_sigma")
        scale = math.sqrt(len(size) / 3)
        yield "v", "V", size * scale, sigmas * scale
        if "u_angle_measured" in row.cells:
            with np.errstate(divide="ignore", over="ignore"):
                yield "v_angle", "rad", by_phase(row, "u_angle_measured"), sigmas / np.abs(size)
    else:
        yield "i", "A", by_phase(row, "i_measured"), _sigmas(row, "i_sigma")
        angles = by_phase(row, "i_angle_measured")
        if not row.number("angle_measurement_type"):  # a local angle is the voltage's lead
            angles = -angles
        yield "i_angle", "rad", angles, _sigmas(row, "i_angle_sigma")


def _sigmas(row: ElementRow, column: str) -> Floats:
    sigmas = by_phase(row, column)
    if not (sigmas > 0).all():
        raise InputError(f"it needs a positive {column}")
    return sigmas


def _phases(kind: str, values: Floats, sigmas: Floats, by_phases: bool) -> list[dict[str, Any]]:
    is_power = kind in ("p", "q")
    if not by_phases:
        return [{"phase": "abc" if is_power else "a", "value": values[0], "sigma": sigmas[0]}]
    if len(values) == 1:
        share = 1 / 3 if is_power else 1
        values, sigmas = np.repeat(values * share, 3), np.repeat(sigmas * share, 3)
    return [
        {"phase": phase, "value": value, "sigma": sigma}
        for phase, value, sigma in zip(PHASES, values, sigmas, strict=True)
    ]


def _hold_slack_angles(rows: SensorRows) -> bool:
    """Where no angle is read, power-grid-model holds those of the source's node at 0°, ∓120°."""
    network, frame = rows.network, rows.frame()
    read = frame["bus"][(frame["kind"] == "v_angle") & frame["value"].notna()]
    islands = {network.islands.find(bus) for bus in read}
    sources = [x for x in network.reference_sources if network.islands.find(x.bus) not in islands]
    for source in sources:
        for cells in _phases("v_angle", TURNS, np.full(3, HELD_ANGLE_RAD), by_phases=True):
            place = {"bus": source.bus, "element": "", "pseudo": True}
            rows.add(meter="slack", kind="v_angle", unit="rad", **place, **cells)
    return bool(sources)
