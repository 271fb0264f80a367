"""Generated grids and days of readings, as the files that a user would have."""

from functools import cache
from pathlib import Path

import numpy as np

import fourwire as fw
from fourwire.cases.grids import random_grid
from fourwire.data_io.output.writing import write_table

DAY_S = 86_400
SCORED = 48  # snapshots in the measure of accuracy


class Case:
    """The bundled 76-bus grid, or a random one of the given size."""

    def __init__(self, scratch: Path, buses: int = 76, customers: int = 54) -> None:
        self.name = f"{buses:,} buses"
        self.folder = scratch / f"{buses}-{customers}"
        self.out = self.folder / "out"
        self.source = "lv-76"
        if (buses, customers) != (76, 54):
            self.source = str(self.folder / "network")
            fw.write_network(random_grid(1, buses=buses, customers=customers), self.source)
        self.network = fw.read_network(self.source)
        self.day = cache(self._day)

    def _day(self, snapshots: int):
        """Spread evenly over 24 hours, so that every count has the same share of hard nights."""
        step_s = DAY_S // snapshots
        return fw.simulate(
            self.network, seed=1, profiles="generated", snapshots=snapshots, step_s=step_s
        )

    def readings(self, snapshots: int) -> Path:
        path = self.folder / f"readings-{snapshots}.csv"
        if not path.exists():
            run = self.day(snapshots) if snapshots > 1 else fw.simulate(self.network, seed=1)
            write_table(run.readings.table.reset_index(drop=True), path)
        return path

    def estimate(self, snapshots: int, *options: object) -> list[object]:
        """The arguments of the command."""
        return ["estimate", self.source, self.readings(snapshots), "--out", self.out, *options]

    def to_neutral(self, voltages: np.ndarray) -> np.ndarray:
        """Phase-to-neutral magnitudes, as snapshots by buses by phases, from rows of states."""
        index = self.network.layout.node_index
        nodes = [[index[bus.name, phase] for phase in "abcn"] for bus in self.network.buses]
        phasors = voltages[:, nodes]
        return np.abs(phasors[..., :3] - phasors[..., 3:])

    def error_volt(self, snapshots: int, found: np.ndarray) -> float:
        """The RMS error of `to_neutral` magnitudes."""
        truth = self.to_neutral(self.day(snapshots).states)
        return float(np.sqrt(np.nanmean((found - truth) ** 2)))
