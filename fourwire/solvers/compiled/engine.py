"""One Pyomo model, compiled once, for any number of snapshots."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp

from fourwire.arrays import Bools, Complexes, Floats, Sparse
from fourwire.errors import ModelError
from fourwire.model.additions import value_at
from fourwire.model.building import as_parameters, is_unset
from fourwire.model.record import record_of
from fourwire.options import Options
from fourwire.solvers.compiled.by_state import ByState
from fourwire.solvers.compiled.linearize import Linearizer
from fourwire.solvers.compiled.optimizer import Optimizer
from fourwire.solvers.compiled.state_map import StateMap
from fourwire.solvers.engine import CONVERGED, FAILED, AddedReading, Linearization, Prior, Solution


class PyomoEngine:
    """An `Engine`. It sees the model as it stands now; later changes need a new engine.

    An entry of `z` or `sigma` that a user has changed replaces that of every snapshot, and `weight`
    multiplies. For a joint model, one row of values holds all its snapshots in turn.
    """

    def __init__(
        self,
        model: pyo.ConcreteModel,
        options: Options | None = None,
        *,
        from_variables: bool = False,
        watched: Sequence[Any] = (),
        variable_sizes: Floats | None = None,
    ) -> None:
        """`from_variables`: start from the values in the variables, and not from the readings.

        `variable_sizes` are those of an earlier engine of this model, whose points are to serve.
        """
        self.model, self.problem = model, record_of(model).problem
        self.options = options = options or self.problem.options
        self.optimizer = Optimizer(
            model,
            options.solver,
            options.solver_options,
            options.presolve,
            watched,
            options.warm_up,
            variable_sizes,
        )
        self._program, self._coordinates = self.optimizer.program, self.optimizer.coordinates
        self.linearizer, self._map = Linearizer(self.optimizer), StateMap(self._coordinates)
        self._from_variables = from_variables
        records = [block.fourwire for block in self._program.blocks]
        self._loaded = as_parameters(
            np.concatenate([x.values for x in records]), np.concatenate([x.sigmas for x in records])
        )
        self._varied = [varied for record in records for varied in record.varied]
        self.added = [added.name for record in records for added in record.added]
        self.idle_laws, self.variable_sizes = self._program.idle_names, self._program.sizes
        self.moved_factors = {
            x.name: float(x.value)
            for factors in (records[0].shared.ratio, records[0].shared.impedance_scale)
            for x in factors.values()
            if x.fixed and x.value != 1
        }
        self._takes_overrides, self._removed = True, list[int]()
        self._parameters = self._program.parameter_values()
        self._varies = np.zeros(len(self._parameters), bool)
        self._varies[[self._program.slots[id(x.parameter)] for x in self._varied]] = True
        self._refuse_impossible_readings()

    @property
    def follows_time(self) -> bool:
        return bool(self._varied)

    def set_time(self, time: Any) -> None:
        """Give each Param that varies its value at a time, for the solves that follow."""
        for varied in self._varied:
            self._parameters[self._program.slots[id(varied.parameter)]] = value_at(varied, time)

    def set_knees(self, knees: Floats | float) -> None:
        """Of the file's readings under `wlav` or `huber`, for the solves that follow."""
        has_slot, slots = self._knee_slots
        self._parameters[slots] = np.broadcast_to(knees, len(has_slot))[has_slot]

    @property
    def overrides(self) -> tuple[Floats, Floats, Floats]:
        """The values and sigmas that the model puts in place of the file's, or NaN; and weights."""
        given, varies = (
            self._of_readings(x)[:, : self._program.file_count]
            for x in (self._parameters, self._varies)
        )
        is_set = varies | (given != self._loaded) | (is_unset(given) != is_unset(self._loaded))
        values, sigmas, weights = np.where(is_set, given, [[np.nan], [np.nan], [1.0]])
        return values, sigmas, weights

    def stated(self, values: Floats, sigmas: Floats) -> tuple[Floats, Floats]:
        set_values, set_sigmas, _ = self.overrides
        values = np.where(np.isnan(set_values), values, set_values)
        return values, np.where(np.isnan(set_sigmas), sigmas, set_sigmas)

    @contextmanager
    def as_stated(self) -> Iterator[None]:
        before, self._takes_overrides = self._takes_overrides, False
        try:
            yield
        finally:
            self._takes_overrides = before

    @contextmanager
    def without_added(self, removed: Sequence[int]) -> Iterator[None]:
        self._removed = [self._program.file_count + k for k in removed]
        try:
            yield
        finally:
            self._removed = []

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
        warm = self._map.point_of_variables() if starts is None and self._from_variables else None
        if starts is None:
            starts = self._map.cold_points(np.where(weights > 0, values, np.nan))
        solutions = []
        for snapshot in zip(values, sigmas, weights, starts, strict=True):
            begun, in_series = self._unsolved(*snapshot), len(values) > 1
            solution = self._optimum(begun, begun.point if warm is None else warm, prior, in_series)
            has_failed = solution.status != CONVERGED
            if has_failed and warm is not None and not np.allclose(warm, begun.point):
                cold = self._optimum(begun, begun.point, prior, in_series)
                solution = cold.after(solution)
            solutions.append(solution)
        return solutions

    def cold_start(self, values: Floats, sigmas: Floats) -> Solution:
        values, sigmas, weights = self._effective(values[None], sigmas[None], None)
        begun = self._unsolved(values[0], sigmas[0], weights[0], self._map.cold_points(values)[0])
        return replace(begun, estimates=self._estimates(begun)[: values.shape[1]])

    def states(self, points: Floats) -> Complexes:
        return self._map.states(points)

    def linearize(self, solution: Solution, *, exact: bool = False) -> Linearization:
        return self.linearizer(
            solution,
            exact,
            find_state=lambda: self.states(solution.point[None])[0],
            to_state=self._map.changes,
            state_matrix=None if self._coordinates.is_dense else self._map.matrix,
            variables=self._own_variables,
        )

    def by_state(self, solution: Solution) -> Sparse:
        return self.linearize_by_state(solution)[1]

    @cached_property
    def linearize_by_state(self) -> ByState:
        return ByState(self, self.optimizer)

    def store(self, solution: Solution) -> None:
        """Leave a solution in the model's variables, and its multipliers in a `dual` Suffix."""
        self._program.store(self._coordinates.expand(solution.point))
        dual = self.model.component("dual")
        if isinstance(dual, pyo.Suffix) and dual.import_enabled():
            dual.clear()
            rises = 0 - self._program.sense * self.optimizer.all_multipliers(solution)  # not −0.0
            for row, rise in zip(self._program.rows, rises.tolist(), strict=True):
                if not row.component.is_variable_type():
                    dual[row.component] = rise

    def _optimum(
        self, begun: Solution, start: Floats, prior: Prior | None, in_series: bool
    ) -> Solution:
        assert begun.parameters is not None
        scale = 1.0
        if prior is not None:  # it counts as much as the readings, whatever factor they have
            scale = self.linearizer.statement.factor_on_squares(begun.parameters)
            prior = Prior(prior.rows * scale**0.5, prior.target * scale**0.5)
        optimum = self.optimizer.solve(start, begun.parameters, prior, in_series)
        optimum = optimum._replace(cost=optimum.cost / scale)
        solution, count = replace(begun, **optimum._asdict(), prior=prior), len(begun.values)
        estimates = self._estimates(solution)
        if solution.status != CONVERGED:
            return replace(solution, estimates=estimates[:count])
        z, sigmas, weights = self._of_readings(begun.parameters)
        statement, is_used = self.linearizer.statement, weights > 0
        if not statement.is_plain:  # what stands in a residual may be more than h
            form = self.linearizer.form(solution)
            estimates, is_used = z - form.channels.residuals[: len(z)], form.uses(len(z))
        elif not is_used.all():
            is_used = statement.costs(begun.parameters) != 0
        values = np.concatenate([begun.values, self._of_readings(self._parameters)[0, count:]])
        is_removed = np.isin(np.arange(len(z)), self._removed)
        values[count:][((z == 0) & (weights == 0) & ~is_removed)[count:]] = np.nan  # a blank
        if fault := self._unweighted(is_used & (weights == 0), values):
            return replace(solution, status=FAILED, message=fault, estimates=estimates[:count])
        columns = values, sigmas, estimates, weights > 0, is_removed
        added = zip(self.added, *(x[count:].tolist() for x in columns), strict=True)
        own = [] if self._own_variables is None else (self._own_variables @ solution.point).tolist()
        return replace(
            solution,
            estimates=estimates[:count],
            added=tuple(AddedReading(*reading) for reading in added),
            variables=dict(zip(self._own_names, own, strict=True)),
        )

    def _unweighted(self, is_wrongly_used: Bools, values: Floats) -> str:
        """A blank is z = 0 with weight 0, and so is what a criterion removes."""
        if self.options.criterion == "wls":
            is_wrongly_used = is_wrongly_used & np.isnan(values)
        for k in np.flatnonzero(is_wrongly_used)[:1]:
            block, i = self._program.readings[k]
            return (
                f"{block.z[i].name} is {'blank' if np.isnan(values[k]) else 'removed'}, but the "
                f"model still uses it: multiply its term by {block.weight[i].name}"
            )
        return ""

    def _refuse_impossible_readings(self) -> None:
        given = self._of_readings(self._parameters)
        is_wrong = np.isnan(given)
        is_wrong[1] |= given[1] == 0
        for kind, k in np.argwhere(is_wrong)[:1]:
            block, i = self._program.readings[k]
            raise ModelError(
                f"{(block.z, block.sigma, block.weight)[kind][i].name} is {given[kind, k]:g}: drop "
                "a reading with a weight of 0, and make one exact with a constraint h == z"
            )

    def _of_readings(self, parameters: Any) -> Any:
        """Rows z, sigma and weight."""
        return parameters[: 3 * len(self._program.readings)].reshape(3, -1)

    def _effective(
        self, values: Floats, sigmas: Floats, weights: Floats | None
    ) -> tuple[Floats, Floats, Floats]:
        if self._takes_overrides:
            values, sigmas = self.stated(values, sigmas)
        is_read = np.isfinite(values) & np.isfinite(sigmas)
        weights = np.where(is_read, self.overrides[2] * (1 if weights is None else weights), 0)
        return np.where(is_read, values, np.nan), np.where(np.isfinite(sigmas), sigmas, 1), weights

    def _unsolved(self, values: Floats, sigmas: Floats, weights: Floats, point: Floats) -> Solution:
        parameters = self._parameters.copy()
        of_readings = self._of_readings(parameters)
        z = self.problem.probes.attainable(values)
        of_readings[:, : len(z)] = z, sigmas, weights
        of_readings[:, ~np.isfinite(of_readings).all(axis=0)] = [[0], [1], [0]]
        of_readings[1, : len(z)] = sigmas
        of_readings[2, len(z) :] *= ~is_unset(of_readings[0, len(z) :])
        of_readings[2, self._removed] = 0
        return Solution(FAILED, 0, point, values, values, sigmas, weights, parameters=parameters)

    def _estimates(self, solution: Solution) -> Floats:
        u = self._coordinates.forms_at(solution.point)
        return self._program.functions.estimates(u, solution.parameters)[0]

    @cached_property
    def _own_names(self) -> list[str]:
        return [x.name for x in self._program.variables[self._program.phasor_count :]]

    @cached_property
    def _own_variables(self) -> Sparse | None:
        """From a point to a user's variables, which are the last independent ones."""
        sizes = self._program.sizes[self._program.phasor_count :]
        if not len(sizes):
            return None
        first = len(self._coordinates.independent) - len(sizes)
        shape = (len(sizes), self._coordinates.size)
        return sp.csr_array(sp.diags_array(sizes, offsets=first, shape=shape))

    @cached_property
    def _knee_slots(self) -> tuple[Bools, list[int]]:
        readings = self._program.readings[: self._program.file_count]
        slots = [self._program.slots.get(id(block.knee[i])) for block, i in readings]
        return np.array([k is not None for k in slots]), [k for k in slots if k is not None]
