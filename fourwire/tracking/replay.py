"""A whole table of readings, played through a tracker."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fourwire.data_io.exports.clock import APART
from fourwire.data_io.inputs import (
    Duration,
    Extension,
    Headers,
    NetworkSource,
    ReadingsSource,
    Sigmas,
)
from fourwire.data_io.keywords import DIALECT, OPTIONS, known_keywords, set_keywords
from fourwire.data_io.networks import read_network
from fourwire.data_io.readings import read_readings
from fourwire.data_io.tables.reader import TableSource
from fourwire.errors import Fault, FourwireWarning, InputError, UnobservableError
from fourwire.estimation.result import (
    Result,
    choose_tables,
    concatenate,
    join_times,
    residual_table,
    with_added,
)
from fourwire.estimation.verdict.statements import require_fit
from fourwire.grid.meters import meter_names
from fourwire.grid.network import Network
from fourwire.grid.probes import resolve_probes
from fourwire.grid.readings import UNITS, Readings
from fourwire.progress import Progress
from fourwire.tracking.clock import NO_TIME
from fourwire.tracking.history import read_history
from fourwire.tracking.tracker import Tracker

TIMES_AT_ONCE = 32
DROPPED = ("repeated", "conflicting", "superseded")


@known_keywords()
def track(
    network: NetworkSource,
    readings: ReadingsSource,
    *,
    method: str = "filter",
    strict: bool = False,
    progress: Progress | None = None,
    history: ReadingsSource | None = None,
    lateness_s: float | None = None,
    wait_s: float | None = None,
    trigger: str | None = None,
    tables: str | Iterable[str] | None = None,
    uncertainty: bool = True,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    source: str | None = None,
    root: str | None = None,
    angle_reference: str | None = None,
    reference_angles: tuple[float, float] | None = None,
    band_tolerance: float | None = None,
    criterion: str | None = None,
    tp: float | None = None,
    y: float | None = None,
    balance_sigma_kw: float | None = None,
    unmetered: str | None = None,
    extend: Extension | None = None,
    base_kva: float | None = None,
    presolve: bool | None = None,
    warm_up: bool | None = None,
    voltage_limits: tuple[float, float] | None = None,
    loading_limit: float | None = None,
    neutral_limit: float | None = None,
    unbalance_limit: float | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    meters: TableSource | None = None,
    columns: Headers | None = None,
    align: Duration | None = None,
    interval: Duration | None = None,
    time_marks: str | None = None,
    energy: str | None = None,
    power_factor: str | None = None,
    default_sigma: Sigmas | None = None,
) -> Result:
    """Estimate at each distinct time of a stream, whose meters report one after another.

    Parameters
    ----------
    network, readings
        As for `estimate`.
    method
        `filter`, `deweight`, `deweight-ps` or `wls`; see docs/tracking.md.
    strict
        A poor fit raises a `PoorFitError`.
    progress
        Called with the work done, and its total.
    history
        Earlier readings of the same meters, or load profiles, to learn the loads from.
    lateness_s
        How long a time stays open for rows that are out of order. With it, the rows arrive in the
        table's order, as they would live. Without it, they are sorted by time.
    wait_s
        Start after this long, even if a meter has yet to report.
    trigger
        Estimate only when this meter reports. The other readings still count.
    tables, uncertainty
        Which tables are made, and whether with sigmas, as for `estimate`.
    solver, solver_options, presolve, warm_up, base_kva
        How it is solved, as for `estimate`.
    source, root, angle_reference, reference_angles, band_tolerance, extend
        The source and the model, as for `estimate`.
    criterion, tp, y, balance_sigma_kw, unmetered
        What is done about bad and missing readings, as for `estimate`.
    voltage_limits, loading_limit, neutral_limit, unbalance_limit
        What counts as a violation, as for `estimate`.
    decimal, date_order, timezone, encoding
        How the files are written, as for `read_readings`.
    meters, columns, align, interval, time_marks, energy, power_factor, default_sigma
        What a metering system's export means, as for `read_readings`.

    Returns
    -------
    Result
        With a snapshot for each time. `result.tables["events"]` lists what was irregular.

    Examples
    --------
    >>> import fourwire as fw
    >>> network = fw.random_grid(0, buses=5, customers=3)
    >>> stream = fw.simulate_plc(network, estimates=2)
    >>> set(fw.track(network, stream.readings).snapshots["status"])
    {'converged'}
    """
    options, dialect = set_keywords(OPTIONS, locals()), set_keywords(DIALECT, locals())
    network = read_network(network, **dialect)
    if history is not None and method != "wls":  # which refuses any history
        history = read_history(history, network, **dialect)
    replay = Replay(
        network,
        read_readings(readings, network=network, **dialect),
        method=method,
        history=history,
        lateness_s=lateness_s,
        wait_s=wait_s,
        trigger=trigger,
        tables=tables,
        uncertainty=uncertainty,
        **options,
    )
    result = join_times(list(replay.parts(progress)))
    for warning in result.warnings:
        warnings.warn(warning, FourwireWarning, stacklevel=3)
    result = replace(result, tables={**result.tables, **replay.closing_tables()})
    if strict:
        require_fit(result)
    return result


class Replay:
    """`parts` yields the estimates a few times at once; then `closing_tables` has the rest."""

    def __init__(
        self,
        network: Network,
        readings: Readings,
        *,
        lateness_s: float | None = None,
        wait_s: float | None = None,
        tables: str | Iterable[str] | None = None,
        **options: Any,
    ) -> None:
        if not readings.has_time:
            raise InputError(Fault(NO_TIME, readings.file))
        self._readings, self._is_sorted = readings, lateness_s is None
        self._ranks = pd.factorize(readings.table["time"], sort=True)[0]
        self._order = np.flatnonzero(np.isfinite(readings.values))
        if not len(self._order):
            raise InputError(Fault("every value is blank", readings.file))
        self._tables = choose_tables(tables)
        self._tracker = Tracker(
            network,
            readings.take(self._order),
            lateness_s=lateness_s or 0.0,
            wait_s=math.inf if wait_s is None else wait_s,
            tables=self._tables,
            **options,
        )
        if self._is_sorted:
            self._order = self._order[np.argsort(self._ranks[self._order], kind="stable")]
        self._blanks = readings.table["time"][np.isnan(readings.values)].value_counts()
        inside = resolve_probes(self._tracker.network, readings.take(self._order))[1]
        self.skipped = len(readings) - int(inside.sum())
        self._events: list[pd.DataFrame] = []
        self._added: list[pd.DataFrame] = []
        self._estimates, self._normalized = np.full((2, len(readings)), np.nan)
        self._flagged, self._critical = np.zeros((2, len(readings)), bool)

    def parts(self, progress: Progress | None = None) -> Iterator[Result]:
        cuts = np.flatnonzero(np.diff(self._ranks[self._order])) + 1
        done, is_started = 0, False
        for rows in [*np.split(self._order, cuts[TIMES_AT_ONCE::TIMES_AT_ONCE]), None]:
            tracker = self._tracker
            result = tracker.flush() if rows is None else tracker.feed(self._readings.take(rows))
            if len(events := tracker.take_events()):
                self._events.append(events)
            if result is not None:
                is_started = True
                yield self._without_residuals(result)
            if progress and rows is not None:
                progress(done := done + len(rows), len(self._order))
        if not is_started:
            awaited = ", ".join(tracker.awaited) or "the trigger"
            raise UnobservableError(f"there is no estimate: no reading of {awaited} came in time")

    @property
    def used(self) -> int:
        """Readings so far that were neither skipped nor dropped."""
        dropped = sum(int(x["event"].isin(DROPPED).sum()) for x in self._events)
        return len(self._readings) - self.skipped - dropped

    def closing_tables(self) -> dict[str, pd.DataFrame]:
        tables = {"events": self._event_table()}
        if "residuals" in self._tables:
            by_row = {
                "estimate": self._estimates,
                "normalized": self._normalized,
                "flagged": self._flagged,
                "critical": self._critical,
            }
            added = concatenate(self._added) if self._added else None
            tables["residuals"] = with_added(residual_table(self._readings, by_row), added)
        return tables

    def _without_residuals(self, result: Result) -> Result:
        """They are kept as numbers by row, to be given in the table's own order at the end."""
        tables = dict(result.tables)
        if (residuals := tables.pop("residuals", None)) is not None:
            if (is_added := residuals["row"].isna()).any():
                self._added.append(residuals[is_added])
                residuals = residuals[~is_added]
            rows = self._order[residuals["row"].to_numpy(int)]
            sizes = np.array([UNITS[unit][1] for unit in residuals["unit"]])
            self._estimates[rows] = residuals["estimate"].to_numpy() * sizes
            self._normalized[rows], self._flagged[rows], self._critical[rows] = (
                residuals[name].to_numpy() for name in ("normalized", "flagged", "critical")
            )
        snapshots = tables["snapshots"]
        skipped = self._blanks.reindex(snapshots["time"], fill_value=0).to_numpy()
        snapshots.insert(snapshots.columns.get_loc("readings") + 1, "skipped", skipped)
        notes = [note for note in self._readings.notes if not note.startswith(APART)]
        return replace(result, tables=tables, notes=(*notes, *result.notes))

    def _event_table(self) -> pd.DataFrame:
        """The tracker's events, and those that sorting and skipping hid from it, with file rows."""
        table = self._readings.table
        is_blank = np.isnan(self._readings.values)
        is_behind = self._ranks < np.maximum.accumulate(self._ranks)
        rows = np.flatnonzero(is_blank | (is_behind & self._is_sorted))
        hidden = {
            "time": table["time"].iloc[rows].reset_index(drop=True),
            "meter": meter_names(self._readings.take(rows)),
            "event": np.where(is_blank[rows], "blank", "out_of_order"),
            "row": pd.array(table.index[rows], "Int64"),
        }
        numbers = pd.array(table.index[self._order], "Int64")
        frames = [pd.DataFrame(hidden)] + [
            x.assign(row=numbers.take(x["row"].to_numpy(int, na_value=-1), allow_fill=True))
            for x in self._events
        ]
        return concatenate(frames).sort_values("time", kind="stable", ignore_index=True)
