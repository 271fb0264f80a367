"""The solver `newton`. It shares no equation with the Pyomo model, so agreement is evidence."""

from functools import cached_property

from fourwire.arrays import Floats
from fourwire.solvers.newton.base import NumpyEngine
from fourwire.solvers.newton.batch import Batch
from fourwire.solvers.newton.descent import Descent, Outcome


class NewtonEngine(NumpyEngine):
    """Snapshots first try a shared factorisation; those that it does not suit get their own."""

    name = "newton"
    max_iter = 100

    @cached_property
    def batch(self) -> Batch | None:
        return Batch(self.equations) if Batch.suits(self.equations) else None

    def _iterate(self, starts: Floats, values: Floats, precisions: Floats) -> list[Outcome]:
        limits = (self.max_iter, self.tol)
        shared = self.batch.solve(starts, values, precisions, *limits) if self.batch else {}
        return [
            shared.get(row)
            or Descent(self.equations, values[row], precisions[row]).run(start, *limits)
            for row, start in enumerate(starts)
        ]
