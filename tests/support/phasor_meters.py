"""Readings of angles, from OpenDSS's phasors."""

import numpy as np
import pandas as pd
from support.opendss import COLUMNS, conductor, phasors


def phasor_meter(reference, element, *, turn=0.0, kinds="v,v_angle,i,i_angle", local=False):
    """At an element's first terminal, in a frame turned by so many degrees."""
    reference.dss.Circuit.SetActiveElement(element)
    own = reference.dss.CktElement
    bus, rows = own.BusNames()[0].partition(".")[0], []
    nodes = own.NodeOrder()[: own.NumConductors()]
    for node, current in zip(nodes, phasors(own.Currents()), strict=False):
        if node > 3 or not node:
            continue
        voltage = reference.voltages[bus, conductor(node)] - reference.voltages.get((bus, "n"), 0)
        spin = np.exp(1j * np.radians(turn))
        quantities = {
            "v": (abs(voltage), 1e-3 * abs(voltage), "V"),
            "v_angle": (np.angle(voltage * spin, deg=True), 0.02, "deg"),
            "i": (abs(current), 0.02, "A"),
            "i_angle": (np.angle(current / voltage if local else current * spin), 0.005, "rad"),
        }
        for kind in kinds.split(","):
            against = conductor(node) * (local and kind == "i_angle")
            place = f"pmu {element}", kind, bus, element, conductor(node)
            rows.append((*place, *quantities[kind], against))
    return pd.DataFrame(rows, columns=[*COLUMNS, "voltage_phase"])


def joined(*tables):
    return pd.concat(tables, ignore_index=True).fillna({"voltage_phase": ""})


def turned_back(voltages, turn):
    return voltages.assign(angle_deg=voltages["angle_deg"] - turn)
