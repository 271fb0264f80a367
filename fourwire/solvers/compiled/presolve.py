"""The unknowns w that the solver sees: all of x, or what is left after the network's laws.

The laws are linear, so x = x₀ + N w with w the source voltages and the load currents, whatever the
number of buses. N comes from the model's own rows, as the user left them. Every other row, and so
everything that a user added, is kept as a constraint on w.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Floats, Ints, Matrix, Sparse
from fourwire.matrices import Factorised
from fourwire.solvers.compiled.program import Program
from fourwire.solvers.compiled.redundancy import redundant_rows
from fourwire.solvers.compiled.structure import independent_variables

CHUNK = 64  # columns of N at a time
KEPT_ENTRIES = 5_000_000  # a larger N is not stored: each product is a sparse solve
# Measured costs of one estimate for each variable, in multiplications of a dense product: of a
# column of N, and of the sparse route. They cross near 450 single-phase customers.
COLUMN_WORK, SPARSE_WORK = 1e3, 1.5e6
ROUNDING = 1e-15


class Basis:
    """Solves the laws for the dependent variables. The last entries of w are slacks of laws."""

    def __init__(self, laws: Sparse, offset: Floats, independent: Ints, slacks: int) -> None:
        count = laws.shape[1]
        self._scale = scale = 1 / abs(laws).max(axis=1).toarray().ravel()
        laws = (sp.diags_array(scale) @ laws).tocsc()
        self._independent = independent
        self._dependent = np.setdiff1d(np.arange(count), independent)
        self._factor = Factorised(laws[:, self._dependent])
        slack_columns = sp.eye_array(laws.shape[0], slacks, k=slacks - laws.shape[0])
        self._given = sp.hstack([-laws[:, independent], slack_columns], format="csr")
        self._slack_rows = laws.tocsr()[laws.shape[0] - slacks :]
        self._slack_offset = (scale * offset)[laws.shape[0] - slacks :]
        self.shape = (count, len(independent) + slacks)
        self.origin = np.zeros(count)
        self.origin[self._dependent] = self._factor.solve(-scale * offset)

    @cached_property
    def dense(self) -> Floats | None:
        if self.shape[0] * self.shape[1] > KEPT_ENTRIES:
            return None
        return self._times(np.eye(self.shape[1]))

    def times(self, changes: Floats) -> Floats:
        return self._times(changes) if self.dense is None else self.dense @ changes

    def after(self, matrix: Sparse) -> Floats:
        """matrix @ N"""
        if self.dense is not None:
            return np.asarray(matrix @ self.dense)
        columns = np.eye(self.shape[1])
        chunks = range(0, self.shape[1], CHUNK)
        return np.hstack([matrix @ self._times(columns[:, k : k + CHUNK]) for k in chunks])

    def select(self, x: Floats) -> Floats:
        return np.concatenate([x[self._independent], self._slack_rows @ x + self._slack_offset])

    def multipliers(self, gradient: Floats) -> Floats:
        """The λ of each law that makes gradient + lawsᵀ λ zero on the dependent variables."""
        return np.asarray(
            -self._scale * self._factor.solve(gradient[self._dependent], transposed=True)
        )

    def _times(self, changes: Floats) -> Floats:
        x = np.empty((self.shape[0], *changes.shape[1:]))
        x[self._independent] = changes[: len(self._independent)]
        x[self._dependent] = self._factor.solve(self._given @ changes)
        return x


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The program in w: u = forms @ w + forms_offset, and likewise the linear rows that remain."""

    program: Program
    basis: Basis | None
    independent: Ints  # the columns of x that lead w
    forms: Matrix
    forms_offset: Floats
    linear: Matrix
    linear_offset: Floats
    rows: Ints  # the program's rows that remain: first those of `linear`, then all of g
    _last: dict[bytes, Floats] = field(default_factory=dict, init=False, repr=False)

    @property
    def size(self) -> int:
        return int(self.forms.shape[1])

    @property
    def is_dense(self) -> bool:
        return self.basis is not None

    @cached_property
    def redundant(self) -> Ints:
        """Those of `rows` that the others imply. They are still checked at the solution."""
        own = self.rows[: self.linear.shape[0]]
        return redundant_rows(self.linear, self.program.is_equality[own], self.program.is_law[own])

    def forms_at(self, w: Floats) -> Floats:
        """The last are kept: the solver, its checks and the analysis all ask at the optimum."""
        if (key := w.tobytes()) not in self._last:
            self._last.clear()
            self._last[key] = self.forms @ w + self.forms_offset
            self._last[key].flags.writeable = False
        return self._last[key]

    def expand(self, w: Floats) -> Floats:
        return w if self.basis is None else self.basis.origin + self.basis.times(w)

    def select(self, x: Floats) -> Floats:
        return x if self.basis is None else self.basis.select(x)


def choose_coordinates(program: Program, presolve: bool | None) -> Coordinates:
    """`presolve` None: eliminate unless the dense matrices would cost more than the sparse ones."""
    every_row, count = np.arange(len(program.rows)), len(program.variables)
    laws = program.steady_equalities[program.is_law[program.steady_equalities]]
    hinted = [program.columns[id(x)] for b in program.blocks for x in independent_variables(b)]
    independent = np.array([*hinted, *range(program.phasor_count, count)], int)
    size = len(independent) + program.idle_laws.shape[0]
    if presolve is None:
        dense_rows = program.forms.shape[0] + 10 * (len(every_row) - len(laws)) + 10 * size
        presolve = size**2 * dense_rows + COLUMN_WORK * size * count < SPARSE_WORK * (count + 2000)
    basis = _find_basis(program, laws, independent) if presolve else None
    if basis is None:
        return Coordinates(
            program,
            None,
            np.arange(count),
            program.forms,
            np.zeros(program.forms.shape[0]),
            program.linear,
            program.linear_offset,
            every_row,
        )
    rows = np.setdiff1d(every_row, laws)
    others = program.linear[rows[rows < program.linear.shape[0]]]
    both = sp.vstack([program.forms, others], format="csr")
    reduced, offset = basis.after(both), both @ basis.origin
    # What the laws alone settle, such as the current into a dead end, must come out as exactly so.
    reduced[np.abs(reduced) < ROUNDING * abs(both).sum(axis=1)[:, None]] = 0
    split = program.forms.shape[0]
    return Coordinates(
        program,
        basis,
        independent,
        reduced[:split],
        offset[:split],
        reduced[split:],
        offset[split:] + program.linear_offset[rows[: others.shape[0]]],
        rows,
    )


def _find_basis(program: Program, laws: Ints, independent: Ints) -> Basis | None:
    """None where the laws do not settle the dependent variables: an unknown tap, an open star."""
    slacks = program.idle_laws.shape[0]
    matrix = sp.vstack([program.linear[laws], program.idle_laws], format="csr")
    if matrix.shape[0] + len(independent) != matrix.shape[1] or not np.diff(matrix.indptr).all():
        return None
    lower, _ = program.limits(program.parameter_values())
    offset = np.concatenate([program.linear_offset[laws] - lower[laws], program.idle_offset])
    try:
        basis = Basis(matrix, offset, independent, slacks)
    except RuntimeError:
        return None
    probe = basis.times(np.cos(np.arange(basis.shape[1])))
    return basis if np.abs(probe).max() < 1e5 else None
