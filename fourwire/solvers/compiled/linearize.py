"""The blocks of the KKT matrix, from the compiled model, so that a user's changes count."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Bools, Floats, Ints, Sparse
from fourwire.matrices import dense, row_norms
from fourwire.solvers.compiled.optimizer import Optimizer
from fourwire.solvers.compiled.readings_form import Constraints, ReadingsForm, Statement
from fourwire.solvers.engine import Channels, Exact, Linearization, Solution
from fourwire.wording import some_names

MET = 1e-7  # an inequality or a kink counts as met within this share of its gradient's length


class Linearizer:
    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer, self.statement = optimizer, Statement(optimizer)
        self._program, self._coordinates = optimizer.program, optimizer.coordinates

    def __call__(self, solution: Solution, exact: bool, **maps: Any) -> Linearization:
        """`maps` are the fields that lead from the unknowns to the state and the variables."""
        assert solution.parameters is not None
        program, count = self._program, self._program.file_count
        rows = self._constraints(solution)
        form = self.statement.at(solution.point, solution.parameters, rows)
        channels = form.channels
        if (prior := solution.prior) is not None:
            ones, off = np.ones(len(prior.target)), prior.target - prior.rows @ solution.point
            root = np.sqrt(form.scale)
            channels = channels.join(Channels(prior.rows / root, ones, ones, off / root))
        is_optimum = solution.multipliers is not None
        needs_exact = exact or (is_optimum and not form.is_least_squares)
        has_own = len(channels.sigmas) > count
        of_file = channels.take(slice(count)) if has_own else channels
        return Linearization(
            estimates=solution.parameters[:count] - of_file.residuals,
            jacobian=of_file.jacobian,
            precisions=of_file.precisions,
            sigmas=of_file.sigmas,
            own=channels.take(slice(count, None)) if has_own else None,
            correlation=form.correlation,
            constraints=form.constraints,
            violations=form.violations,
            is_assumed=form.is_assumed,
            is_limit=form.is_limit,
            constraint_shift=form.shift,
            direct=form.direct,
            exact=self._by_readings(self._exact(solution, rows, form.scale), channels)
            if needs_exact
            else None,
            other_terms=()
            if form.is_least_squares
            else tuple(program.terms.others) or ("objective",),
            doubt=(self._kink(solution) if is_optimum and program.kink_owners else "")
            or form.doubt,
            noiseless_terms=(*program.terms.noiseless, *form.noiseless),
            **maps,
        )

    def form(self, solution: Solution) -> ReadingsForm:
        assert solution.parameters is not None
        return self.statement.at(solution.point, solution.parameters, self._constraints(solution))

    def exact(self, solution: Solution) -> tuple[Exact, Ints]:
        """The optimality conditions, differentiated by every parameter; and the active rows."""
        assert solution.parameters is not None
        rows = self._constraints(solution)
        scale = self.statement.at(solution.point, solution.parameters, rows).scale
        return self._exact(solution, rows, scale), rows.active

    def _exact(self, solution: Solution, rows: Constraints, scale: float) -> Exact:
        assert solution.parameters is not None
        coordinates, functions = self._coordinates, self._program.functions
        u, forms = coordinates.forms_at(solution.point), coordinates.forms
        halves = self._factors(solution) / (2 * scale)
        (curvature,) = functions.curvature(u, solution.parameters, halves)
        hessian = forms.T @ functions.curvature.patterns[0].times(curvature, forms)
        if solution.prior is not None:
            hessian += solution.prior.rows.T @ solution.prior.rows / scale
        cross = functions.cross.matrices(u, solution.parameters, halves)[0]
        shifts = self._shifts(solution)[rows.active]
        may_repeat = ~self._program.is_law[coordinates.rows[rows.active]]
        cross = -sp.csr_array(cross.T @ forms).T
        return Exact(hessian, rows.gradients[rows.active], may_repeat, cross, shifts)

    def _by_readings(self, exact: Exact, channels: Channels) -> Exact:
        """A user's square has no z, but a change of its target pulls along its own row."""
        count = len(self._program.readings)
        own = channels.take(slice(count, None))
        pulls = sp.csr_array(own.jacobian).T @ sp.diags_array(1.0 * (own.sigmas > 0))
        cross = sp.hstack([exact.cross[:, :count], pulls], format="csc")
        shift = sp.hstack(
            [exact.shift[:, :count], sp.csr_array((len(exact.may_repeat), pulls.shape[1]))], "csc"
        )
        return exact._replace(cross=cross, shift=shift)

    def _constraints(self, solution: Solution) -> Constraints:
        """Without `solution.is_active`, an inequality is active where it is met or broken."""
        assert solution.parameters is not None
        optimizer, coordinates = self._optimizer, self._coordinates
        values = optimizer.row_values(solution.point, solution.parameters)
        gradients = optimizer.row_gradients(solution.point, solution.parameters)
        lower, upper = optimizer.limits(solution.parameters)
        is_active = solution.is_active
        if is_active is None:
            reach = MET * np.asarray(abs(gradients).sum(axis=1)).ravel()
            is_active = np.minimum(values - lower, upper - values) <= reach
            is_active |= self._program.is_equality[coordinates.rows]
        defining, bounds = self.statement.epigraph_rows
        is_active = is_active.copy()
        is_active[defining] = True
        is_active[bounds] = is_active[coordinates.redundant] = False
        shifts = None
        if self.statement.has_readings_in_rows:
            shifts = self._shifts(solution)[:, : len(self._program.readings)]
        excess = values - np.where(_is_nearer_upper(values, lower, upper), upper, lower)
        violations = values - np.clip(values, lower, upper)
        return Constraints(gradients, violations, shifts, excess, np.flatnonzero(is_active))

    def _shifts(self, solution: Solution) -> Sparse:
        """∂/∂p of each row's value less its nearest limit."""
        assert solution.parameters is not None
        program, coordinates, parameters = self._program, self._coordinates, solution.parameters
        u = coordinates.forms_at(solution.point)
        of_g, of_limits, _ = program.functions.shifts.matrices(u, parameters)
        values = self._optimizer.row_values(solution.point, parameters)
        nearest = 2 * coordinates.rows + _is_nearer_upper(
            values, *self._optimizer.limits(parameters)
        )
        rows = np.flatnonzero(np.isin(nearest, program.moving_limits))
        places = (rows, np.searchsorted(program.moving_limits, nearest[rows]))
        chosen = sp.csr_array((np.ones(len(rows)), places), (len(values), of_limits.shape[0]))
        linear = sp.csr_array((coordinates.linear.shape[0], len(parameters)))
        return sp.csr_array(sp.vstack([linear, of_g]) - chosen @ of_limits)

    def _factors(self, solution: Solution) -> Floats:
        """Of f and of each g in the Lagrangian."""
        multipliers = solution.multipliers
        if multipliers is None:
            multipliers = np.zeros(len(self._coordinates.rows))
        return np.concatenate([[1.0], multipliers[self._coordinates.linear.shape[0] :]])

    def _kink(self, solution: Solution) -> str:
        """Names the components whose slope jumps here. Huber's loss passes its kinks smoothly."""
        functions, parameters = self._program.functions, solution.parameters
        u, factors = self._coordinates.forms_at(solution.point), self._factors(solution)
        distances, slopes = functions.kinks.matrices(u, parameters)
        distances = np.abs(distances.toarray().ravel())
        reach = 10 * MET * row_norms(slopes @ self._coordinates.forms, 0)

        def jump(step: Floats) -> float:
            sides = [functions.slopes.matrices(u + sign * step, parameters) for sign in (1, -1)]
            first, second = (f.toarray().ravel() + factors[1:] @ g for f, g in sides)
            return float(np.linalg.norm(first - second))

        names = []
        for k in np.flatnonzero((distances <= reach) & (reach > 0)):
            slope = dense(slopes[[k]])[0]
            step = slope / (slope @ slope) * max(2 * distances[k], 1e-4 * reach[k])
            near = jump(step)  # where the slope is continuous, twice the step doubles this
            if 2 * near - jump(2 * step) > 1e-3 * near > 0:
                names.append(str(self._program.kink_owners[k].name))
        shown = some_names(list(dict.fromkeys(names)), 5)
        return f"the optimum lies on a kink of {shown}" if names else ""


def _is_nearer_upper(values: Floats, lower: Floats, upper: Floats) -> Bools:
    return np.asarray(upper - values < values - lower)
