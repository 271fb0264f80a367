"""The meters on offer: a user's list, or the ones that a network and its plan suggest."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from fourwire.arrays import Ints
from fourwire.errors import Fault, InputError
from fourwire.grid.connectivity import joined_buses
from fourwire.grid.elements import PHASES, Load
from fourwire.grid.meters import is_pseudo
from fourwire.grid.network import Network
from fourwire.grid.probes import probe_faults, resolve_probes
from fourwire.grid.readings import QUANTITY, Readings
from fourwire.grid.topology import hides_zero_sequence
from fourwire.placement.selection import Choices
from fourwire.simulation.plans import ROTATIONS, Meters, Row, plan_from_rows, rewire

SMART_METER, SUPERVISOR, REWIRING, LISTED = "smart meter", "supervisor", "rewiring", "meter"
JUNCTION_BRANCHES = 3


@dataclass(frozen=True, eq=False)
class Candidate:
    name: str
    kind: str
    bus: str
    cost: float
    rows: Ints  # positions among `Offer.readings`
    replaces: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # among the plan's rows


@dataclass(frozen=True, eq=False)
class Offer:
    readings: Readings
    candidates: tuple[Candidate, ...]
    notes: tuple[str, ...] = ()

    def choices(self, plan_rows: int, other_rows: int) -> Choices:
        """For readings in this order: the plan's, others that always count, and the offer's."""
        first = plan_rows + other_rows
        # Candidates that replace the same reading exclude each other.
        groups = np.arange(len(self.candidates))
        owners: dict[int, int] = {}
        for k, candidate in enumerate(self.candidates):
            for row in candidate.replaces.tolist():
                groups[groups == groups[k]] = groups[owners.setdefault(row, k)]
        return Choices(
            installed=np.arange(first + len(self.readings)) < first,
            adds=tuple(first + candidate.rows for candidate in self.candidates),
            replaces=tuple(candidate.replaces for candidate in self.candidates),
            costs=np.array([candidate.cost for candidate in self.candidates], float),
            groups=groups,
        )

    def applied(self, plan: Readings, chosen: Sequence[int]) -> tuple[pd.DataFrame, Ints]:
        """A plan with some candidates, and where each of its rows is among plan and offer.

        A replacement stands where the replaced readings stood, and new meters come last.
        """
        places = {row: float(row) for row in range(len(plan))}
        for candidate in (self.candidates[k] for k in chosen):
            old, new = candidate.replaces.tolist(), (len(plan) + candidate.rows).tolist()
            freed = [places.pop(row) for row in old] or [np.inf]
            places |= {row: freed[min(k, len(freed) - 1)] for k, row in enumerate(new)}
        order = np.array(sorted(places, key=places.__getitem__), np.int64)
        return joined([plan.table, self.readings.table]).iloc[order], order


def meter_of_each_row(readings: Readings) -> list[str]:
    """The meter of each row. A row that names none is its own meter, named by what it reads."""
    names: list[str] = readings.table["meter"].tolist()
    quantities = readings.table[QUANTITY].to_numpy(object)
    uses = Counter(name.lower() for name in names)
    for row in [row for row, name in enumerate(names) if not name]:
        names[row] = _unused(":".join(filter(None, quantities[row])), uses)
    return names


def rows_by_meter(readings: Readings) -> dict[str, Ints]:
    """Under the first spelling of each name."""
    spelling: dict[str, str] = {}
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(meter_of_each_row(readings)):
        rows.setdefault(spelling.setdefault(name.lower(), name), []).append(row)
    return {name: np.array(own, np.int64) for name, own in rows.items()}


def listed_offer(network: Network, plan: Readings, listed: Readings) -> Offer:
    """A user's candidates: a plan with the optional columns `cost` and `replaces`."""
    if not len(listed):
        raise InputError(f"{listed.file}: there is no candidate in it")
    priced = [x for x in listed.table if re.search("cost|price", str(x))]
    if priced and "cost" not in priced:
        raise InputError(f"{listed.file}: if the column '{priced[0]}' is the cost, name it cost")
    faults, notes = probe_faults(network, listed), []
    if not faults and not (inside := resolve_probes(network, listed)[1]).all():
        gone = rows_by_meter(listed).keys() - rows_by_meter(listed.take(inside)).keys()
        notes = [f"candidate {name} is outside the estimated network" for name in sorted(gone)]
        listed = listed.take(inside)
    existing = {name.lower(): rows for name, rows in rows_by_meter(plan).items()}
    kinds, table = plan.table["kind"].to_numpy(object), listed.table
    costs, replaced = _cells(table, "cost"), _cells(table, "replaces")
    own_kinds, buses = table["kind"].to_numpy(object), table["bus"].tolist()
    candidates = []
    for name, rows in rows_by_meter(listed).items():
        try:
            cost = _cost(name, [costs[row] for row in rows])
            old = _only(name, "replaces", [replaced[row].lower() for row in rows])
            if old and old not in existing:
                raise InputError(f"candidate '{name}' replaces '{old}', which is not in the plan")
        except InputError as error:
            faults.append(Fault(str(error), listed.file, int(table.index[rows[0]])))
            continue
        lost = existing.get(old, np.zeros(0, np.int64))
        lost = lost[np.isin(kinds[lost], own_kinds[rows])]
        bus = network.find_bus(buses[rows[0]]) or ""
        candidates.append(Candidate(name, LISTED, bus, cost, rows, lost))
    if faults:
        raise InputError(sorted(faults, key=lambda fault: fault.row or 0))
    table = table.drop(columns=["cost", "replaces"], errors="ignore")
    readings = replace(listed, table=table.assign(meter=meter_of_each_row(listed)))
    return Offer(readings, tuple(candidates), tuple(notes))


