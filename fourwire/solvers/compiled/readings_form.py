"""Any statement of the problem, as readings with weights. This is the one rule of the analysis.

1. The objective becomes rows e, whose squares it sums. A term that is no square lends its
   arguments as rows. They serve the rank and `dof`, and the sigmas take the exact derivative.
2. A variable that only names a residual is eliminated, through the constraint that defines it.
3. What a reading z moves of the rows is that reading's residual, whatever stands in it. The rest of
   the rows are a user's own readings.

Everything is linear here: a row is [∂/∂w | ∂/∂z | value].
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Bools, Floats, Ints, Matrix, Sparse
from fourwire.errors import ModelError
from fourwire.matrices import dense, row_norms, scale_rows, sum_squares
from fourwire.solvers.compiled.optimizer import Optimizer
from fourwire.solvers.compiled.residual_rows import Rows, attribute, eliminate, square_root
from fourwire.solvers.engine import Channels, Correlation


@dataclass(frozen=True, eq=False)
class Constraints:
    """Rows of `Coordinates.rows` at a point."""

    gradients: Matrix
    violations: Floats
    shifts: Sparse | None  # ∂/∂z of the value less the nearest limit; None where z is in no row
    excess: Floats  # the value less the nearest limit
    active: Ints


@dataclass(frozen=True, eq=False)
class ReadingsForm:
    channels: Channels  # every reading of the program, and then the user's squares
    scale: float  # the objective's factor on a squared residual
    constraints: Matrix
    violations: Floats
    is_assumed: Bools
    is_limit: Bools
    shift: Matrix = None  # ∂c/∂z of what could not be eliminated
    direct: Matrix = None  # ∂w/∂z of the variables that name a residual, at the same state
    correlation: Correlation | None = None
    is_least_squares: bool = True
    doubt: str = ""
    noiseless: tuple[str, ...] = ()  # constraints with a slack, which may be meant as readings

    def uses(self, count: int) -> Bools:
        """Which of the program's readings have a say."""
        in_rows = False if self.shift is None else sum_squares(self.shift.T) > 0
        return np.asarray((self.channels.precisions[:count] != 0) | in_rows)


