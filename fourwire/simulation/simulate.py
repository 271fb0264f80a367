"""Seeded noisy readings, and the true state behind them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from fourwire.arrays import Complexes, Floats
from fourwire.data_io.inputs import NetworkSource, ReadingsSource, Time
from fourwire.data_io.networks import read_network
from fourwire.data_io.readings import read_plan
from fourwire.data_io.tables.reader import TableSource
from fourwire.errors import InputError
from fourwire.grid.meters import sigma_from_accuracy
from fourwire.grid.network import Network
from fourwire.grid.probes import resolve_probes, wrap
from fourwire.grid.quantities import Quantities, voltage_quantities
from fourwire.grid.readings import Readings, group_snapshots
from fourwire.progress import Progress
from fourwire.simulation.plans import default_plan
from fourwire.simulation.powerflow import PowerFlow, PowerFlowError
from fourwire.simulation.scenarios import Scenario, choose_profiles, make_scenario

CHUNK_ENTRIES = 1_000_000  # of the states in one part of a long run
SMALLEST_SHARE = 1e-3  # of a typical value: below it, an accuracy in percent shrinks σ no further


class Instruments:
    """A plan's meters on a network. Arrays are snapshots by channels, in SI units."""

    def __init__(self, network: Network, plan: Readings) -> None:
        self.probes, inside = resolve_probes(network, plan)
        if not inside.any():
            raise InputError(f"{plan.file}: no meter is on an energised part of {network.name}")
        self.plan = plan.take(inside)  # a meter on a dead bus reads nothing
        buses = [network.find_bus(name) or "" for name in self.plan.table["bus"]]
        volt = np.array([network.nominal_volt[bus] for bus in buses])
        kinds, va = self.probes.kinds, network.typical_va
        typical = np.select([kinds == "v", kinds == "i"], [volt, va / volt], va)
        self._smallest = SMALLEST_SHARE * typical

    def exact(self, states: Complexes) -> Floats:
        return np.ascontiguousarray(self.probes.evaluate(states.T).T)

    def sigmas(self, exact: Floats) -> Floats:
        """The plan's own; an accuracy in percent is three sigmas of the true value, or of 1 rad."""
        fixed = np.broadcast_to(self.plan.sigmas, exact.shape)
        if "accuracy_percent" not in self.plan.table:
            return fixed
        percent = np.asarray(self.plan.table["accuracy_percent"], float)
        sizes = np.where(self.probes.is_angle, 1.0, np.maximum(np.abs(exact), self._smallest))
        relative = sigma_from_accuracy(sizes, percent)
        if "sigma_floor" in self.plan.table:
            floor = np.asarray(self.plan.table["sigma_floor"], float) * self.plan.unit_size
            relative = np.fmax(relative, floor)
        return np.where(np.isnan(fixed), relative, fixed)

    def read(self, states: Complexes, rng: np.random.Generator | None) -> tuple[Floats, Floats]:
        """Values and their sigmas for rows of states; without noise if `rng` is None."""
        values = self.exact(states)
        sigmas = self.sigmas(values)
        if rng is None:
            return values, sigmas
        values += sigmas * rng.standard_normal(values.shape)
        values[:, self.probes.is_angle] = wrap(values[:, self.probes.is_angle])
        is_magnitude = np.isin(self.probes.kinds, ["v", "i"])
        return np.where(is_magnitude, np.maximum(values, 0), values), sigmas

    def readings(self, values: Floats, sigmas: Floats, times: pd.Index) -> Readings:
        """What the meters read, as `estimate` takes it."""
        """The long table: the plan's rows once for each time."""
        spent = ["time", "accuracy_percent", "sigma_floor"]
        plan = self.plan.table.drop(columns=spent, errors="ignore")
        table = plan.take(np.tile(np.arange(len(plan)), len(times))).reset_index(drop=True)
        table["value"] = (values / self.plan.unit_size).ravel()
        own = np.asarray(plan["sigma"], float)
        table["sigma"] = np.where(np.isnan(own), sigmas / self.plan.unit_size, own).ravel()
        if times[0] is not None:
            table.insert(0, "time", times.repeat(len(plan)))
        table.index += 2
        return Readings(table, "simulated readings")


@dataclass(frozen=True, eq=False)
class Simulation:
    """`states`, `values` and `sigmas` have a row for each of `times`, in SI units."""

    network: Network
    times: pd.Index
    states: Complexes
    values: Floats
    sigmas: Floats
    _simulator: "Simulator"

    def __repr__(self) -> str:
        return f"<Simulation of {self.network.name}: {len(self.times)} snapshots>"

    @property
    def plan(self) -> Readings:
        """A row for each column of `values`."""
        return self._simulator.instruments.plan

    @cached_property
    def readings(self) -> Readings:
        readings = self._simulator.instruments.readings(self.values, self.sigmas, self.times)
        is_read = np.isfinite(self.values).ravel()
        if is_read.all():
            return readings
        table = readings.table[is_read]
        return replace(readings, table=table.set_axis(pd.RangeIndex(2, len(table) + 2)))

    @cached_property
    def truth(self) -> pd.DataFrame:
        """The true voltages, with the columns of an estimate's `voltages` but no sigmas."""
        return self._simulator.voltages.frame(self.states, self.times)


