"""One run of the papers' iteration: its start, its iterates, and its matrices."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fourwire.arrays import Complexes, Floats
from fourwire.audit.as_printed import TOLERANCE, phasors
from fourwire.audit.departures import Comparison, compare
from fourwire.audit.iterate_tables import Printed, in_frame_of, printed_iterates
from fourwire.audit.nodal_matrices import Matrices
from fourwire.audit.paper_form import FLAT_NEUTRAL_PU, PaperForm
from fourwire.data_io.states import read_iterates
from fourwire.errors import Fault, InputError
from fourwire.estimation.result import Solved
from fourwire.grid.state import State
from fourwire.solvers.engine import CONVERGED
from fourwire.wording import counted

CHANGING = ("x", "h", "c", "H", "C", "KKT")


@dataclass(frozen=True, eq=False, repr=False)
class PrintedRun:
    """docs/crosscheck.md defines the tables."""

    status: str  # converged, singular, diverged or iteration_limit
    is_optimum: bool
    iterates: pd.DataFrame
    steps: pd.DataFrame
    comparison: Comparison | None  # with another program's iterates
    notes: tuple[str, ...]
    _form: PaperForm
    _matrices: list[Matrices] = field(repr=False)

    def __repr__(self) -> str:
        return f"<PrintedRun: {self.status} after {counted(len(self.steps) - 1, 'step')}>"

    @property
    def departure(self) -> int | None:
        """The first of the other program's iterations that departs from ours."""
        return self.comparison.departure if self.comparison else None

    @property
    def agrees(self) -> bool:
        return self.is_optimum and self.departure is None

    def matrices(self, iteration: int) -> Matrices:
        """At one iterate, in per unit and radians. They give the step to the next."""
        return self._matrices[iteration]

    def arrays(self) -> dict[str, Any]:
        """For a file: those of the last iterate, and `H_0`, `H_1` and so on of each."""
        bases = {"base_volt": self._form.base_volt, "base_va": self._form.base_va}
        each = {f"{x}_{k}": getattr(at, x) for k, at in enumerate(self._matrices) for x in CHANGING}
        return self._matrices[-1].arrays() | bases | each

    def figures(self) -> dict[str, Any]:
        departure = None
        if self.comparison and self.departure is not None:
            departure = self.comparison.table.query("departs").to_dict("records")[0]
        return {
            "status": self.status,
            "iterations": len(self.steps) - 1,
            "is_optimum": self.is_optimum,
            "departure": departure,
            "steps": self.steps.to_dict("records"),
        }


def given_iterates(source: Any, **dialect: Any) -> State:
    """`source` may also be anything with a table of `voltages`, such as a power flow."""
    voltages = getattr(source, "voltages", None)
    return read_iterates(voltages if isinstance(voltages, pd.DataFrame) else source, **dialect)


def run_as_printed(
    solved: Solved,
    snapshot: int,
    start: State | None,
    iterates: State | None,
    tolerance_volt: float,
) -> PrintedRun:
    """On the readings of a snapshot, whose optimum is the yardstick if it has one."""
    solution = solved.solutions[snapshot]
    form = PaperForm(solved.estimator.problem, solution.values, solution.sigmas)
    notes, nodes = list(form.notes), form.network.layout.nodes
    given = None if start is None else next(iter(printed_iterates(start, form).values()))
    first = form.flat() if given is None else _completed(given, form, notes)
    polars, status = form.program.iterate(form.polar(first))
    ours = np.array([phasors(x) for x in polars]) * form.base_volt
    notes += _causes(status, polars, form)

    optimum = np.full(len(nodes), np.nan, complex)
    if solution.status == CONVERGED:
        optimum = solved.estimator.engine.states(solution.point[None])[0, : len(nodes)]
    matrices = [form.program.linearize(x) for x in polars]
    steps = _steps(polars, matrices, np.abs(ours - in_frame_of(ours[0], optimum, form)))
    comparison = None
    if iterates is not None:
        if "iteration" not in iterates.table:
            raise InputError(Fault("no column iteration", iterates.file))
        theirs = printed_iterates(iterates, form)
        comparison = compare(theirs, ours, status == "converged", given, form, tolerance_volt)
        notes += comparison.notes
    table = pd.DataFrame(nodes * len(ours), columns=["bus", "phase"])
    table.insert(0, "iteration", np.repeat(np.arange(len(ours)), len(nodes)))
    return PrintedRun(
        status,
        bool(status == "converged" and steps["difference_volt"].iloc[-1] <= tolerance_volt),
        table.assign(v_volt=np.abs(ours).ravel(), angle_deg=np.angle(ours + 0, deg=True).ravel()),
        steps,
        comparison,
        tuple(notes),
        form,
        matrices,
    )


def _completed(start: Printed, form: PaperForm, notes: list[str]) -> Complexes:
    """The start, with its own origin of angles, and flat where it gives nothing."""
    is_missing = np.isnan(start.volts)
    if count := int((is_missing & ~form.is_earthed).sum()):
        notes.append(f"the start lacks {counted(count, 'voltage')}, taken as flat")
    return np.where(is_missing, in_frame_of(start.volts, form.flat(), form), start.volts)


def _causes(status: str, polars: list[Floats], form: PaperForm) -> list[str]:
    """Where a voltage of zero, which has no angle, keeps the iteration from its end."""
    last = phasors(polars[-1])
    sizes = np.where(form.is_earthed, np.inf, np.abs(last))
    bus, phase = form.network.layout.nodes[int(sizes.argmin())]
    where = f"bus {bus}, phase {phase} is at {sizes.min() * form.base_volt:.1g} V"
    if status == "singular" and sizes.min() == 0:
        return [f"{where}, where its angle has no effect: start it at {FLAT_NEUTRAL_PU} pu"]
    if status == "iteration_limit" and np.abs(last - phasors(polars[-2])).max() <= TOLERANCE:
        return [f"the voltages have settled, but not every angle: {where}"]
    return []


def _steps(polars: list[Floats], matrices: list[Matrices], distances: Floats) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "iteration": np.arange(len(polars)),
            "step": [np.nan, *np.abs(np.diff(polars, axis=0)).max(axis=1)],
            "objective": [((at.z - at.h) ** 2 / at.R.diagonal()).sum() for at in matrices],
            "violation_pu": [np.abs(at.c).max(initial=0) for at in matrices],
            "difference_volt": distances.max(axis=1),
        }
    )
