"""The nonlinear part of a program and its derivatives, as functions on NumPy arrays."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Floats, Sparse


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


class Functions:
    """Of the forms u and the parameters p, whose first entries are the readings z.

    Each is compiled when it is first needed.
    """

    def __init__(self, u: Any, p: Any, f: Any, g: Any, h: Any, limits: Any) -> None:
        self._u, self._p, self._f, self._g, self._h, self._limits = u, p, f, g, h, limits
        self._z = p[: h.numel(), 0]
        self._factors = ca.SX.sym("factors", 1 + g.numel())
        self._lagrangian = ca.dot(self._factors, ca.vertcat(f, g))

    @cached_property
    def values(self) -> Compiled:
        """f and g."""
        return Compiled([self._u, self._p], [self._f, self._g])

    @cached_property
    def slopes(self) -> Compiled:
        """∂f/∂u and ∂g/∂u."""
        gradient = ca.densify(ca.gradient(self._f, self._u))
        return Compiled([self._u, self._p], [gradient, ca.jacobian(self._g, self._u)])

    @cached_property
    def curvature(self) -> Compiled:
        """The Hessian in u of a sum of f and each g, whose factors are the third argument."""
        hessian, _ = ca.hessian(self._lagrangian, self._u)
        return Compiled([self._u, self._p, self._factors], [hessian])

    @cached_property
    def estimates(self) -> Compiled:
        """h and ∂h/∂u."""
        return Compiled([self._u, self._p], [self._h, ca.jacobian(self._h, self._u)])

    @cached_property
    def by_readings(self) -> Compiled:
        """The diagonal of ∂²f/∂z², and ∂g/∂z."""
        hessian, _ = ca.hessian(self._f, self._z)
        diagonal = ca.densify(ca.diag(hessian)) if self._z.numel() > 1 else ca.densify(hessian)
        return Compiled([self._u, self._p], [diagonal, ca.jacobian(self._g, self._z)])

    @cached_property
    def cross(self) -> Compiled:
        """∂²/∂u∂z of the same sum as `curvature`."""
        mixed = ca.jacobian(ca.gradient(self._lagrangian, self._u), self._z)
        return Compiled([self._u, self._p, self._factors], [mixed])

    @cached_property
    def limits(self) -> Compiled:
        """Those limits of the rows that depend on p, which is the only argument."""
        return Compiled([self._p], [self._limits])
