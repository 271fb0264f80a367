"""Standard against synthetic readings: the same operating points, and the same noise."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fourwire.arrays import Floats
from fourwire.errors import FourwireWarning
from fourwire.estimation.estimate import batch_size, estimate
from fourwire.estimation.result import Result, concatenate
from fourwire.estimation.runner import Runner
from fourwire.estimation.sensitivity import sensitivity
from fourwire.grid.network import Network
from fourwire.grid.quantities import wrap_degrees
from fourwire.grid.readings import Readings
from fourwire.options import Options
from fourwire.progress import Progress
from fourwire.report.page import Page
from fourwire.simulation.scenarios import Scenario
from fourwire.simulation.simulate import CHUNK_ENTRIES, Simulator
from fourwire.solvers.engine import CONVERGED
from fourwire.workers import ordered_map

SETS = ("standard", "synthetic")
TITLES = {"truth": "Power flow", "standard": "Standard set", "synthetic": "Synthetic set"}
BASE_VA = 10e3  # of each phase, as in the paper's Table 1


class Study(NamedTuple):
    results: dict[str, Any]
    page: Page
    summary: list[str]
    is_complete: bool  # every snapshot has an estimate


@dataclass(frozen=True, eq=False)
class Errors:
    """One set's estimates against the truth. Angles count from phase a at the head."""

    watched: pd.DataFrame  # a row for each solved time and each conductor of the watched buses
    snapshots: pd.DataFrame  # as in a result, with mean absolute errors over the whole grid

    def at(self, bus: str, phase: str) -> pd.DataFrame:
        return self.watched[(self.watched["bus"] == bus) & (self.watched["phase"] == phase)]

    @property
    def failures(self) -> pd.DataFrame:
        failed = self.snapshots["status"] != CONVERGED
        return self.snapshots.loc[failed, ["time", "status", "message"]]

    def overview(self) -> dict[str, Any]:
        means = ["objective", "dof", "grid_angle_error_deg", "grid_v_error_volt"]
        solved = self.snapshots.loc[self.snapshots["status"] == CONVERGED, means].astype(float)
        return {
            "snapshots": len(self.snapshots),
            "solved": len(solved),
            "failed": len(self.failures),
            **{f"mean_{name}": float(solved[name].mean()) for name in means},
            "failures": self.failures,
        }


def compare_sets(
    network: Network,
    plans: Mapping[str, Readings],
    scenario: Scenario,
    watched: Sequence[str],
    *,
    seed: int,
    options: Mapping[str, Any],
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> dict[str, Errors]:
    chosen = Options.from_keywords(options)
    size = max(1, min(batch_size(chosen), CHUNK_ENTRIES // network.layout.size))

    def pieces() -> Iterator[tuple[str, Readings, pd.DataFrame]]:
        for name, plan in plans.items():
            for part in Simulator(network, plan, scenario, seed=seed).chunks(size):
                yield name, part.readings, part.truth

    def runners() -> dict[str, Runner]:
        return {name: Runner(network, chosen, tables=("voltages", "snapshots")) for name in plans}

    parts: dict[str, list[Errors]] = {name: [] for name in plans}
    work, done = partial(_estimate_piece, watched=watched), 0
    for name, errors in ordered_map(work, pieces(), setup=runners, jobs=jobs, scheduler=scheduler):
        parts[name].append(errors)
        done += len(errors.snapshots)
        if progress:
            progress(done, len(plans) * len(scenario))
    return {
        name: Errors(concatenate([x.watched for x in own]), concatenate([x.snapshots for x in own]))
        for name, own in parts.items()
    }


def _estimate_piece(
    runners: dict[str, Runner], piece: tuple[str, Readings, pd.DataFrame], watched: Sequence[str]
) -> tuple[str, Errors]:
    name, readings, truth = piece
    result = runners[name].run(readings)
    rows = result.voltages.merge(truth, on=["time", "bus", "phase"], suffixes=("", "_true"))
    # An estimate from a root cannot know how far the transformer above it has turned the head.
    source = result.network.sources[0]
    head = rows[(rows["bus"] == source.bus) & (rows["phase"] == source.phases[0])]
    turn = pd.Series((head["angle_deg_true"] - head["angle_deg"]).to_numpy(), head["time"])
    rows["angle_deg"] = wrap_degrees(rows["angle_deg"] + turn.reindex(rows["time"]).to_numpy())
    rows["angle_error_deg"] = wrap_degrees(rows["angle_deg"] - rows["angle_deg_true"])
    rows["v_error_volt"] = rows["v_volt"] - rows["v_volt_true"]

    def grid_mean(column: str, phases: list[str]) -> Floats:
        own = rows[rows["phase"].isin(phases)]
        means = own[column].abs().groupby(own["time"]).mean()
        return np.asarray(means.reindex(result.snapshots["time"]), float)

    snapshots = result.snapshots.assign(
        grid_angle_error_deg=grid_mean("angle_error_deg", ["b", "c"]),
        grid_v_error_volt=grid_mean("v_error_volt", ["a", "b", "c"]),
    )
    return name, Errors(rows[rows["bus"].isin(watched)], snapshots)


def quiet_estimate(network: Network, readings: Readings, options: Mapping[str, Any]) -> Result:
    """Weak angles are these studies' subject, and need no warning."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the phase angles are weakly", FourwireWarning)
        return estimate(network, readings, raise_on_failure=False, **options)


def angle_sensitivity(result: Result, bus: str, phase: str, at: Any = None) -> pd.DataFrame:
    """A row of M_xz beside its readings: in degrees a sigma, and in the paper's radians a pu."""
    readings = Readings(result.residuals)
    table, network = readings.table, result.network
    degrees = sensitivity(result, at=at, buses=[bus]).loc[bus, phase, "angle"].to_numpy()
    volt = np.array([network.nominal_volt.get(network.find_bus(b) or "", 1) for b in table["bus"]])
    kind = table["kind"].to_numpy(object)
    base = np.select([kind == "v", kind == "i"], [volt, BASE_VA / volt], BASE_VA)
    return table[["meter", "kind", "bus", "element", "phase", "voltage_phase"]].assign(
        rad_per_pu=np.radians(degrees) * base / readings.unit_size,
        deg_per_sigma=degrees * table["sigma"].to_numpy(),
    )


def error_statistics(rows: pd.DataFrame) -> dict[str, float]:
    """Of one conductor's angle, in degrees; NaN if no snapshot was solved."""
    size, sigma = rows["angle_error_deg"].abs(), rows["angle_sigma_deg"]
    return {
        "mean": float(size.mean()),
        "p95": float(size.quantile(0.95)),
        "max": float(size.max()),
        "rms": float((size**2).mean() ** 0.5),
        # The mean of |error| that the estimator's own sigmas foretell, were the errors Gaussian.
        "predicted_mean": float(sigma.mean() * np.sqrt(2 / np.pi)),
    }


def solved_line(errors: Mapping[str, Errors], what: str) -> str:
    counts = (
        f"{len(own.snapshots) - len(own.failures):,} of {len(own.snapshots):,} {name}"
        for name, own in errors.items()
    )
    return f"{what} solved: {', '.join(counts)}"
