"""A Pyomo model as matrices and functions:

    minimise f(u, p)   subject to   lower ≤ [A x + a; g(u, p)] ≤ upper,   where u = L x

x holds the variables, each over its typical size, and p every mutable Param. A variable's bounds
and a fixed phasor are rows of A.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.common.gc_manager import PauseGC

from fourwire.arrays import Floats, Ints, Sparse
from fourwire.errors import ModelError
from fourwire.model.record import Record
from fourwire.solvers.compiled.functions import Functions
from fourwire.solvers.compiled.translate import CONSTANT, Linear, Term, Translator, Untranslatable

UNDERSTOOD = (
    *(pyo.Block, pyo.Constraint, pyo.Objective, pyo.Var, pyo.Param, pyo.Expression),
    *(pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Suffix, pyo.ExternalFunction, pyo.BuildAction),
    *(pyo.BuildCheck, pyo.BooleanVar),
)


class Row(NamedTuple):
    component: Any  # a constraint, or the variable that is bounded or fixed
    body: Term
    lower: Term
    upper: Term
    is_equality: bool
    is_law: bool = False

    @property
    def name(self) -> str:
        if not self.component.is_variable_type():
            return str(self.component.name)
        return f"{self.component.name} {'fixed' if self.component.fixed else 'bounds'}"


class Program:
    """`model` is one of ours, or any model that holds some of ours as blocks."""

    def __init__(self, model: pyo.ConcreteModel) -> None:
        _refuse_unknown_components(model)
        blocks = model.block_data_objects(active=True)
        self.records: list[Record] = [b.fourwire for b in blocks if hasattr(b, "fourwire")]
        unknowns = [unknown for record in self.records for unknown in record.unknowns]
        self.phasor_count = 2 * len(unknowns)
        is_ours = hasattr(model, "fourwire")
        readings = [model.z, model.sigma, model.weight] if is_ours else []
        translate = Translator(
            [variable for unknown in unknowns for variable in unknown[:2]],
            [parameter for component in readings for parameter in component.values()],
        )
        with PauseGC():
            rows = self._constraint_rows(model, translate)
            objective = _objective(model, translate)
            estimates = [_term(translate, h, h) for h in model.h.values()] if is_ours else []
            rows += _variable_rows(translate)
            linear = [row for row in rows if isinstance(row.body, dict)]
            nonlinear = [row for row in rows if not isinstance(row.body, dict)]
            self.rows = linear + nonlinear
            symbolic = [[objective], [row.body for row in nonlinear], estimates]
            f, g, h = (_column([translate.symbolic(t) for t in terms]) for terms in symbolic)

        self.variables, self.columns = translate.variables, translate.columns
        self.parameters = translate.parameters
        self.sizes = np.ones(len(self.variables))
        self.sizes[: self.phasor_count] = np.repeat([unknown.size for unknown in unknowns], 2)
        self.forms, _ = self._matrix([dict(form) for form in translate.forms])
        self.linear, self.linear_offset = self._matrix([row.body for row in linear])
        self.idle_laws, self.idle_offset = self._matrix(self._idle)
        self.is_equality = np.array([row.is_equality for row in self.rows], bool)
        self.is_law = np.array([row.is_law for row in self.rows], bool)

        limits = [limit for row in self.rows for limit in (row.lower, row.upper)]
        self._moving = np.flatnonzero([not isinstance(limit, float) for limit in limits])
        self._limits = np.array([x if isinstance(x, float) else math.nan for x in limits])
        self.functions = Functions(
            _column(list(translate.forms.values())),
            _column(translate.parameter_symbols),
            f,
            g,
            h,
            _column([limits[k] for k in self._moving]),
        )

    def limits(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The lower and upper limit of each row."""
        limits = self._limits
        if len(self._moving):
            limits = limits.copy()
            limits[self._moving] = self.functions.limits(parameters)[0]
        return limits[0::2], limits[1::2]

    @property
    def steady_equalities(self) -> Ints:
        """The linear equalities whose right-hand side no Param can change."""
        count = self.linear.shape[0]
        return np.flatnonzero(self.is_equality[:count] & ~np.isnan(self._limits[0::2][:count]))

    def parameter_values(self) -> Floats:
        return np.array([parameter.value for parameter in self.parameters], float)

    def store_parameters(self, values: Floats) -> None:
        for parameter, value in zip(self.parameters, values.tolist(), strict=True):
            parameter.set_value(value)

    def variable_values(self) -> Floats:
        """x as the model holds it. A variable with no value gets one within its bounds."""
        values = [_within_bounds(x) if x.value is None else x.value for x in self.variables]
        return np.asarray(np.array(values, float) / self.sizes)

    def store(self, x: Floats) -> None:
        for variable, value in zip(self.variables, (x * self.sizes).tolist(), strict=True):
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)

    def _constraint_rows(self, model: pyo.ConcreteModel, translate: Translator) -> list[Row]:
        laws = {id(law): law for record in self.records for law in record.laws}
        rows = []
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            with _naming(constraint):
                lower, body, upper = constraint.to_bounded_expression()
                term = translate(body)
                rows.append(
                    Row(
                        constraint,
                        {CONSTANT: term} if isinstance(term, float) else term,
                        _limit(translate, lower, -math.inf),
                        _limit(translate, upper, math.inf),
                        bool(constraint.equality),
                        id(constraint.parent_component()) in laws,
                    )
                )
        # The presolve gives each deactivated law a slack, which is then one more unknown.
        idle = [row for law in laws.values() for row in law.values() if not row.active]
        bodies = [_term(translate, row, row.body) for row in idle]
        self._idle: list[Linear] = [body for body in bodies if isinstance(body, dict)]
        return rows

    def _matrix(self, forms: Sequence[Linear]) -> tuple[Sparse, Floats]:
        """The forms' coefficients on x, and their constants."""
        count = len(self.variables)
        columns = np.fromiter((column for form in forms for column in form), int)
        values = np.fromiter((value for form in forms for value in form.values()), float)
        columns[columns == CONSTANT] = count
        starts = np.cumsum([0, *map(len, forms)])
        matrix = sp.csr_array((values, columns, starts), shape=(len(forms), count + 1))
        matrix.eliminate_zeros()
        scaled = matrix[:, :count] @ sp.diags_array(self.sizes)
        return scaled.tocsr(), matrix[:, [count]].toarray().ravel()


