"""One snapshot's nonlinear program as IPOPT wants it: scaled, with fixed sparsity patterns.

The unknowns are the y of a chart. The method names are those of cyipopt's problem object.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Bools, Floats, Ints, Matrix, Sparse
from fourwire.matrices import stack
from fourwire.solvers.compiled.chart import DenseChart, SparseChart, Turning
from fourwire.solvers.compiled.congruence import Congruence
from fourwire.solvers.compiled.presolve import Coordinates
from fourwire.solvers.compiled.structure import group_shares, turning_groups
from fourwire.solvers.engine import Prior

USUAL_CURVATURE = 1e6  # of the objective in a voltage read to 0.15%; stiffer ones are scaled down
UNTURNED = 1e-11  # a turn that changes a linear row by a smaller share of its size leaves it alone


class Nlp:
    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates, self.size = coordinates, coordinates.size
        program = coordinates.program
        self._functions = program.functions
        self._forms = coordinates.forms
        # An angle reference has a form for every node, which the objective need not carry along.
        self._in_f = self._functions.in_objective
        self._forms_of_f = self._forms[self._in_f]
        self._scaling = np.arange(self._forms.shape[0]) if program.terms.epigraphs else self._in_f
        self._forms_squared = self._forms[self._scaling] ** 2

        count = coordinates.linear.shape[0]
        self._turning = turning = self._find_turning()
        self.chart = (
            DenseChart(turning, self.size) if coordinates.is_dense else SparseChart(turning)
        )
        self.bound_rows, self.bound_columns = self._find_bounds()
        dropped = np.union1d(coordinates.redundant, self.bound_rows)
        self.rows = np.setdiff1d(np.arange(len(coordinates.rows)), dropped)  # of coordinates.rows
        self._linear = coordinates.linear[self.rows[self.rows < count]]
        self._linear_offset = coordinates.linear_offset[self.rows[self.rows < count]]

        self._evaluate = self._functions.values_and_slopes
        self._curvature = self._functions.curvature
        self._g_pattern, self._h_pattern = self._evaluate.patterns[3], self._curvature.patterns[0]
        self._only_f = np.eye(1, 1 + self._g_pattern.shape[0]).ravel()
        # In `minimise t subject to t ≥ squares`, the objective's curvature is in the constraint.
        defining = {id(constraint) for _, constraint in program.terms.epigraphs}
        curved = program.rows[program.linear.shape[0] :]
        self._with_epigraphs = np.array([1.0, *(id(x.component) in defining for x in curved)])
        self._on_diagonal = self._h_pattern.rows == self._h_pattern.columns
        if isinstance(self.chart, SparseChart):
            self._jacobian_at, self._hessian_at = self._sparse_patterns(self.chart)
        else:
            self._jacobian_at = np.divmod(np.arange(len(self.rows) * self.size), self.size)
            self._hessian_at = np.tril_indices(self.size)
            self._hessian_flat = np.ravel_multi_index(self._hessian_at, (self.size,) * 2)

    def prepare(self, start: Floats, parameters: Floats, prior: Prior | None = None) -> None:
        """Set the snapshot, and scale it by its curvature at the start."""
        self._parameters, self._prior = parameters, prior
        self._prior_hessian = None if prior is None else 2 * prior.rows.T @ prior.rows
        curvature = self._curvature_at(start)
        usual = np.median(curvature[curvature > 0]) if curvature.any() else USUAL_CURVATURE
        self.objective_scale = min(1.0, 100 * USUAL_CURVATURE / usual)
        # In the sparse case most variables are in no reading, and move with those that are.
        # So does an epigraph's variable.
        is_all_read = self.coordinates.is_dense and not self.coordinates.program.terms.epigraphs
        floor = usual * (1e-3 if is_all_read else 1)
        scale = (self.objective_scale * np.maximum(curvature, floor)) ** -0.5
        if isinstance(self.chart, SparseChart):
            self.chart.centre(start, scale, self._shares(start))
        else:
            self.chart.centre(start, scale)
        self._at = b""

        self.row_scale = np.ones(len(self.rows))
        entries = np.nan_to_num(self.jacobian(np.zeros(self.size)), posinf=0, neginf=0)
        norms = np.sqrt(np.bincount(self._jacobian_at[0], entries**2, len(self.rows)))
        fallback = (self.objective_scale * usual) ** -0.5  # for a row that is flat at the start
        self.row_scale = 1 / np.where(norms > 1e-6 * fallback, norms, fallback)

        program = self.coordinates.program
        lower, upper = (limit[self.coordinates.rows] for limit in program.limits(parameters))
        # Limits are moved to zero where they can be, so that IPOPT's rounding is that of y.
        self._shift = np.where(upper < np.inf, upper, np.where(lower > -np.inf, lower, 0))[
            self.rows
        ]
        self.lower = (lower[self.rows] - self._shift) * self.row_scale
        self.upper = (upper[self.rows] - self._shift) * self.row_scale
        self.lowest, self.highest = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for ends, limit in ((self.lowest, lower), (self.highest, upper)):
            at, bound = self.bound_columns, limit[self.bound_rows] / self._bound_sizes
            ends[at] = (bound - start[at]) / scale[at]

    def point(self, y: Floats) -> Floats:
        self._move(y)
        return self._w

    def unscale(self, y: Floats, of_rows: Floats, of_bounds: Floats) -> tuple[Floats, Bools]:
        """For each of `coordinates.rows`: its λ in f + λᵀc, and whether it is active.

        An interior point leaves slack · multiplier ≈ 0, so the larger of the two decides.
        """
        multipliers = np.zeros(len(self.coordinates.rows))
        is_active = np.zeros(len(multipliers), bool)
        values, at = self.constraints(y), self.bound_columns
        multipliers[self.rows] = of_rows * self.row_scale
        is_active[self.rows] = np.minimum(values - self.lower, self.upper - values) < abs(of_rows)
        multipliers[self.bound_rows] = of_bounds[at] / self.chart.scale[at] / self._bound_sizes
        slack = np.minimum(y - self.lowest, self.highest - y)
        is_active[self.bound_rows] = slack[at] < abs(of_bounds[at])
        is_active |= self.coordinates.program.is_equality[self.coordinates.rows]
        return multipliers * is_active / self.objective_scale, is_active

    def objective(self, y: Floats) -> float:
        self._move(y)
        return float(self._f[0] * self.objective_scale)

    def gradient(self, y: Floats) -> Floats:
        self._move(y)
        return np.asarray(self.chart.pull(self._slopes_in_w()[0]) * self.objective_scale)

    def constraints(self, y: Floats) -> Floats:
        self._move(y)
        values = self._g
        if len(self._linear_offset):
            values = np.concatenate([self._linear @ self._w + self._linear_offset, values])
        return np.asarray((values - self._shift) * self.row_scale)

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self._jacobian_at[0], self._jacobian_at[1]

    def jacobian(self, y: Floats) -> Floats:
        if not len(self.rows):
            return np.zeros(0)
        self._move(y)
        _, in_w = self._slopes_in_w()
        in_y = self.chart.pull(in_w.T).T
        if self.coordinates.is_dense:
            return np.asarray((in_y * self.row_scale[:, None]).ravel())
        return _entries(in_y, self._jacobian_at) * self.row_scale[self._jacobian_at[0]]

    def hessianstructure(self) -> tuple[Ints, Ints]:
        """The lower triangle, row by row."""
        return self._hessian_at[0], self._hessian_at[1]

    def hessian(self, y: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        self._move(y)
        of_f, of_rows = objective_factor * self.objective_scale, multipliers * self.row_scale
        factors = np.concatenate([[of_f], of_rows[self._linear.shape[0] :]])
        (entries,) = self._curvature(self._u, self._parameters, factors)
        if self.coordinates.is_dense:
            matrix = self._dense_hessian(self._of_lagrangian(entries), of_f)
        else:
            forms = self.chart.pull(self._forms.T)
            matrix = forms @ self._h_pattern.times(entries, forms.T)
        if not self.chart.is_linear:
            gradient, jacobian = self._slopes_in_w()
            matrix = self.chart.bend(matrix, of_f * gradient + of_rows @ jacobian)
        if self.coordinates.is_dense:
            return np.asarray(matrix.ravel()[self._hessian_flat])
        return _entries(matrix, self._hessian_at)

    def gauss_newton(self, y: Floats) -> Floats:
        """The objective's dense Hessian as it would be if every residual were zero."""
        self._move(y)
        estimates, _ = self._functions.estimates(self._u, self._parameters)
        noiseless = np.concatenate([estimates, self._parameters[len(estimates) :]])
        (entries,) = self._curvature(self._u, noiseless, self._only_f * self.objective_scale)
        return self._dense_hessian(self._of_objective(entries), self.objective_scale)

    @cached_property
    def _of_objective(self) -> Congruence:
        return Congruence(self._h_pattern, self._forms, self._in_f)

    @cached_property
    def _of_lagrangian(self) -> Congruence:
        return Congruence(self._h_pattern, self._forms, np.unique(self._h_pattern.rows))

    def _dense_hessian(self, in_w: Floats, objective_factor: float) -> Floats:
        if self._prior_hessian is not None:
            in_w += objective_factor * self._prior_hessian
        return np.asarray(self.chart.pull(self.chart.pull(in_w).T))

    def _curvature_at(self, start: Floats) -> Floats:
        """About the diagonal of the objective's Hessian in w."""
        u = self.coordinates.forms_at(start)
        (entries,) = self._curvature(u, self._parameters, self._with_epigraphs)
        in_forms = np.zeros(len(u))
        in_forms[self._h_pattern.rows[self._on_diagonal]] = np.abs(entries[self._on_diagonal])
        in_forms = np.where(np.isfinite(in_forms), in_forms, 0)
        curvature: Floats = in_forms[self._scaling] @ self._forms_squared
        if self._prior_hessian is not None:
            curvature += np.diagonal(self._prior_hessian)
        return curvature

    def _move(self, y: Floats) -> None:
        if (key := y.tobytes()) != self._at:
            self._at, self._w = key, self.chart.move(y)
            self._u = self.coordinates.forms_at(self._w)
            self._f, self._g, *self._slopes_in_u = self._evaluate(self._u, self._parameters)
            if self._prior is not None:
                self._off_prior = self._prior.rows @ self._w - self._prior.target
                self._f += self._off_prior @ self._off_prior
            self._slopes_here: tuple[Floats, Matrix] | None = None

    def _slopes_in_w(self) -> tuple[Floats, Matrix]:
        """The gradient and the Jacobian."""
        if self._slopes_here is None:
            in_forms, entries = self._slopes_in_u
            gradient = in_forms[self._in_f] @ self._forms_of_f
            if self._prior is not None:
                gradient += 2 * self._off_prior @ self._prior.rows
            jacobian = self._linear
            if self._g_pattern.shape[0]:
                of_g = self._g_pattern.times(entries, self._forms)
                jacobian = stack([jacobian, of_g]) if len(self._linear_offset) else of_g
            self._slopes_here = gradient, jacobian
        return self._slopes_here

    def _find_turning(self) -> Turning:
        coordinates, program = self.coordinates, self.coordinates.program
        groups = [x for b in program.blocks for x in turning_groups(b)]
        columns = coordinates.independent.tolist() if groups else []
        place = {id(program.variables[column]): k for k, column in enumerate(columns)}
        places = [(place[id(re)], place[id(im)], k) for k, x in enumerate(groups) for re, im in x]
        return Turning(*np.array(places, int).reshape(-1, 3).T)

    def _find_bounds(self) -> tuple[Ints, Ints]:
        """Bounds on an entry of w, which IPOPT never crosses: a logarithm may depend on that."""
        coordinates, program = self.coordinates, self.coordinates.program
        turning = {*self._turning.re.tolist(), *self._turning.im.tolist()}
        if turning and not coordinates.is_dense:
            turning = set(range(program.phasor_count))
        place = {x: k for k, x in enumerate(coordinates.independent.tolist()) if k not in turning}
        found = [
            (k, place[column])
            for k, row in enumerate(program.rows[r] for r in coordinates.rows.tolist())
            if not row.is_equality and row.component.is_variable_type()
            for column in row.body
            if column in place
        ]
        rows, columns = np.array(found, int).reshape(-1, 2).T
        self._bound_sizes = program.sizes[coordinates.independent[columns]]
        return rows, columns

    def _shares(self, w: Floats) -> Sparse:
        program, turning = self.coordinates.program, self._turning
        shares = group_shares(program.blocks, w * program.sizes, turning.re, turning.group)
        shares.data /= program.sizes[shares.indices]
        return shares

    def _sparse_patterns(self, chart: SparseChart) -> tuple[tuple[Ints, Ints], tuple[Ints, Ints]]:
        """Those in w, and a border for the turns, which is found at an arbitrary point."""
        shares = self._shares(2 + np.cos(np.arange(self.size)))
        heads, linear = chart.exponent_places(self.size), abs(self._linear)
        sizes = linear.sum(axis=1) * np.abs(shares.data).max(initial=0)
        turned = sp.coo_array(self._linear @ shares)
        turned.data = 1.0 * (np.abs(turned.data) > UNTURNED * sizes[turned.row])
        forms = abs(self._forms) + abs(self._forms) @ abs(shares) @ heads
        g, h = (x.matrix(np.ones(len(x.rows))) for x in (self._g_pattern, self._h_pattern))
        jacobian = sp.csr_array(sp.vstack([linear + turned.tocsr() @ heads, g @ forms]))
        hessian = sp.csr_array(sp.tril(forms.T @ h @ forms + heads.T @ heads))
        return _places(jacobian), _places(hessian)


def _places(matrix: Sparse) -> tuple[Ints, Ints]:
    matrix.sum_duplicates()
    rows, columns = matrix.nonzero()
    return rows.astype(np.int64), columns.astype(np.int64)


def _entries(matrix: Sparse, places: tuple[Ints, Ints]) -> Floats:
    matrix = sp.csr_array(matrix)
    matrix.sum_duplicates()  # which sorts each row, for the search
    return np.asarray(matrix[places]).ravel() if len(places[0]) else np.zeros(0)
