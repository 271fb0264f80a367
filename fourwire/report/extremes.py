"""One pass over a run's tables: the worst at each time, the worst of each place, and violations."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fourwire.arrays import Floats, Ints
from fourwire.estimation.breaches import Breach, add_breaches, breaches, credible, vague_unbalance
from fourwire.grid.limits import (
    CHECKED_TABLES,
    TABLE_OF,
    UNITS,
    Gauge,
    gauges,
    row_groups,
    unrated_note,
)
from fourwire.report.subject import Cells, ReportSubject

CURRENT = "current"  # a gauge with no limit, for the branches that have no rating too


class Extreme:
    """The worst that a gauge has read."""

    def __init__(self, gauge: Gauge, snapshots: int) -> None:
        self.gauge, places = gauge, gauge.rows.shape[1]
        self.by_time, self.widest_sigma = np.full((2, snapshots), np.nan)
        self._value, self._sigma = np.full((2, places), np.nan)
        self._time, self._row = np.zeros((2, places), int)

    def see(self, times: Ints, cells: Floats, sigmas: Floats | None) -> None:
        sign = self.gauge.sign
        values, rows = self.gauge.read(cells)
        self.by_time[times] = sign * np.fmax.reduce(sign * values, axis=1)
        when = np.nan_to_num(sign * values, nan=-np.inf).argmax(axis=0)
        worst, row = (np.take_along_axis(x, when[None], axis=0)[0] for x in (values, rows))
        is_new = ~np.isnan(worst) & ~(sign * worst <= sign * self._value)
        self._value[is_new], self._row[is_new] = worst[is_new], row[is_new]
        self._time[is_new] = times[when[is_new]]
        if sigmas is not None:
            self._sigma[is_new] = (sigmas[when, row] * self.gauge.scale[row])[is_new]
            self.widest_sigma[times] = np.fmax.reduce(sigmas, axis=1)

    @property
    def unknown(self) -> int:
        """How many places never had a value."""
        return int(np.isnan(self._value).sum())

    def places(self) -> pd.DataFrame:
        """Each place's `value`, `sigma` and `time`, the worst first. Equals keep their order."""
        table = self.gauge.places.take(self._row).reset_index(drop=True)
        table = table.assign(value=self._value, sigma=self._sigma, time=self._time)
        order = np.argsort(np.float32(-self.gauge.sign * self._value), kind="stable")
        return table.take(order).dropna(subset="value")


class Extremes:
    """All times are positions among the subject's."""

    def __init__(self, subject: ReportSubject) -> None:
        self._subject, count = subject, len(subject.times)
        self.of: dict[str, Extreme] = {}  # by limit, where it has any value
        self.breaches: dict[str, Breach] = {}
        self.violations = pd.DataFrame()  # each place's worst row, with its count of `snapshots`
        self.load_kw, self.loss_kw = np.full((2, count), np.nan)
        self.branch_loss_kw = pd.Series(dtype=float)  # the mean, by branch
        for table in filter(subject.has, CHECKED_TABLES):
            self._read(table)
        self._read_losses()
        saved = list(filter(subject.is_saved, UNITS))
        for block in subject.blocks("violations") if saved else ():
            self._add_violations(block[block["limit"].isin(saved)])
        # The limits that nothing in this run's tables can check.
        self.missing = [x for x in UNITS if x not in saved and not subject.has(TABLE_OF[x])]
        self.of = {name: x for name, x in self.of.items() if not np.isnan(x.by_time).all()}

    def unchecked(self) -> dict[str, str]:
        """By limit: what its check leaves out."""
        sigma = np.fmax.reduce(self.of["unbalance"].widest_sigma) if "unbalance" in self.of else 0
        notes = {
            "overload": unrated_note(self._subject.network),
            "unbalance": vague_unbalance(sigma, self._subject.limits.unbalance_limit),
        }
        notes |= {
            x: f"{x} is not checked: the run has no table {TABLE_OF[x]}" for x in self.missing
        }
        return {limit: note for limit, note in notes.items() if note}

    def _read(self, table: str) -> None:
        subject, labels = self._subject, self._subject.labels(table)
        own = list(gauges(subject.network, subject.limits, {table: labels}))
        if table == "branches":
            ones = np.ones(len(labels))
            rows = row_groups(labels[["element"]], ones)
            own.append(replace(own[0], limit=CURRENT, rows=rows, scale=ones, threshold=np.inf))
        own = [gauge for gauge in own if gauge.rows.size]
        if not own:
            return
        self.of |= {gauge.limit: Extreme(gauge, len(subject.times)) for gauge in own}
        names = [own[0].column, own[0].sigma_column]
        for times, cells in subject.cells(table, [*names, *["p_kw"] * (table == "loads")]):
            if "p_kw" in cells:
                self.load_kw[times] = cells["p_kw"].sum(axis=1)
            for gauge in own:
                self._see(gauge, times, cells)

    def _see(self, gauge: Gauge, times: Ints, cells: Cells) -> None:
        values, sigmas = cells[gauge.column], cells.get(gauge.sigma_column)
        self.of[gauge.limit].see(times, values, sigmas)
        if gauge.limit != CURRENT and not self._subject.is_saved(gauge.limit):
            found = gauge.violations(values, sigmas)
            self._add_violations(pd.DataFrame(found | {"time": times[found["time"]]}))

    def _read_losses(self) -> None:
        total, count = np.zeros((2, len(self._subject.network.branches)))
        for times, cells in self._subject.cells("losses", ["loss_kw"]):
            self.loss_kw[times] = cells["loss_kw"].sum(axis=1)
            total += np.nansum(cells["loss_kw"], axis=0)
            count += np.isfinite(cells["loss_kw"]).sum(axis=0)
        names = [branch.name for branch in self._subject.network.branches]
        self.branch_loss_kw = pd.Series(total / np.where(count, count, np.nan), names)

    def _add_violations(self, rows: pd.DataFrame) -> None:
        if "unbalance" in self.of:
            rows = credible(rows, pd.Series(self.of["unbalance"].widest_sigma))
        if rows.empty:
            return
        self.breaches = add_breaches(self.breaches, breaches(rows))
        rows = rows.assign(
            snapshots=1, place=rows["element"].where(rows["element"] != "", rows["bus"])
        )
        rows = pd.concat([self.violations, rows]) if len(self.violations) else rows
        severity = rows["value"].where(rows["limit"] != "undervoltage", -rows["value"])
        rows = rows.take(np.argsort(-severity.to_numpy(), kind="stable")).reset_index(drop=True)
        key = ["limit", "place", "phase"]
        rows["snapshots"] = rows.groupby(key, sort=False)["snapshots"].transform("sum")
        self.violations = rows.drop_duplicates(key)
