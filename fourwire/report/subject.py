"""What a report is about: the tables of a result or of a folder, a few snapshots at a time."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from fourwire.arrays import Bools, Complexes, Floats, Ints
from fourwire.errors import InputError
from fourwire.estimation.result import Result
from fourwire.estimation.tabulate import QUANTITIES
from fourwire.grid.limits import CHECKED_TABLES, TABLE_OF, UNITS, thresholds
from fourwire.grid.network import Network
from fourwire.grid.terms import PLUS
from fourwire.grid.topology import dead_bus_notes
from fourwire.options import Limits
from fourwire.simulation.powerflow_result import PowerFlowResult

Blocks = Callable[[], Iterable[pd.DataFrame]]  # a table from its start, in parts of any size
Cells = dict[str, Floats]  # by column: snapshots by the table's rows
# These follow from the voltages alone, where their own tables were not written.
OF_VOLTAGES = {"loads": "v_volt", "unbalance": "negative_percent"}


@dataclass(frozen=True, eq=False, kw_only=True)
class ReportSubject:
    network: Network
    tables: Mapping[str, Blocks]
    limits: Limits
    snapshots: pd.DataFrame | None = None  # None for a power flow
    fit: str = ""
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    # The limits for which `violations` holds. It serves only where their own table is missing.
    saved_limits: frozenset[str] = frozenset(UNITS)
    result: Result | None = None  # where its solutions are still at hand
    _labels: dict[str, pd.DataFrame] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, result: Result | PowerFlowResult) -> "ReportSubject":
        network = result.network
        if isinstance(result, PowerFlowResult):
            tables = {name: getattr(result, name) for name in (*QUANTITIES, "violations")}
            own: dict[str, Any] = {"notes": (*network.notes, *dead_bus_notes(network))}
        else:
            tables = dict(result.tables)
            own = {"snapshots": result.snapshots, "fit": result.fit, "notes": result.notes}
            own["result"] = result if result.solved else None
        blocks: dict[str, Blocks] = {name: partial(list, [table]) for name, table in tables.items()}
        return cls(
            network=network, tables=blocks, limits=result.limits, warnings=result.warnings, **own
        )

    def with_limits(self, limits: Limits) -> "ReportSubject":
        """Under other limits, the violations are found anew from the other tables."""
        old, new = thresholds(self.limits), thresholds(limits)
        changed = {name for name in UNITS if old[name] != new[name]}
        if changed and not any(map(self.has, CHECKED_TABLES)):
            raise InputError("other limits need the voltages or branches, which this run lacks")
        return replace(self, limits=limits, saved_limits=self.saved_limits - changed)

    def is_saved(self, limit: str) -> bool:
        """Whether a limit's violations must be taken as the run wrote them."""
        has_rows = "violations" in self.tables and limit in self.saved_limits
        return has_rows and TABLE_OF[limit] not in self.tables

    @cached_property
    def times(self) -> pd.Index:
        return pd.Index([None] if self.snapshots is None else self.snapshots["time"])

    def positions(self, times: pd.Series) -> Ints:
        """Among `times`; -1 for the time of a reading at which there was no estimate."""
        if len(self.times) == 1:
            return np.zeros(len(times), int)
        return np.asarray(self.times.get_indexer(times))

    def time_name(self, position: int) -> str:
        time = self.times[position] if position >= 0 else None
        if not isinstance(time, pd.Timestamp):
            return "" if pd.isna(time) else str(time)
        precision = "milliseconds" if time.microsecond else "seconds" if time.second else "minutes"
        return str(time.isoformat(" ", precision).replace("+00:00", " UTC"))

    def has(self, table: str) -> bool:
        return table in self.tables or (table in OF_VOLTAGES and "voltages" in self.tables)

    def labels(self, table: str) -> pd.DataFrame:
        """The rows of one snapshot."""
        if table not in self._labels:
            self._labels[table] = QUANTITIES[table](self.network).labels
        return self._labels[table]

    def blocks(self, table: str) -> Iterator[pd.DataFrame]:
        """Of a table in order of time, each with whole snapshots, and `time` as their position."""
        rest = None
        for block in self.tables[table]():
            if block.empty:
                continue
            block = block.assign(time=self.positions(block["time"]))
            if rest is not None:
                block = pd.concat([rest, block], ignore_index=True)
            if block["time"].min() < 0 or not block["time"].is_monotonic_increasing:
                raise InputError(
                    f"the table {table} does not follow the times of snapshots: if it was sorted "
                    "or saved by another program, repeat the run"
                )
            is_last = (block["time"] == block["time"].iloc[-1]).to_numpy()
            if not is_last.all():
                yield block[~is_last]
            rest = block[is_last]
        if rest is not None:
            yield rest

    def cells(
        self, table: str, columns: Sequence[str], at: Ints | None = None
    ) -> Iterator[tuple[Ints, Cells]]:
        """Positions in time, and those of the columns that there are. `at` picks snapshots."""
        if table not in self.tables:
            yield from self._from_voltages(table, at) if self.has(table) else ()
            return
        labels = self.labels(table)
        for whole in self.blocks(table):
            block = whole if at is None else whole[whole["time"].isin(at)]
            if table == "loads" and len(block) > len(labels) * block["time"].nunique():
                block = block[~_is_total(block, labels)]
            if block.empty:
                continue
            times, snapshot = np.unique(block["time"].to_numpy(), return_inverse=True)
            rows = _rows(block, labels, table)
            cells = {}
            for name in (name for name in columns if name in block):
                cells[name] = np.full((len(times), len(labels)), np.nan)
                cells[name][snapshot, rows] = block[name].to_numpy(float)
            yield times, cells

    def _from_voltages(self, table: str, at: Ints | None) -> Iterator[tuple[Ints, Cells]]:
        column = QUANTITIES[table](self.network)[OF_VOLTAGES[table]]
        nodes = self.network.layout.voltages
        second = None if column.second is None else column.second[:, nodes]
        column = replace(column, first=column.first[:, nodes], second=second)
        for times, cells in self.cells("voltages", ["v_volt", "angle_deg"], at):
            yield times, {column.name: column.values(phasors_of(cells))}


