"""The cells of the result tables that depend on anchors, and the totals that take their place."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from fourwire.analysis.kkt import Kkt
from fourwire.analysis.observability import Freedom
from fourwire.analysis.uncertainty import Deviations
from fourwire.arrays import Bools, Complexes, Floats
from fourwire.grid.busbars import sites
from fourwire.grid.elements import PHASES
from fourwire.grid.layout import Form
from fourwire.grid.problem import Problem
from fourwire.grid.quantities import Quantities, customer_columns
from fourwire.grid.terms import PLUS
from fourwire.wording import Message, some_names

FLOWS = ("loads", "branches")  # all that a trade on one busbar moves
POWERS = ("p_kw", "q_kvar")
NAMES_SHOWN = 5


class OpenCells(NamedTuple):
    """Of one snapshot."""

    is_open: dict[tuple[str, str], Bools]  # by table and column
    totals: pd.DataFrame | None  # further rows of `loads`


class OpenValues:
    """`trades` are the open directions of the state where a prior holds them, and no anchor."""

    def __init__(
        self,
        problem: Problem,
        tables: Mapping[str, Quantities],
        uncertainty: bool,
        trades: Complexes | None = None,
    ) -> None:
        self._problem, self._uncertainty = problem, uncertainty
        self._traded = None if trades is None else Freedom.along(trades)
        self._is_partial = problem.options.unmetered == "partial" and trades is None
        self._tables = {k: x for k, x in tables.items() if self._is_partial or k in FLOWS}
        self._sites, self._summed = sites(problem.network), lru_cache(8)(self._sum)

    def find(self, kkt: Kkt) -> list[OpenCells]:
        """For each snapshot of a linearization, of which a joint model's has several."""
        at, size = kkt.linearization, self._problem.network.layout.size
        freedom = Freedom.of(kkt, self._problem) if self._tables else None
        changes, found = at.to_state(freedom.moves) if freedom else self._traded, []
        if changes is None:
            return []
        known: dict[Deviations, list[Floats]] = {}  # each call serves all snapshots
        for first in range(0, len(at.state), size):
            own = slice(first, first + size)
            is_open = {
                (name, column.name): Freedom.in_column(column, at.state[own], changes[own])
                for name, table in self._tables.items()
                for column in table.columns
            }
            totals = None
            if "loads" in self._tables:
                totals = self._totals(
                    kkt, first // size, at.state[own], changes[own], is_open, known
                )
            found.append(OpenCells(is_open, totals))
        return found

    def blank(
        self, tables: Mapping[str, pd.DataFrame], cells: Sequence[OpenCells | None]
    ) -> list[str]:
        """Change the tables of some snapshots in place, and say what was left empty."""
        for name, table in self._tables.items():
            frame, count = tables[name], len(table.labels)
            for column in table.columns:
                masks = [
                    x.is_open[name, column.name] if x else np.zeros(count, bool) for x in cells
                ]
                for header in frame.columns.intersection([column.name, column.sigma_name]):
                    frame[header] = frame[header].mask(np.concatenate(masks))
        return self._notes(tables)

    def _notes(self, tables: Mapping[str, pd.DataFrame]) -> list[str]:
        if self._is_partial:
            text = "what the readings do not determine is left empty, and no limit is checked there"
            is_empty = any(
                tables[name][table.columns[0].name].isna().any()
                for name, table in self._tables.items()
            )
            return [text] * is_empty
        names = [
            name
            for table, label in zip(FLOWS, ("load", "element"), strict=True)
            if table in tables
            for name in tables[table][label][
                tables[table][list(POWERS)].isna().any(axis=1)
            ].unique()
        ]
        text = (
            "the readings do not show how the loads or sources of one busbar share its power, so "
            f"that of {some_names(names, NAMES_SHOWN)} is left empty; `loads` has any totals"
        )
        return [Message(text, "open shares")] * bool(names)

    def _totals(
        self,
        kkt: Kkt,
        snapshot: int,
        state: Complexes,
        changes: Complexes,
        is_open: Mapping[tuple[str, str], Bools],
        known: dict[Deviations, list[Floats]],
    ) -> pd.DataFrame | None:
        """Of the legs on each conductor whose P, or else whose Q, is open."""
        lacks_p, lacks_q = (is_open["loads", name] for name in POWERS)
        table, members, deviations = self._summed((lacks_p | lacks_q).tobytes())
        if not members:
            return None
        values, sigmas, parts = {}, {}, []
        if self._uncertainty and deviations not in known:
            known[deviations] = deviations(kkt)[0]
        for k, column in enumerate(table.columns):
            is_shown = ~Freedom.in_column(column, state, changes)
            if column.name in POWERS:  # or the column's sum would count a leg twice
                is_shown &= [is_open["loads", column.name][legs].all() for legs in members]
                parts.append(is_shown)
            values[column.name] = np.where(is_shown, column.values(state[None])[0], np.nan)
            if self._uncertainty:
                spread = known[deviations][k].reshape(-1, len(members))[snapshot]
                sigmas[column.sigma_name] = np.where(is_shown & (not kkt.doubt), spread, np.nan)
        frame = pd.concat([table.labels, pd.DataFrame(values | sigmas)], axis=1)
        return frame[np.any(parts, axis=0)] if np.any(parts) else None

    def _sum(self, is_open: bytes) -> tuple[Quantities, list[list[int]], Deviations]:
        """The totals' rows for some open legs, the legs of each, and the way to their sigmas."""
        layout = self._problem.network.layout
        on_conductor: dict[tuple[str, str], dict[int, float]] = {}
        for k in np.flatnonzero(np.frombuffer(is_open, bool)).tolist():
            load, leg = layout.legs[k]
            site = self._sites.find(load.bus)
            on_conductor.setdefault((site, leg.phase), {})[k] = 1.0
            if leg.returns in PHASES:
                on_conductor.setdefault((site, leg.returns), {})[k] = -1.0
        labels, voltages, currents, members = [], list[Form](), list[Form](), []
        for (_, phase), signs in on_conductor.items():
            if len(signs) > 1:
                legs = [layout.legs[k] for k in signs]
                bus, ends = legs[0][0].bus, {leg.returns for _, leg in legs}
                is_wye = len(ends) == 1 and ends.isdisjoint(PHASES)
                returns = ends.pop() if is_wye else layout.reference(bus, phase)
                labels.append((PLUS.join(dict.fromkeys(x.name for x, _ in legs)), bus, phase))
                voltages.append(layout.across(bus, phase, returns))
                currents.append(
                    tuple((layout.load_currents.start + k, x) for k, x in signs.items())
                )
                members.append(list(signs))
        table = Quantities(
            pd.DataFrame(labels, columns=["load", "bus", "phase"]),
            customer_columns(layout.matrix(voltages), layout.matrix(currents)),
        )
        return table, members, Deviations(table.columns if members else [])


def with_totals(
    loads: pd.DataFrame, cells: Sequence[OpenCells | None], times: pd.Index
) -> pd.DataFrame:
    """Each snapshot's totals follow its legs."""
    totals = {k: x.totals for k, x in enumerate(cells) if x and x.totals is not None}
    if not totals:
        return loads
    after = np.repeat(list(totals), [len(x) for x in totals.values()])
    added = pd.concat(totals.values(), ignore_index=True).assign(time=times[after], pseudo=False)
    joined = pd.concat([loads, added[loads.columns].astype(loads.dtypes)], ignore_index=True)
    place = np.concatenate([np.arange(len(loads)) * len(cells) // len(loads), after])
    return joined.take(np.argsort(place, kind="stable")).reset_index(drop=True)
