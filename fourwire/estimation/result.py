"""What an estimate returns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from fourwire.arrays import Ints
from fourwire.errors import ConvergenceError, InputError, UnobservableError
from fourwire.estimation.estimator import Estimator
from fourwire.estimation.verdict.evidence import Evidence
from fourwire.estimation.verdict.judgement import Judgement
from fourwire.estimation.verdict.statements import restate
from fourwire.grid.network import Network
from fourwire.grid.readings import CHANNEL, Readings, find_time
from fourwire.options import Limits
from fourwire.solvers.engine import CONVERGED, UNOBSERVABLE, Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

USERS_TABLES = ("constraints", "variables")  # written only if they have rows, or were asked for
TABLES = (
    *("voltages", "branches", "loads", "residuals", "snapshots"),
    *("losses", "unbalance", "violations", *USERS_TABLES),
)


class Solved(NamedTuple):
    """One island's solutions, kept for `sensitivity`."""

    estimator: Estimator
    times: pd.Index
    solutions: Sequence[Solution]
    row_snapshot: Ints  # for each row of `readings`
    row_channel: Ints  # its channel in the estimator's problem, or -1
    readings: Readings
    joint: Solution | None = None  # of a joint model: the one optimum that `solutions` are parts of

    def require_estimate(self, snapshot: int) -> None:
        solution = self.solutions[snapshot]
        if solution.status != CONVERGED:
            error = UnobservableError if solution.status == UNOBSERVABLE else ConvergenceError
            raise error(f"there is no estimate to analyse: {solution.message}")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Tables like the files of `fourwire estimate`; docs/results.md has their columns.

    A snapshot that failed has its cause in `snapshots`, and no estimate in any table.
    """

    network: Network  # the part that was estimated
    tables: Mapping[str, pd.DataFrame]
    notes: tuple[str, ...] = ()  # assumptions that were made
    warnings: tuple[str, ...] = ()
    solved: Sequence[Solved] = field(default=(), repr=False)
    evidence: Evidence = field(default_factory=Evidence, repr=False)
    limits: Limits = field(default_factory=Limits)

    def __repr__(self) -> str:
        count = int((self.snapshots["status"] == CONVERGED).sum())
        return f"<Result {self.network.name}: {count} of {len(self.snapshots)} snapshots estimated>"

    def _repr_html_(self) -> str:
        from fourwire.report.notebook import result_summary

        return result_summary(self)

    def plot(
        self,
        kind: Literal[
            "profile", "map", "neutral", "series", "fit", "residuals", "sensitivity"
        ] = "profile",
        *,
        time: Any = None,
        bus: str | None = None,
        phase: str | None = None,
    ) -> "Figure":
        """Draw one of the figures of `fourwire.report.figures`.

        Parameters
        ----------
        kind
            The voltages against distance (`profile`, `neutral`), on a `map` or over time
            (`series`); the `fit` over time; the `residuals`; or a voltage's `sensitivity`.
        time
            The snapshot. By default, that of the lowest voltage.
        bus
            Of a `sensitivity`.
        phase
            Of a `map` or a `sensitivity`.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it, and its `savefig` writes it.

        Examples
        --------
        >>> import fourwire as fw
        >>> result = fw.estimate("four-bus", "four-bus:synthetic")
        >>> result.plot("neutral").axes[0].get_ylabel()
        'V'
        """
        from fourwire.report.notebook import plot

        return plot(self, kind, time=time, bus=bus, phase=phase)

    def report(self, path: str | PathLike[str] = "report.html", *, time: Any = None) -> Path:
        """Write the report: one HTML page that opens offline.

        Parameters
        ----------
        path
            The file to write.
        time
            The snapshot at which the page opens. By default, that of the lowest voltage.

        Returns
        -------
        Path
            The file.

        Examples
        --------
        >>> import tempfile
        >>> import fourwire as fw
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fw.estimate("four-bus", "four-bus:synthetic").report(f"{folder}/day.html").name
        'day.html'
        """
        from fourwire.report.write import write_report

        return write_report(self, path, time=time)

    @property
    def converged(self) -> bool:
        """Whether every snapshot has an estimate."""
        return bool((self.snapshots["status"] == CONVERGED).all())

    @property
    def fit(self) -> str:
        """The verdict on all snapshots together: good, poor or unchecked; "" with no estimate."""
        return Judgement(self.evidence).fit

    @property
    def voltages(self) -> pd.DataFrame:
        """The magnitude and angle of each conductor at each bus."""
        return self._table("voltages")

    @property
    def branches(self) -> pd.DataFrame:
        """The power, current and loading of each conductor at each end of a branch."""
        return self._table("branches")

    @property
    def loads(self) -> pd.DataFrame:
        """The power, current and voltage of each phase of each customer."""
        return self._table("loads")

    @property
    def residuals(self) -> pd.DataFrame:
        """Each reading beside its estimate, in the order of the file."""
        return self._table("residuals")

    @property
    def snapshots(self) -> pd.DataFrame:
        """The status, objective and fit of each time."""
        return self._table("snapshots")

    @property
    def losses(self) -> pd.DataFrame:
        """The active and reactive loss of each branch."""
        return self._table("losses")

    @property
    def unbalance(self) -> pd.DataFrame:
        """The negative and zero sequence of each three-phase bus, in percent of the positive."""
        return self._table("unbalance")

    @property
    def violations(self) -> pd.DataFrame:
        """What is past one of `limits` with a probability of 5% or more."""
        return self._table("violations")

    @property
    def constraints(self) -> pd.DataFrame:
        """A user's constraints, bounds and fixed phasors, and the angle reference."""
        return self._table("constraints")

    @property
    def variables(self) -> pd.DataFrame:
        """A user's own variables, and a freed `ratio` or `impedance_scale`, with their sigmas."""
        return self._table("variables")

    def raise_on_failure(self) -> None:
        """Raise the typed error of the first snapshot that has no estimate."""
        failed = self.snapshots[self.snapshots["status"] != CONVERGED]
        if failed.empty:
            return
        time, status, message = (failed[name].iloc[0] for name in ("time", "status", "message"))
        error = UnobservableError if status == UNOBSERVABLE else ConvergenceError
        is_timeless = pd.isna(time) or solved_jointly(self)
        raise error(message if is_timeless else f"{time}: {message}", self)

    def _table(self, name: str) -> pd.DataFrame:
        if name not in self.tables:
            raise InputError(f"the table '{name}' was not asked for: add it to `tables`")
        return self.tables[name]


