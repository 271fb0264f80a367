"""Derivatives that a user asks for after the solve: of expressions, and by parameters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp

from fourwire.arrays import Matrix, Sparse
from fourwire.errors import ModelError
from fourwire.solvers.compiled.engine import PyomoEngine
from fourwire.solvers.compiled.functions import Compiled
from fourwire.solvers.compiled.program import form_matrix
from fourwire.solvers.compiled.translate import Translator, Untranslatable, as_column
from fourwire.solvers.engine import Exact, Solution

STALE = "the model has changed since this result: solve it again"


class Slopes(NamedTuple):
    by_unknowns: Matrix
    by_parameters: Sparse  # the program's, whose first ones are the readings


def slopes_of(engine: PyomoEngine, solution: Solution, expressions: Sequence[Any]) -> Slopes:
    program, coordinates = engine.optimizer.program, engine.optimizer.coordinates
    translate = Translator(program.variables, program.parameters)
    try:
        terms = as_column([translate.symbolic(translate(x)) for x in expressions])
    except (Untranslatable, ValueError) as error:
        raise ModelError(f"an expression has no derivative: {error}") from None
    for stranger in translate.variables[len(program.variables) :]:
        raise ModelError(f"{stranger.name} is no unknown of the model that gave this result")
    if any(program.constants.get(key, x) != x for key, x in translate.constants.items()):
        raise ModelError(STALE)
    assert solution.parameters is not None
    further = [pyo.value(x) for x in translate.parameters[len(program.parameters) :]]
    forms, _ = form_matrix([dict(form) for form in translate.forms], len(program.variables))
    forms = sp.csr_array(forms @ sp.diags_array(program.sizes))
    u, p = as_column(list(translate.forms.values())), as_column(translate.parameter_symbols)
    by_u, by_p = Compiled([u, p], [ca.jacobian(terms, u), ca.jacobian(terms, p)]).matrices(
        forms @ coordinates.expand(solution.point), np.concatenate([solution.parameters, further])
    )
    by_x = sp.csr_array(by_u @ forms)
    by_w = by_x if coordinates.basis is None else coordinates.basis.after(by_x)
    return Slopes(by_w, by_p[:, : len(program.parameters)])


class ByParameters:
    """The optimum as a function of some Params and fixed variables.

    A fixed variable was compiled as a constant. So the model is compiled again with it as a
    parameter, and `engine` and `solution` are then those of the new program.
    """

    def __init__(self, engine: PyomoEngine, solution: Solution, parameters: Sequence[Any]) -> None:
        program = engine.optimizer.program
        for x in parameters:
            if x.is_variable_type() and not x.fixed:
                raise ModelError(f"{x.name} is an unknown: fix it, or ask for it with `of`")
            if not (x.is_variable_type() or (x.is_parameter_type() and not x.is_constant())):
                raise ModelError(f"{x} is no fixed variable, and no Param with `mutable=True`")
        self._parameters = parameters
        self.engine, self.solution = engine, solution
        watched = [x for x in parameters if id(x) not in program.columns]
        if any(id(x) not in program.slots for x in watched):
            options = replace(engine.options, solver="ipopt", presolve=False)
            self.engine = PyomoEngine(engine.model, options, watched=watched)
            self.solution = _moved(solution, engine, self.engine)

    @property
    def chosen(self) -> Sparse:
        """From the program's parameters to those asked for."""
        slots = self.engine.optimizer.program.slots
        pairs = [(slots[id(x)], k) for k, x in enumerate(self._parameters) if id(x) in slots]
        where = np.array(pairs, int).reshape(-1, 2).T
        return sp.csr_array((np.ones(len(pairs)), where), (len(slots), len(self._parameters)))

    def conditions(self) -> Exact:
        linearizer, optimizer = self.engine.linearizer, self.engine.optimizer
        exact, active = linearizer.exact(self.solution)
        # A fixed phasor stays an unknown, held by a row of its own.
        held = [optimizer.program.rows[k].component for k in optimizer.coordinates.rows[active]]
        places = {id(x): k for k, x in enumerate(held) if x.is_variable_type() and x.fixed}
        shift = sp.lil_array(exact.shift @ self.chosen)
        for k, x in enumerate(self._parameters):
            if id(x) in places:
                shift[places[id(x)], k] = -1
        return exact._replace(cross=exact.cross @ self.chosen, shift=shift.tocsr())


def _moved(solution: Solution, old: PyomoEngine, new: PyomoEngine) -> Solution:
    """The same optimum, in another compilation of the same model."""
    before, after = old.optimizer.program, new.optimizer.program
    rows = {id(row.component): k for k, row in enumerate(before.rows)}
    held = after.constants | {id(x): pyo.value(x) for x in after.parameters}
    if (
        rows.keys() != {id(row.component) for row in after.rows}
        or before.columns.keys() != after.columns.keys()
        or any(held.get(key) != value for key, value in before.constants.items())
    ):
        raise ModelError(STALE)
    assert solution.parameters is not None and solution.is_active is not None
    x = old.optimizer.coordinates.expand(solution.point) * before.sizes
    point = x[[before.columns[id(variable)] for variable in after.variables]] / after.sizes
    parameters = after.parameter_values()
    for key, slot in after.slots.items():
        if key in before.slots:
            parameters[slot] = solution.parameters[before.slots[key]]
    is_active = np.ones(len(rows), bool)
    is_active[old.optimizer.coordinates.rows] = solution.is_active
    order = [rows[id(row.component)] for row in after.rows]
    cost = after.functions.values(after.forms @ point, parameters)[0][0]
    if solution.prior is not None or not np.isclose(cost, solution.cost, rtol=1e-6, atol=1e-6):
        raise ModelError(STALE)
    multipliers = old.optimizer.all_multipliers(solution)[order]
    return replace(
        solution,
        point=point,
        parameters=parameters,
        multipliers=multipliers,
        is_active=is_active[order],
    )
