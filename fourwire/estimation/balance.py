"""The balance assumption: a three-phase total says nothing of how the phases share it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fourwire.arrays import Bools, Ints
from fourwire.grid.probes import Probes
from fourwire.grid.readings import Readings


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
        phase=np.tile(["alpha", "beta"], len(totals) // 2),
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
