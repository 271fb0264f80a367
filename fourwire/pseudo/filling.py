"""Pseudo-readings for the loads that no meter covers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fourwire.arrays import Bools, Floats
from fourwire.errors import Fault, InputError
from fourwire.grid.elements import Load
from fourwire.grid.meters import sigma_from_accuracy
from fourwire.grid.network import Network
from fourwire.grid.probes import resolve_probes
from fourwire.grid.readings import CHANNEL, IMBALANCES, Readings, Snapshots, group_snapshots
from fourwire.pseudo.stations import StationPowers

OFF = 1e3  # a sigma of so many typical powers, and far above the value, switches a reading off
UNITS = {"p": "kW", "q": "kvar"}


class Guess(NamedTuple):
    """Times by load legs, in kW or kvar."""

    values: Floats
    sigmas: Floats
    is_needed: Bools


@dataclass(frozen=True)
class Coverage:
    """Which load legs (columns) lack a reading of P, and of Q, at which times (rows)."""

    times: pd.Index
    lacking: dict[str, Bools]

    def loads(self, network: Network) -> list[Load]:
        legs = (self.lacking["p"] | self.lacking["q"]).any(axis=0)
        return list({network.layout.legs[k][0]: None for k in np.flatnonzero(legs)})


def find_coverage(network: Network, readings: Readings | None, times: Any = None) -> Coverage:
    """A total of several loads does not cover them: it leaves the share of each open."""
    legs = network.layout.legs
    if readings is None:
        index = pd.Index([None] if times is None else times).unique()
        if index.empty:
            raise InputError("times is empty")
        if pd.api.types.is_string_dtype(index) and times is not None:
            raise InputError("times must be timestamps or seconds, not text: see pandas.date_range")
        return Coverage(index, {kind: np.ones((len(index), len(legs)), bool) for kind in UNITS})
    snapshots = group_snapshots(readings)
    return Coverage(snapshots.times, {kind: ~_is_read(network, snapshots, kind) for kind in UNITS})


def is_telling(values: Floats, sigmas: Floats, typical_va: float) -> Bools:
    """Which readings of power are neither blank nor switched off."""
    return np.asarray(np.isfinite(values) & (sigmas < OFF * np.fmax(typical_va, np.abs(values))))


def _is_read(network: Network, snapshots: Snapshots, kind: str) -> Bools:
    span, legs = network.layout.load_currents, network.layout.legs
    probes, inside = resolve_probes(network, snapshots.channels)
    phases = snapshots.channels.table["phase"].to_numpy()
    is_read = np.zeros((len(snapshots.times), len(legs)), bool)
    tells = is_telling(snapshots.values, snapshots.sigmas, network.typical_va)
    for channel, probe in zip(np.flatnonzero(inside), probes.probes, strict=True):
        own = [position - span.start for _, form in probe.terms for position, _ in form]
        if probe.kind != kind or phases[channel] in IMBALANCES:
            continue
        if all(0 <= k < len(legs) for k in own) and len({legs[k][0] for k in own}) == 1:
            is_read[:, own] |= tells[:, [channel]]
    return is_read


def name_loads(network: Network, names: pd.Series, file: str) -> pd.Series:
    """The network's spelling of each load; "" for one in a part that the network leaves out."""
    spelled, causes = {}, {}
    for name in names.unique():
        bus = network.find_bus(name)
        found = [x for x in network.find_elements(name) if isinstance(x, Load)]
        found = found or (network.loads_at[bus] if bus else [])
        if len(found) > 1:
            causes[name] = f"'{name}' is ambiguous: write {' or '.join(x.name for x in found)}"
        elif not found and name.lower() not in network.omitted_elements:
            causes[name] = f"the network has no load '{name}'"
        spelled[name] = found[0].name if found else ""
    if causes:
        raise InputError(Fault(causes[x], file, row) for row, x in names.items() if x in causes)
    return names.map(spelled)


def pseudo_rows(
    network: Network,
    coverage: Coverage,
    powers: StationPowers,
    accuracy_percent: pd.Series,
    floor_kw: pd.Series,
) -> pd.DataFrame:
    """Rows of a readings table. A load's legs share its power, and its variance, equally."""
    legs = network.layout.legs
    names = [load.name for load, _ in legs]
    counts = np.array([len(load.legs) for load, _ in legs])

    def by_leg(table: pd.DataFrame) -> Floats:
        return np.asarray(table.reindex(columns=names), float)

    # Demand and generation err separately: their net power may be zero, but its error is not.
    gross = np.hypot(by_leg(powers.demand_kw), by_leg(powers.generation_kw))
    reactive = by_leg(powers.q_kvar)
    guesses = {}
    for kind, values, size in (("p", by_leg(powers.p_kw), gross), ("q", reactive, reactive)):
        sigmas = sigma_from_accuracy(size, accuracy_percent.reindex(names).to_numpy())
        sigmas = np.maximum(sigmas, floor_kw.reindex(names).to_numpy())
        is_needed = coverage.lacking[kind] & np.isfinite(values)
        guesses[kind] = Guess(values / counts, sigmas / np.sqrt(counts), is_needed)
    return leg_rows(network, coverage.times, guesses)


def leg_rows(network: Network, times: pd.Index, guesses: Mapping[str, Guess]) -> pd.DataFrame:
    """Guesses of `p` and of `q` as rows of a readings table, in order of time."""
    labels = pd.DataFrame(
        [
            (f"pseudo {x.name}", x.bus, x.name, x.phase_of(leg), "")
            for x, leg in network.layout.legs
        ],
        columns=["meter", "bus", "element", "phase", "voltage_phase"],
    )
    parts = []
    for kind, guess in guesses.items():
        when, leg = np.nonzero(guess.is_needed)
        parts.append(
            labels.take(leg).assign(
                time=times[when],
                kind=kind,
                value=guess.values[when, leg],
                sigma=guess.sigmas[when, leg],
                unit=UNITS[kind],
                pseudo=True,
                order=when,
            )
        )
    rows = pd.concat(parts, ignore_index=True).sort_values("order", kind="stable")
    timed = ["time"] * (times[0] is not None)
    return rows[[*timed, *CHANNEL, "value", "sigma", "unit", "pseudo"]]


def appended(readings: Readings | None, rows: pd.DataFrame, first: int | None = None) -> Readings:
    """The readings, then the new rows, numbered from `first` or else on from the last."""
    if readings is None:
        return Readings(rows.set_axis(np.arange(len(rows)) + 2), "pseudo-measurements")
    table = readings.table
    table = table if "pseudo" in table else table.assign(pseudo=False)
    if rows.empty:
        return replace(readings, table=table)
    first = first or (2 if table.empty else int(table.index.max()) + 1)
    rows = rows.set_axis(np.arange(len(rows)) + first)
    return replace(readings, table=pd.concat([table, rows]))
