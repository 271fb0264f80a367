"""The derivative of an optimum, by the implicit function theorem with the active set held."""

from functools import cached_property

import numpy as np

from fourwire.arrays import Floats, Matrix
from fourwire.matrices import dense
from fourwire.saddle_point import SaddlePoint, SingularError, unit_constraints
from fourwire.solvers.engine import Exact

FLATTEST = 1e-9  # a curvature, beside that of least squares, that is as good as none
BROKEN = 1e-6  # of a shift: how far a derivative may miss the constraints
ROUNDS = 4


class ExactDerivative:
    """`rows` are those of least squares on the same readings: the measure of what is flat."""

    def __init__(self, exact: Exact, rows: Matrix) -> None:
        self._exact, self._rows = exact, rows
        self._constraints, self._lengths = unit_constraints(exact.constraints)
        diagonal = np.abs(exact.hessian.diagonal())
        self._usual = float(np.median(diagonal[diagonal > 0])) if diagonal.any() else 1.0
        self._system: SaddlePoint | None = None
        try:
            hessian = exact.hessian / self._usual
            self._system = SaddlePoint(hessian, self._constraints, may_repeat=exact.may_repeat)
        except SingularError:
            pass

    def __call__(self, columns: slice = slice(None)) -> Floats:
        """∂x/∂p for some of the parameters; NaN if it does not exist."""
        exact = self._exact
        forces = dense(exact.cross[:, columns])
        if not self.exists:
            return np.full(forces.shape, np.nan)
        shifts = 0.0 if exact.shift is None else -dense(exact.shift[:, columns])
        return self._solve(forces, shifts + np.zeros((len(self._lengths), forces.shape[1])))

    @cached_property
    def exists(self) -> bool:
        """Whether the optimum is a strict minimum, at which the active constraints can all hold."""
        if self._system is None:
            return False
        exact, rows, random = self._exact, self._rows, np.random.default_rng(0)
        with np.errstate(all="ignore"):
            if exact.shift is not None:
                shifts = exact.shift @ random.standard_normal((exact.shift.shape[1], 1))
                moved = self._solve(np.zeros((rows.shape[1], 1)), shifts)
                wanted = shifts / self._lengths[:, None]
                missed = np.linalg.norm(self._constraints @ moved - wanted)
                if not missed <= BROKEN * np.linalg.norm(wanted):
                    return False
            # Inverse iteration finds the flattest direction that the constraints allow.
            seen = random.standard_normal((rows.shape[0], 1))
            for _ in range(ROUNDS):
                move = self._solve(rows.T @ (seen / np.linalg.norm(seen)), None)
                seen = rows @ move
                if (growth := np.linalg.norm(seen)) < BROKEN:
                    return True
            return bool(growth < 1 / FLATTEST and (move * (exact.hessian @ move)).sum() > 0)

    def _solve(self, forces: Floats, shifts: Floats | None) -> Floats:
        assert self._system is not None
        scaled = None if shifts is None else shifts / self._lengths[:, None]
        return self._system.solve(forces / self._usual, scaled)
