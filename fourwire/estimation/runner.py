"""From readings to a `Result`: by island, on models that are built once."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fourwire.analysis.residuals import p_values
from fourwire.arrays import Floats, Ints
from fourwire.estimation.estimator import Estimator
from fourwire.estimation.joint import JointTabulator
from fourwire.estimation.result import (
    TABLES,
    Result,
    Solved,
    concatenate,
    residual_table,
    with_added,
)
from fourwire.estimation.tabulate import Tabulated, Tabulator
from fourwire.estimation.verdict.review import Review
from fourwire.estimation.verdict.statements import restate
from fourwire.grid.network import Network
from fourwire.grid.readings import CHANNEL, Readings, Snapshots, group_snapshots
from fourwire.grid.topology import dead_bus_notes, part_to_estimate, split_islands
from fourwire.options import Options
from fourwire.solvers.engine import CONVERGED


class Runner:
    """Give `run` any readings of the network. Channels that it has not seen rebuild the models."""

    def __init__(
        self,
        network: Network,
        options: Options,
        *,
        channels: Readings | None = None,
        tables: Sequence[str] = TABLES,
        uncertainty: bool = True,
        model: Any = None,
    ) -> None:
        """`model` is a user's own, which `build_model` made for these channels."""
        self._model = model
        self.network = part_to_estimate(network, options.root)
        self._options = replace(options, root=None)
        self._tables, self._uncertainty = tables, uncertainty
        self._channels: Readings | None = None
        self._columns: dict[tuple[Any, ...], int] = {}
        self._parts: list[Tabulator] = []
        self._review: Review | None = None
        if channels is not None:
            self._learn(channels)

    def run(self, readings: Readings, snapshots: Snapshots | None = None) -> Result:
        """`snapshots` spares the grouping where the caller has done it."""
        snapshots = snapshots or group_snapshots(readings)
        columns = self._learn(snapshots.channels)
        values, sigmas = (self._spread(x, columns) for x in (snapshots.values, snapshots.sigmas))
        solutions = [part.estimator.solve(values, sigmas, snapshots.times) for part in self._parts]
        row_column = columns[snapshots.row_channel]
        parts = [
            part(own, snapshots.times) for part, own in zip(self._parts, solutions, strict=True)
        ]
        solved = []
        for tabulator, part in zip(self._parts, parts, strict=True):
            row_channel = tabulator.estimator.arrangement.position[row_column]
            where = (snapshots.row_snapshot, row_channel, readings, part.joint)
            solved.append(Solved(tabulator.estimator, snapshots.times, part.solutions, *where))

        tables = {name: _join([part.tables[name] for part in parts]) for name in parts[0].tables}
        if len(parts) > 1:
            tables["snapshots"] = _join_snapshots(
                [_named(part.tables["snapshots"], x) for part, x in zip(parts, solved, strict=True)]
            )
        is_used = np.any(
            [part.estimator.arrangement.uses(values, sigmas) for part in self._parts], axis=0
        )
        skipped = np.bincount(snapshots.row_snapshot) - is_used.sum(axis=1)
        tables["snapshots"].insert(len(tables["snapshots"].columns) - 1, "skipped", skipped)
        if "residuals" in self._tables:
            tables["residuals"] = _island_residuals(readings, solved, parts)
        assert self._channels is not None
        estimators = [part.estimator for part in self._parts]
        self._review = self._review or Review(self.network, self._channels, estimators)
        fit, evidence, warnings = self._review(
            tables["snapshots"], [part.solutions for part in parts], values, sigmas
        )
        tables["snapshots"].insert(len(tables["snapshots"].columns) - 1, "fit", fit)
        warnings += [warning for part in parts for warning in part.warnings]
        warnings += filter(None, (x.estimator.doubt_reference(x.solutions) for x in solved))
        said = restate(
            evidence,
            (*readings.notes, *self._notes(), *(x for part in parts for x in part.notes)),
            warnings,
        )
        chosen = {name: tables[name] for name in self._tables}
        return Result(self.network, chosen, *said, solved, evidence, self._options.limits)

    def _learn(self, channels: Readings) -> Ints:
        """The column of each channel among all that were seen."""
        keys = _keys(channels)
        is_new = np.array([key not in self._columns for key in keys], bool)
        if is_new.any() or self._channels is None:
            new = channels.take(is_new)
            if self._channels is not None:
                new = replace(new, table=pd.concat([self._channels.table, new.table]))
            self._channels, self._review = new, None
            self._columns = {key: k for k, key in enumerate(_keys(new))}
            # An extension may name any bus, so it gets one model of all the islands.
            whole = self._options.extend is not None or self._model is not None
            islands = [self.network] if whole else split_islands(self.network)
            self._parts = [
                (JointTabulator if x.is_joint else Tabulator)(x, self._tables, self._uncertainty)
                for x in (Estimator(island, new, self._options, self._model) for island in islands)
            ]
        return np.array([self._columns[key] for key in keys], int)

    def _spread(self, array: Floats, columns: Ints) -> Floats:
        spread = np.full((len(array), len(self._columns)), np.nan)
        spread[:, columns] = array
        return spread

    def _notes(self) -> tuple[str, ...]:
        notes = [*self.network.notes, *dead_bus_notes(self.network)]
        if len(self._parts) > 1:
            notes.append(f"the network has {len(self._parts)} islands, each estimated on its own")
        return tuple(
            notes + [note for part in self._parts for note in part.estimator.arrangement.notes]
        )