def _refuse_unknown_components(model: pyo.ConcreteModel) -> None:
    for kind in model.collect_ctypes(active=True).difference(UNDERSTOOD):
        for component in model.component_data_objects(kind, active=True):
            raise ModelError(
                f"{component.name}: IPOPT cannot honour a {kind.__name__}; "
                "reformulate it as smooth constraints"
            )


def _objective(model: pyo.ConcreteModel, translate: Translator) -> Term:
    active = list(model.component_data_objects(pyo.Objective, active=True))
    if len(active) != 1:
        raise ModelError(
            f"the model has {len(active)} active objectives "
            f"({', '.join(x.name for x in active)}): add a term with `model.objective.expr += ...`"
        )
    term = translate.symbolic(_term(translate, active[0], active[0].expr))
    return term if active[0].is_minimizing() else -term


def _variable_rows(translate: Translator) -> list[Row]:
    rows = []
    for column, variable in enumerate(translate.variables):
        if not variable.fixed and not variable.is_continuous():
            raise ModelError(f"{variable.name}: IPOPT cannot honour an integer variable; fix it")
        if variable.fixed:
            if variable.value is None:
                raise ModelError(f"{variable.name} is fixed without a value")
            value = float(variable.value)
            rows.append(Row(variable, {column: 1.0}, value, value, True))
        elif variable.bounds != (None, None):
            with _naming(variable):
                lower = _limit(translate, variable.lower, -math.inf)
                upper = _limit(translate, variable.upper, math.inf)
            is_pinched = isinstance(lower, float) and isinstance(upper, float) and lower == upper
            rows.append(Row(variable, {column: 1.0}, lower, upper, is_pinched))
    return rows


def _within_bounds(variable: Any) -> float:
    lower, upper = variable.bounds
    if lower is not None and upper is not None:
        return float(lower + upper) / 2
    return float(lower + 1 if lower is not None else upper - 1 if upper is not None else 0)


def _limit(translate: Translator, limit: Any, absent: float) -> Term:
    term = absent if limit is None else translate(limit)
    if isinstance(term, dict):
        raise Untranslatable("a variable stands in one of its limits")
    return term


def _term(translate: Translator, component: Any, expression: Any) -> Term:
    with _naming(component):
        return translate(expression)


@contextmanager
def _naming(component: Any) -> Iterator[None]:
    try:
        yield
    except (Untranslatable, ValueError) as error:
        raise ModelError(f"{component.name}: {error}") from None
    except RecursionError:
        raise ModelError(f"{component.name}: its expression is nested too deeply") from None


def _column(terms: Sequence[Any]) -> Any:
    return ca.densify(ca.SX(ca.vertcat(*terms))) if terms else ca.SX(0, 1)
