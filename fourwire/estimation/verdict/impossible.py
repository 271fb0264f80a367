"""Readings that no state of the network could give."""

from collections.abc import Sequence

import numpy as np

from fourwire.arrays import Bools, Floats
from fourwire.estimation.estimator import Estimator
from fourwire.grid.elements import LIVE_PU
from fourwire.grid.network import Network
from fourwire.grid.readings import ANGLES, Readings
from fourwire.wording import Message, some_names

SIGMAS = 7.0  # noise passes it once in a million million readings
BUSES_SHOWN = 5

DEAD = (
    "meters read a voltage or a flow where the network has no supply ({places}; {example}): a "
    "switch or line that is open in the network is probably closed. Those readings are skipped, "
    "and the sigmas do not hold"
)
NO_LOAD = (
    "power or current is read where the network has no load ({places}; {example}), so it is "
    "fitted as zero: add the load on that phase, or name the element that is metered"
)
NEGATIVE = (
    "a current is a magnitude, but is read far below zero ({places}; {example}): give it without "
    "its sign, and its direction by a reading of p"
)


class ImpossibleReadings:
    """For arrays of snapshots by channels, some of which may lie outside what is estimated."""

    def __init__(
        self, network: Network, channels: Readings, estimators: Sequence[Estimator]
    ) -> None:
        self._channels, table = channels, channels.table
        is_voltage = (table["kind"] == "v").to_numpy()
        dead = {bus.lower() for bus in network.dead_buses}
        is_dead = table["bus"].astype(str).str.lower().isin(dead).to_numpy()
        has_no_load = np.zeros(len(table), bool)
        for estimator in estimators:
            probes = estimator.problem.probes.probes[
                : np.count_nonzero(estimator.arrangement.inside)
            ]
            has_no_load[estimator.arrangement.inside] = [
                probe.terms == (((), ()),) for probe in probes
            ]
        has_size = ~table["kind"].isin(ANGLES).to_numpy()
        self._causes = {
            DEAD: np.flatnonzero(is_dead & has_size),
            NO_LOAD: np.flatnonzero(has_no_load & has_size),
            NEGATIVE: np.flatnonzero(table["kind"] == "i"),
        }
        # A dead conductor picks up some volts from its live neighbours.
        self._least = is_voltage * LIVE_PU * network.node_nominal_volt.min()

    def __call__(self, values: Floats, sigmas: Floats) -> tuple[Bools, list[str]]:
        """Which snapshots have one, and a warning of each cause from the first that does."""
        has_any, warnings = np.zeros(len(values), bool), list[str]()
        for cause, columns in self._causes.items():
            sizes = -values[:, columns] if cause == NEGATIVE else np.abs(values[:, columns])
            is_hit = sizes / SIGMAS > np.maximum(sigmas[:, columns], self._least[columns] / SIGMAS)
            has_any |= is_hit.any(axis=1)
            if is_hit.any():
                row = int(is_hit.any(axis=1).argmax())
                hits = columns[is_hit[row]]
                buses = [f"bus {bus}" for bus in self._channels.table["bus"].iloc[hits].unique()]
                example = describe(self._channels, int(hits[0]), values[row, hits[0]])
                text = cause.format(places=some_names(buses, BUSES_SHOWN), example=example)
                warnings.append(Message(text, cause))
        return has_any, warnings


def describe(channels: Readings, channel: int, value: float) -> str:
    """A reading in SI units, as its file has it."""
    row = channels.table.iloc[channel]
    shown = value / channels.unit_size[channel]
    return f"such as {shown:.6g} {row['unit']} at bus {row['bus']}, phase {row['phase']}"
