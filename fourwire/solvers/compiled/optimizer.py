"""Any compiled model, solved by any route, with the answer checked against every row."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from fourwire.arrays import Bools, Floats, Matrix
from fourwire.errors import ModelError
from fourwire.matrices import row_norms, stack
from fourwire.saddle_point import SingularError
from fourwire.solvers.compiled.external import ExternalSolver
from fourwire.solvers.compiled.ipopt import TOLERANCE, Ipopt, Outcome, start_ipopt
from fourwire.solvers.compiled.multipliers import fit_multipliers
from fourwire.solvers.compiled.nlp import Nlp
from fourwire.solvers.compiled.presolve import choose_coordinates
from fourwire.solvers.compiled.program import Program
from fourwire.solvers.compiled.warm_up import Start, may_finish, warm_up
from fourwire.solvers.engine import CONVERGED, FAILED, INFEASIBLE, ConstraintReport, Prior, Solution

FEASIBLE = 1e-6  # of a row's value or its gradient's length, whichever is larger, and at least of 1
RUNAWAY = 1e10  # a scaled multiplier beside which IPOPT's test of optimality means nothing
STATIONARY = 1e-4  # a scaled slope


class Optimum(NamedTuple):
    status: str
    message: str
    iterations: int
    warm_up_steps: int
    point: Floats
    cost: float
    multipliers: Floats  # for each of `Coordinates.rows`
    is_active: Bools
    constraints: tuple[ConstraintReport, ...]  # all but the network's laws


class Optimizer:
    def __init__(
        self,
        model: pyo.ConcreteModel,
        solver: str,
        solver_options: Mapping[str, Any],
        presolve: bool | None,
        watched: Sequence[Any] = (),
        warms_up: bool | None = None,
        sizes: Floats | None = None,
    ) -> None:
        self.program = program = Program(model, watched, sizes)
        # Whoever sets a solver's options wants to see that solver do all of the work.
        self._warms_up = not solver_options if warms_up is None else warms_up
        # The presolve's dense matrices would join snapshots that hardly touch.
        self.coordinates = choose_coordinates(
            program, presolve if len(program.blocks) == 1 else False
        )
        self._route, self._solver_options = solver, solver_options
        self._reported = np.flatnonzero(~program.is_law[self.coordinates.rows])
        self._names = [program.rows[k].name for k in self.coordinates.rows[self._reported]]
        self._external = None
        if solver not in ("ipopt", "cyipopt"):
            self._external = ExternalSolver(model, self.nlp, solver, solver_options)

    @cached_property
    def nlp(self) -> Nlp:
        return Nlp(self.coordinates)

    @cached_property
    def _ipopt(self) -> Ipopt:
        is_warm = self._warms_up and len(self.nlp.rows) > 0 and may_finish(self.nlp)
        return start_ipopt(self.nlp, self._route, self._solver_options, is_warm)

    def solve(
        self, start: Floats, parameters: Floats, prior: Prior | None = None, in_series: bool = False
    ) -> Optimum:
        """`in_series`: time matters, so leave IPOPT as few of its costly iterations as possible."""
        if prior is not None and (self._external or not self.coordinates.is_dense):
            raise ModelError("a dense prior needs the solver ipopt or cyipopt, and the presolve")
        nlp = self.nlp
        nlp.prepare(start, parameters, prior)
        lower, upper = self.limits(parameters)
        if (crossed := np.flatnonzero(~(lower <= upper))).size:
            name = self.program.rows[self.coordinates.rows[crossed[0]]].name
            raise ModelError(f"{name}: its lower limit is above its upper limit")
        y, of_rows, steps = Start(np.zeros(nlp.size), np.zeros(len(nlp.rows)))
        if self._warms_up:
            tolerance = TOLERANCE if in_series and not self._external else None
            y, of_rows, steps = warm_up(nlp, tolerance)
        outcome = self._external(y, parameters) if self._external else self._ipopt(y, of_rows)
        if outcome.status == CONVERGED and np.abs(outcome.of_rows).max(initial=0) > RUNAWAY:
            outcome = self._tested_again(outcome)
        point, status, message = nlp.point(outcome.y), outcome.status, outcome.message
        multipliers, is_active = nlp.unscale(outcome.y, outcome.of_rows, outcome.of_bounds)
        cost = nlp.objective(outcome.y) / nlp.objective_scale

        values = self.row_values(point, parameters)
        excess = np.maximum(lower - values, values - upper) / np.maximum(1, np.abs(values))
        if excess.max(initial=0) > FEASIBLE:  # `v − 204 ≤ 0` is met as nearly as `v ≤ 204` is
            lengths = np.nan_to_num(row_norms(self.row_gradients(point, parameters), 1), nan=1)
            excess = np.minimum(excess, np.maximum(lower - values, values - upper) / lengths)
        if excess.max(initial=0) > FEASIBLE and status in (CONVERGED, INFEASIBLE, FAILED):
            status = FAILED if status == FAILED else INFEASIBLE
            worst = self.program.rows[self.coordinates.rows[np.argmax(excess)]]
            message = f"{worst.name} cannot be met" + (
                f" ({message})" * (outcome.status != CONVERGED)
            )
        elif status == CONVERGED and not np.isfinite([cost, *values]).all():
            status, message = (
                FAILED,
                "the objective or a constraint is not a number at the solution",
            )
        rises = 0 - self.program.sense * multipliers  # never −0.0
        columns = (values, lower, upper, is_active, rises)
        reported = zip(self._names, *(x[self._reported].tolist() for x in columns), strict=True)
        return Optimum(
            status,
            "" if status == CONVERGED else message,
            steps + outcome.iterations,
            steps,
            point,
            cost,
            multipliers,
            is_active,
            tuple(ConstraintReport(*row) for row in reported) if status == CONVERGED else (),
        )

    def _tested_again(self, outcome: Outcome) -> Outcome:
        """Constraints that repeat each other get huge multipliers of opposite signs."""
        try:
            of_rows, of_bounds, slope = fit_multipliers(self.nlp, outcome.y)
            if slope < STATIONARY and np.abs(of_rows).max() < RUNAWAY:
                return outcome._replace(of_rows=of_rows, of_bounds=of_bounds)
        except SingularError:
            pass
        rows = self.coordinates.rows[self.nlp.rows]
        sizes = np.abs(outcome.of_rows) * ~self.program.is_law[rows]
        name = self.program.rows[rows[np.argmax(sizes)]].name
        message = f"{name} repeats other constraints or has no slope, so IPOPT found no optimum"
        return outcome._replace(status=FAILED, message=message)

    def limits(self, parameters: Floats) -> tuple[Floats, Floats]:
        lower, upper = self.program.limits(parameters)
        return lower[self.coordinates.rows], upper[self.coordinates.rows]

    def row_values(self, point: Floats, parameters: Floats) -> Floats:
        coordinates = self.coordinates
        if not len(coordinates.rows):
            return np.zeros(0)
        _, nonlinear = self.program.functions.values(coordinates.forms_at(point), parameters)
        return np.concatenate([coordinates.linear @ point + coordinates.linear_offset, nonlinear])

    def row_gradients(self, point: Floats, parameters: Floats) -> Matrix:
        coordinates, slopes = self.coordinates, self.program.functions.slopes
        if len(coordinates.rows) == coordinates.linear.shape[0]:
            return coordinates.linear
        _, entries = slopes(coordinates.forms_at(point), parameters)
        return stack([coordinates.linear, slopes.patterns[1].times(entries, coordinates.forms)])

    def all_multipliers(self, solution: Solution) -> Floats:
        """λ in f + λᵀc for each of the program's rows, also the laws that the presolve took."""
        program, coordinates = self.program, self.coordinates
        point, parameters = solution.point, solution.parameters
        every = np.zeros(len(program.rows))
        every[coordinates.rows] = solution.multipliers
        if coordinates.basis is not None:
            count = program.linear.shape[0]
            of_f, of_g = program.functions.slopes.matrices(coordinates.forms_at(point), parameters)
            in_forms = of_f.toarray().ravel() + every[count:] @ of_g
            gradient = in_forms @ program.forms + every[:count] @ program.linear
            laws = np.setdiff1d(np.arange(len(every)), coordinates.rows)
            every[laws] = coordinates.basis.multipliers(gradient)[: len(laws)]
        return every