def phasors_of(cells: Cells) -> Complexes:
    """From the columns of `voltages`, in which a phasor of zero has no angle."""
    angles = np.where(cells["v_volt"] < 1e-6, 0, np.radians(cells["angle_deg"]))
    return np.asarray(cells["v_volt"] * np.exp(1j * angles), complex)


def _is_total(block: pd.DataFrame, legs: pd.DataFrame) -> Bools:
    """The rows of `loads` that stand for several legs, whose shares are open."""
    is_leg = pd.MultiIndex.from_frame(block[list(legs)]).isin(pd.MultiIndex.from_frame(legs))
    loads = set(legs["load"])
    sums = [name for name in block["load"].unique() if loads.issuperset(name.split(PLUS))]
    return np.asarray(~is_leg & block["load"].isin(sums))


def _rows(block: pd.DataFrame, labels: pd.DataFrame, table: str) -> Ints:
    """Where each row of a block stands among the labels."""
    count, rest = divmod(len(block), max(len(labels), 1))
    if (
        not rest
        and len(labels)
        and all(
            (block[name].to_numpy(object).reshape(count, -1) == own.to_numpy(object)).all()
            for name, own in labels.items()
        )
    ):
        return np.tile(np.arange(len(labels)), count)
    known = {label: k for k, label in enumerate(labels.itertuples(index=False, name=None))}
    codes, found = pd.MultiIndex.from_frame(block[list(labels)]).factorize()
    if unknown := [label for label in found if label not in known]:
        place = ", ".join(f"{name} {x}" for name, x in zip(labels, unknown[0], strict=True))
        raise InputError(f"the table {table} is of another network: this one has no {place}")
    return np.asarray(np.array([known[label] for label in found])[codes])