def solved_jointly(result: object) -> bool:
    """Whether it is the result of one program for all snapshots."""
    return isinstance(result, Result) and any(x.joint for x in result.solved)


def snapshot_at(result: Result, time: Any) -> list[tuple[Solved, int]]:
    """Each island's solutions, and the place of a snapshot among them."""
    if not isinstance(result, Result) or not result.solved:
        raise InputError("this needs the result of `fw.estimate` or `fw.solve`")
    times = pd.Index(result.snapshots["time"])
    time = times[find_time(times, time)]
    if len(times) == 1:
        return [(solved, 0) for solved in result.solved]
    return [(x, x.times.get_loc(time)) for x in result.solved if time in x.times]


def choose_tables(
    names: str | Iterable[str] | None, among: tuple[str, ...] = TABLES
) -> tuple[str, ...]:
    """None means all of them. `snapshots` is always made, since it says what failed."""
    if names is None:
        return among
    listed = names.split(",") if isinstance(names, str) else names
    wanted = {name.strip().lower().removesuffix(".csv") for name in listed} - {""}
    if unknown := sorted(wanted.difference(among)):
        raise InputError(f"unknown table {', '.join(unknown)}: use {', '.join(among)}")
    return tuple(name for name in among if name in wanted or name == "snapshots")


def join_times(results: Sequence[Result]) -> Result:
    """Results for successive times as one."""
    if len(results) == 1:
        return results[0]
    tables = {name: concatenate([x.tables[name] for x in results]) for name in results[0].tables}
    evidence = sum((result.evidence for result in results), Evidence())
    notes, warnings = restate(
        evidence,
        (note for result in results for note in result.notes),
        (warning for result in results for warning in result.warnings),
    )
    solved = [solved for result in results for solved in result.solved]
    return Result(results[0].network, tables, notes, warnings, solved, evidence, results[0].limits)


def residual_table(readings: Readings, by_row: Mapping[str, Any]) -> pd.DataFrame:
    """The readings as given, beside columns for their rows, of which `estimate` is in SI units."""
    columns = dict(by_row)
    for name in columns.keys() & {"value", "sigma"}:  # where the model has replaced the file's
        replaced = columns.pop(name) / readings.unit_size
        table = readings.table.assign(
            **{name: readings.table[name].where(np.isnan(replaced), replaced)}
        )
        readings = replace(readings, table=table)
    estimate = columns.pop("estimate") / readings.unit_size
    added = {"estimate": estimate, "residual": readings.table["value"].to_numpy() - estimate}
    added |= columns | {"row": readings.table.index.to_numpy()}
    table = readings.table.drop(columns=list(added), errors="ignore").reset_index(drop=True)
    if not readings.has_time:
        table.insert(0, "time", None)
    return table.assign(**added)


def with_added(residuals: pd.DataFrame, added: pd.DataFrame | None) -> pd.DataFrame:
    """The readings of `add_reading` follow the file's. They have no `row`."""
    if added is None:
        return residuals
    text = [x for x in (*CHANNEL, "unit") if x not in added]
    flags = [x for x in residuals if x not in added and residuals[x].dtype == bool]
    added = added.assign(**dict.fromkeys(text, ""), **dict.fromkeys(flags, False))
    joined = pd.concat([residuals.astype(dict.fromkeys(text, object)), added], ignore_index=True)
    return joined.astype({"row": "Int64"})


def in_file_order(residuals: pd.DataFrame, order: Ints) -> pd.DataFrame:
    """`order` sorts the rows of the file; added readings stay behind them."""
    is_added = residuals["row"].isna().to_numpy()
    rows = np.concatenate([np.flatnonzero(~is_added)[order], np.flatnonzero(is_added)])
    return residuals.take(rows).reset_index(drop=True)


def concatenate(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    filled = [frame for frame in frames if len(frame)] or list(frames[:1])
    return filled[0] if len(filled) == 1 else pd.concat(filled, ignore_index=True)