def _keys(channels: Readings) -> list[tuple[Any, ...]]:
    """A quantity that one meter reads twice at one time has two channels."""
    seen: dict[tuple[Any, ...], int] = {}
    keys = []
    for key in zip(*(channels.table[name].tolist() for name in CHANNEL), strict=True):
        seen[key] = seen.get(key, 0) + 1
        keys.append((*key, seen[key]))
    return keys


def _join(frames: list[pd.DataFrame]) -> pd.DataFrame:
    joined = concatenate(frames)
    if len(frames) == 1 or joined["time"].isna().all():
        return joined
    return joined.sort_values("time", kind="stable", ignore_index=True)


def _named(snapshots: pd.DataFrame, island: Solved) -> pd.DataFrame:
    """Each message says which island it is about."""
    bus = island.estimator.problem.network.sources[0].bus
    message = snapshots["message"]
    named = f"on the island of bus {bus}, " + message
    return snapshots.assign(message=message.where(message == "", named))


def _join_snapshots(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """One row a time: sums over the islands, and the first failure among them."""
    joined = frames[0].copy()
    for frame in frames[1:]:
        for name in ("objective", "chi_squared", "dof", "readings"):
            joined[name] += frame[name]
        is_longer = frame["iterations"] > joined["iterations"]
        for name in ("iterations", "warm_up_steps"):
            joined[name] = joined[name].mask(is_longer, frame[name])
        joined["status"] = joined["status"].where(joined["status"] != CONVERGED, frame["status"])
        joined["message"] = (joined["message"] + "; " + frame["message"]).str.strip("; ")
    dof = joined["dof"].to_numpy(float, na_value=np.nan)
    return joined.assign(p_value=p_values(joined["chi_squared"], dof))


def _island_residuals(
    readings: Readings, solved: Sequence[Solved], parts: Sequence[Tabulated]
) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for where, part in zip(solved, parts, strict=True):
        rows = np.flatnonzero(where.row_channel >= 0)
        for name, array in part.by_channel.items():
            blank = False if array.dtype == bool else np.nan
            column = columns.setdefault(name, np.full(len(readings), blank))
            column[rows] = array[where.row_snapshot[rows], where.row_channel[rows]]
    return with_added(residual_table(readings, columns), parts[0].added)
