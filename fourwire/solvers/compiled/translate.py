"""Pyomo expressions as linear forms or as CasADi expressions.

Linear algebra stays out of CasADi's graph. A linear subexpression is a dictionary; where something
nonlinear uses one, it becomes a symbol u, and u = L x is a sparse matrix.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr import relational_expr as relations

CONSTANT = -1
Linear = dict[int, float]  # coefficients by column, and the constant term under CONSTANT
Term = Any  # a float, a Linear or a casadi.SX

FUNCTIONS = {
    name: getattr(ca, name)
    for name in (
        *("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "asin", "acos", "atan"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    )
} | {"abs": ca.fabs}


class Untranslatable(Exception):
    """Why an expression has no smooth counterpart."""


class Translator:
    def __init__(self, variables: Sequence[Any], parameters: Sequence[Any]) -> None:
        """`variables` get the first columns, fixed or not, and `parameters` the first slots.

        Any other fixed variable is a constant, unless it is among the parameters.
        """
        self.variables, self.given_count = list(variables), len(variables)
        self.constants: dict[int, float] = {}  # the values of those fixed variables, by id
        self.kinks: list[tuple[Any, Term]] = []  # a component, and what is 0 at a kink of it
        self.owner: Any = None  # the component that is being translated
        self.columns = {id(variable): k for k, variable in enumerate(variables)}
        self.parameters = list(parameters)
        self.parameter_symbols = ca.vertsplit(ca.SX.sym("p", len(parameters))) if parameters else []
        self.slots = {id(parameter): k for k, parameter in enumerate(parameters)}
        self.forms: dict[tuple[tuple[int, float], ...], Any] = {}
        self._named: dict[int, Term] = {}
        self._handlers: dict[type, Callable[[Any], Term]] = {}

    def __call__(self, node: Any) -> Term:
        handler = self._handlers.get(node.__class__)
        if handler is None:
            handler = self._handlers[node.__class__] = self._choose(node)
        return handler(node)

    def symbolic(self, term: Term) -> Any:
        """A term as something that CasADi can compute with."""
        if not isinstance(term, dict):
            return term
        form = tuple(sorted(entry for entry in term.items() if entry[0] != CONSTANT and entry[1]))
        constant = term.get(CONSTANT, 0.0)
        if not form:
            return constant
        if form not in self.forms:
            self.forms[form] = ca.SX.sym("u")
        return self.forms[form] + constant if constant else self.forms[form]

    def _choose(self, node: Any) -> Callable[[Any], Term]:
        if node.__class__ in native_numeric_types or isinstance(node, bool):
            return float
        if not hasattr(node, "is_expression_type"):
            raise Untranslatable(f"it holds {node!r}, which is not a number or an expression")
        if node.is_variable_type():
            return self._variable
        if node.is_named_expression_type():
            return self._named_expression
        if not node.is_expression_type():
            return self._parameter if node.is_parameter_type() else lambda x: float(pyo.value(x))
        handlers: list[tuple[type, Callable[[Any], Term]]] = [
            (nodes.SumExpression, self._sum),
            (nodes.ProductExpression, self._product),
            (nodes.DivisionExpression, self._division),
            (nodes.NegationExpression, lambda x: _scaled(self(x.args[0]), -1.0)),
            (nodes.PowExpression, self._power),
            (nodes.UnaryFunctionExpression, self._function),
            (nodes.MaxExpression, lambda x: self._extreme(ca.fmax, x)),
            (nodes.MinExpression, lambda x: self._extreme(ca.fmin, x)),
            (nodes.Expr_ifExpression, lambda x: ca.if_else(*map(ca.SX, self._symbolic_args(x)))),
            (relations.InequalityExpression, self._comparison),
            (relations.RangedExpression, self._comparison),
            (relations.EqualityExpression, lambda x: ca.eq(*map(ca.SX, self._symbolic_args(x)))),
        ]
        for kind, handler in handlers:
            if isinstance(node, kind):
                return handler
        raise Untranslatable(f"{type(node).__name__} has no derivative that we can compute")

    def _symbolic_args(self, node: Any) -> list[Any]:
        return [self.symbolic(self(argument)) for argument in node.args]

    def _variable(self, variable: Any) -> Term:
        column = self.columns.get(id(variable))
        if column is None:
            if id(variable) in self.slots:
                return self.parameter_symbols[self.slots[id(variable)]]
            if variable.fixed:
                if variable.value is None:
                    raise Untranslatable(f"{variable.name} is fixed without a value")
                return self.constants.setdefault(id(variable), float(variable.value))
            column = self.columns[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return {column: 1.0}

    def _parameter(self, parameter: Any) -> Term:
        if parameter.is_constant():
            return float(pyo.value(parameter))
        if id(parameter) not in self.slots:
            if pyo.value(parameter, exception=False) is None:
                raise Untranslatable(f"{parameter.name} has no value")
            self.slots[id(parameter)] = len(self.parameters)
            self.parameters.append(parameter)
            self.parameter_symbols.append(ca.SX.sym("p"))
        return self.parameter_symbols[self.slots[id(parameter)]]

    def _named_expression(self, node: Any) -> Term:
        if id(node) not in self._named:
            around, self.owner = self.owner, node
            self._named[id(node)] = self(node.expr)
            self.owner = around
        return self._named[id(node)]

    def _sum(self, node: Any) -> Term:
        linear: Linear = {}
        others = []
        columns, monomial = self.columns, nodes.MonomialTermExpression
        for argument in node.args:
            # Nearly all of a model is this case, so it makes no call.
            factor, variable = argument.args if argument.__class__ is monomial else (1.0, argument)
            column = columns.get(id(variable))
            if column is not None and factor.__class__ is float:
                linear[column] = linear.get(column, 0.0) + factor
                continue
            term = self(argument)
            if isinstance(term, float):
                term = {CONSTANT: term}
            if isinstance(term, dict):
                for column, factor in term.items():
                    linear[column] = linear.get(column, 0.0) + factor
            else:
                others.append(term)
        if not others:
            return linear if linear.keys() - {CONSTANT} else linear.get(CONSTANT, 0.0)
        if linear:
            others.append(self.symbolic(linear))
        return reduce(operator.add, others) if len(others) < 8 else ca.sum1(ca.vertcat(*others))

    def _product(self, node: Any) -> Term:
        first, second = map(self, node.args)
        if isinstance(first, float):
            return _scaled(second, first)
        if isinstance(second, float):
            return _scaled(first, second)
        return self.symbolic(first) * self.symbolic(second)

    def _division(self, node: Any) -> Term:
        above, below = map(self, node.args)
        if not isinstance(below, float):
            return self.symbolic(above) / self.symbolic(below)
        if below == 0:
            raise Untranslatable("it divides by zero")
        return _scaled(above, 1 / below)

    def _power(self, node: Any) -> Term:
        base, exponent = map(self, node.args)
        if isinstance(exponent, float) and exponent == 1:
            return base
        return ca.power(self.symbolic(base), self.symbolic(exponent))

    def _function(self, node: Any) -> Term:
        (argument,) = self._symbolic_args(node)
        if node.getname() == "abs":
            self.kinks.append((self.owner, argument))
        if node.getname() in FUNCTIONS:
            return FUNCTIONS[node.getname()](argument)
        if isinstance(argument, float):
            return float(pyo.value(node))
        raise Untranslatable(f"{node.getname()}() is not differentiable")

    def _extreme(self, choose: Callable[[Any, Any], Any], node: Any) -> Term:
        chosen, *others = self._symbolic_args(node)
        for other in others:
            self.kinks.append((self.owner, chosen - other))
            chosen = choose(chosen, other)
        return chosen

    def _comparison(self, node: Any) -> Term:
        sides = [ca.SX(side) for side in self._symbolic_args(node)]
        self.kinks += [(self.owner, first - second) for first, second in pairwise(sides)]
        strict = node.strict if isinstance(node.strict, tuple) else (node.strict,)
        tests = [(ca.lt if s else ca.le)(*sides[k : k + 2]) for k, s in enumerate(strict)]
        return reduce(ca.logic_and, tests)


def as_column(terms: Sequence[Any]) -> Any:
    return ca.densify(ca.SX(ca.vertcat(*terms))) if len(terms) else ca.SX(0, 1)


def _scaled(term: Term, factor: float) -> Term:
    if isinstance(term, dict):
        return {column: factor * value for column, value in term.items()}
    return factor * term
