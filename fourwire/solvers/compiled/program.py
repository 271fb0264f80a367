"""A Pyomo model as matrices and functions:

    minimise f(u, p)   subject to   lower ≤ [A x + a; g(u, p)] ≤ upper,   where u = L x

x holds the variables, each over its typical size, and p every mutable Param. A variable's bounds
and a fixed phasor are rows of A.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.common.gc_manager import PauseGC

from fourwire.arrays import Floats, Ints, Sparse
from fourwire.errors import ModelError
from fourwire.model.phasor import Law
from fourwire.model.record import snapshots_of
from fourwire.solvers.compiled.functions import Functions
from fourwire.solvers.compiled.objective_terms import ObjectiveReader
from fourwire.solvers.compiled.structure import variable_sizes
from fourwire.solvers.compiled.translate import (
    CONSTANT,
    Linear,
    Term,
    Translator,
    Untranslatable,
    as_column,
)

NEGLIGIBLE = 1e-14  # a coefficient, beside the largest in its row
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
    """The readings are those of the file, snapshot by snapshot, and then the added ones.

    p starts with z, then sigma, then weight, each over all the readings. `watched` are further
    Params, or fixed variables, that must be in p.
    """

    def __init__(
        self, model: pyo.ConcreteModel, watched: Sequence[Any] = (), sizes: Floats | None = None
    ) -> None:
        _refuse_unknown_components(model)
        self.model, self.blocks = model, snapshots_of(model)
        self.readings = [(b, i) for b in self.blocks for i in range(len(b.fourwire.values))]
        self.file_count = len(self.readings)
        self.readings += [(b, x.number) for b in self.blocks for x in b.fourwire.added]
        given = [b.component(x)[i] for x in ("z", "sigma", "weight") for b, i in self.readings]
        given += [*watched, *(x.parameter for b in self.blocks for x in b.fourwire.varied)]
        phasors = [x for block in self.blocks for x in block.fourwire.unknowns.variables]
        self.phasor_count = len(phasors)
        translate = Translator(phasors, list({id(x): x for x in given}.values()))
        with PauseGC():
            rows = self._constraint_rows(translate)
            objective = _objective(model)
            self.sense = 1.0 if objective.is_minimizing() else -1.0
            f = self.sense * translate.symbolic(_term(translate, objective, objective.expr))
            estimates = [_term(translate, b.h[i], b.h[i]) for b, i in self.readings]
            kinks = list(translate.kinks)
            with _naming(translate, objective):
                reader = ObjectiveReader(translate, given[: len(estimates)], self._stated_losses())
                self.terms = reader.read(objective, [x.component for x in rows if not x.is_law])
            rows += _variable_rows(translate)
            linear = [row for row in rows if isinstance(row.body, dict)]
            nonlinear = [row for row in rows if not isinstance(row.body, dict)]
            self.rows = linear + nonlinear
            g, h = (
                [translate.symbolic(x) for x in y] for y in ([r.body for r in nonlinear], estimates)
            )

        self.variables, self.columns = translate.variables, translate.columns
        self.parameters, self.slots = translate.parameters, translate.slots
        self.constants, self.kink_owners = translate.constants, [owner for owner, _ in kinks]
        self.is_equality = np.array([row.is_equality for row in self.rows], bool)
        self.is_law = np.array([row.is_law for row in self.rows], bool)
        limits = [limit for row in self.rows for limit in (row.lower, row.upper)]
        self.moving_limits = np.flatnonzero([not isinstance(limit, float) for limit in limits])
        self._limits = np.array([x if isinstance(x, float) else math.nan for x in limits])
        self.functions = Functions(
            as_column(list(translate.forms.values())),
            as_column(translate.parameter_symbols),
            f=as_column([f]),
            g=as_column(g),
            h=as_column(h),
            limits=as_column([limits[k] for k in self.moving_limits]),
            kinks=as_column([kink for _, kink in kinks]),
            expressions=as_column(self.terms.expressions),
            factors=as_column(self.terms.factors),
        )

        count = len(self.variables)
        self.sizes = np.ones(count)
        self.sizes[: len(phasors)] = [x for block in self.blocks for x in variable_sizes(block)]
        forms, _ = form_matrix([dict(form) for form in translate.forms], count)
        bodies, self.linear_offset = form_matrix([row.body for row in linear], count)
        idle, self.idle_offset = form_matrix(self._idle, count)
        self._refuse_detached(forms, bodies, idle)
        if sizes is not None and len(sizes) == count:
            self.sizes = sizes
        elif count > len(phasors):
            self._size_own_variables(forms, bodies)
        scaled = (sp.csr_array(x @ sp.diags_array(self.sizes)) for x in (forms, bodies, idle))
        self.forms, self.linear, self.idle_laws = scaled

    def limits(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The lower and upper limit of each row."""
        limits = self._limits
        if len(self.moving_limits):
            limits = limits.copy()
            limits[self.moving_limits] = self.functions.limits(parameters)[0]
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

    def _constraint_rows(self, translate: Translator) -> list[Row]:
        rows = []
        for constraint in self.model.component_data_objects(pyo.Constraint, active=True):
            with _naming(translate, constraint):
                lower, body, upper = constraint.to_bounded_expression()
                term = translate(body)
                rows.append(
                    Row(
                        constraint,
                        {CONSTANT: term} if isinstance(term, float) else term,
                        _limit(translate, lower, -math.inf),
                        _limit(translate, upper, math.inf),
                        bool(constraint.equality),
                        isinstance(constraint.parent_component(), Law),
                    )
                )
        # The presolve gives each deactivated law a slack, which is then one more unknown.
        laws = [x for b in self.blocks for x in b.component_objects(pyo.Constraint)]
        idle = [row for x in laws if isinstance(x, Law) for row in x.values() if not row.active]
        self.idle_names = [row.name for row in idle]
        bodies = [_term(translate, row, row.body) for row in idle]
        self._idle: list[Linear] = [body for body in bodies if isinstance(body, dict)]
        return rows

    def _stated_losses(self) -> dict[int, int]:
        """The reading of each `loss` that is as the model stated it, and so is its residual."""
        stated = {}
        for k, (block, i) in enumerate(self.readings):
            residual, loss = block.fourwire.stated[i]
            if block.residual[i].expr is residual and block.loss[i].expr is loss:
                stated[id(block.loss[i])] = k
        return stated

    def _refuse_detached(self, forms: Sparse, bodies: Sparse, idle: Sparse) -> None:
        """The tables are read from the phasor variables, so the laws must still be about them."""
        is_held = np.zeros(len(self.variables), bool)
        is_held[bodies.indices] = is_held[idle.indices] = True
        network = self.blocks[0].fourwire.problem.network
        for block, node in product(self.blocks, network.floating):  # only loads hold these
            is_held[[self.columns[id(x[node])] for x in (block.v_re, block.v_im)]] = True
        if not is_held[: self.phasor_count].all():
            is_held[forms[np.unique(self.functions.slopes.patterns[1].columns)].indices] = True
        for column in np.flatnonzero(~is_held[: self.phasor_count])[:1]:
            raise ModelError(
                f"{self.variables[column].name} stands in no constraint: if a transformation "
                "replaced it, solve the model as it was before"
            )

    def _size_own_variables(self, forms: Sparse, bodies: Sparse) -> None:
        """A user's variable may be in any unit. Its size is what moves a row as the others do."""
        functions, parameters = self.functions, self.parameter_values()
        u = forms @ (self.variable_values() * self.sizes)
        slopes = [x.matrices(u, parameters)[1] for x in (functions.slopes, functions.expressions)]
        slopes.append(functions.estimates.matrices(u, parameters)[1])
        rows = abs(sp.vstack([bodies, *(x @ forms for x in slopes)], format="csr"))
        rows.data[~np.isfinite(rows.data)] = 0
        own = rows[:, self.phasor_count :].tocoo()
        shared = self.blocks[0].fourwire.shared
        is_sized = np.arange(len(self.variables)) < self.phasor_count
        for k, variable in enumerate(self.variables[self.phasor_count :], self.phasor_count):
            component = variable.parent_component()
            is_sized[k] = component is shared.ratio or component is shared.impedance_scale
        columns = own.col + self.phasor_count
        while not is_sized.all():
            sized = rows @ sp.diags_array(self.sizes * is_sized)
            others = sized.max(axis=1).toarray().ravel()[own.row]
            counts = ~is_sized[columns] & (others > 0) & (own.data > NEGLIGIBLE * others)
            found = np.full(len(is_sized), np.inf)
            np.minimum.at(found, columns[counts], others[counts] / own.data[counts])
            if not counts.any():
                break
            self.sizes[found < np.inf], is_sized[found < np.inf] = found[found < np.inf], True
        for k in np.flatnonzero(~is_sized).tolist():
            self.sizes[k] = max(abs(self.variables[k].value or 0), 1)


