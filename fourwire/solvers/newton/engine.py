"""The solver `newton`. It shares no equation with the Pyomo model, so agreement is evidence."""

from fourwire.arrays import Floats
from fourwire.solvers.newton.base import NumpyEngine
from fourwire.solvers.newton.descent import Descent, Outcome


class NewtonEngine(NumpyEngine):
    name = "newton"
    max_iter = 100

    def _iterate(self, starts: Floats, values: Floats, precisions: Floats) -> list[Outcome]:
        return [
            Descent(self.equations, *known).run(start, self.max_iter, self.tol)
            for start, *known in zip(starts, values, precisions, strict=True)
        ]