class Statement:
    def __init__(self, optimizer: Optimizer) -> None:
        self._coordinates, self._program = optimizer.coordinates, optimizer.program
        self._functions, self._terms = self._program.functions, self._program.terms
        terms, self._count = self._terms, len(self._program.readings)
        self._stated, self._squares, self._arguments = (
            np.array(pairs, int).reshape(-1, 2).T
            for pairs in (terms.stated, terms.squares, terms.arguments)
        )
        self._root: tuple[bytes, Sparse, bool] | None = None

    @cached_property
    def has_readings_in_rows(self) -> bool:
        return self._functions.hold_readings("g", "limits")

    @cached_property
    def is_plain(self) -> bool:
        """Whether z stands only in the losses as stated, beside any squares of a user's own."""
        terms = self._terms
        has_more = bool(terms.products or terms.others) or terms.slope is not None
        has_more = has_more or self.has_readings_in_rows
        return not has_more and not self._functions.hold_readings("expressions", "h")

    @cached_property
    def epigraph_rows(self) -> tuple[Ints, Ints]:
        """Of `Coordinates.rows`: those that define an epigraph's variable, and its bounds."""
        if not self._terms.epigraphs:
            return np.zeros(0, int), np.zeros(0, int)
        rows = [id(self._program.rows[k].component) for k in self._coordinates.rows]
        bounds, defining = ([id(x) for x in xs] for xs in zip(*self._terms.epigraphs, strict=True))
        return np.flatnonzero(np.isin(rows, defining)), np.flatnonzero(np.isin(rows, bounds))

    def costs(self, parameters: Floats) -> Floats:
        """The objective's factor on each reading's loss as stated."""
        (factors,) = self._functions.factors(parameters)
        return np.asarray(
            np.bincount(self._stated[0], factors[self._stated[1]], self._count), float
        )

    def factor_on_squares(self, parameters: Floats) -> float:
        """That of the objective on a squared residual, where it does not depend on the point."""
        if self._terms.slope is not None:
            raise ModelError(
                "the filter adds its prior to the sum of squares, so no function may stand around "
                "the objective: leave that out, since it moves no optimum"
            )
        (factors,) = self._functions.factors(parameters)
        weights = parameters[2 * self._count : 3 * self._count]
        return _usual(self.costs(parameters), weights, factors[self._terms.scale])

    def at(self, point: Floats, parameters: Floats, rows: Constraints) -> ReadingsForm:
        coordinates, functions, count = self._coordinates, self._functions, self._count
        u, (factors,) = coordinates.forms_at(point), functions.factors(parameters)
        z, sigmas, weights = parameters[: 3 * count].reshape(3, -1)
        estimates, slopes = functions.estimates(u, parameters)
        jacobian = functions.estimates.patterns[1].times(slopes, coordinates.forms)
        jacobian = jacobian if coordinates.is_dense else jacobian.tocsr()
        costs = self.costs(parameters)
        stated = Channels(jacobian, costs / sigmas**2, sigmas, z - estimates)
        is_assumed = ~self._program.is_law[coordinates.rows[rows.active]]
        kept = (
            rows.gradients[rows.active],
            rows.violations[rows.active],
            is_assumed,
            self._are_limits(rows.active),
        )
        are_positive = costs.min(initial=0) >= 0 and factors[self._squares[1]].min(initial=0) >= 0
        if not (self.is_plain and are_positive):
            return self._general(point, parameters, factors, stated, rows)
        scale = _usual(costs, weights, factors[self._terms.scale])
        channels = stated._replace(precisions=stated.precisions / scale)
        if self._squares.size:
            own = self._weighted(self._expression_rows(u, parameters), self._squares, factors)
            channels = channels.join(self._own(own, 1 / scale))
        return ReadingsForm(channels, scale, *kept)

    def _general(
        self,
        point: Floats,
        parameters: Floats,
        factors: Floats,
        stated: Channels,
        given: Constraints,
    ) -> ReadingsForm:
        coordinates, count, sigmas = self._coordinates, self._count, stated.sigmas
        u = coordinates.forms_at(point)
        expressions = self._expression_rows(u, parameters)
        by_z = sp.eye_array(count) - self._functions.shifts.matrices(u, parameters)[2][:, :count]
        residuals = Rows.of(-stated.jacobian, by_z, stated.residuals)
        root, is_convex = self._form_root(factors)
        squares = [
            residuals.scaled(np.sqrt(np.abs(stated.precisions))),
            self._weighted(expressions, self._squares, factors),
            expressions.take(self._terms.atoms).mixed(root),
        ]
        is_linear = self._linear_slacks(residuals, Rows.stack(squares))
        squares = [x.without(is_linear, point) for x in squares]
        is_convex &= stated.precisions.min() >= 0 and factors[self._squares[1]].min(initial=0) >= 0
        is_least_squares = bool(is_convex) and not self._terms.others

        shifts = sp.csr_array((len(given.excess), count)) if given.shifts is None else given.shifts
        every, active = Rows.of(given.gradients, shifts, given.excess), given.active
        stand_ins, noiseless = list[Rows](), tuple[str, ...]()
        if not is_least_squares:
            stand_ins, replaced = self._stand_ins(
                expressions, every, squares, factors, point, sigmas
            )
            noiseless = self._noiseless(every, np.intersect1d(active, replaced))
            active = np.setdiff1d(active, replaced)
        rows = Rows.stack([*squares, *stand_ins])
        is_square = np.arange(len(rows)) < sum(map(len, squares))
        constraints = Rows.of(given.gradients[active], shifts[active], given.violations[active])
        constraints = constraints.without(is_linear, point)
        is_assumed = ~self._program.is_law[coordinates.rows[active]]
        direct, rivals = None, np.zeros(0, int)
        if constraints.by_z.count_nonzero():
            is_error = _drawn_to_zero(rows, point)
            rows, constraints, defining, direct = eliminate(
                rows, constraints, self._naming_columns, is_error, sigmas
            )
            is_assumed[defining] = False
            is_error[direct.nonzero()[0]] = False
            of_readings = constraints.by_w[defining][:, self._naming_columns].indices
            rivals = np.intersect1d(self._naming_columns[of_readings], np.flatnonzero(is_error))

        found = attribute(rows, is_square, stated)
        weights = parameters[2 * count : 3 * count]
        costs = found.channels.precisions * sigmas**2 * found.is_square
        scale = _usual(costs / found.inflation, weights, factors[self._terms.scale])
        precisions = found.channels.precisions / scale
        is_off = (costs > 0) & ~np.isclose(costs / found.inflation, scale * weights, rtol=1e-6)
        doubt = self._rivalry(rivals) if len(rivals) and is_off.any() else ""
        if not is_least_squares:
            precisions = np.where(found.is_square, precisions, (precisions > 0) / sigmas**2)
        channels = found.channels._replace(precisions=precisions)
        if coordinates.is_dense:
            channels = channels._replace(jacobian=dense(channels.jacobian))
        channels = channels.join(self._own(found.own, 1 / scale))
        # A row that only stands in for a term settles the rank. It has no noise, and little weight.
        loose = self._own(found.loose.scaled(1 / row_norms(found.loose.by_w, 1e-30)), 1.0)
        channels = channels.join(
            loose._replace(sigmas=0 * loose.sigmas, residuals=0 * loose.sigmas)
        )
        if self._terms.slope is not None:
            scale *= expressions.values[self._terms.slope]
        shift = constraints.by_z if constraints.by_z.count_nonzero() else None
        return ReadingsForm(
            channels,
            scale,
            dense(constraints.by_w) if coordinates.is_dense else constraints.by_w,
            constraints.values,
            is_assumed,
            self._are_limits(active),
            shift,
            direct,
            found.correlation,
            is_least_squares,
            doubt,
            noiseless,
        )

    def _are_limits(self, rows: Ints) -> Bools:
        return ~self._program.is_equality[self._coordinates.rows[rows]]

    def _noiseless(self, constraints: Rows, among: Ints) -> tuple[str, ...]:
        """The names of those that hold the grid's state and no reading."""
        rows, kept = constraints.take(among), self._coordinates.rows[among]
        of_grid = sum_squares(rows.by_w[:, : self._place(self._program.phasor_count)]) > 0
        chosen = kept[of_grid & (sum_squares(rows.by_z) == 0)]
        return tuple(self._program.rows[k].name for k in chosen)

    def _rivalry(self, places: Ints) -> str:
        """Two errors in one constraint, of which neither is weighed as its reading's sigma says."""
        variable = self._program.variables[places[0] - self._place(0)]
        return (
            f"it is open whether {variable.name} is a reading's error or an unknown with a prior: "
            "state the reading's residual in the objective itself"
        )

    def _stand_ins(
        self,
        expressions: Rows,
        constraints: Rows,
        squares: list[Rows],
        factors: Floats,
        point: Floats,
        sigmas: Floats,
    ) -> tuple[list[Rows], Ints]:
        """Rows for the terms that are no squares, and the constraints that those rows replace.

        A constraint on a slack variable, such as a − b = residual, is a row without its slacks.
        """
        places = {column: self._place(column) for column in self._terms.slacks}
        is_slack, is_paid = np.zeros((2, self._coordinates.size))
        for column in filter(self._is_slack, places):
            is_slack[places[column]] = 1
            is_paid[places[column]] = factors[self._terms.slacks[column]].any()
        is_squared = abs(Rows.stack(squares).by_w).sum(axis=0) > 0
        is_named = np.isin(np.arange(len(is_slack)), self._naming_columns) & is_squared
        holds = abs(constraints.by_w)
        replaced = np.flatnonzero((holds @ is_slack > 0) & ~(holds @ (1.0 * is_named) > 0))
        freed = constraints.take(replaced[(holds @ is_paid)[replaced] > 0])
        freed = freed.without(is_slack, point)
        arguments = expressions.take(self._arguments[0])
        pins = abs(arguments.by_w) @ is_slack > 0
        pins &= sum_squares(arguments.by_z) == 0
        arguments = arguments.scaled(1.0 * ((factors[self._arguments[1]] != 0) | pins))
        rows = Rows.stack([arguments, freed])
        noise = np.sqrt(sum_squares(rows.by_z @ sp.diags_array(sigmas)))
        return [rows.scaled(1 / np.where(noise > 0, noise, 1))], replaced

    def _expression_rows(self, u: Floats, parameters: Floats) -> Rows:
        values, by_u, by_z = self._functions.expressions.matrices(u, parameters)
        return Rows.of(by_u @ self._coordinates.forms, by_z, values.toarray().ravel())

    def _weighted(self, expressions: Rows, squares: Ints, factors: Floats) -> Rows:
        return expressions.take(squares[0]).scaled(np.sqrt(np.abs(factors[squares[1]])))

    def _own(self, rows: Rows, precision: float) -> Channels:
        """A row that is zero and stays so, like max(0, e) below its limit, is no reading."""
        rows = rows.take(np.flatnonzero((sum_squares(rows.by_w) > 0) | (rows.values != 0)))
        jacobian = scale_rows(np.full(len(rows), -np.sqrt(precision)), rows.by_w)
        ones = np.ones(len(rows))
        jacobian = dense(jacobian) if self._coordinates.is_dense else jacobian
        return Channels(jacobian, ones, ones, rows.values * np.sqrt(precision))

    def _form_root(self, factors: Floats) -> tuple[Sparse, bool]:
        """The quadratic form as rows on its atoms, and whether it is a sum of their squares."""
        terms = self._terms
        sides, products = (np.array(x, int).reshape(-1, 3).T for x in (terms.sides, terms.products))
        key = factors[sides[2]].tobytes() + factors[products[2]].tobytes()
        if self._root is None or self._root[0] != key:
            count = sides[0].max(initial=-1) + 1
            linear = sp.csr_array((factors[sides[2]], sides[:2]), (count, len(terms.atoms)))
            pairs = sp.csr_array((factors[products[2]], products[:2]), (count, count))
            self._root = (key, *square_root(linear.T @ (pairs + pairs.T) @ linear / 2))
        return self._root[1:]

    def _linear_slacks(self, residuals: Rows, squares: Rows) -> Floats:
        """In w, 1 for each that takes a part of one residual, as in Huber's loss.

        Least squares has them at zero. What stands in `h`, or in several squares, is an unknown.
        """
        is_linear = np.zeros(self._coordinates.size)
        is_linear[[self._place(k) for k in self._terms.linear if self._is_slack(k)]] = 1
        is_linear[residuals.by_w.indices] = 0
        return is_linear * (np.bincount(squares.by_w.indices, minlength=len(is_linear)) <= 1)

    def _is_slack(self, column: int) -> bool:
        return column not in self._curved_columns and self._place(column) in self._naming_columns

    def _place(self, column: int) -> int:
        """A user's variables are never eliminated, so they are the last independent ones."""
        return column - len(self._program.variables) + len(self._coordinates.independent)

    @cached_property
    def _naming_columns(self) -> Ints:
        """In w: the user's variables that no law holds, so that the state is free of them."""
        program, count = self._program, self._program.linear.shape[0]
        laws = np.flatnonzero(program.is_law)
        in_laws: list[Any] = [program.linear[laws[laws < count]].indices]
        slopes = self._functions.slopes.patterns[1]
        in_laws.append(program.forms[slopes.columns[np.isin(slopes.rows, laws - count)]].indices)
        own = np.arange(program.phasor_count, len(program.variables))
        return np.array([self._place(k) for k in np.setdiff1d(own, np.concatenate(in_laws))], int)

    @cached_property
    def _curved_columns(self) -> set[int]:
        return set(self._program.forms[self._functions.curved_in_rows].indices.tolist())


def _drawn_to_zero(rows: Rows, point: Floats) -> Bools:
    """The unknowns in rows that hold no reading and are linear, without a constant."""
    is_bare = np.isclose(rows.values, rows.by_w @ point, rtol=1e-9, atol=0)
    is_bare &= sum_squares(rows.by_z) == 0
    return np.isin(np.arange(len(point)), rows.by_w[np.flatnonzero(is_bare)].indices)


def _usual(costs: Floats, weights: Floats, outer: float) -> float:
    """The factor that the objective puts on most squared residuals, beyond their `weight`."""
    counts = (costs > 0) & (weights > 0)
    if not counts.any():
        return float(outer) or 1.0
    factors = costs[counts] / weights[counts]
    return float(factors[0] if factors.min() == factors.max() else np.median(factors))
