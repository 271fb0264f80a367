"""Meter plans: smart meters, supervisors, and the rewiring that makes readings synthetic."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fourwire.data_io.inputs import NetworkSource, ReadingsSource
from fourwire.data_io.networks import read_network
from fourwire.data_io.readings import read_plan
from fourwire.errors import InputError
from fourwire.grid.assembly import ENERGISED_SHARE
from fourwire.grid.connectivity import joined_buses
from fourwire.grid.elements import LOW_VOLTAGE, PHASES, Branch, Load, Node, Source
from fourwire.grid.network import Network
from fourwire.grid.readings import CHANNEL, Readings
from fourwire.grid.terms import parse_conductors

# Where the voltage probes of phases a, b and c go; the first is that of Cano et al. 2021, Fig. 3b.
ROTATIONS = ("bca", "cab")

# Cano et al. 2021, Table 1: σ = k·γ·FS of the smallest meters, on a 400 V grid.
TABLE_VOLT = 400 / math.sqrt(3)
VOLTAGE_SIGMA_VOLT = 0.35
SMART_METER_VA, INJECTION_SIGMA_KW = 12e3, 0.06
SUPERVISOR_VA, FLOW_SIGMA_KW, CURRENT_SIGMA_AMP = 15e3, 0.075, 0.1
SUPERVISOR_OVERRANGE = 2.0  # the paper's own supervisor reads 77 A on a scale of 50 A

Row = tuple[str, str, str, str, str, str, float, str]  # `CHANNEL`, sigma and unit


class Meters:
    """Makes the rows of single meters, each sized for its place in one network."""

    def __init__(self, network: Network) -> None:
        self.network = network
        layout = network.layout
        across = layout.leg_voltages @ network.no_load
        self._leg_volt = np.abs(across)
        # One linear sweep sizes a supervisor well enough, and cannot fail as a power flow can.
        currents = (network.rated_powers / across).conj()
        self._loaded = network.circuit.solve(network.nominal_emf, currents)

    def smart_meter(self, load: Load, name: str | None = None) -> list[Row]:
        """Voltage, P and Q of each leg of a customer."""
        layout, name = self.network.layout, name or load.name
        peak = 0.0
        if load.shape is not None:
            peak = np.hypot(load.shape.p_watt, load.shape.q_var).max(initial=0) / len(load.legs)
        rows: list[Row] = []
        for k, leg in zip(layout.legs_of(load), load.legs, strict=True):
            volt, phase = float(self._leg_volt[k]), load.phase_of(leg)
            smallest = _level(volt)
            size = smallest * _size(max(abs(leg.power), peak) / (smallest * SMART_METER_VA))
            sigma = _rounded(size * INJECTION_SIGMA_KW)
            is_plain = phase == leg.phase and leg.returns == layout.reference(load.bus, leg.phase)
            rows += [
                _voltage_row(name, load.bus, "" if is_plain else load.name, phase, volt),
                (name, "p", load.bus, load.name, phase, "", sigma, "kW"),
                (name, "q", load.bus, load.name, phase, "", sigma, "kvar"),
            ]
        return rows

    def supervisor(self, element: Branch | Source, bus: str, name: str = "TS") -> list[Row]:
        """Voltage, P, Q and current of each live phase, where a branch meets one of its buses."""
        layout, volt = self.network.layout, self.network.nominal_volt[bus]
        if isinstance(element, Branch):
            nodes = list(element.terminals)
        else:
            nodes = [Node(element.bus, phase) for phase in element.phases]
        amperes = {
            node.phase: abs(self._loaded[layout.first_current[element.name] + k])
            for k, node in enumerate(nodes)
            if node.bus == bus and _is_live(self.network, node)
        }
        smallest = _level(volt)
        reach = smallest * SUPERVISOR_VA * SUPERVISOR_OVERRANGE
        size = smallest * _size(volt * max(amperes.values(), default=0) / reach)
        power = _rounded(size * FLOW_SIGMA_KW)
        current = _rounded(size * CURRENT_SIGMA_AMP * TABLE_VOLT / volt)
        rows: list[Row] = []
        for phase in amperes:
            rows += [
                _voltage_row(name, bus, "", phase, volt),
                (name, "p", bus, element.name, phase, "", power, "kW"),
                (name, "q", bus, element.name, phase, "", power, "kvar"),
                (name, "i", bus, element.name, phase, "", current, "A"),
            ]
        return rows


def plan_from_rows(rows: Iterable[Row]) -> Readings:
    table = pd.DataFrame(list(rows), columns=[*CHANNEL, "sigma", "unit"])
    table.insert(len(CHANNEL), "value", np.nan)
    return Readings(table.set_axis(table.index + 2), "plan")


def default_plan(
    network: NetworkSource, *, synthetic: bool = False, rotation: str = "bca"
) -> Readings:
    """A smart meter at each customer, then a supervisor at the head of each source's feeder.

    Parameters
    ----------
    network
        A `Network`, or whatever `read_network` takes.
    synthetic
        Wire the supervisors so that they read synthetic powers, as `rewire` does.
    rotation
        Of that wiring: `bca` or `cab`.

    Returns
    -------
    Readings
        A plan, with sigmas and no values.

    Examples
    --------
    >>> import fourwire as fw
    >>> fw.default_plan("four-bus").table["meter"].iloc[-1]
    'TS'
    """
    network = read_network(network)
    meters = Meters(network)
    rows = [row for load in network.loads for row in meters.smart_meter(load)]
    places = head_places(network)
    for element, bus in places:
        name = "TS" if len(places) == 1 else f"TS-{element.name}"
        while network.find_elements(name):
            name += "-head"
        rows += meters.supervisor(element, bus, name)
    plan = plan_from_rows(rows)
    return rewire(network, plan, rotation=rotation) if synthetic else plan


def head_places(network: Network) -> list[tuple[Branch | Source, str]]:
    """The element and bus of each head supervisor.

    The head is the source's bus, or the far side of a transformer through which all its power goes.
    """
    places: dict[str, tuple[Branch | Source, str]] = {}
    for source in network.sources:
        if not source.nominal_volt:
            continue
        bus, transformer = _head(network, source)
        leaving = _onward(network, bus, transformer)
        elements: Sequence[Branch | Source] = leaving or [source]
        if transformer is not None and len(leaving) != 1:
            elements = [transformer]
        for element in elements:
            places.setdefault(element.name, (element, bus))
    return list(places.values())


def rewire(
    network: NetworkSource,
    plan: ReadingsSource,
    meters: Collection[str] | None = None,
    *,
    rotation: str | None = "bca",
) -> Readings:
    """Move the voltage probes of per-phase power flows to the next phase, for synthetic powers.

    Parameters
    ----------
    network
        A `Network`, or whatever `read_network` takes.
    plan
        Whatever `read_plan` takes.
    meters
        The names of those to rewire. By default all.
    rotation
        The phases that the probes of a, b and c go to: `bca` or `cab`. None is the standard wiring.

    Returns
    -------
    Readings
        The rows keep their order, so that one seed gives both wirings the same noise.

    Examples
    --------
    >>> import fourwire as fw
    >>> plan = fw.rewire("four-bus", fw.default_plan("four-bus")).table
    >>> plan.query("kind == 'p' and voltage_phase != ''")["voltage_phase"].tolist()
    ['b', 'c', 'a']
    """
    if rotation is not None and rotation not in ROTATIONS:
        raise InputError(f"unknown rotation '{rotation}': use {' or '.join(ROTATIONS)}")
    network = read_network(network)
    rows = plan if isinstance(plan, Readings) else read_plan(plan, network=network)
    table = rows.table
    chosen = table["kind"].isin(["p", "q"]) & (table["element"] != "")
    if meters is not None:
        chosen &= table["meter"].isin([meters] if isinstance(meters, str) else list(meters))
    probes = table["voltage_phase"].to_numpy(object, copy=True)
    places = table[["bus", "element", "phase"]].to_numpy(object)
    for row in np.flatnonzero(chosen):
        name, element, text = places[row]
        bus, phase = network.find_bus(name), "".join(parse_conductors(text) or ())
        is_flow = any(not isinstance(x, Load) for x in network.find_elements(element))
        if bus is not None and phase in PHASES and is_flow:
            probes[row] = _rotated(network, bus, phase, rotation) if rotation else ""
    return replace(rows, table=table.assign(voltage_phase=probes.tolist()))


def _rotated(network: Network, bus: str, phase: str, rotation: str) -> str:
    """The next live phase in the rotation; none at a single-phase bus."""
    first = rotation[PHASES.index(phase)]
    candidates = (first, rotation[PHASES.index(first)])
    return next((p for p in candidates if _is_live(network, Node(bus, p))), "")


def _head(network: Network, source: Source) -> tuple[str, Branch | None]:
    head: tuple[str, Branch | None] = (source.bus, None)
    bus, came_by = head
    fed = {other.bus for other in network.sources}
    while not network.loads_at[bus] and len(onward := _onward(network, bus, came_by)) == 1:
        came_by = onward[0]
        ends = [other for other in joined_buses(came_by) if other != bus]
        # A tertiary winding that feeds nothing does not count.
        ends = [end for end in ends if network.loads_at[end] or _onward(network, end, came_by)]
        if len(ends) != 1 or ends[0] in fed:
            break
        (bus,) = ends
        if came_by.is_transformer:
            head = (bus, came_by)
    return head


def _onward(network: Network, bus: str, came_by: Branch | None) -> list[Branch]:
    """The branches that carry a live phase from a bus to another."""
    return [
        branch
        for branch in network.branches_at[bus]
        if branch is not came_by
        and bus in (ends := joined_buses(branch))
        and len(ends) > 1
        and any(node.bus == bus and _is_live(network, node) for node in branch.terminals)
    ]


def _is_live(network: Network, node: Node) -> bool:
    position = network.layout.node_index.get(node)
    lowest = ENERGISED_SHARE * network.nominal_volt[node.bus]
    return position is not None and bool(abs(network.no_load[position]) > lowest)


def _voltage_row(meter: str, bus: str, element: str, phase: str, volt: float) -> Row:
    sigma = _rounded(VOLTAGE_SIGMA_VOLT * volt / TABLE_VOLT)
    return (meter, "v", bus, element, phase, "", sigma, "V")


def _level(volt: float) -> float:
    """Above low voltage, the smallest meter keeps its current range, so its power range grows."""
    return 1.0 if volt <= LOW_VOLTAGE else volt / TABLE_VOLT


def _size(needed: float) -> float:
    """The first of 1, 2, 5, 10, 20, ... that is enough."""
    decade = 10.0 ** math.floor(math.log10(max(needed, 1.0)))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade >= needed)


def _rounded(sigma: float) -> float:
    return float(f"{sigma:.3g}")
