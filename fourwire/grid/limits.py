"""Loadings, and the chance that a voltage, a current or an unbalance is past its limit."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chndtr, ndtr

from fourwire.arrays import Floats, Ints
from fourwire.grid.customer_voltages import live_terminals
from fourwire.grid.elements import Branch
from fourwire.grid.network import Network
from fourwire.options import Limits

UNITS = {
    "undervoltage": "pu",
    "overvoltage": "pu",
    "overload": "%",
    "neutral": "V",
    "unbalance": "%",
}
TABLE_OF = dict(zip(UNITS, ("loads", "loads", "branches", "voltages", "unbalance"), strict=True))
CHECKED_TABLES = tuple(dict.fromkeys(TABLE_OF.values()))
PLACE = ["bus", "element", "phase"]
LEAST_PROBABILITY = 0.05
REACH_SIGMAS = 2.5  # further inside its limit, a value cannot have that probability
RICE_SHARE = 0.01  # of the limit; with a smaller sigma, Rice's law is the normal one
ROUNDING = 1e-7  # a value that a constraint holds at its limit is not past it


@dataclass(frozen=True)
class Gauge:
    """One limit, on some rows of one snapshot's table."""

    limit: str
    table: str
    column: str
    sigma_column: str
    rows: Ints  # a column for each place; where it has several, as a line's ends, the worst counts
    scale: Floats  # for each row of the table, from its unit to the limit's
    places: pd.DataFrame  # for each row of the table
    threshold: float

    @property
    def sign(self) -> int:
        """1 where more is worse."""
        return -1 if self.limit == "undervoltage" else 1

    def read(self, cells: Floats) -> tuple[Floats, Ints]:
        """From snapshots by the table's rows: each place's value, and the row that has it."""
        rows = np.broadcast_to(self.rows[0], (len(cells), self.rows.shape[1]))
        values = cells[:, self.rows[0]] * self.scale[self.rows[0]]
        for other in self.rows[1:]:
            rival = cells[:, other] * self.scale[other]
            rows = np.where((rival > values * (1 + 1e-9)) | np.isnan(values), other, rows)
            values = np.fmax(values, rival)
        return values, rows

    def violations(self, cells: Floats, sigmas: Floats | None) -> dict[str, Any]:
        """The columns of their table, with each `time` as a position among the snapshots."""
        values, rows = self.read(cells)
        spread = np.full(values.shape, np.nan)
        if sigmas is not None:
            spread = np.take_along_axis(sigmas, rows, axis=1) * self.scale[rows]
        excess = self.sign * (values - self.threshold)
        rounding = ROUNDING * self.threshold
        near = np.nonzero(excess > np.where(spread > rounding, -REACH_SIGMAS * spread, rounding))
        sigma = np.maximum(spread[near], 1e-300)
        with np.errstate(over="ignore"):
            chance = ndtr(excess[near] / sigma)
        if self.limit == "unbalance":  # a small phasor, which can err in any direction
            wide = sigma > RICE_SHARE * self.threshold
            limit, value = self.threshold / sigma[wide], values[near][wide] / sigma[wide]
            chance[wide] = 1 - chndtr(limit**2, 2, value**2)
        is_kept = ~(chance < LEAST_PROBABILITY)
        kept = (near[0][is_kept], near[1][is_kept])
        return {
            "time": kept[0],
            "limit": np.full(len(kept[0]), self.limit, object),
            **{name: self.places[name].to_numpy(object)[rows[kept]] for name in PLACE},
            "value": values[kept],
            "threshold": np.full(len(kept[0]), self.threshold),
            "probability": chance[is_kept],
        }


def thresholds(limits: Limits) -> dict[str, float]:
    others = limits.loading_limit, limits.neutral_limit, limits.unbalance_limit
    return dict(zip(UNITS, (*limits.voltage_limits, *others), strict=True))


