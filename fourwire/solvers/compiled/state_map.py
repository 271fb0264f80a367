"""Between a solver's unknowns w and the grid's state. A joint model's states stand in turn."""

from functools import cached_property

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from fourwire.arrays import Complexes, Floats, Sparse
from fourwire.solvers.compiled.presolve import Coordinates
from fourwire.solvers.start import ColdStart

OBEYS = 1e-9  # per unit
STIFFNESS = 1e-4  # holds what the voltages leave open, when a start is fitted to them


class StateMap:
    def __init__(self, coordinates: Coordinates) -> None:
        self._coordinates, self._program = coordinates, coordinates.program
        self._record = self._program.blocks[0].fourwire
        self._cold = ColdStart(self._record.problem)
        self._given = self._program.variable_values()

    def states(self, points: Floats) -> Complexes:
        return np.asarray(self.changes(points.T).T + self._origin)

    def changes(self, changes: Floats) -> Complexes:
        """Columns of changes of w, as changes of the state."""
        basis = self._coordinates.basis
        if self._state_basis is None:
            return np.asarray(self.matrix @ (changes if basis is None else basis.times(changes)))
        return np.asarray(changes.T @ self._state_basis).view(complex).T

    def cold_points(self, values: Floats) -> Floats:
        """A user's own variables start from the values that the model gave them."""
        coordinates, problem = self._coordinates, self._record.problem
        count = len(problem.probes)
        emf, currents = self._cold(values.reshape(-1, count) if count else values)
        if coordinates.is_dense:
            known = np.hstack([currents, emf])
        else:
            known = np.vstack([problem.circuit.solve(emf.T, currents.T), emf.T]).T
        phasors = (self._from_known @ known.reshape(len(values), -1).T).real.T
        columns, points = coordinates.independent, np.zeros((len(values), coordinates.size))
        points[:, : len(columns)] = self._given[columns]
        points[:, : phasors.shape[1]] = phasors
        return points

    def point_of_variables(self) -> Floats:
        """The point that the model's variables held when it was compiled.

        The presolve keeps the sources' voltages and the loads' currents, and the rest follow. If
        those agree with all but the buses' voltages, then it is the voltages that a user has set.
        """
        coordinates, given = self._coordinates, self._given
        point = coordinates.select(given)
        if coordinates.basis is None:
            return point
        voltages = np.zeros(len(self._record.unknowns.variables), bool)
        voltages[: 2 * len(self._record.grid.nodes)] = True
        is_voltage = np.zeros(len(given), bool)
        is_voltage[: self._program.phasor_count] = np.tile(voltages, len(self._program.blocks))
        misfit = given - coordinates.expand(point)
        if np.abs(misfit[~is_voltage]).max() > OBEYS or np.abs(misfit).max() <= OBEYS:
            return point
        slopes = coordinates.basis.after(sp.eye_array(len(given), format="csr")[is_voltage])
        gain = slopes.T @ slopes + STIFFNESS**2 * np.eye(len(point))
        return np.asarray(point + la.solve(gain, misfit[is_voltage] @ slopes, assume_a="pos"))

    @cached_property
    def matrix(self) -> Sparse:
        """state = this @ x"""
        unknowns, bases = self._record.unknowns, self._record.grid.bases
        columns = self._program.columns
        entries = [
            (position, columns[id(variable)], factor * turn)
            for position, phasor in enumerate(unknowns.state)
            for factor, re, im in phasor.terms
            for variable, turn in ((re, 1), (im, 1j))
        ]
        rows, places, factors = zip(*entries, strict=True)
        shape = (len(bases), len(unknowns.variables))
        per_unit = sp.csr_array((np.array(factors, complex), (rows, places)), shape)
        whole = self._for_each_snapshot(sp.diags_array(bases) @ per_unit)
        whole.resize((whole.shape[0], len(self._given)))
        return sp.csr_array(whole @ sp.diags_array(self._program.sizes))

    @cached_property
    def _from_known(self) -> Sparse:
        """The independent phasor variables = Re(this @ known), with `known` of `cold_points`."""
        program, coordinates = self._program, self._coordinates
        from_state = sp.kron(self._record.grid.from_state, np.array([[1], [-1j]]), format="csr")
        if coordinates.is_dense:
            layout = self._record.problem.network.layout
            positions = np.arange(from_state.shape[1])
            from_state = from_state[
                :, np.r_[positions[layout.load_currents], positions[layout.size :]]
            ]
        scaled = sp.diags_array(1 / program.sizes[: program.phasor_count])
        whole = sp.csr_array(scaled @ self._for_each_snapshot(from_state))
        return whole[coordinates.independent[coordinates.independent < program.phasor_count]]

    @cached_property
    def _origin(self) -> Complexes:
        return np.asarray(self.matrix @ self._coordinates.expand(np.zeros(self._coordinates.size)))

    @cached_property
    def _state_basis(self) -> Floats | None:
        """A state for each unknown, as real numbers: a complex product would do twice the work."""
        basis = self._coordinates.basis
        if basis is None or basis.dense is None:
            return None
        return np.ascontiguousarray((self.matrix @ basis.dense).T).view(float)

    def _for_each_snapshot(self, matrix: Sparse) -> Sparse:
        return sp.csr_array(sp.block_diag([matrix] * len(self._program.blocks), format="csr"))
