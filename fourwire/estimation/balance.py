"""The balance assumption: a three-phase total says nothing of how the phases share it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fourwire.arrays import Bools, Ints
from fourwire.grid.elements import PHASES, Branch
from fourwire.grid.network import Network
from fourwire.grid.probes import Probes
from fourwire.grid.readings import BALANCE_METER, IMBALANCES, Readings

EARTHING_OVER_LEAKAGE = 10


def without_zero_sequence(network: Network, channels: Readings) -> Network:
    """Where the readings hold the whole grid balanced, every transformer earths the zero sequence.

    That changes no balanced state. On an unearthed level the zero sequence would be all but free,
    and take up the error of each voltage that is read on one phase.
    """
    table = channels.table
    if not ((table["meter"] == BALANCE_METER) & (table["phase"] == "alpha")).any():
        return network
    return replace(network, branches=tuple(map(_earthed, network.branches)))


def _earthed(branch: Branch) -> Branch:
    ohm = np.abs(np.diagonal(branch.impedance)).min(initial=np.inf)
    if not branch.is_transformer or not ohm:
        return branch
    shunt = branch.shunt.copy()
    siemens = (branch.incidence**2).sum(axis=0) / ohm / EARTHING_OVER_LEAKAGE
    for bus in branch.buses:
        phases = [k for k, x in enumerate(branch.terminals) if x.bus == bus and x.phase in PHASES]
        if len(phases) == 3:
            shunt[np.ix_(phases, phases)] -= 1j * siemens[phases].min() / 3
    return replace(branch, shunt=shunt)


def balance_channels(channels: Readings, probes: Probes, sigma_kw: float) -> tuple[Readings, Ints]:
    """Two pseudo-readings of zero unbalance for each total, and the total that each belongs to.

    A total whose phases have readings of their own needs none. In a series that may hold only at
    some times, so it gets them, to be blanked at those times: see `own_splits`.
    """
    keys, is_total = _places(channels)
    has_three = np.array([len(probe.terms) >= 3 for probe in probes.probes], bool)
    wanted = is_total & has_three
    if not channels.has_time:
        wanted &= ~keys.isin(set(keys[~is_total])).to_numpy()
    totals = np.repeat(keys[wanted].drop_duplicates().index.to_numpy(int), 2)
    rows = channels.table.iloc[totals]
    is_split = own_splits(channels, totals) @ np.isfinite(channels.values)
    rows = rows.assign(
        phase=np.tile(IMBALANCES, len(totals) // 2),
        value=np.where(rows["value"].notna() & ~is_split, 0.0, np.nan),
        sigma=sigma_kw,
        unit=np.where(rows["kind"] == "p", "kW", "kvar"),
    )
    return replace(channels, table=rows), totals


def own_splits(channels: Readings, totals: Ints) -> Bools:
    """For each of some totals (rows), the channels that read a part of it."""
    keys, is_total = _places(channels)
    codes = pd.factorize(keys)[0]
    return np.asarray((codes[totals, None] == codes) & ~is_total)


def _places(channels: Readings) -> tuple[pd.Series, Bools]:
    table = channels.table
    place = table[["kind", "bus", "element"]].astype(str).apply(lambda column: column.str.lower())
    keys = pd.Series(list(place.itertuples(index=False, name=None)), dtype=object)
    return keys, (table["phase"].astype(str).str.lower() == "abc").to_numpy()
