"""The Pyomo model itself, given to a solver of Pyomo's `SolverFactory`."""

import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError
from pyomo.opt.solver import SystemCallSolver

from fourwire.arrays import Floats
from fourwire.solvers.compiled.ipopt import Outcome
from fourwire.solvers.compiled.multipliers import fit_multipliers
from fourwire.solvers.compiled.nlp import Nlp
from fourwire.solvers.engine import CONVERGED, FAILED, INFEASIBLE, ITERATION_LIMIT
from fourwire.solvers.routes import external_solver, quiet_pyomo

_Ended = pyo.TerminationCondition
STATUSES = {
    _Ended.optimal: CONVERGED,
    _Ended.locallyOptimal: CONVERGED,
    _Ended.globallyOptimal: CONVERGED,
    _Ended.maxIterations: ITERATION_LIMIT,
    _Ended.maxTimeLimit: ITERATION_LIMIT,
    _Ended.maxEvaluations: ITERATION_LIMIT,
    _Ended.infeasible: INFEASIBLE,
}


class ExternalSolver:
    def __init__(
        self, model: pyo.ConcreteModel, nlp: Nlp, route: str, options: Mapping[str, Any]
    ) -> None:
        self._model, self._nlp, self._options = model, nlp, dict(options)
        self._solver = external_solver(route)
        if route == "ipopt-exe":  # by default it relaxes each limit, and may end beyond one
            self._options.setdefault("bound_relax_factor", 0.0)

    def __call__(self, start: Floats, parameters: Floats) -> Outcome:
        """Solve the snapshot that the `Nlp` is prepared for. The model is left as it was."""
        nlp, coordinates = self._nlp, self._nlp.coordinates
        program = coordinates.program
        held = program.parameter_values(), program.variable_values()
        try:
            program.store_parameters(parameters)
            program.store(coordinates.expand(nlp.point(start)))
            status, message, iterations = self._run()
            point = coordinates.select(program.variable_values())
        finally:
            program.store_parameters(held[0])
            program.store(held[1])
        y = nlp.chart.locate(point)
        return Outcome(y, *fit_multipliers(nlp, y)[:2], iterations, status, message)

    def _run(self) -> tuple[str, str, int]:
        try:
            with quiet_pyomo(), tempfile.TemporaryDirectory() as folder:
                log = Path(folder) / "solver.log"
                extra: dict[str, Any] = {"options": self._options} if self._options else {}
                if isinstance(self._solver, SystemCallSolver):
                    extra["logfile"] = str(log)
                results = self._solver.solve(self._model, load_solutions=False, **extra)
                text = log.read_text(errors="replace") if log.exists() else ""
            ended = results.solver.termination_condition
            status = STATUSES.get(ended, FAILED)
            if status == CONVERGED:
                with quiet_pyomo():
                    self._model.solutions.load_from(results)
        except (ApplicationError, RuntimeError, ValueError) as error:
            return FAILED, f"the solver failed: {error}", 0
        counted = re.search(r"Number of Iterations\.*: *(\d+)", text)
        return status, f"the solver ended with {ended}", int(counted[1]) if counted else 0
