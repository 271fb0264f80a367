"""What the solvers written in NumPy have in common: everything but the iteration."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Real

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Complexes, Floats, Sparse
from fourwire.errors import Fault, InputError
from fourwire.grid.problem import Problem
from fourwire.options import Options
from fourwire.solvers.engine import FAILED, Exact, Linearization, Solution
from fourwire.solvers.newton.descent import LastIterate
from fourwire.solvers.newton.equations import Equations
from fourwire.solvers.start import ColdStart


class NumpyEngine(ABC):
    """An `Engine`. `tol` is the length of the last step, in standard deviations."""

    name: str
    max_iter: int
    tol = 1e-6

    def __init__(self, problem: Problem) -> None:
        _refuse_what_cannot_be_honoured(self.name, problem.options)
        self.problem = problem
        self.max_iter = int(problem.options.solver_options.get("max_iter", self.max_iter))
        self.tol = float(problem.options.solver_options.get("tol", self.tol))
        self.equations = Equations(problem)
        self._start = ColdStart(problem)

    @abstractmethod
    def _iterate(self, starts: Floats, values: Floats, precisions: Floats) -> list[LastIterate]:
        """From rows of points of `Unknowns`. What was not read has a value and precision of 0."""

    def solve(
        self,
        values: Floats,
        sigmas: Floats,
        weights: Floats | None = None,
        starts: Floats | None = None,
    ) -> list[Solution]:
        values, sigmas, weights = self._prepared(values, sigmas, weights)
        if not len(values):
            return []
        if starts is None:
            starts = self._cold_points(np.where(weights > 0, values, np.nan))
        starts = np.array(np.atleast_2d(starts)[:, -self.equations.unknowns.size :], order="C")
        with np.errstate(all="ignore"):  # a wild reading may overflow; its status says so
            outcomes = self._iterate(starts, *self._known(values, sigmas, weights))
            return self._solutions(outcomes, values, sigmas, weights)

    def cold_start(self, values: Floats, sigmas: Floats) -> Solution:
        values, sigmas, weights = self._prepared(values, sigmas, None)
        outcome = LastIterate(FAILED, 0, self._cold_points(values)[0], "not solved")
        return self._solutions([outcome], values, sigmas, weights)[0]

    def states(self, points: Floats) -> Complexes:
        return self.equations.space.states(np.asarray(points).T).T

    def linearize(self, solution: Solution, *, exact: bool = False) -> Linearization:
        equations, point = self.equations, np.ascontiguousarray(solution.point)
        values, precisions = self._known(solution.values, solution.sigmas, solution.weights)
        estimates = equations.estimates(point, np.nan_to_num(solution.values))
        jacobian = equations.jacobian(point)
        constraints, violations = equations.constraints(point), equations.violations(point)
        is_assumed = np.arange(len(violations)) >= equations.space.laws.shape[0]
        conditions = None
        if exact:
            multipliers = np.zeros(len(violations))
            blocks = equations.hachtel(point, precisions)
            if len(equations.reference) and (factor := blocks.factorise()):
                multipliers = factor.solve(values - estimates, violations, 0 * point)[1]
            cross = (sp.diags_array(precisions) @ jacobian).T
            hessian = cross @ jacobian + equations.curvature(point, precisions, values, multipliers)
            conditions = Exact(hessian, constraints, is_assumed, cross)
        return Linearization(
            find_state=lambda: equations.space.states(point),
            estimates=estimates,
            jacobian=jacobian,
            precisions=precisions,
            sigmas=np.where(solution.sigmas > 0, solution.sigmas, 1.0),
            constraints=constraints,
            violations=violations,
            to_state=equations.space.states,
            is_assumed=is_assumed,
            state_matrix=equations.space.state_matrix,
            exact=conditions,
        )

    def by_state(self, solution: Solution) -> Sparse:
        state, reference = self.states(solution.point[None])[0], self.equations.reference
        rows = [self.problem.probes.gradient(state)]
        if len(reference):
            slopes = reference.shares * reference.slopes(reference.forms @ state)
            rows.append(sp.csr_array(slopes.conj()) @ reference.forms)
        return sp.vstack(rows, format="csr")

    def _prepared(
        self, values: Floats, sigmas: Floats, weights: Floats | None
    ) -> tuple[Floats, Floats, Floats]:
        values = np.atleast_2d(values)
        weights = np.where(np.isnan(values), 0.0, 1.0 if weights is None else weights)
        return values, np.broadcast_to(sigmas, values.shape), weights

    def _cold_points(self, values: Floats) -> Floats:
        return self.equations.unknowns.from_start(*self._start(values))

    def _solutions(
        self, outcomes: Sequence[LastIterate], values: Floats, sigmas: Floats, weights: Floats
    ) -> list[Solution]:
        equations = self.equations
        points = equations.space.lift(np.array([outcome.reduced for outcome in outcomes]).T).T
        estimates = equations.estimates(points.T, np.nan_to_num(values).T).T
        known, precisions = self._known(values, sigmas, weights)
        costs = (precisions * (known - estimates) ** 2).sum(axis=1).tolist()
        free = equations.unknowns.size - len(equations.reference)
        return [
            Solution(
                outcome.status,
                outcome.iterations,
                points[k],
                estimates[k],
                values[k],
                sigmas[k],
                weights[k],
                message=outcome.message,
                cost=costs[k],
                free_unknowns=free if outcome.has_full_rank else None,
            )
            for k, outcome in enumerate(outcomes)
        ]

    def _known(self, values: Floats, sigmas: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Values and precisions, both zero for a channel that does not count."""
        counts = (weights > 0) & ~np.isnan(values)
        precisions = np.where(counts, weights / np.where(counts, sigmas, 1) ** 2, 0.0)
        return np.where(counts, self.problem.probes.attainable(values), 0.0), precisions


def _refuse_what_cannot_be_honoured(name: str, options: Options) -> None:
    causes = []
    if options.extend is not None:
        causes.append(f"solver '{name}' has no Pyomo model to extend: use solver 'ipopt'")
    if options.angle_reference == "band":
        causes.append(
            f"solver '{name}' takes no inequalities, so no angle reference 'band': "
            "use 'mean', or solver 'ipopt'"
        )
    for key, value in options.solver_options.items():
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        number = float(value) if is_number else np.nan
        if key not in ("max_iter", "tol"):
            causes.append(f"solver '{name}' has no option '{key}': use max_iter or tol")
        elif key == "max_iter" and not (number >= 0 and number.is_integer()):
            causes.append(f"max_iter must be a whole number, not {value!r}")
        elif key == "tol" and not 0 < number < np.inf:
            causes.append(f"tol must be a positive number, not {value!r}")
    if causes:
        raise InputError(map(Fault, causes))
