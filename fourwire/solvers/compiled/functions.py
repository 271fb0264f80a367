"""The nonlinear part of a program and its derivatives, as functions on NumPy arrays."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Floats, Ints, Sparse


class Pattern:
    """Where a CasADi matrix has its entries, in the order in which a function returns them."""

    def __init__(self, matrix: Any) -> None:
        sparsity = matrix.sparsity()
        self.shape = sparsity.shape
        self.rows = np.array(sparsity.row(), np.int32)
        self.starts = np.array(sparsity.colind(), np.int32)
        self.columns = np.repeat(np.arange(self.shape[1]), np.diff(self.starts))
        self._reused = self.matrix(np.zeros(len(self.rows)))

    def matrix(self, entries: Floats) -> Sparse:
        return sp.csc_array((entries, self.rows, self.starts), shape=self.shape)

    def times(self, entries: Floats, other: Any) -> Any:
        """`matrix(entries) @ other`, without the cost of making a matrix."""
        if isinstance(other, np.ndarray) and 8 * len(entries) > self.shape[0] * self.shape[1]:
            full = np.zeros(self.shape)  # such as an angle reference's two rows
            full[self.rows, self.columns] = entries
            return full @ other
        self._reused.data[:] = entries
        return self._reused @ other


class Compiled:
    """A CasADi function that reads and writes NumPy's memory, since conversions cost more."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        self._function = ca.Function("compiled", list(inputs), list(outputs))
        self.patterns = [Pattern(output) for output in outputs]
        self._buffer, self._evaluate = self._function.buffer()
        self._inputs = [np.zeros(symbols.numel()) for symbols in inputs]
        self._outputs = [np.zeros(output.nnz()) for output in outputs]
        for k, array in enumerate(self._inputs):
            self._buffer.set_arg(k, array.data)
        for k, array in enumerate(self._outputs):
            self._buffer.set_res(k, array.data)

    def __call__(self, *arguments: Any) -> list[Floats]:
        for array, argument in zip(self._inputs, arguments, strict=True):
            array[:] = argument
        self._evaluate()
        return [array.copy() for array in self._outputs]

    def matrices(self, *arguments: Any) -> list[Sparse]:
        """Each output as a sparse matrix."""
        outputs = zip(self.patterns, self(*arguments), strict=True)
        return [pattern.matrix(entries).tocsr() for pattern, entries in outputs]


class Functions:
    """Of the forms u and the parameters p, whose first entries are the readings z.

    Each is compiled when it is first needed.
    """

    def __init__(self, u: Any, p: Any, **columns: Any) -> None:
        """`columns` are f, g, h, limits, kinks, and the objective's expressions and factors."""
        self._u, self._p, self._columns = u, p, columns
        self._f, self._g, self._h = columns["f"], columns["g"], columns["h"]
        self._z = p[: self._h.numel(), 0]
        self._factors = ca.SX.sym("factors", 1 + self._g.numel())
        self._lagrangian = ca.dot(self._factors, ca.vertcat(self._f, self._g))

    def hold_readings(self, *names: str) -> bool:
        """Whether z stands in any of these columns."""
        return any(ca.depends_on(self._columns[name], self._z) for name in names)

    @cached_property
    def values(self) -> Compiled:
        """f and g."""
        return Compiled([self._u, self._p], [self._f, self._g])

    @cached_property
    def slopes(self) -> Compiled:
        """∂f/∂u and ∂g/∂u."""
        return Compiled([self._u, self._p], self._slopes)

    @cached_property
    def values_and_slopes(self) -> Compiled:
        """All four, for the cost of the slopes."""
        return Compiled([self._u, self._p], [self._f, self._g, *self._slopes])

    @cached_property
    def _slopes(self) -> list[Any]:
        return [ca.densify(ca.gradient(self._f, self._u)), ca.jacobian(self._g, self._u)]

    @cached_property
    def curvature(self) -> Compiled:
        """The Hessian in u of a sum of f and each g, whose factors are the third argument."""
        hessian, _ = ca.hessian(self._lagrangian, self._u)
        return Compiled([self._u, self._p, self._factors], [hessian])

    @cached_property
    def in_objective(self) -> Ints:
        """The forms on which f depends."""
        return np.flatnonzero(ca.which_depends(self._f, self._u, 1, False))

    @cached_property
    def curved_in_rows(self) -> Ints:
        """The forms on which some g does not depend linearly."""
        hessian, _ = ca.hessian(ca.dot(self._factors[1:, 0], self._g), self._u)
        return np.unique(Pattern(hessian).rows)

    @cached_property
    def estimates(self) -> Compiled:
        """h and ∂h/∂u."""
        return Compiled([self._u, self._p], [self._h, ca.jacobian(self._h, self._u)])

    @cached_property
    def factors(self) -> Compiled:
        """Those of the objective's terms; p is the only argument."""
        return Compiled([self._p], [self._columns["factors"]])

    @cached_property
    def expressions(self) -> Compiled:
        """Those of the objective's terms, and their derivatives by u and by z."""
        e = self._columns["expressions"]
        return Compiled([self._u, self._p], [e, ca.jacobian(e, self._u), ca.jacobian(e, self._z)])

    @cached_property
    def kinks(self) -> Compiled:
        """What is zero at each kink, and its derivative by u."""
        kinks = self._columns["kinks"]
        return Compiled([self._u, self._p], [kinks, ca.jacobian(kinks, self._u)])

    @cached_property
    def limits(self) -> Compiled:
        """Those limits of the rows that depend on p, which is the only argument."""
        return Compiled([self._p], [self._columns["limits"]])

    @cached_property
    def shifts(self) -> Compiled:
        """The derivatives of g, of the limits and of h by p."""
        moved = [self._g, self._columns["limits"], self._h]
        return Compiled([self._u, self._p], [ca.jacobian(x, self._p) for x in moved])

    @cached_property
    def cross(self) -> Compiled:
        """∂²/∂u∂p of the same sum as `curvature`."""
        mixed = ca.jacobian(ca.gradient(self._lagrangian, self._u), self._p)
        return Compiled([self._u, self._p, self._factors], [mixed])
