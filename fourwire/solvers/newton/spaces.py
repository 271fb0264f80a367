"""Two choices of coordinates for one problem: the network's equations eliminated, or kept."""

from typing import Protocol

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Complexes, Floats, Matrix, Sparse
from fourwire.grid.problem import Problem
from fourwire.matrices import interleaved
from fourwire.solvers.newton.unknowns import Unknowns

# Measured: a dense step costs the cube of the load legs, and a sparse one grows with the nodes.
DENSE_LEGS_CUBED_PER_NODE = 3e4


class Space(Protocol):
    """Real coordinates in which the state is linear. They end with those of `Unknowns`."""

    size: int
    laws: Matrix  # the network's equations that remain: laws @ point = 0
    state_matrix: Sparse  # None where it would be dense

    def lift(self, reduced: Floats) -> Floats:
        """The point that obeys the network's equations. Columns give columns."""
        ...

    def reduce(self, gradients: Floats) -> Floats:
        """The transpose of `lift`: gradients with respect to `Unknowns`."""
        ...

    def states(self, points: Floats) -> Complexes:
        """Columns of points give columns of states."""
        ...

    def basis(self, forms: Sparse) -> Matrix:
        """From a point to the real and imaginary parts, in turn, of `forms @ state`."""
        ...


def choose_space(problem: Problem, unknowns: Unknowns) -> Space:
    is_dense = problem.options.presolve
    if is_dense is None:
        nodes = len(problem.network.layout.nodes)
        is_dense = unknowns.pairs**3 <= DENSE_LEGS_CUBED_PER_NODE * nodes
    return ReducedSpace(unknowns) if is_dense else FullSpace(problem, unknowns)


class ReducedSpace:
    """Only `Unknowns`, whatever the number of buses. Its matrices are dense."""

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns = unknowns
        self.size = unknowns.size
        self.laws: Matrix = np.zeros((0, self.size))
        self.state_matrix: Sparse = None

    def lift(self, reduced: Floats) -> Floats:
        return reduced

    def reduce(self, gradients: Floats) -> Floats:
        return gradients

    def states(self, points: Floats) -> Complexes:
        return self._unknowns.states(points)

    def basis(self, forms: Sparse) -> Matrix:
        if not forms.shape[0]:
            return np.zeros((0, self.size))
        phasors = self._unknowns.through(forms)
        return np.stack([phasors.real, phasors.imag], axis=1).reshape(-1, self.size)


class FullSpace:
    """Every node voltage, series current and source current too. Its matrices are sparse."""

    def __init__(self, problem: Problem, unknowns: Unknowns) -> None:
        network, self._circuit = problem.network, problem.circuit
        layout, volts = network.layout, network.nominal_volt
        series = [volts[b.terminals[0].bus] for b in network.branches for _ in b.incidence]
        feeds = [source.nominal_volt for source, _ in layout.feeds]
        amperes = network.typical_va / np.array(series + feeds)
        self._base = np.concatenate([network.node_nominal_volt, amperes])
        self.size = 2 * len(self._base) + unknowns.size
        self._unknowns, expansion = unknowns, unknowns.expansion()
        self._given = (
            self._circuit.from_emf @ unknowns.emf
            + self._circuit.from_loads @ unknowns.load_currents
        ) @ expansion

        inner = sp.kron(sp.diags_array(self._base), np.array([[1, 1j]]), format="csr")
        laws = sp.hstack([self._circuit.matrix @ inner, -self._given], format="csr")
        self.laws: Matrix = interleaved(
            sp.diags_array(1 / abs(laws).max(axis=1).toarray().ravel()) @ laws
        )
        direct = (
            sp.eye_array(layout.size, len(layout.nodes)) @ unknowns.offsets
            + sp.eye_array(layout.size, len(layout.legs), k=-layout.load_currents.start)
            @ unknowns.load_currents
        )
        self.state_matrix: Sparse = sp.hstack(
            [self._circuit.to_state @ inner, direct @ expansion], format="csr"
        )

    def lift(self, reduced: Floats) -> Floats:
        inner = (self._circuit.factor.solve(self._given @ reduced).T / self._base).T
        parts = np.stack([inner.real, inner.imag], axis=1)
        return np.concatenate([parts.reshape(2 * len(inner), *reduced.shape[1:]), reduced])

    def reduce(self, gradients: Floats) -> Floats:
        end = 2 * len(self._base)
        given = ((gradients[0:end:2] - 1j * gradients[1:end:2]).T / self._base).T
        adjoint = self._circuit.factor.solve(given, transposed=True)
        return np.asarray(gradients[end:] + (self._given.T @ adjoint).real)

    def states(self, points: Floats) -> Complexes:
        return np.asarray(self.state_matrix @ points)

    def basis(self, forms: Sparse) -> Matrix:
        return interleaved(forms @ self.state_matrix)
