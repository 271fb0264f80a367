"""pandapower's `net.measurement` as our readings table."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from fourwire.data_io.pandapower_import.equipment import GENERATING, fused_buses
from fourwire.data_io.pandapower_import.net import SIDES, Indices
from fourwire.data_io.records import ElementRow
from fourwire.data_io.sensor_rows import SensorRows
from fourwire.errors import Fault, InputError
from fourwire.grid.network import Network
from fourwire.grid.terms import PLUS
from fourwire.wording import some_names

COLUMNS = {"measurement_type", "element_type", "element", "value", "std_dev"}
KINDS = {
    "v": ("v", "kV"),
    "va": ("v_angle", "deg"),
    "i": ("i", "kA"),
    "ia": ("i_angle", "deg"),
    "p": ("p", "MW"),
    "q": ("q", "Mvar"),
}


def measurement_table(
    measurements: Sequence[ElementRow], indices: Indices, network: Network, file: str
) -> pd.DataFrame:
    if not measurements:
        raise InputError(Fault("the measurement table has no rows", file))
    if partial := [load.name for load in network.loads if len(load.legs) != 3]:
        cause = f"the measurements are balanced, but {some_names(partial, 3)} lack a phase"
        raise InputError(Fault(f"{cause}: give it any small power, or read each phase", file))
    readings, faults = [], []
    for row in measurements:
        try:
            readings.append(_reading(row, indices, network))
        except InputError as error:
            faults.append(Fault(f"{row}: {error}", file))
    if faults:
        raise InputError(faults)
    rows = SensorRows(network)
    for reading in _with_bus_totals(readings, rows):
        rows.add(**reading)
    rows.hold_balanced()
    return rows.frame()


def _reading(row: ElementRow, indices: Indices, network: Network) -> dict[str, Any]:
    word, table, index = (
        row.text("measurement_type"),
        row.text("element_type"),
        row.reference("element"),
    )
    if word not in KINDS:
        raise InputError(f"its measurement_type '{word}' is not one of {', '.join(KINDS)}")
    if (table, index) not in indices:
        raise InputError(f"the net has no {table} {index}")
    name, *buses = indices[table, index]
    kind, unit = KINDS[word]
    if (table == "bus") != (word[0] == "v") and kind not in ("p", "q"):
        raise InputError(f"'{word}' cannot be measured at a {table}")
    bus = name if table == "bus" else _side(row, table, buses, indices)
    element = "" if table == "bus" else f"{table}.{name}"
    if table == "ward":
        element += f"{PLUS}{element}_shunt"
    value = row.number("value") if "value" in row.cells else math.nan
    sigma = math.inf if row.text("std_dev") == "inf" else row.positive("std_dev")
    if kind == "v":
        kv = network.nominal_volt.get(network.find_bus(bus) or bus, math.nan) / 1e3
        value, sigma = value * kv, sigma * kv
    elif table in (*GENERATING, "ext_grid"):
        value = value + 180 if kind == "i_angle" else value if kind == "i" else -value
    place = {"bus": bus, "element": element, "phase": "abc" if kind in ("p", "q") else "a"}
    meter = str(row.cells.get("name", row.index))
    return place | {"meter": meter, "kind": kind, "value": value, "sigma": sigma, "unit": unit}


def _side(row: ElementRow, table: str, buses: Sequence[str], indices: Indices) -> str:
    """A side is a word, or the index of the bus there."""
    if len(buses) == 1:
        return buses[0]
    words = SIDES.get(table, ("from", "to"))
    if (side := row.text("side")) in words:
        return buses[words.index(side)]
    bus = indices.get(("bus", side.removesuffix(".0")), ("",))[0]
    if bus not in buses:
        raise InputError(
            f"its side '{side}' is not {' or '.join(words)}, nor a bus of that {table}"
        )
    return bus


def _with_bus_totals(readings: list[dict[str, Any]], rows: SensorRows) -> list[dict[str, Any]]:
    """A bus's power is that of its customers and sources, and of those on buses fused with it."""
    fused = fused_buses(rows.network.branches)
    members: dict[str, list[str]] = {}
    for name in rows.network.nominal_volt:
        members.setdefault(fused.find(name), []).append(name)
    groups: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for reading in readings:
        if (
            reading["phase"] == "abc"
            and not reading["element"]
            and not math.isnan(reading["value"])
        ):
            groups.setdefault((fused.find(reading["bus"]), reading["kind"]), []).append(reading)
    merged = set()
    for (root, _), group in groups.items():
        read, fed = (
            {x["bus"] for x in group},
            {x.bus for x in rows.injections(members.get(root, []))},
        )
        if read == fed or not fed:
            for reading in group:
                reading["element"] = rows.total_element(reading["bus"])
            continue
        if len(read) > 1:
            group[0] |= _sum_over_buses(group)
            merged |= set(map(id, group[1:]))
        bus, *others = sorted(fed)
        for reading in group:
            reading |= {"bus": bus, "element": rows.total_element(bus, others)}
    return [reading for reading in readings if id(reading) not in merged]


def _sum_over_buses(group: list[dict[str, Any]]) -> dict[str, Any]:
    """Of each bus's weighted mean."""
    frame = pd.DataFrame(group)
    weight = frame["sigma"] ** -2.0
    variance = 1 / weight.groupby(frame["bus"]).sum()
    mean = (weight * frame["value"]).groupby(frame["bus"]).sum() * variance
    meter = PLUS.join(frame["meter"].unique())
    return {"meter": meter, "value": mean.sum(), "sigma": math.sqrt(variance.sum())}
