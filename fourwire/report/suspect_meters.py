"""How each channel and each meter fits, over all the residuals of a run."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fourwire.arrays import Floats, Ints
from fourwire.estimation.solution_tables import FALSE_ALARM
from fourwire.estimation.verdict.judgement import POOR
from fourwire.grid.meters import is_pseudo
from fourwire.grid.network import Network
from fourwire.grid.readings import CHANNEL
from fourwire.report.selection import scaled_residuals
from fourwire.report.subject import ReportSubject

BINS = np.linspace(-5, 5, 42)
STEADY_SIGMAS = 1.0  # a mean residual below it is no fault, however sure it is
_SUMS = ["count", "sum", "squares", "flagged", "critical"]
_KEPT = [*CHANNEL, "time", "value", "residual", "unit", "scaled", "is_guess"]


class ChannelFits:
    """`table` has a row for each channel: its sums, and the reading that fits worst."""

    def __init__(self, subject: ReportSubject) -> None:
        self.table, self.histogram = pd.DataFrame(), np.zeros(len(BINS) - 1)
        self._subject = subject
        for block in subject.tables["residuals"]():
            if len(block):
                self._add(block)
        if len(self.table):
            self.table = self.table.sort_values("order", ignore_index=True)

    def _add(self, block: pd.DataFrame) -> None:
        scaled = signed_residuals(block)
        is_tested = np.isfinite(scaled)
        self.histogram += np.histogram(np.clip(scaled[is_tested], -5, 5), BINS)[0]
        tested = np.where(is_tested, scaled, 0)
        rows = block[[name for name in _KEPT if name in block]].assign(
            time=self._subject.positions(block["time"]),
            scaled=scaled,
            is_guess=is_pseudo(block),
            count=is_tested.astype(int),
            sum=tested,
            squares=tested**2,
            flagged=block["flagged"].isin([True]).astype(int),
            critical=block["critical"].isin([True]).astype(int) if "critical" in block else 0,
        )
        rows = pd.concat([self.table, rows], ignore_index=True) if len(self.table) else rows
        order = rows.groupby(CHANNEL, sort=False, observed=True, dropna=False).ngroup().to_numpy()
        sums = {name: np.bincount(order, rows[name].to_numpy(float)) for name in _SUMS}
        size = pd.Series(np.nan_to_num(np.abs(rows["scaled"].to_numpy()), nan=-1))
        worst = rows.take(size.groupby(order).idxmax().to_numpy()).reset_index(drop=True)
        self.table = worst.astype(dict.fromkeys(CHANNEL, object)).assign(**sums, order=worst.index)

    def meters(self) -> pd.DataFrame:
        """Each meter by its worst channel, with the suspects first. Guesses are no meters."""
        if self.table.empty:
            return self.table
        table = self.table[~self.table["is_guess"]]
        table = table[(table["count"] > 0) | (table["flagged"] > 0)]
        count, peak = table["count"].clip(lower=1), table["scaled"].abs()
        mean = table["sum"] / count
        # Among many readings some are flagged by chance: a suspect stands out from them all.
        is_gross = (table["flagged"] > 0) & ~(peak <= _beyond_chance(table["count"].sum()))
        is_usual = table["flagged"] > count / 2
        is_steady = mean.abs() > np.maximum(_beyond_chance(len(table)) / count**0.5, STEADY_SIGMAS)
        snapshots = self._subject.snapshots
        if snapshots is not None and "oldest_age_s" in snapshots:  # loads jump between readings
            is_gross &= self._subject.fit == POOR
        table = table.assign(
            name=_shown_names(table),
            mean=mean,
            is_steady=is_steady & (count > 1) & (mean**2 > table["squares"] / count / 2),
            is_suspect=is_gross | is_usual | (is_steady & (self._subject.fit == POOR)),
            misfit=np.maximum(table["squares"] - count, peak**2 - 2 * np.log(count) - 1),
        )
        table["flagged"] = table.groupby("name")["flagged"].transform("sum").astype(int)
        ranked = table.sort_values(["is_suspect", "misfit"], ascending=False, kind="stable")
        return ranked.drop_duplicates("name")


def signed_residuals(block: pd.DataFrame) -> Floats:
    """Normalised. A reading that was removed has no such residual, and is judged by its sigma."""
    scaled = np.copysign(block["normalized"].to_numpy(float), block["residual"].to_numpy(float))
    plain = scaled_residuals(block[["residual", "sigma"]])[0]
    return np.where(np.isnan(scaled) & block["flagged"].isin([True]).to_numpy(), plain, scaled)


def _shown_names(readings: pd.DataFrame) -> pd.Series:
    meter, element, bus = (readings[name].astype(object) for name in ("meter", "element", "bus"))
    return meter.where(meter != "", element.where(element != "", "at bus " + bus))


def reading_buses(network: Network, readings: pd.DataFrame) -> Ints:
    """The position of each reading's bus; -1 if it has none in the network."""
    index = {bus.name: k for k, bus in enumerate(network.buses)}

    def find(bus: str, element: str) -> int:
        buses = [
            network.find_bus(bus),
            *(getattr(x, "bus", "") for x in network.find_elements(element)),
        ]
        return next((index[name] for name in buses if name in index), -1)

    if readings.empty:
        return np.zeros(0, int)
    codes, places = pd.MultiIndex.from_frame(readings[["bus", "element"]].astype(str)).factorize()
    return np.asarray(np.array([find(*place) for place in places])[codes])


def largest_at_buses(
    network: Network, parts: Iterable[tuple[pd.DataFrame, Ints, Floats]], frames: int
) -> Floats:
    """Frames by buses, from readings with the frame and the residual of each."""
    largest = np.full((frames, len(network.buses)), np.nan)
    for readings, frame, residuals in parts:
        buses = reading_buses(network, readings)
        np.fmax.at(largest, (frame[buses >= 0], buses[buses >= 0]), np.abs(residuals[buses >= 0]))
    return largest


def _beyond_chance(count: float) -> float:
    return float(-ndtri(FALSE_ALARM / 2 / max(count, 1)))