def proposed_offer(network: Network, plan: Readings) -> Offer:
    """Smart meters for unmetered customers, supervisors at junctions, and free rewirings."""
    real = plan.take(~is_pseudo(plan.table))
    # A state's currents that some real power reading holds; a total over a bus holds each of them.
    probes = resolve_probes(network, real)[0].probes
    metered = {k for p in probes if p.kind in "pq" for _, form in p.terms for k, _ in form}
    uses = Counter(name.lower() for name in meter_of_each_row(plan))
    rows: list[Row] = []
    candidates = []
    for kind, bus, own in _new_meters(network, metered, uses):
        positions = np.arange(len(rows), len(rows) + len(own))
        candidates.append(Candidate(own[0][0], kind, bus, 1.0, positions))
        rows += own
    tables = [plan_from_rows(rows).table]
    count = len(rows)
    for name, bus, old, table in _rewirings(network, plan):
        positions = count + np.arange(len(old))
        count += len(old)
        candidates.append(Candidate(_unused(name, uses), REWIRING, bus, 0.0, positions, old))
        tables.append(table)
    return Offer(Readings(joined(tables), "proposed meters"), tuple(candidates))


def _new_meters(
    network: Network, metered: set[int], uses: Counter[str]
) -> Iterator[tuple[str, str, list[Row]]]:
    meters, first = Meters(network), network.layout.first_current
    for load in network.loads:
        if not metered.issuperset(range(first[load.name], first[load.name] + len(load.legs))):
            name = load.name if not uses[load.name.lower()] else f"{load.name}-new"
            yield SMART_METER, load.bus, meters.smart_meter(load, _unused(name, uses))
    # Voltages to earth would change what the estimator assumes of a source behind delta windings.
    floating = {s.nominal_volt for s in network.sources if hides_zero_sequence(network, s)}
    for bus, attached in network.branches_at.items():
        branches = [b for b in attached if bus in (ends := joined_buses(b)) and len(ends) > 1]
        for branch in branches if len(branches) >= JUNCTION_BRANCHES else ():
            currents = enumerate(branch.terminals, first[branch.name])
            if any(node.bus == bus and k in metered for k, node in currents):
                continue
            rows = meters.supervisor(branch, bus, _unused(f"LS-{branch.name}@{bus}", uses))
            if network.nominal_volt[bus] in floating and _has_all_phases(network, bus):
                rows = list(map(_between_phases, rows))
            if rows:
                yield SUPERVISOR, bus, rows


