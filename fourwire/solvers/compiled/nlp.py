"""One snapshot's nonlinear program as IPOPT wants it: scaled, with fixed sparsity patterns.

The unknowns are y = (w − start) / column scale, in about standard deviations, so that one tolerance
suits every grid. The method names are those of cyipopt's problem object.
"""

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Bools, Floats, Ints, Matrix, Sparse
from fourwire.solvers.compiled.presolve import Coordinates, redundant_rows
from fourwire.solvers.engine import Prior

USUAL_CURVATURE = 1e6  # of the objective in a voltage read to 0.15%; stiffer ones are scaled down


class Nlp:
    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates = coordinates
        program = coordinates.program
        self._functions = program.functions
        self._forms = coordinates.forms
        self._forms_squared = coordinates.forms * coordinates.forms
        self.size = coordinates.size

        count = coordinates.linear.shape[0]
        self.bound_rows, self.bound_columns = self._find_bounds()
        dropped = np.union1d(redundant_rows(coordinates), self.bound_rows)
        self.rows = np.setdiff1d(np.arange(len(coordinates.rows)), dropped)  # of coordinates.rows
        self._linear = coordinates.linear[self.rows[self.rows < count]]
        self._linear_offset = coordinates.linear_offset[self.rows[self.rows < count]]

        self._slopes, self._curvature = self._functions.slopes, self._functions.curvature
        self._g_pattern, self._h_pattern = self._slopes.patterns[1], self._curvature.patterns[0]
        self._on_diagonal = self._h_pattern.rows == self._h_pattern.columns
        if coordinates.is_dense:
            self._jacobian_at = np.divmod(np.arange(len(self.rows) * self.size), self.size)
            self._hessian_at = np.tril_indices(self.size)
            self._hessian_flat = np.ravel_multi_index(self._hessian_at, (self.size,) * 2)
        else:
            self._lay_out_sparse()

    def prepare(self, start: Floats, parameters: Floats, prior: Prior | None = None) -> None:
        """Set the snapshot, and scale it by its curvature at the start."""
        self.start, self._parameters, self._prior = start, parameters, prior
        self._prior_hessian = None if prior is None else 2 * prior.rows.T @ prior.rows
        self._at: Floats | None = None
        self.column_scale, self.objective_scale = np.ones(self.size), 1.0
        self._move(np.zeros(self.size))
        factors = np.eye(1, 1 + self._g_pattern.shape[0]).ravel()
        (entries,) = self._curvature(self._u, parameters, factors)
        in_forms = np.zeros(len(self._u))
        in_forms[self._h_pattern.rows[self._on_diagonal]] = np.abs(entries[self._on_diagonal])
        curvature = np.nan_to_num(in_forms, posinf=0) @ self._forms_squared
        if self._prior_hessian is not None:
            curvature += np.diagonal(self._prior_hessian)
        usual = np.median(curvature[curvature > 0]) if curvature.any() else USUAL_CURVATURE
        self.objective_scale = min(1.0, 100 * USUAL_CURVATURE / usual)
        # In the sparse case most variables are in no reading, and move with those that are.
        floor = usual * (1e-3 if self.coordinates.is_dense else 1)
        self.column_scale = (self.objective_scale * np.maximum(curvature, floor)) ** -0.5

        rows, columns = self._jacobian_at
        self._jacobian_scale = self.column_scale[columns]
        entries = np.nan_to_num(self.jacobian(np.zeros(self.size)), posinf=0, neginf=0)
        norms = np.sqrt(np.bincount(rows, entries**2, len(self.rows)))
        fallback = (self.objective_scale * usual) ** -0.5  # for a row that is flat at the start
        self.row_scale = 1 / np.where(norms > 1e-6 * fallback, norms, fallback)
        self._jacobian_scale = self._jacobian_scale * self.row_scale[rows]

        lower, upper = (x[self.coordinates.rows] for x in self._program_limits())
        # Limits are moved to zero where they can be, so that IPOPT's rounding is that of y.
        self._shift = np.nan_to_num(np.where(np.isfinite(upper), upper, lower), neginf=0)[self.rows]
        self.lower = (lower[self.rows] - self._shift) * self.row_scale
        self.upper = (upper[self.rows] - self._shift) * self.row_scale
        self.lowest, self.highest = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for ends, limit in ((self.lowest, lower), (self.highest, upper)):
            at, bound = self.bound_columns, limit[self.bound_rows] / self._bound_sizes
            ends[at] = (bound - start[at]) / self.column_scale[at]

    def point(self, y: Floats) -> Floats:
        return self.start + self.column_scale * y

    def unscale(self, y: Floats, of_rows: Floats, of_bounds: Floats) -> tuple[Floats, Bools]:
        """For each of `coordinates.rows`: its λ in f + λᵀc, and whether it is active.

        An interior point leaves slack · multiplier ≈ 0, so the larger of the two decides.
        """
        multipliers = np.zeros(len(self.coordinates.rows))
        is_active = np.zeros(len(multipliers), bool)
        values, at = self.constraints(y), self.bound_columns
        multipliers[self.rows] = of_rows * self.row_scale
        is_active[self.rows] = np.minimum(values - self.lower, self.upper - values) < abs(of_rows)
        multipliers[self.bound_rows] = of_bounds[at] / self.column_scale[at] / self._bound_sizes
        slack = np.minimum(y - self.lowest, self.highest - y)
        is_active[self.bound_rows] = slack[at] < abs(of_bounds[at])
        is_active |= self.coordinates.program.is_equality[self.coordinates.rows]
        return multipliers * is_active / self.objective_scale, is_active

    def objective(self, y: Floats) -> float:
        self._move(y)
        return float((self._f[0] + self._off_prior @ self._off_prior) * self.objective_scale)

    def gradient(self, y: Floats) -> Floats:
        self._move(y)
        in_forms, _ = self._slopes(self._u, self._parameters)
        gradient = in_forms @ self._forms
        if self._prior is not None:
            gradient += 2 * self._off_prior @ self._prior.rows
        return np.asarray(gradient * (self.objective_scale * self.column_scale))

    def constraints(self, y: Floats) -> Floats:
        self._move(y)
        values = np.concatenate([self._linear @ self._w + self._linear_offset, self._g])
        return (values - self._shift) * self.row_scale

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self._jacobian_at[0], self._jacobian_at[1]

    def jacobian(self, y: Floats) -> Floats:
        if not len(self.rows):
            return np.zeros(0)
        self._move(y)
        _, entries = self._slopes(self._u, self._parameters)
        if self.coordinates.is_dense:
            matrix = np.vstack([self._linear, self._g_pattern.times(entries, self._forms)])
            return np.asarray(matrix.ravel() * self._jacobian_scale)
        entries = np.concatenate([self._linear.data, self._jacobian_map @ entries])
        return np.asarray(entries * self._jacobian_scale)

    def hessianstructure(self) -> tuple[Ints, Ints]:
        """The lower triangle, row by row."""
        return self._hessian_at[0], self._hessian_at[1]

    def hessian(self, y: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        self._move(y)
        of_g = (multipliers * self.row_scale)[self._linear.shape[0] :]
        factors = np.concatenate([[objective_factor * self.objective_scale], of_g])
        (entries,) = self._curvature(self._u, self._parameters, factors)
        scale = self.column_scale
        if self.coordinates.is_dense:
            matrix = self._forms.T @ self._h_pattern.times(entries, self._forms)
            if self._prior_hessian is not None:
                matrix += factors[0] * self._prior_hessian
            return np.asarray((matrix * scale * scale[:, None]).ravel()[self._hessian_flat])
        rows, columns = self._hessian_at
        return np.asarray(self._hessian_map @ entries * scale[rows] * scale[columns])

    def _program_limits(self) -> tuple[Floats, Floats]:
        return self.coordinates.program.limits(self._parameters)

    def _move(self, y: Floats) -> None:
        if self._at is None or not np.array_equal(y, self._at):
            self._at, self._w = y.copy(), self.point(y)
            self._u = self.coordinates.forms_at(self._w)
            self._f, self._g = self._functions.values(self._u, self._parameters)
            prior = self._prior
            self._off_prior = np.zeros(0) if prior is None else prior.rows @ self._w - prior.target

    def _find_bounds(self) -> tuple[Ints, Ints]:
        """Bounds on an entry of w, which IPOPT never crosses: a logarithm may depend on that."""
        coordinates, program = self.coordinates, self.coordinates.program
        place = {column: k for k, column in enumerate(coordinates.independent.tolist())}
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

    def _lay_out_sparse(self) -> None:
        """Constant matrices from the entries of CasADi's derivatives in u to those in w."""
        g, h, forms = self._g_pattern, self._h_pattern, self._forms
        identity = sp.eye_array(g.shape[0], format="csr")
        rows, columns, self._jacobian_map = _product_map(identity[g.rows], forms[g.columns], False)
        linear = self._linear.tocoo()
        self._jacobian_at = (
            np.concatenate([linear.row, rows + linear.shape[0]]).astype(np.int64),
            np.concatenate([linear.col, columns]).astype(np.int64),
        )
        rows, columns, self._hessian_map = _product_map(forms[h.rows], forms[h.columns], True)
        self._hessian_at = (rows, columns)


def _product_map(left: Matrix, right: Matrix, lower_only: bool) -> tuple[Ints, Ints, Sparse]:
    """The pattern of Σ eₖ · leftₖᵀ rightₖ over rows k, and the matrix from e to its entries."""
    widths = np.diff(right.indptr)
    counts = np.diff(left.indptr) * widths
    owner = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    first, second = np.divmod(within, widths[owner])
    first, second = first + left.indptr[owner], second + right.indptr[owner]
    rows, columns = left.indices[first].astype(np.int64), right.indices[second].astype(np.int64)
    keep = rows >= columns if lower_only else np.ones(len(rows), bool)
    places, entry = np.unique((rows * right.shape[1] + columns)[keep], return_inverse=True)
    values = (left.data[first] * right.data[second])[keep]
    mapping = sp.csr_array((values, (entry, owner[keep])), shape=(len(places), len(counts)))
    return *np.divmod(places, right.shape[1]), mapping
