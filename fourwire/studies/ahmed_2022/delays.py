"""Section V-D: four methods on the same delayed stream."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fourwire.arrays import Floats
from fourwire.grid.elements import LIVE_PU, Node
from fourwire.grid.meters import meter_names
from fourwire.grid.network import Network
from fourwire.grid.topology import shortest_paths
from fourwire.simulation.plans import default_plan, head_places
from fourwire.simulation.plc import Order, plc_schedule, simulate_plc
from fourwire.simulation.plc_delays import DelayModel
from fourwire.simulation.simulate import Simulation
from fourwire.solvers.engine import CONVERGED
from fourwire.studies.ahmed_2022 import published
from fourwire.tracking.replay import Replay

METHODS = (*published.METHODS, "filter")
# name: (factors on the loads, factor on the delays)
SCENARIOS: dict[str, tuple[Any, float]] = {
    "typical": (1.0, 1.0),
    "scaled": (published.LOAD_SCALE, 1.0),
    "scaled_short_delays": (published.LOAD_SCALE, 0.5),
    "scaled_long_delays": (published.LOAD_SCALE, 1.5),
}
QUANTITIES = (*published.QUANTITIES, "phase_to_neutral_pu")  # the paper's are to earth
SOURCE_DRIFT_PERCENT, SOURCE_UNBALANCE_DEG = 0.5, 0.3


@dataclass(frozen=True)
class Setting:
    network: Network
    estimates: int
    seed: int = 0
    profiles: str | pd.DataFrame = "generated"
    options: Mapping[str, Any] = field(default_factory=dict)
    order: Order = "random"
    start: str | None = None  # None: where the profiles begin


def delay_facts(setting: Setting) -> dict[str, float]:
    plan = default_plan(setting.network)
    schedule = plc_schedule(
        setting.network, plan, estimates=setting.estimates, seed=setting.seed, order=setting.order
    )
    delays = schedule.delays_s
    return {"min": float(delays.min()), "mean": float(delays.mean()), "max": float(delays.max())}


def run_method(setting: Setting, task: tuple[str, str]) -> dict[str, Any]:
    """The errors of one method in one scenario, at each reading of the supervisor."""
    scenario, method = task
    network, (load_scale, delay_scale) = setting.network, SCENARIOS[scenario]
    simulation = simulate_plc(
        network,
        default_plan(network, synthetic=method == "synthetic"),
        delays=DelayModel(scale=delay_scale),
        estimates=setting.estimates,
        seed=setting.seed,
        order=setting.order,
        profiles=setting.profiles,
        start=setting.start,
        load_scale=load_scale,
        source_drift_percent=SOURCE_DRIFT_PERCENT,
        source_unbalance_deg=SOURCE_UNBALANCE_DEG,
    )
    head = head_places(network)[0][1]
    # Like the paper, estimate downstream of the transformer, where the source is unbalanced.
    where = {"source": "free"} if head == network.sources[0].bus else {"root": head}
    replay = Replay(
        network,
        simulation.readings,
        method="wls" if method == "synthetic" else method,
        trigger=meter_names(simulation.plan)[-1],
        tables="voltages",
        uncertainty=method == "filter",
        **{**where, **setting.options},
    )
    traced = _traced_node(network, scenario)
    errors = _Errors(traced)
    for part in replay.parts():
        nodes = part.network.layout.nodes
        columns = [network.layout.node_index[node] for node in nodes]
        rows = simulation.times.get_indexer(part.snapshots["time"])
        errors.add(part, simulation.states[np.ix_(rows, columns)])
    return errors.results(simulation)


def _traced_node(network: Network, scenario: str) -> Node:
    """The paper's on its stand-in, and otherwise that of the farthest customer."""
    if network.name == "lv-76":
        return Node(*published.TRACED[scenario.partition("_")[0]])
    distances = shortest_paths(network)[0]
    load, leg = max(network.layout.legs, key=lambda x: distances[x[0].bus])
    return Node(load.bus, leg.phase)


