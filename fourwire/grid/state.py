"""Voltages that come from outside: a true state, or another program's answer."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fourwire.arrays import Complexes
from fourwire.errors import Fault, InputError
from fourwire.grid.elements import NEUTRAL, Node
from fourwire.grid.network import Network


@dataclass(frozen=True, eq=False)
class State:
    """`table` has `bus`, `phase`, `angle_deg`, and `v_volt` or `v_pu`, and may have `time`.

    Its index is each row's number in the file. `read_state` makes one.
    """

    table: pd.DataFrame
    file: str = "state"

    def voltages(self, network: Network) -> Complexes:
        """A phasor to earth for each node of the network; NaN where the state gives none."""
        layout = network.layout
        voltages = np.full(len(layout.nodes), np.nan, complex)
        in_volts = "v_volt" in self.table
        columns = ["bus", "phase", "v_volt" if in_volts else "v_pu", "angle_deg"]
        faults = []
        for row, name, phase, magnitude, angle in self.table[columns].itertuples():
            bus = network.find_bus(name)
            position = layout.node_index.get(Node(bus or "", phase))
            if bus is None or position is None:
                is_earth = bus is not None and phase == NEUTRAL and magnitude == 0
                if name.lower() not in network.omitted_buses and not is_earth:
                    cause = f"the network has no conductor '{phase}' at bus '{name}'"
                    faults.append(Fault(cause, self.file, row))
            elif not np.isnan(voltages[position]):
                cause = f"bus '{name}', phase '{phase}' is given twice; a state is one snapshot"
                faults.append(Fault(cause, self.file, row))
            else:
                volts = magnitude * (1 if in_volts else network.nominal_volt[bus])
                voltages[position] = volts * np.exp(1j * np.radians(np.nan_to_num(angle)))
        if faults:
            raise InputError(faults)
        return voltages