class Simulator:
    """A simulation that runs in parts. The parts' size has no effect on the numbers."""

    def __init__(
        self,
        network: Network,
        plan: Readings | None = None,
        scenario: Scenario | None = None,
        *,
        seed: int = 0,
        noise: bool = True,
    ) -> None:
        self.network, self._seed, self._noise = network, seed, noise
        self.scenario = make_scenario(network, seed=seed) if scenario is None else scenario
        plan = default_plan(network) if plan is None else plan
        self._is_read = None
        self.skipped_rows = int((~resolve_probes(network, plan)[1]).sum())  # on dead parts
        if plan.has_time:
            grouped = group_snapshots(plan)
            plan = grouped.channels
            if self.scenario.times[0] is None:  # the plan says when each meter is read
                seconds = np.zeros(len(grouped.times))
                self.scenario = replace(self.scenario, times=grouped.times, seconds=seconds)
                is_read = np.zeros(grouped.values.shape, bool)
                is_read[grouped.row_snapshot, grouped.row_channel] = True
                self._is_read = is_read[:, resolve_probes(network, plan)[1]]
        self.instruments = Instruments(network, plan)
        self._flow = PowerFlow(network)

    @cached_property
    def voltages(self) -> Quantities:
        return voltage_quantities(self.network)

    def chunks(self, snapshots: int | None = None) -> Iterator[Simulation]:
        """Parts of so many snapshots each; by default, of a few tens of megabytes."""
        width = self.network.layout.size + 4 * len(self.instruments.plan)
        size = snapshots or max(1, CHUNK_ENTRIES // width)
        rng = np.random.default_rng(self._seed) if self._noise else None
        for first in range(0, len(self.scenario), size):
            rows = slice(first, first + size)
            states = self._states(rows)
            values, sigmas = self.instruments.read(states, rng)
            if self._is_read is not None:
                values[~self._is_read[rows]] = np.nan
            yield Simulation(self.network, self.scenario.times[rows], states, values, sigmas, self)

    def run(self, progress: Progress | None = None) -> Simulation:
        parts, done = [], 0
        for part in self.chunks():
            parts.append(part)
            done += len(part.times)
            if progress:
                progress(done, len(self.scenario))
        states, values, sigmas = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("states", "values", "sigmas")
        )
        return Simulation(self.network, self.scenario.times, states, values, sigmas, self)

    def _states(self, rows: slice) -> Complexes:
        seconds = self.scenario.seconds[rows]
        powers, emf = self.scenario.leg_powers(seconds), self.scenario.emf(seconds)
        try:
            if (powers == powers[0]).all() and (emf == emf[0]).all():
                return self._flow.states(powers[0], emf[0]).repeat(len(seconds), axis=0)
            return self._flow.states(powers, emf)
        except PowerFlowError as error:
            error.snapshot += rows.start
            if (time := self.scenario.times[error.snapshot]) is not None:
                error.args = (f"at {time}, {error}",)
            raise


def simulate(
    network: NetworkSource,
    plan: ReadingsSource | None = None,
    *,
    seed: int = 0,
    noise: bool = True,
    profiles: TableSource = "rated",
    snapshots: int | None = None,
    step_s: float | None = None,
    start: Time | None = None,
    load_scale: float | Mapping[str, float] = 1.0,
    source_drift_percent: float = 0.0,
    source_unbalance_deg: float = 0.0,
    progress: Progress | None = None,
) -> Simulation:
    """Read a plan's meters on the network's power flow; see docs/simulation.md.

    Parameters
    ----------
    network
        A `Network`, or whatever `read_network` takes.
    plan
        Whatever `read_plan` takes. By default, that of `default_plan`.
    seed
        Plans with the same number of rows get the same noise from the same seed.
    noise
        False gives the true values.
    profiles
        The loads over time: `rated`, `generated`, `shapes`, or a table for `read_profiles`.
    snapshots, step_s, start
        How many times, the seconds between them, and the first. The defaults go by `profiles`.
    load_scale
        A factor on all powers, or one for each phase, such as ``{"a": 3.5}``.
    source_drift_percent
        The RMS of a slow drift in the source's magnitude.
    source_unbalance_deg
        The RMS of a slow drift in the angles of its phases b and c.
    progress
        Called with the snapshots done, and their number.

    Returns
    -------
    Simulation
        The `readings`, their `plan`, and the `truth` at each time.

    Examples
    --------
    >>> import fourwire as fw
    >>> fw.simulate("four-bus", snapshots=3).readings.table["time"].nunique()
    3
    """
    network = read_network(network)
    plan = None if plan is None else read_plan(plan, network=network)
    scenario = make_scenario(
        network,
        seed=seed,
        profiles=choose_profiles(profiles),
        snapshots=snapshots,
        step_s=step_s,
        start=start,
        load_scale=load_scale,
        source_drift_percent=source_drift_percent,
        source_unbalance_deg=source_unbalance_deg,
    )
    return Simulator(network, plan, scenario, seed=seed, noise=noise).run(progress)