class _Errors:
    """Sums over the estimates. One that failed counts with the last estimate before it."""

    def __init__(self, traced: Node) -> None:
        self._traced = traced
        self._trace: list[tuple[float, float]] = []  # estimated and true, in volts
        self._times: list[Any] = []
        self._failures: list[dict[str, Any]] = []
        self._rmse: dict[str, list[float]] = {}
        self._sums = {name: np.zeros(3) for name in QUANTITIES}  # largest, sum, count
        self._within = np.zeros(2)
        self._last: Any = None

    def add(self, part: Any, truths: Any) -> None:
        network = part.network
        nominal = network.node_nominal_volt
        is_live = np.abs(network.no_load[network.layout.voltages]) > LIVE_PU * nominal
        if self._last is None:
            self._last = network.no_load[network.layout.voltages]
        layout = network.layout
        forms = [layout.across(*node, layout.reference(*node)) for node in layout.nodes]
        to_neutral = layout.matrix(forms)[:, layout.voltages]
        table = part.voltages
        angles = np.radians(table["angle_deg"].fillna(0).to_numpy(float))
        found = iter((table["v_volt"].to_numpy() * np.exp(1j * angles)).reshape(-1, len(nominal)))
        sigmas = iter(np.asarray(table.get("v_sigma_volt", [])).reshape(-1, len(nominal)))
        for row, truth in zip(part.snapshots.itertuples(), truths, strict=True):
            self._times.append(row.time)
            if row.status == CONVERGED:
                self._last = next(found)
            else:
                self._failures.append({"time": str(row.time), "status": row.status})
            volts = np.abs(np.abs(self._last) - np.abs(truth))
            degrees = np.abs(np.angle(self._last * truth.conj(), deg=True))
            has_angle = np.abs(truth) > 1e-6 * nominal
            seen = np.abs([to_neutral @ self._last, to_neutral @ truth])
            self._trace.append(tuple(seen[:, layout.node_index[self._traced]]))
            seen_pu = np.abs(seen[0] - seen[1]) / nominal
            self._count(volts / nominal, seen_pu, degrees, is_live, has_angle)
            if row.status == CONVERGED and (sigma := next(sigmas, None)) is not None:
                self._within += (volts <= 2 * sigma)[is_live].sum(), is_live.sum()

    def _count(
        self, per_unit: Floats, seen_pu: Floats, degrees: Floats, is_live: Any, has_angle: Any
    ) -> None:
        parts = per_unit[is_live], per_unit[~is_live], degrees[is_live]
        for sums, errors in zip(
            self._sums.values(),
            (*parts, degrees[has_angle & ~is_live], seen_pu[is_live]),
            strict=True,
        ):
            sums[:] = errors.max(initial=sums[0]), sums[1] + errors.sum(), sums[2] + len(errors)
        series = {"magnitude_pu": per_unit, "angle_deg": degrees[has_angle]}
        for name, errors in (series | {"phase_angle_deg": parts[2]}).items():  # eq. 20
            self._rmse.setdefault(name, []).append(float(f"{np.sqrt(np.mean(errors**2)):.4g}"))

    def results(self, simulation: Simulation) -> dict[str, Any]:
        times = pd.DatetimeIndex(self._times)
        bus, phase = self._traced
        table = simulation.readings.table
        read = table[(table["kind"] == "v") & (table["bus"] == bus) & (table["phase"] == phase)]
        latest = read.groupby("time")["value"].mean().reindex(times, method="ffill")
        estimated, true = np.round(self._trace, 3).T.tolist()
        hours = (times - simulation.times[0]).total_seconds() / 3600
        within, tested = self._within
        return {
            "estimates": len(self._times),
            "failed": len(self._failures),
            "failures": self._failures,
            "errors": {
                name: {"max": largest, "mean": total / count} if count else None
                for name, (largest, total, count) in self._sums.items()
            },
            "within_two_sigmas": within / tested if tested else None,
            "rmse": {"hour": np.round(hours, 4).tolist(), **self._rmse},
            "trace": {
                "bus": bus,
                "phase": phase,
                "estimate_volt": estimated,
                "true_volt": true,
                "latest_reading_volt": latest.round(3).tolist(),
            },
        }
