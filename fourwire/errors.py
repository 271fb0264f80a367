"""The errors that fourwire raises on purpose, and its warning."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

FAULTS_SHOWN = 50
ROWS_SHOWN = 3


class FourwireError(Exception):
    """Base of all our errors."""


class FourwireWarning(UserWarning):
    """Something that a user should know about a result that was still computed."""


@dataclass(frozen=True)
class Fault:
    """One thing wrong with an input. Rows count as in a spreadsheet: the first line is 1."""

    cause: str
    file: str = ""
    row: int | None = None
    count: int = 1  # more where it stands for rows that are not listed

    def __str__(self) -> str:
        place = ", ".join(filter(None, [self.file, "" if self.row is None else f"row {self.row}"]))
        return f"{place}: {self.cause}" if place else self.cause


class InputError(FourwireError, ValueError):
    """Bad input or usage. `faults` lists everything that was found."""

    def __init__(self, faults: str | Fault | Iterable[Fault]) -> None:
        if isinstance(faults, str):
            faults = Fault(faults)
        self.faults = (faults,) if isinstance(faults, Fault) else tuple(faults)
        super().__init__(self.faults)

    def __str__(self) -> str:
        """A fault that many rows repeat is one line."""
        alike: dict[tuple[str, str], list[Fault]] = {}
        for fault in self.faults:
            alike.setdefault((fault.file, fault.cause), []).append(fault)
        groups = list(alike.values())
        lines = [_line(group) for group in groups[:FAULTS_SHOWN]]
        if rest := sum(fault.count for group in groups[FAULTS_SHOWN:] for fault in group):
            lines.append(f"and {rest:,} more fault{'s' * (rest > 1)}")
        return "\n".join(lines)


def _line(alike: list[Fault]) -> str:
    others = sum(fault.count for fault in alike) - 1
    rows = [str(fault.row) for fault in alike[1 : ROWS_SHOWN + 1] if fault.row is not None]
    if not others or alike[0].row is None:
        return str(alike[0])
    listed = ": " * bool(rows) + ", ".join(rows) + ", ..." * (0 < len(rows) < others)
    return f"{alike[0]} (and {others:,} more row{'s' * (others > 1)}{listed})"


class OutputError(InputError):
    """A result that cannot be written: a full disk, or no permission."""


class ModelError(InputError):
    """A component of the Pyomo model that the chosen solver cannot honour."""


class SolverUnavailableError(InputError):
    """A solver route that is not installed. The message says how to get it."""


class EstimationError(FourwireError):
    """There is no estimate. `result`, where there is one, records the cause and no voltages."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class ConvergenceError(EstimationError):
    """The solver stopped short of a solution, or the constraints are infeasible."""


class UnobservableError(EstimationError):
    """The readings do not determine the state."""


class PoorFitError(FourwireError):
    """Under `strict`, the readings contradict the model. `result` is what the call had made."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class WorkerError(FourwireError):
    """A worker process died, or the cluster was lost."""
