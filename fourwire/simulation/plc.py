"""Meters read in turn over power-line communication (Ahmed et al. 2022, section V-C)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from fourwire.arrays import Floats, Ints
from fourwire.data_io.networks import read_network
from fourwire.data_io.readings import read_plan
from fourwire.errors import InputError
from fourwire.grid.elements import PHASES, Load
from fourwire.grid.meters import meter_names
from fourwire.grid.network import Network
from fourwire.grid.probes import resolve_probes
from fourwire.grid.readings import Readings
from fourwire.grid.terms import parse_conductors
from fourwire.grid.topology import shortest_paths
from fourwire.progress import Progress
from fourwire.simulation.plans import default_plan, head_places
from fourwire.simulation.plc_delays import DelayModel
from fourwire.simulation.scenarios import DEFAULT_START, Scenario, choose_profiles, make_scenario
from fourwire.simulation.simulate import Simulation, Simulator

DEFAULT_ESTIMATES = 1000


@dataclass(frozen=True, eq=False)
class Schedule:
    """When the concentrator reads which meter. The first reading is at second 0."""

    seconds: Floats
    meters: list[str]
    delays_s: Floats  # of the smart meters' answers alone


def plc_schedule(
    network: Network,
    plan: Readings,
    delays: DelayModel | None = None,
    *,
    estimates: int = DEFAULT_ESTIMATES,
    seed: int = 0,
) -> Schedule:
    """A smart meter, then a supervisor, and so on, in one arbitrary order that repeats.

    It ends after `estimates` such pairs, counted from the one that completes the first cycle.
    """
    if estimates < 1:
        raise InputError(f"a stream needs one estimate or more, not {estimates}")
    delays = delays or DelayModel()
    meters = _describe_meters(network, plan, delays.injection_phase)
    smart, supervisors = meters[meters["is_smart"]], meters.index[~meters["is_smart"]]
    if smart.empty:
        raise InputError(f"{plan.file}: no meter reads a customer, so none answers over the cable")
    if not smart["distance_m"].any() and any(b.length_m is None for b in network.branches):
        raise InputError(f"{network.name}: the delays follow from the lines' lengths; add length_m")
    rng = np.random.default_rng([seed, 0x91C])
    pairs = max(len(smart), len(supervisors)) - 1 + estimates
    read = smart.iloc[np.resize(rng.permutation(len(smart)), pairs)]
    waits = delays.draw(read["distance_m"].to_numpy(), read["is_same_phase"].to_numpy(), rng)
    waits = np.maximum(np.round(waits), 1)  # the meters' clocks count whole seconds
    if not len(supervisors):
        return Schedule(waits.cumsum() - waits[0], list(read.index), waits)
    steps = np.column_stack([waits, np.full(pairs, delays.supervisor_s)]).ravel()
    names = [name for pair in zip(read.index, cycle(supervisors)) for name in pair]
    return Schedule(steps.cumsum() - steps[0], names, waits)


def plc_simulator(
    network: Network,
    plan: Readings | None,
    scenario: Scenario,
    *,
    delays: DelayModel | None = None,
    estimates: int = DEFAULT_ESTIMATES,
    seed: int = 0,
    noise: bool = True,
) -> Simulator:
    """The scenario's loads and source, from its first time on, as the concentrator sees them."""
    plan = default_plan(network) if plan is None else plan
    if plan.has_time:
        raise InputError(f"{plan.file}: the emulator sets the times, so the plan must have none")
    plan = plan.take(resolve_probes(network, plan)[1])
    schedule = plc_schedule(network, plan, delays, estimates=estimates, seed=seed)
    first = scenario.times[0]
    start = first if isinstance(first, pd.Timestamp) else pd.Timestamp(DEFAULT_START)
    times = start + pd.to_timedelta(schedule.seconds, unit="s")
    scenario = replace(scenario, times=times, seconds=scenario.seconds[0] + schedule.seconds)
    codes, names = pd.factorize(meter_names(plan))
    turns = pd.Index(names).get_indexer(schedule.meters)
    return _InTurn(network, plan, scenario, turns, codes, seed=seed, noise=noise)


def simulate_plc(
    network: Any,
    plan: Any = None,
    *,
    delays: DelayModel | None = None,
    estimates: int = DEFAULT_ESTIMATES,
    seed: int = 0,
    noise: bool = True,
    progress: Progress | None = None,
    **scenario: Any,
) -> Simulation:
    """Like `simulate`, with one meter at each time, and generated loads unless `profiles` is given.

    `scenario` may hold `profiles`, `start`, `load_scale`, `source_drift_percent` and
    `source_unbalance_deg`.
    """
    network = read_network(network)
    plan = None if plan is None else read_plan(plan, network=network)
    profiles = choose_profiles(scenario.pop("profiles", "generated"))
    loads = make_scenario(network, seed=seed, snapshots=1, profiles=profiles, **scenario)
    return plc_simulator(
        network, plan, loads, delays=delays, estimates=estimates, seed=seed, noise=noise
    ).run(progress)


class _InTurn(Simulator):
    """Keeps, of each snapshot, the channels of the meter whose turn it is."""

    def __init__(
        self,
        network: Network,
        plan: Readings,
        scenario: Scenario,
        turns: Ints,
        channel_meters: Ints,
        *,
        seed: int,
        noise: bool,
    ) -> None:
        super().__init__(network, plan, scenario, seed=seed, noise=noise)
        self._turns, self._channel_meters = turns, channel_meters

    def chunks(self, snapshots: int | None = None) -> Iterator[Simulation]:
        done = 0
        for part in super().chunks(snapshots):
            turns = self._turns[done : done + len(part.times), None]
            done += len(part.times)
            yield replace(part, values=np.where(turns == self._channel_meters, part.values, np.nan))


def _describe_meters(network: Network, plan: Readings, injection_phase: str) -> pd.DataFrame:
    """By meter: whether it answers over the cable, how far away, and on the signal's phase or not.

    A supervisor reads a branch or a source, or only voltages at a bus without customers.
    """
    distances = shortest_paths(network)[0]
    head = min((distances[bus] for _, bus in head_places(network)), default=0.0)
    rows = {}
    for meter, table in plan.table.groupby(meter_names(plan), sort=False):
        bus = network.find_bus(table["bus"].iloc[0]) or ""
        elements = [x for name in table["element"] for x in network.find_elements(name)]
        is_smart = bool(network.loads_at[bus]) and all(isinstance(x, Load) for x in elements)
        phases = {end for text in table["phase"] for end in parse_conductors(text) or PHASES}
        rows[meter] = (is_smart, max(distances[bus] - head, 0.0), injection_phase in phases)
    return pd.DataFrame(rows.values(), list(rows), ["is_smart", "distance_m", "is_same_phase"])
