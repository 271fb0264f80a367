"""The errors that fourwire raises on purpose, and its warning."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

FAULTS_SHOWN = 50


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
        # A fault that every snapshot repeats must not crowd out the others.
        seen: Counter[tuple[str, str]] = Counter()
        ranks = []
        for position, fault in enumerate(self.faults):
            seen[fault.file, fault.cause] += 1
            ranks.append((seen[fault.file, fault.cause], position))
        shown = sorted(position for _, position in sorted(ranks)[:FAULTS_SHOWN])
        lines = [str(self.faults[position]) for position in shown]
        if len(self.faults) > FAULTS_SHOWN:
            lines.append(f"and {len(self.faults) - FAULTS_SHOWN} more faults")
        return "\n".join(lines)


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


class WorkerError(FourwireError):
    """A worker process died, or the cluster was lost."""