def _has_all_phases(network: Network, bus: str) -> bool:
    return set(PHASES) <= set(network.layout.conductors[bus])


def _between_phases(row: Row) -> Row:
    meter, kind, bus, element, phase, voltage_phase, sigma, unit = row
    if kind != "v" or phase not in PHASES:
        return row
    pair = phase + ROTATIONS[0][PHASES.index(phase)]
    return meter, kind, bus, element, pair, voltage_phase, float(f"{sigma * 3**0.5:.3g}"), unit


def _rewirings(network: Network, plan: Readings) -> Iterator[tuple[str, str, Ints, pd.DataFrame]]:
    """For each supervisor and rotation: a name, the bus, and its power rows, old and new."""
    table = plan.table
    meters, buses, elements = (table[column].tolist() for column in ("meter", "bus", "element"))
    supervisors: dict[str, list[int]] = {}
    for row in np.flatnonzero(table["kind"].isin(["p", "q"]) & ~is_pseudo(plan.table)).tolist():
        if any(not isinstance(x, Load) for x in network.find_elements(elements[row])):
            supervisors.setdefault(meters[row] or f"{elements[row]}@{buses[row]}", []).append(row)
    present = table["voltage_phase"].str.lower().to_numpy(object)
    wirings = {rotation: rewire(network, plan, rotation=rotation).table for rotation in ROTATIONS}
    probes = {key: wired["voltage_phase"].to_numpy(object) for key, wired in wirings.items()}
    for name, own in supervisors.items():
        rows = np.array(own, np.int64)
        seen = [present[rows].tolist()]
        for rotation, wired in wirings.items():
            if (new := probes[rotation][rows].tolist()) not in seen and any(new):
                seen.append(new)
                bus = network.find_bus(buses[own[0]]) or ""
                yield f"{name}-rewired-{rotation}", bus, rows, wired.iloc[rows]


def _unused(name: str, uses: Counter[str]) -> str:
    """The name, numbered if it is taken; it counts as taken from now on."""
    unique, number = name, 1
    while uses[unique.lower()]:
        number += 1
        unique = f"{name}#{number}"
    uses[unique.lower()] += 1
    return unique


def _cells(table: pd.DataFrame, column: str) -> list[str]:
    cells = table[column].tolist() if column in table else [None] * len(table)
    return ["" if pd.isna(cell) else str(cell).strip() for cell in cells]


def _only(name: str, column: str, cells: list[str]) -> str:
    """What a meter's rows say in a column, in which any but one may be blank."""
    distinct = list(dict.fromkeys(filter(None, cells)))
    if len(distinct) > 1:
        raise InputError(f"candidate '{name}' has more than one `{column}`: {', '.join(distinct)}")
    return distinct[0] if distinct else ""


def _cost(name: str, cells: list[str]) -> float:
    numbers = []
    for cell in filter(None, cells):
        try:
            number = float(cell)
        except ValueError:
            number = np.nan
        if not 0 <= number < np.inf:
            raise InputError(f"candidate '{name}' costs '{cell}': give a number from 0 up")
        numbers.append(f"{number:.15g}")
    return float(_only(name, "cost", numbers) or 1)


def joined(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    filled = [table for table in tables if len(table)] or tables[:1]
    if any("pseudo" in table for table in filled):
        filled = [table.assign(pseudo=is_pseudo(table)) for table in filled]
    whole = pd.concat(filled, ignore_index=True)
    return whole.set_axis(whole.index + 2)
