"""One Pyomo model, compiled once, for any number of snapshots."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp

from fourwire.arrays import Complexes, Floats, Ints, Sparse
from fourwire.model.record import record_of
from fourwire.options import Options
from fourwire.solvers.compiled.linearize import linearize
from fourwire.solvers.compiled.optimizer import Optimizer
from fourwire.solvers.engine import CONVERGED, FAILED, Linearization, Prior, Solution
from fourwire.solvers.start import ColdStart


class PyomoEngine:
    """An `Engine`. It sees the model as it stands now; later changes need a new engine.

    Only Params may change: in the model, or faster through `set_parameter`. An entry of `z` or
    `sigma` that a user has changed replaces that of every snapshot, and `weight` multiplies.
    """

    def __init__(self, model: pyo.ConcreteModel, options: Options | None = None) -> None:
        self.model, self._record = model, record_of(model)
        self.problem = self._record.problem
        options = options or self.problem.options
        self._optimizer = Optimizer(model, options.solver, options.solver_options, options.presolve)
        self._program, self._coordinates = self._optimizer.program, self._optimizer.coordinates
        self._count = len(self.problem.probes)
        self._cold = ColdStart(self.problem)
        self._given = self._program.variable_values()
        self._slots: dict[int, tuple[Ints, Ints]] = {}
        self.reload_parameters()

    def reload_parameters(self) -> None:
        """Read every mutable Param from the model again."""
        self._parameters = self._program.parameter_values()
        values, sigmas, weights = self._parameters[: 3 * self._count].reshape(3, -1)
        loaded_values, loaded_sigmas = self._record.loaded
        self._set_values = np.where(values != loaded_values, values, np.nan)
        self._set_sigmas = np.where(sigmas != loaded_sigmas, sigmas, np.nan)
        was_read = np.isfinite(self.problem.channels.values)
        self._set_weights = np.where(weights != 1.0 * was_read, weights, 1.0)

    def set_parameter(self, component: Any, values: Any) -> None:
        """Set a whole Param, in the order of its index, for the solves that follow."""
        if id(component) not in self._slots:
            slots = {id(parameter): k for k, parameter in enumerate(self._program.parameters)}
            pairs = [(k, slots[id(x)]) for k, x in enumerate(component.values()) if id(x) in slots]
            entries, places = np.array(pairs, int).reshape(-1, 2).T
            self._slots[id(component)] = entries, places
        entries, places = self._slots[id(component)]
        self._parameters[places] = np.broadcast_to(np.ravel(values), len(component))[entries]

    def solve(
        self,
        values: Floats,
        sigmas: Floats,
        weights: Floats | None = None,
        starts: Floats | None = None,
        *,
        prior: Prior | None = None,
    ) -> list[Solution]:
        values, sigmas, weights = self._effective(values, sigmas, weights)
        starts = (
            self._cold_points(np.where(weights > 0, values, np.nan)) if starts is None else starts
        )
        solutions = []
        for snapshot in zip(values, sigmas, weights, starts, strict=True):
            begun = self._unsolved(*snapshot)
            assert begun.parameters is not None
            optimum = self._optimizer.solve(begun.point, begun.parameters, prior, len(values) > 1)
            solutions.append(
                replace(
                    begun,
                    **optimum._asdict(),
                    estimates=self._estimates(optimum.point, begun.parameters),
                    variables=self._own_variables(optimum.point, optimum.status),
                    prior=prior,
                )
            )
        return solutions

    def cold_start(self, values: Floats, sigmas: Floats) -> Solution:
        values, sigmas, weights = self._effective(values[None], sigmas[None], None)
        begun = self._unsolved(values[0], sigmas[0], weights[0], self._cold_points(values)[0])
        assert begun.parameters is not None
        return replace(begun, estimates=self._estimates(begun.point, begun.parameters))

    def states(self, points: Floats) -> Complexes:
        return np.asarray(self._state_changes(points.T).T + self._state_origin)

    def linearize(self, solution: Solution, *, exact: bool = False) -> Linearization:
        return linearize(
            self._optimizer,
            solution,
            lambda: self.states(solution.point[None])[0],
            self._state_changes,
            None if self._coordinates.is_dense else self._to_state,
            exact,
        )

    def store(self, solution: Solution) -> None:
        """Leave a solution in the model's variables."""
        self._program.store(self._coordinates.expand(solution.point))

    def _effective(
        self, values: Floats, sigmas: Floats, weights: Floats | None
    ) -> tuple[Floats, Floats, Floats]:
        values = np.where(np.isnan(self._set_values), values, self._set_values)
        sigmas = np.where(np.isnan(self._set_sigmas), sigmas, self._set_sigmas)
        is_read = np.isfinite(values) & np.isfinite(sigmas)
        weights = np.where(is_read, self._set_weights * (1 if weights is None else weights), 0)
        return np.where(is_read, values, np.nan), np.where(np.isfinite(sigmas), sigmas, 1), weights

    def _unsolved(self, values: Floats, sigmas: Floats, weights: Floats, point: Floats) -> Solution:
        # Noise can make a current read below zero, where the objective would have a kink.
        z = np.where(self.problem.probes.kinds == "i", np.maximum(values, 0), values)
        rest = self._parameters[3 * self._count :]
        parameters = np.concatenate([np.nan_to_num(z), sigmas, weights, rest])
        return Solution(FAILED, 0, point, values, values, sigmas, weights, parameters=parameters)

    def _estimates(self, point: Floats, parameters: Floats) -> Floats:
        return self._program.functions.estimates(self._coordinates.forms_at(point), parameters)[0]

    def _own_variables(self, point: Floats, status: str) -> dict[str, float]:
        """A user's variables are never eliminated, so they are the last independent ones."""
        own = self._program.variables[self._program.phasor_count :]
        end = len(self._coordinates.independent)
        values = point[end - len(own) : end].tolist()
        return {x.name: v for x, v in zip(own, values, strict=True) if status == CONVERGED}

    def _cold_points(self, values: Floats) -> Floats:
        """A user's own variables start from the values that the model gave them."""
        coordinates = self._coordinates
        emf, currents = self._cold(values)
        points = np.zeros((len(values), coordinates.size))
        columns = coordinates.independent
        if coordinates.is_dense:
            phasors = self._from_independent @ np.hstack([currents, emf]).T
        else:
            state = self.problem.circuit.solve(emf.T, currents.T)
            phasors = self._from_state @ np.vstack([state, emf.T])
        is_own = columns >= self._program.phasor_count
        points[:, : len(columns)] = np.where(is_own, self._given[columns], phasors.real.T)
        return points

    @cached_property
    def _from_state(self) -> Sparse:
        """x = Re(this @ [state; emf])"""
        layout = self.problem.network.layout
        entries = [
            (2 * k + part, position, factor * turn / unknown.size)
            for k, unknown in enumerate(self._record.unknowns)
            for position, factor in unknown.start
            for part, turn in ((0, 1), (1, -1j))
        ]
        return _sparse(entries, (len(self._given), layout.size + len(layout.feeds)))

    @cached_property
    def _from_independent(self) -> Sparse:
        """The independent variables = Re(this @ [load currents; emf])"""
        layout = self.problem.network.layout
        positions = np.arange(layout.size + len(layout.feeds))
        wanted = np.concatenate([positions[layout.load_currents], positions[layout.size :]])
        return self._from_state[self._coordinates.independent][:, wanted]

    @cached_property
    def _to_state(self) -> Sparse:
        """state = this @ x"""
        columns, bases = self._program.columns, self._record.bases
        entries = [
            (position, columns[id(variable)], factor * turn)
            for position, phasor in enumerate(self._record.state)
            for factor, re, im in phasor.terms
            for variable, turn in ((re, 1), (im, 1j))
        ]
        per_unit = _sparse(entries, (len(bases), len(self._given)))
        return (sp.diags_array(bases) @ per_unit @ sp.diags_array(self._program.sizes)).tocsr()

    @cached_property
    def _state_origin(self) -> Complexes:
        origin = self._coordinates.expand(np.zeros(self._coordinates.size))
        return np.asarray(self._to_state @ origin)

    @cached_property
    def _state_basis(self) -> Floats | None:
        """A state for each unknown, as real numbers: a complex product would do twice the work."""
        basis = self._coordinates.basis
        if basis is None or basis.dense is None:
            return None
        return np.ascontiguousarray((self._to_state @ basis.dense).T).view(float)

    def _state_changes(self, changes: Floats) -> Complexes:
        basis = self._coordinates.basis
        if self._state_basis is None:
            return np.asarray(self._to_state @ (changes if basis is None else basis.times(changes)))
        return np.asarray(changes.T @ self._state_basis).view(complex).T


def _sparse(entries: list[tuple[int, int, complex]], shape: tuple[int, int]) -> Sparse:
    rows, columns, values = zip(*entries, strict=True)
    return sp.csr_array((np.array(values, complex), (rows, columns)), shape=shape)
