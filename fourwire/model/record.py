"""What a model, and each snapshot of a joint model, knows of its origin: `model.fourwire`."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from fourwire.arrays import Floats
from fourwire.errors import ModelError
from fourwire.grid.problem import Problem
from fourwire.grid.readings import Readings
from fourwire.model.grid_data import GridData
from fourwire.model.variables import PhasorVariables, Shared

UNSET = -0.0  # a zero that the model was loaded with; a user's own has no sign, and so shows


class Added(NamedTuple):
    """A reading from `add_reading`."""

    number: int
    name: str


class Varied(NamedTuple):
    """A mutable Param that takes each snapshot's value from a Series."""

    parameter: Any
    values: pd.Series
    may_be_blank: bool


@dataclass(frozen=True, eq=False)
class Record:
    problem: Problem
    grid: GridData
    readings: Readings | None  # what `solve` solves; None inside `estimate`, which has its own

    @property
    def base_va(self) -> float:
        return self.grid.base_va


@dataclass(frozen=True, eq=False)
class SnapshotRecord(Record):
    unknowns: PhasorVariables
    shared: Shared
    # As first loaded, with NaN for a blank. A Param that differs has been set by the user.
    values: Floats
    sigmas: Floats
    time: Any = None  # in a joint model
    # The expressions of each reading's `residual` and `loss` as stated, to tell an edited one.
    stated: list[tuple[Any, Any]] = field(default_factory=list)
    added: list[Added] = field(default_factory=list)
    varied: list[Varied] = field(default_factory=list)

    @cached_property
    def reading_names(self) -> list[tuple[str, ...]]:
        """The meter, kind, phase, element and bus of each of the file's readings, in lower case."""
        table = self.problem.channels.table[["meter", "kind", "phase", "element", "bus"]]
        return [tuple(str(x).lower() for x in row) for row in table.to_numpy(object).tolist()]


def record_of(model: Any) -> Record:
    record = getattr(model, "fourwire", None)
    if not isinstance(record, Record):
        raise ModelError("this is not a model that fourwire.build_model made")
    return record


def is_joint(model: Any) -> bool:
    return not isinstance(record_of(model), SnapshotRecord)


def snapshots_of(model: Any) -> list[Any]:
    """The blocks that each state one snapshot: the model itself, unless it is a joint one."""
    return list(model.at.values()) if is_joint(model) else [model]
