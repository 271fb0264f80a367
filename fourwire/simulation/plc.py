"""Meters read in turn over power-line communication (Ahmed et al. 2022, section V-C)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np
import pandas as pd

from fourwire.arrays import Floats, Ints
from fourwire.data_io.inputs import NetworkSource, ReadingsSource, Time
from fourwire.data_io.networks import read_network
from fourwire.data_io.readings import read_plan
from fourwire.data_io.tables.reader import TableSource
from fourwire.errors import Fault, InputError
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
from fourwire.wording import counted

DEFAULT_ESTIMATES = 1000
ORDERS = ("random", "reshuffled", "nearest_first", "farthest_first", "by_phase", "phases_in_turn")

Order = str | Sequence[str]  # one of `ORDERS`, or the smart meters of one cycle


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
    order: Order = "random",
) -> Schedule:
    """A smart meter, then a supervisor, and so on.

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
    turns = _first_cycle(smart, order, rng.permutation(len(smart)))
    until_all_are_read = int(np.unique(turns, return_index=True)[1].max()) + 1
    pairs = max(until_all_are_read, len(supervisors)) - 1 + estimates
    if isinstance(order, str) and order == "reshuffled":
        shuffle = np.random.default_rng([seed, 0x91D]).permutation
        turns = np.concatenate([turns, *(shuffle(turns) for _ in range(pairs // len(turns)))])
    read = smart.iloc[np.resize(turns, pairs)]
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
    order: Order = "random",
) -> Simulator:
    """The scenario's loads and source, from its first time on, as the concentrator sees them."""
    plan = default_plan(network) if plan is None else plan
    if plan.has_time:
        raise InputError(f"{plan.file}: the emulator sets the times, so the plan must have none")
    plan = plan.take(resolve_probes(network, plan)[1])
    schedule = plc_schedule(network, plan, delays, estimates=estimates, seed=seed, order=order)
    first = scenario.times[0]
    start = first if isinstance(first, pd.Timestamp) else pd.Timestamp(DEFAULT_START)
    times = start + pd.to_timedelta(schedule.seconds, unit="s")
    scenario = replace(scenario, times=times, seconds=scenario.seconds[0] + schedule.seconds)
    codes, names = pd.factorize(meter_names(plan))
    turns = pd.Index(names).get_indexer(schedule.meters)
    return _InTurn(network, plan, scenario, turns, codes, seed=seed, noise=noise)


def simulate_plc(
    network: NetworkSource,
    plan: ReadingsSource | None = None,
    *,
    delays: DelayModel | None = None,
    estimates: int = DEFAULT_ESTIMATES,
    seed: int = 0,
    noise: bool = True,
    order: Order = "random",
    progress: Progress | None = None,
    profiles: TableSource = "generated",
    step_s: float | None = None,
    start: Time | None = None,
    load_scale: float | Mapping[str, float] = 1.0,
    source_drift_percent: float = 0.0,
    source_unbalance_deg: float = 0.0,
) -> Simulation:
    """Like `simulate`, with one meter at each time, and generated loads unless `profiles` is given.

    Parameters
    ----------
    network, plan, seed, noise, progress
        As for `simulate`.
    delays
        How long a meter takes to answer. By default, the curves of Ahmed et al. 2022.
    estimates
        The pairs of a smart meter and a supervisor, from the one that completes the first cycle.
    order
        In which the smart meters are read: `random` (one order, repeated), `reshuffled` (a new one
        in each cycle), `nearest_first`, `farthest_first`, `by_phase` or `phases_in_turn`. Or the
        meters of one cycle, where a meter that stands twice is read twice.
    profiles, step_s, start, load_scale, source_drift_percent, source_unbalance_deg
        The loads and the source over time, as for `simulate`.

    Returns
    -------
    Simulation
        The `readings`, and the `truth` at each of their times.

    Examples
    --------
    >>> import fourwire as fw
    >>> network = fw.random_grid(0, buses=5, customers=3)
    >>> stream = fw.simulate_plc(network, estimates=1, order=["SM3", "SM1", "SM2"])
    >>> stream.readings.table.drop_duplicates("time")["meter"].tolist()
    ['SM3', 'TS', 'SM1', 'TS', 'SM2', 'TS']
    """
    network = read_network(network)
    plan = None if plan is None else read_plan(plan, network=network)
    loads = make_scenario(
        network,
        seed=seed,
        snapshots=1,
        profiles=choose_profiles(profiles),
        step_s=step_s,
        start=start,
        load_scale=load_scale,
        source_drift_percent=source_drift_percent,
        source_unbalance_deg=source_unbalance_deg,
    )
    return plc_simulator(
        network,
        plan,
        loads,
        delays=delays,
        estimates=estimates,
        seed=seed,
        noise=noise,
        order=order,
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


def _first_cycle(smart: pd.DataFrame, order: Order, shuffled: Ints) -> Ints:
    """Positions among the smart meters. What an order leaves open stays as `shuffled` has it."""
    if not isinstance(order, str):
        names = [str(name) for name in order]
        places = {name.lower(): k for k, name in enumerate(smart.index)}
        listed = {name.lower() for name in names}
        causes = [
            f"'{x}' is not a smart meter of the plan" for x in names if x.lower() not in places
        ]
        if unread := [name for name in smart.index if name.lower() not in listed]:
            causes.append(f"it leaves out {counted(len(unread), 'meter')}, such as {unread[0]}")
        if causes:
            raise InputError(Fault(cause, "order") for cause in causes)
        return np.array([places[name.lower()] for name in names])
    if order not in ORDERS:
        raise InputError(f"unknown order '{order}': use {', '.join(ORDERS)}, or list the meters")
    meters = smart.iloc[shuffled].assign(position=shuffled)
    meters = meters.assign(nearness=-meters["distance_m"], turn=meters.groupby("phase").cumcount())
    keys = {
        "nearest_first": ["distance_m"],
        "farthest_first": ["nearness"],
        "by_phase": ["phase"],
        "phases_in_turn": ["turn", "phase"],
    }
    return np.asarray(meters.sort_values(keys.get(order, []), kind="stable")["position"])


def _describe_meters(network: Network, plan: Readings, injection_phase: str) -> pd.DataFrame:
    """By meter: whether it answers over the cable, how far away, and on which phase.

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
        rows[meter] = (
            is_smart,
            max(distances[bus] - head, 0.0),
            min(phases),
            injection_phase in phases,
        )
    columns = ["is_smart", "distance_m", "phase", "is_same_phase"]
    return pd.DataFrame(rows.values(), list(rows), columns)
