"""Other programs' measurements as rows of our readings table."""

import math
from collections.abc import Collection
from typing import Any

import pandas as pd

from fourwire.grid.elements import Load, Source
from fourwire.grid.network import Network
from fourwire.grid.readings import BALANCE_METER, IMBALANCES
from fourwire.grid.terms import PLUS

COLUMNS = ["meter", "kind", "bus", "element", "phase", "voltage_phase", "value", "sigma", "unit"]
# Of a bus's power: too little to show in a voltage, and not so tight that it hampers the solvers.
UNBALANCE = 2e-5
IDLE_SIGMA = 1e12  # from here on, a sigma is a way to switch a sensor off
BALANCED_NOTE = (
    "the measurements are of a balanced grid: a power is the total, a voltage or current is phase "
    "a's, and the rows of meter 'balance' hold every customer's phases equal"
)


class SensorRows:
    def __init__(self, network: Network) -> None:
        self.network = network
        self._rows: list[dict[str, Any]] = []

    def add(self, **cells: Any) -> None:
        """A row, by the columns of the readings table."""
        if not cells["sigma"] < IDLE_SIGMA or math.isnan(cells["value"]):
            cells |= {"value": math.nan, "sigma": math.nan}
        self._rows.append(cells)

    def injections(self, buses: Collection[str]) -> list[Load | Source]:
        loads = [load for bus in buses for load in self.network.loads_at.get(bus, [])]
        return [*loads, *(source for source in self.network.sources if source.bus in buses)]

    def total_element(self, bus: str, others: Collection[str] = ()) -> str:
        """The element of a reading of all the customers and sources at one or more buses."""
        elements = self.injections([bus, *others])
        if all(isinstance(x, Load) and x.bus == bus for x in elements):
            return ""
        return PLUS.join(element.name for element in elements)

    def hold_balanced(self) -> None:
        """Readings of no unbalance, which leave a customer the two unknowns of a balanced one."""
        read = [x for x in self._rows if x["kind"] in ("p", "q") and not math.isnan(x["value"])]
        own = {id(x) for row in read for x in self.network.find_elements(row["element"])}
        for bus, loads in self.network.loads_at.items():
            rated = sum(abs(leg.power) for load in loads for leg in load.legs)
            sigma = UNBALANCE * max(rated, self.network.typical_va) / 1e3
            # Customers that share one meter get one set of rows, as only their sum is known.
            named = [load.name for load in loads if id(load) in own]
            places = [*named, *[""] * (len(named) < len(loads))]
            self._rows += [
                {
                    "meter": BALANCE_METER,
                    "kind": kind,
                    "bus": bus,
                    "element": element,
                    "phase": phase,
                }
                | {"value": 0.0, "sigma": sigma, "unit": unit, "pseudo": True}
                for element in places
                for kind, unit in (("p", "kW"), ("q", "kvar"))
                for phase in IMBALANCES
            ]

    def frame(self) -> pd.DataFrame:
        frame = pd.DataFrame(self._rows, columns=[*COLUMNS, "pseudo"])
        frame[["element", "voltage_phase"]] = frame[["element", "voltage_phase"]].fillna("")
        return frame.assign(pseudo=frame["pseudo"].notna())