def gauges(network: Network, limits: Limits, labels: Mapping[str, pd.DataFrame]) -> Iterator[Gauge]:
    """`labels` has the rows of one snapshot, for each table that is at hand."""
    for limit, threshold in thresholds(limits).items():
        if (table := TABLE_OF[limit]) not in labels:
            continue
        own = labels[table]
        places = own.rename(columns={"load": "element"}).reindex(columns=PLACE, fill_value="")
        rows, scale = np.arange(len(own))[None], np.ones(len(own))
        columns = "v_volt", "v_sigma_volt"
        if table == "loads":
            scale = 1 / network.leg_nominal_volt
        elif table == "branches":
            columns, scale = ("i_amp", "i_sigma_amp"), 100 / rated_amperes(network, own)
            rows = row_groups(own[["element", "phase"]], scale)
        elif table == "voltages":
            rows = rows[:, network.is_neutral]
        else:
            columns = "negative_percent", "negative_sigma_percent"
        yield Gauge(limit, table, *columns, rows, scale, places, threshold)


def violation_table(
    gauges: Iterable[Gauge], tables: Mapping[str, pd.DataFrame], times: pd.Index
) -> pd.DataFrame:
    """Each of `tables` has all its rows for each of `times` in turn."""
    parts = []
    for gauge in gauges:
        table, shape = tables[gauge.table], (len(times), len(gauge.places))
        cells, sigmas = (
            table[name].to_numpy(float).reshape(shape) if name in table else None
            for name in (gauge.column, gauge.sigma_column)
        )
        assert cells is not None
        parts.append(gauge.violations(cells, sigmas))
    order = np.argsort(np.concatenate([part["time"] for part in parts]), kind="stable")
    columns = {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}
    return pd.DataFrame(columns | {"time": times[columns["time"]]})


def with_loading(branches: pd.DataFrame, rated: Floats) -> pd.DataFrame:
    """`rated` has the amperes of one snapshot's rows."""
    amperes = np.tile(rated, len(branches) // max(len(rated), 1))
    return branches.assign(loading_percent=100 * branches["i_amp"].to_numpy() / amperes)


def rated_amperes(network: Network, labels: pd.DataFrame) -> Floats:
    """For each `element`, `bus` and `phase`; NaN where there is no rating.

    A line's neutral is given the rating of its phases, which its own seldom exceeds.
    """
    of_lines = {x.name: x.rating_amp for x in network.branches if x.rating_amp}
    of_windings = {
        key: amperes
        for branch in network.branches
        if branch.rating_va
        for key, amperes in _winding_amperes(network, branch).items()
    }
    rows = zip(*(labels[name].tolist() for name in ("element", "bus", "phase")), strict=True)
    return np.array([of_windings.get(row, of_lines.get(row[0], math.nan)) for row in rows], float)


def unrated_note(network: Network) -> str:
    """What "no overload" does not cover; empty if every line and transformer has a rating."""
    carriers = [x for x in network.branches if x.kind == "line" or x.is_transformer]
    count = sum(not (x.rating_amp or x.rating_va) for x in carriers)
    return (
        f"loading is not checked on {count:,} of {len(carriers):,} lines and transformers, which "
        "have no rating (a program's default, such as OpenDSS's 400 A, counts as none)"
    ) * bool(count)


def _winding_amperes(network: Network, branch: Branch) -> dict[tuple[str, str, str], float]:
    """The current of each live terminal at the rated power and voltage, as in IEC 60076-1."""
    total: dict[tuple[str, str, str], float] = {}
    for side, va in enumerate(branch.rating_va):
        live, is_one_coil = live_terminals(network, branch, side)
        phases = math.sqrt(3) if is_one_coil else len(live)
        if phases == 2:  # 60° apart, they are two corners of a delta whose third is earthed
            first, second = (network.no_load[network.layout.node_index[x]] for x in live)
            phases += (first / second).real > 0
        for node in live:
            volt = (
                branch.rating_volt[side] if branch.rating_volt else network.nominal_volt[node.bus]
            )
            key = (branch.name, *node)
            total[key] = total.get(key, 0) + va / (phases * volt)
    return total


def row_groups(labels: pd.DataFrame, scale: Floats) -> Ints:
    """A gauge's `rows`: those that have a scale, with a column for each distinct label."""
    rated = np.flatnonzero(np.isfinite(scale))
    groups = labels.iloc[rated].groupby(list(labels), sort=False)
    place, end = groups.ngroup().to_numpy(int), groups.cumcount().to_numpy(int)
    rows = np.tile(rated[end == 0], (end.max(initial=0) + 1, 1))
    rows[end, place] = rated
    return rows
