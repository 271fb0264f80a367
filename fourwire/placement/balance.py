"""The estimator's balance assumption, as readings that come and go with the candidates."""

from dataclasses import replace

import numpy as np

from fourwire.estimation.balance import balance_channels
from fourwire.grid.network import Network
from fourwire.grid.probes import resolve_probes
from fourwire.grid.readings import Readings
from fourwire.placement.candidates import Offer, joined, meter_of_each_row

Place = tuple[str, ...]  # kind, bus and element


def with_balance(
    network: Network, plan: Readings, offer: Offer, sigma_kw: float | None
) -> tuple[Readings, Offer]:
    """Both with more rows at their ends: the assumed balance of each three-phase total.

    The estimator drops the assumption where phases are read, so such a candidate replaces it.
    """
    if sigma_kw is None:
        return plan, offer

    def assumed(readings: Readings) -> Readings:
        return balance_channels(readings, resolve_probes(network, readings)[0], sigma_kw)[0]

    plan = replace(plan, table=plan.table.assign(meter=meter_of_each_row(plan)))
    extra = assumed(plan) if len(plan) else plan
    plan_places, extra_places = _places(plan), _places(extra)
    offer_places = _places(offer.readings)
    is_total = (offer.readings.table["phase"] == "abc").to_numpy()
    tables, count, candidates = [offer.readings.table], len(offer.readings), []
    for candidate in offer.candidates:
        rows = candidate.rows
        by_phase = {offer_places[row] for row in rows[~is_total[rows]]}
        dropped = [k for k, place in enumerate(extra_places, len(plan)) if place in by_phase]
        if is_total[rows].any():
            own = assumed(offer.readings.take(rows))
            tables.append(own.table.loc[[place not in plan_places for place in _places(own)]])
            rows = np.r_[rows, count + np.arange(len(tables[-1]))]
            count += len(tables[-1])
        replaces = np.array([*candidate.replaces, *dropped], np.int64)
        candidates.append(replace(candidate, rows=rows, replaces=replaces))
    readings = replace(offer.readings, table=joined(tables))
    return (
        replace(plan, table=joined([plan.table, extra.table])),
        replace(offer, readings=readings, candidates=tuple(candidates)),
    )


def _places(readings: Readings) -> list[Place]:
    cells = readings.table[["kind", "bus", "element"]].to_numpy(object)
    return [tuple(cell.lower() for cell in row) for row in cells]
