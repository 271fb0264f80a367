"""The solver `newton`. It shares no equation with the Pyomo model, so agreement is evidence."""

from dataclasses import replace
from functools import cached_property

from fourwire.arrays import Floats
from fourwire.solvers.newton.base import NumpyEngine
from fourwire.solvers.newton.batch import Batch
from fourwire.solvers.newton.descent import Descent, LastIterate
from fourwire.solvers.newton.equations import Equations

# So many snapshots repay a dense basis of up to so many unknowns, where one snapshot would not.
SERIES, SERIES_UNKNOWNS = 16, 1500


class NewtonEngine(NumpyEngine):
    """Snapshots first try a shared factorisation; those that it does not suit get their own."""

    name = "newton"
    max_iter = 100

    @cached_property
    def batch(self) -> Batch | None:
        return Batch(self.equations) if Batch.suits(self.equations) else None

    @cached_property
    def _dense_batch(self) -> Batch:
        options = replace(self.problem.options, presolve=True)
        return Batch(Equations(replace(self.problem, options=options)))

    def _iterate(self, starts: Floats, values: Floats, precisions: Floats) -> list[LastIterate]:
        batch, limits = self.batch, (self.max_iter, self.tol)
        may_choose = self.problem.options.presolve is None and self.equations.space.laws.shape[0]
        if batch and may_choose and len(starts) >= SERIES and starts.shape[1] <= SERIES_UNKNOWNS:
            batch = self._dense_batch
        shared = batch.solve(starts, values, precisions, *limits) if batch else {}
        return [
            shared.get(row)
            or Descent(self.equations, values[row], precisions[row]).run(start, *limits)
            for row, start in enumerate(starts)
        ]