def form_matrix(forms: Sequence[Linear], count: int) -> tuple[Sparse, Floats]:
    """The forms' coefficients on `count` variables, and their constants."""
    columns = np.fromiter((column for form in forms for column in form), int)
    values = np.fromiter((value for form in forms for value in form.values()), float)
    columns[columns == CONSTANT] = count
    starts = np.cumsum([0, *map(len, forms)])
    matrix = sp.csr_array((values, columns, starts), shape=(len(forms), count + 1))
    matrix.eliminate_zeros()
    return matrix[:, :count], matrix[:, [count]].toarray().ravel()


def _refuse_unknown_components(model: pyo.ConcreteModel) -> None:
    if hasattr(model, "component_scaling_factor_map"):
        raise ModelError(
            "core.scale_model has changed what the variables mean: solve the model as it was "
            "before, since the solver scales it anyway"
        )
    for block in snapshots_of(model):
        if not block.active:
            raise ModelError(f"{block.name} is deactivated: leave its time out of the readings")
    for kind in model.collect_ctypes(active=True).difference(UNDERSTOOD):
        for component in model.component_data_objects(kind, active=True):
            raise ModelError(
                f"{component.name}: IPOPT cannot honour a {kind.__name__}; "
                "reformulate it as smooth constraints"
            )


def _objective(model: pyo.ConcreteModel) -> Any:
    active = list(model.component_data_objects(pyo.Objective, active=True))
    if len(active) != 1:
        raise ModelError(
            f"the model has {len(active)} active objectives "
            f"({', '.join(x.name for x in active)}): add a term with `model.objective.expr += ...`"
        )
    return active[0]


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
            with _naming(translate, variable):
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
    with _naming(translate, component):
        return translate(expression)


@contextmanager
def _naming(translate: Translator, component: Any) -> Iterator[None]:
    translate.owner = component
    try:
        yield
    except (Untranslatable, ValueError) as error:
        raise ModelError(f"{component.name}: {error}") from None
    except RecursionError:
        raise ModelError(f"{component.name}: its expression is nested too deeply") from None
