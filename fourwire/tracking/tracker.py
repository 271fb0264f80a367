"""The object that is fed readings one at a time."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fourwire.analysis.residuals import p_values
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
from fourwire.data_io.readings import read_plan, read_readings
from fourwire.data_io.tables.reader import TableSource
from fourwire.errors import InputError
from fourwire.estimation.anchors import Anchors
from fourwire.estimation.arrangement import IDLE_ANGLES
from fourwire.estimation.estimator import Estimator
from fourwire.estimation.result import Result, choose_tables, with_added
from fourwire.estimation.tabulate import Tabulator
from fourwire.estimation.verdict.statements import restate
from fourwire.grid.meters import meter_names
from fourwire.grid.network import Network
from fourwire.grid.readings import ANGLES, CHANNEL, Readings
from fourwire.grid.topology import part_to_estimate
from fourwire.solvers.engine import Solution
from fourwire.tracking.channel_index import ChannelIndex
from fourwire.tracking.clock import RepeatedHour
from fourwire.tracking.guesses import StreamGuesses
from fourwire.tracking.history import learn_history, read_history
from fourwire.tracking.methods import Deweighted, Filter, Step
from fourwire.tracking.settings import METHODS, check_settings, method_options
from fourwire.tracking.stream import SILENT_INTERVALS, Arrival, Event, Instant, Stream
from fourwire.tracking.stream_verdict import StreamVerdict


class Tracker:
    """Estimates at each distinct time of a stream, once every meter of the plan has reported.

    It keeps no past readings or results, so it can run for ever.

    Parameters
    ----------
    network
        A `Network`, or whatever `read_network` takes.
    plan
        The meters that will report, as `read_plan` takes them.
    method
        `filter`, `deweight`, `deweight-ps` or `wls`; see docs/tracking.md.
    history
        Earlier readings of the same meters, or load profiles, to learn the loads from.
    lateness_s
        How long a time stays open for rows that are out of order.
    wait_s
        Start after this long, even if a meter has yet to report. By default, once most others have
        reported three times.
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

    Examples
    --------
    >>> import fourwire as fw
    >>> network = fw.random_grid(0, buses=5, customers=3)
    >>> stream = fw.simulate_plc(network, estimates=1)
    >>> tracker = fw.Tracker(network, stream.plan)
    >>> earlier = tracker.feed(stream.readings)
    >>> tracker.flush().snapshots["status"].tolist()
    ['converged']
    """

    @known_keywords()
    def __init__(
        self,
        network: NetworkSource,
        plan: ReadingsSource,
        *,
        method: str = "filter",
        history: ReadingsSource | None = None,
        lateness_s: float = 0.0,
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
    ) -> None:
        options, dialect = set_keywords(OPTIONS, locals()), set_keywords(DIALECT, locals())
        network = read_network(network, **dialect)
        self._read: Callable[[Any], Readings] = partial(read_readings, network=network, **dialect)
        check_settings(method, history, lateness_s, wait_s)
        chosen = method_options(network, method, options)
        self._index = ChannelIndex(read_plan(plan, network=network, **dialect), timezone)
        channels, self._guesses = self._index.channels, None
        if channels.table["kind"].isin(ANGLES).any():
            raise InputError(
                f"{channels.file}: tracking takes no v_angle or i_angle, since angles of different "
                "times share no frame: leave those rows out, or use `estimate`"
            )
        # The filter's prior is its own guess at every load, and holds all that is open.
        if chosen.unmetered == "pseudo" and method != "filter" and network.loads:
            self._guesses = StreamGuesses(part_to_estimate(network, chosen.root), channels, chosen)
            channels = self._guesses.channels
        estimator = Estimator(network, channels, chosen, anchored=method != "filter")
        self._estimator, inside = (
            estimator,
            estimator.arrangement.inside[: len(self._index.channels)],
        )
        if not inside.any():
            raise InputError("no meter of the plan is in the part of the network to estimate")
        self._column = estimator.arrangement.position
        meters = meter_names(self._index.channels)[inside]
        self._triggers = np.array([trigger is None or x.lower() == trigger.lower() for x in meters])
        if not self._triggers.any():
            raise InputError(f"the trigger '{trigger}' is not a meter of the plan")
        self._stream = Stream(meters, lateness_s, wait_s)
        self._method = METHODS[method](estimator)
        if history is not None and isinstance(self._method, Deweighted | Filter):
            past = read_history(history, network, **dialect)
            learn_history(self._method.statistics, estimator, past)
        self._tables = choose_tables(tables)
        # With no history, the prior shares a meter's power equally between a house and its PV.
        is_blind = method == "filter" and history is None
        trades = Anchors(estimator.problem).unseen_trades() if is_blind else None
        self._tabulate = Tabulator(estimator, self._tables, uncertainty, trades)
        self._read_s, self._interval_s = np.full((2, len(meters)), np.nan)
        self._rows, self._hour = 0, RepeatedHour(timezone)
        self._verdict = StreamVerdict(estimator, channels, method)
        self._latest = np.full((2, 1, len(channels)), np.nan)  # values, then sigmas

    def __repr__(self) -> str:
        return f"<Tracker of {self.network.name}: {self._rows} readings fed>"

    @property
    def network(self) -> Network:
        """The part that is estimated."""
        return self._estimator.problem.network

    @property
    def awaited(self) -> list[str]:
        """The meters that still hold back the first estimate."""
        return self._stream.awaited

    def feed(self, readings: ReadingsSource | pd.Series | tuple[Any, ...]) -> Result | None:
        """Take readings. Bad input leaves the tracker as it was.

        Parameters
        ----------
        readings
            One reading, as a mapping or a row of a DataFrame, or a table of them.

        Returns
        -------
        Result or None
            The estimates of the times that are now complete, which a time is once a later one has
            arrived. None if there are none.
        """
        if hasattr(readings, "_asdict"):
            readings = readings._asdict()
        if isinstance(readings, Mapping | pd.Series):
            arrivals = [self._index.arrival(readings, self._rows)]
        else:
            table = readings if isinstance(readings, Readings) else self._read(readings)
            arrivals = self._index.arrivals(table, self._rows)
        arrivals = arrivals if isinstance(readings, Readings) else self._hour.placed(arrivals)
        self._rows += len(arrivals)
        batches = []
        for arrival in arrivals:
            self._verdict.see(arrival)
            if (column := int(self._column[arrival.channel])) >= 0:
                batches += self._stream.add(arrival._replace(channel=column))
        return self._estimate(batches)

    def flush(self) -> Result | None:
        """Estimate at the times that are still open. Further readings of those times are late."""
        return self._estimate(self._stream.flush())

    def take_events(self) -> pd.DataFrame:
        """What was irregular since the last call. `row` counts the readings fed, from 0."""
        events = pd.DataFrame(list(self._stream.events), columns=Event._fields)
        self._stream.events.clear()
        return events.astype({"row": "Int64"})

    def _estimate(self, batches: list[Instant]) -> Result | None:
        done, solutions, ages, engine = [], [], [], self._estimator.model_engine
        for batch in batches:
            step = self._step(batch)
            if batch.is_due and any(self._triggers[x.channel] for x in batch.arrivals):
                done.append(batch)
                with engine.as_stated() if engine else nullcontext():
                    solutions.append(self._method.estimate(step))
                ages.append(self._ages(batch.seconds))
            else:
                self._method.observe(step)
        return self._result(done, solutions, ages) if done else None

    def _ages(self, seconds: float) -> tuple[float, float]:
        """Of the oldest reading in use, and of the oldest among the channels that still report."""
        ages, known = seconds - self._read_s, self._interval_s[np.isfinite(self._interval_s)]
        usual = np.nan_to_num(self._interval_s, nan=known.max() if len(known) else np.inf)
        return np.nanmax(ages), ages[ages / SILENT_INTERVALS <= usual].max(initial=0)

    def _step(self, batch: Instant) -> Step:
        estimator = self._estimator
        estimator.set_time(batch.time)
        _, seconds, columns, *numbers, _ = (list(x) for x in zip(*batch.arrivals, strict=True))
        self._interval_s[columns] = seconds - self._read_s[columns]
        self._read_s[columns] = seconds
        given = np.full((2, 1, len(estimator.arrangement.inside)), np.nan)
        given[:, 0, np.flatnonzero(estimator.arrangement.inside)[columns]] = numbers
        if self._guesses is not None:
            count = len(self._index.channels)
            latest = np.where(np.isfinite(given[0]), given, self._latest)[:, 0, :count]
            given[:, 0, count:] = self._guesses(latest, learn=batch.is_due)
        self._latest = np.where(np.isfinite(given[0]), given, self._latest)
        values, sigmas = arranged = np.vstack(estimator.arrangement(*given))
        if held := estimator.problem.anchors:  # what is open depends on all the latest readings
            arranged[:, -held:] = np.vstack(estimator.arrangement(*self._latest))[:, -held:]
        if engine := estimator.model_engine:  # so that ageing, screening and learning follow it
            is_new = np.isfinite(values) & (engine.overrides[2] > 0)
            values, sigmas = np.where(is_new, engine.stated(values, sigmas), np.nan)
        assumed = len(values) - len(self._read_s)  # guesses and assumptions, after the others
        read_s = np.pad(self._read_s, (0, assumed), constant_values=batch.seconds)
        return Step(batch.seconds, values, sigmas, read_s, np.pad(batch.is_silent, (0, assumed)))

    def _result(
        self, done: list[Instant], solutions: list[Solution], ages: list[tuple[float, float]]
    ) -> Result:
        made = self._tabulate(solutions, pd.Index([batch.time for batch in done]))
        tables, snapshots = dict(made.tables), made.tables["snapshots"]
        place = len(snapshots.columns) - 1
        snapshots.insert(place, "silent_meters", [batch.silent_meters for batch in done])
        snapshots.insert(place, "oldest_age_s", [oldest for oldest, _ in ages])
        if isinstance(self._method, Filter):  # its χ² includes the distance from the prior
            dof = snapshots["dof"].to_numpy(float, na_value=np.nan)
            costs = [solution.cost for solution in solutions]
            snapshots["p_value"] = p_values(costs, dof)
        if "residuals" in self._tables:
            tables["residuals"] = with_added(self._residuals(done, made.by_channel), made.added)
        network = self.network
        spans = [(x.seconds - age, x.seconds) for x, (_, age) in zip(done, ages, strict=True)]
        fit, evidence, warnings = self._verdict(snapshots, made.solutions, spans)
        snapshots.insert(len(snapshots.columns) - 1, "fit", fit)
        notes = (*network.notes, *self._notes(), *made.notes)
        said = restate(
            self._verdict.so_far, notes, [*warnings, *made.warnings, *self._method.warnings]
        )
        chosen, limits = (
            {x: tables[x] for x in self._tables},
            self._estimator.problem.options.limits,
        )
        return Result(network, chosen, *said, evidence=evidence, limits=limits)

    def _residuals(self, done: list[Instant], by_channel: Mapping[str, Any]) -> pd.DataFrame:
        """Each new reading, in its channel's unit, beside the first estimate that used it."""
        used = pd.DataFrame([x for batch in done for x in batch.arrivals], columns=Arrival._fields)
        where = (
            np.repeat(np.arange(len(done)), [len(batch.arrivals) for batch in done]),
            used["channel"].to_numpy(),
        )
        channels = self._estimator.problem.channels
        size = channels.unit_size[where[1]]
        columns = {name: array[where] for name, array in by_channel.items()}
        value, estimate = used["value"].to_numpy() / size, columns.pop("estimate") / size
        named = {name: channels.table[name].to_numpy(object)[where[1]] for name in CHANNEL}
        unit = channels.table["unit"].to_numpy(object)[where[1]]
        given = {"time": used["time"], **named, "value": value, "sigma": used["sigma"] / size}
        found = {"unit": unit, "estimate": estimate, "residual": value - estimate, **columns}
        return pd.DataFrame({**given, **found, "row": used["row"]})

    def _notes(self) -> list[str]:
        method, problem, notes = (
            self._method,
            self._estimator.problem,
            self._estimator.arrangement.notes,
        )
        is_held = isinstance(method, Filter) or problem.options.angle_reference != "none"
        if problem.has_free_source and is_held:
            notes = [note for note in notes if note != IDLE_ANGLES]
            notes.append("the source's phases b and c are assumed to lie near `reference_angles`")
        if isinstance(method, Filter) and not method.statistics.is_read.all():
            notes.append(
                "some loads have no P or Q reading of their own: the filter's prior stands in"
            )
        return notes + (self._guesses.notes if self._guesses else [])
