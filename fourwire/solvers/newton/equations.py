"""h, c and their derivatives at a point, in the coordinates of one space."""

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Complexes, Floats, Matrix
from fourwire.grid.problem import Problem
from fourwire.solvers.newton.hachtel import Hachtel
from fourwire.solvers.newton.meters import MeanAngles, MeterFunctions
from fourwire.solvers.newton.spaces import choose_space
from fourwire.solvers.newton.unknowns import Unknowns


class Equations:
    """The constraints are the rows of `space.laws`, then those of the angle reference."""

    def __init__(self, problem: Problem) -> None:
        self.anchors = np.flatnonzero(problem.is_anchor)
        self.unknowns = Unknowns(problem)
        self.space = choose_space(problem, self.unknowns)
        self.meters, self.reference = MeterFunctions(problem), MeanAngles(problem)
        both = self.space.basis(sp.vstack([self.meters.forms, self.reference.forms], format="csr"))
        self.basis: Matrix = both[: self.meters.shape[1]]
        self.reference_basis: Matrix = both[self.meters.shape[1] :]

    def phasors(self, point: Floats) -> Complexes:
        """What the meters see. Columns of points give columns."""
        return np.ascontiguousarray((self.basis @ point).T).view(complex).T

    def estimates(self, point: Floats, read: Floats) -> Floats:
        return self.meters.values(self.phasors(point), read)

    def jacobian(self, point: Floats) -> Matrix:
        return self.meters.jacobian(self.phasors(point)) @ self.basis

    def angle_errors(self, point: Floats) -> Floats:
        if not len(self.reference):
            return np.zeros(0)
        return self.reference.values(self._reference_phasors(point))

    def violations(self, point: Floats) -> Floats:
        return np.concatenate([self.space.laws @ point, self.angle_errors(point)])

    def angle_rows(self, point: Floats) -> Floats:
        if not len(self.reference):
            return np.zeros((0, len(point)))
        slopes = self.reference.shares * self.reference.slopes(self._reference_phasors(point))
        return np.asarray(slopes.view(float) @ self.reference_basis)

    def constraints(self, point: Floats) -> Matrix:
        laws, rows = self.space.laws, self.angle_rows(point)
        return sp.vstack([laws, sp.csr_array(rows)], format="csr") if sp.issparse(laws) else rows

    def hachtel(self, point: Floats, precisions: Floats) -> Hachtel:
        laws, rows = self.space.laws, self.angle_rows(point)
        return Hachtel(
            self.jacobian(point), precisions, laws, rows, self.unknowns.size, self.anchors
        )

    def curvature(
        self, point: Floats, precisions: Floats, values: Floats, multipliers: Floats | None
    ) -> Matrix:
        """The second derivatives' part in half the Lagrangian's Hessian.

        Without the constraints' `multipliers`, only the part that is certain to be convex.
        """
        inner = self.meters.curvature(
            self.phasors(point), precisions, values, convex=multipliers is None
        )
        curvature = self.basis.T @ (inner @ self.basis)
        if multipliers is not None and len(self.reference):
            own = multipliers[-len(self.reference) :]
            inner = self.reference.curvature(self._reference_phasors(point), own)
            curvature = curvature + self.reference_basis.T @ (inner @ self.reference_basis)
        return curvature

    def _reference_phasors(self, point: Floats) -> Complexes:
        return np.asarray(self.reference_basis @ point).view(complex)
