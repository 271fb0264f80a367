"""The objective, taken apart into squares, a quadratic form, and whatever is left.

The solver needs none of this. The analysis does: a square is a reading, however it is written.
Terms are built of atoms, which are the variables, the readings z, our named quantities, and any
other expression that is not linear in those.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.visitor import identify_variables

from fourwire.model.indexing import OnDemand, ReadingExpression
from fourwire.solvers.compiled.translate import Term, Translator

ONE = None  # the atom of a constant
SHOWN = 60  # characters of a term that has no name
SLOPES: dict[str, Callable[[Any], Any]] = {
    "sqrt": lambda x: 0.5 / pyo.sqrt(x),
    "log": lambda x: 1 / x,
    "log10": lambda x: 1 / (x * pyo.log(10)),
}


class Summand(NamedTuple):
    factor: Term  # holds no unknown and no reading
    node: Any
    owner: Any  # the nearest named expression around it


@dataclass
class ObjectiveTerms:
    """Expressions are numbered as `expressions` lists them, and factors as `factors` does."""

    expressions: list[Term] = field(default_factory=list)
    factors: list[Term] = field(default_factory=list)
    # The objective's outermost factor.
    scale: int = 0
    # (expression): the slope of a rising function, such as a root, around all of the terms.
    slope: int | None = None
    # (reading, factor): the factor times a reading's `loss`, as the model stated it.
    stated: list[tuple[int, int]] = field(default_factory=list)
    # (expression, factor): the factor times the expression's square.
    squares: list[tuple[int, int]] = field(default_factory=list)
    # The quadratic form Σ factor · sideᵢ · sideⱼ, where side = Σ factor · atom. Atom 0 is ONE.
    atoms: list[int] = field(default_factory=list)
    sides: list[tuple[int, int, int]] = field(default_factory=list)  # (side, atom, factor)
    products: list[tuple[int, int, int]] = field(default_factory=list)  # (side, side, factor)
    # (expression, factor): the residuals and quantities that the remaining terms are functions of.
    arguments: list[tuple[int, int]] = field(default_factory=list)
    slacks: dict[int, list[int]] = field(default_factory=dict)  # those that are a variable: factors
    linear: set[int] = field(default_factory=set)  # the slacks, never negative, that are a term
    others: list[str] = field(default_factory=list)  # the names of the remaining terms
    noiseless: list[str] = field(default_factory=list)  # those that may be meant as a reading
    # A variable that only names a sum of squares, with the constraint that says so.
    epigraphs: list[tuple[Any, Any]] = field(default_factory=list)


class ObjectiveReader:
    def __init__(
        self, translate: Translator, readings: Sequence[Any], stated: Mapping[int, int]
    ) -> None:
        """`readings` are the entries of z. `stated` maps each unedited loss's id to its reading."""
        self._translate, self._stated = translate, stated
        self._readings = {id(z) for z in readings}
        self._first_own = translate.given_count
        self._terms = ObjectiveTerms()

    def read(self, objective: Any, constraints: Sequence[Any]) -> ObjectiveTerms:
        """`constraints` are the active ones that are no law."""
        terms = self._terms
        outer, node = self._peeled(objective.expr)
        outer = outer if objective.is_minimizing() else -outer
        terms.scale = self._factor(abs(outer) if isinstance(outer, float) else (outer**2) ** 0.5)
        if (rising := self._as_rising(node)) is not None:
            node, slope = rising
            terms.slope = self._expression(slope)
        summands = self._without_epigraphs(list(self._summands(node, outer, None)), constraints)
        squares, products, singles = [], [], []
        for summand in summands:
            if id(summand.node) in self._stated:
                squares.append((summand, None))
            elif (pair := self._as_product(summand.node)) is None:
                singles.append(summand)
            else:
                (left, first), (right, second) = map(self._peeled, pair)
                summand = summand._replace(factor=summand.factor * left * right)
                if self._key(first) == self._key(second):
                    squares.append((summand, first))
                else:
                    products.append((summand.factor, first, second))

        squares, singles = self._gather_form(squares, products, singles)
        for summand, argument in squares:
            if argument is None:
                terms.stated.append((self._stated[id(summand.node)], self._factor(summand.factor)))
            else:
                terms.squares.append((self._expression(argument), self._factor(summand.factor)))
        for summand in singles:
            self._add_other(summand)
        return terms

    def _as_rising(self, node: Any) -> tuple[Any, Any] | None:
        """The sum within a root or a logarithm, which has the same optimum; and the slope there."""
        if isinstance(node, nodes.PowExpression) and self._is_known(node.args[1]):
            inner, power = node.args
            slope = power * inner ** (power - 1)
            is_rising = isinstance(power, float) and power > 0 and not power.is_integer()
        elif isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in SLOPES:
            inner, is_rising = node.args[0], True
            slope = SLOPES[node.getname()](inner)
        else:
            return None
        return (inner, slope) if is_rising and not self._is_known(inner) else None

    def _gather_form(
        self,
        squares: list[tuple[Summand, Any]],
        products: list[tuple[Term, Any, Any]],
        singles: list[Summand],
    ) -> tuple[list[tuple[Summand, Any]], list[Summand]]:
        """Products, with the squares and linear terms on the same atoms. Returns the others."""
        if not products and not singles:
            return squares, singles
        linear: dict[Any, dict[Any, tuple[Any, Term]]] = {ONE: {ONE: (1.0, 1.0)}}

        def side(node: Any) -> Any:
            key = self._key(node)
            if key not in linear:
                linear[key] = self._linear(node)
            return key

        def atoms(key: Any) -> set[Any]:
            return linear[key].keys() - {ONE}

        # A stated loss is the square of its block's residual of the same index.
        bases = [
            side(s.node.parent_block().residual[s.node.index()] if x is None else x)
            for s, x in squares
        ]
        pairs = [(factor, side(first), side(second)) for factor, first, second in products]
        mixed = {atom for _, *keys in pairs for key in keys for atom in atoms(key)}
        # The price of a slack within a square completes no square, unless its own is there too.
        alone = mixed.union(*(x for x in map(atoms, bases) if len(x) == 1))
        priced = {id(x.node) for x in singles if self._is_never_negative(x.node)} - alone
        squared = mixed.union(*map(atoms, bases)) - priced
        pairs += [(x.factor, side(x.node), ONE) for x in singles if self._key(x.node) in squared]
        mixed |= {self._key(x.node) for x in singles} & squared
        joins = [bool(atoms(key) & mixed) for key in bases]
        pairs += [(s.factor, k, k) for (s, _), k, j in zip(squares, bases, joins, strict=True) if j]

        terms, sides, numbers = self._terms, dict[Any, int](), {ONE: 0}
        terms.atoms += [self._expression(1.0)] * bool(pairs)
        for factor, *keys in pairs:
            for key in keys:
                if key not in sides:
                    sides[key] = len(sides)
                    for atom, (node, share) in linear[key].items():
                        if atom not in numbers:
                            numbers[atom] = len(numbers)
                            terms.atoms.append(self._expression(node))
                        terms.sides.append((sides[key], numbers[atom], self._factor(share)))
            terms.products.append((sides[keys[0]], sides[keys[1]], self._factor(factor)))
        return (
            [square for square, joined in zip(squares, joins, strict=True) if not joined],
            [x for x in singles if self._key(x.node) not in squared],
        )

    def _add_other(self, summand: Summand) -> None:
        terms, factor = self._terms, self._factor(summand.factor)
        arguments = {self._key(node): node for node in self._arguments(summand.node)}
        is_slack = []
        for node in arguments.values():
            terms.arguments.append((self._expression(node), factor))
            is_slack.append(self._is_own_variable(node))
            if is_slack[-1]:
                terms.slacks.setdefault(self._translate.columns[id(node)], []).append(factor)
        if self._is_never_negative(summand.node):
            terms.linear.add(self._translate.columns[id(summand.node)])
        name = self._name(summand)
        terms.others.append(name)
        is_curved = summand.node.is_expression_type() and not _is_quantity(summand.node)
        has_noise = any(is_slack) or any(map(self._is_residual, arguments.values()))
        if is_curved and (not has_noise or any(map(_is_on_demand, arguments.values()))):
            terms.noiseless.append(name)

    def _without_epigraphs(
        self, summands: list[Summand], constraints: Sequence[Any]
    ) -> list[Summand]:
        """Put the squares in the place of t, for each `minimise t subject to t ≥ squares`."""
        if not any(self._is_own_variable(x.node) for x in summands):
            return summands
        uses: dict[int, list[Any]] = {}
        for constraint in constraints:
            for variable in identify_variables(constraint.expr, include_fixed=False):
                uses.setdefault(id(variable), []).append(constraint)
        for summand in summands:
            if id(summand.node) not in self._stated:
                for variable in identify_variables(summand.node, include_fixed=False):
                    uses.setdefault(id(variable), []).append(None)
        found = []
        for summand in summands:
            used = uses.get(id(summand.node), [])
            is_named = (
                self._is_own_variable(summand.node) and len(used) == 2 and used[0] is not None
            )
            named = self._named_squares(summand, used[0]) if is_named else []
            self._terms.epigraphs += [(summand.node, used[0])] if named else []
            found += named or [summand]
        return found

    def _named_squares(self, summand: Summand, constraint: Any) -> list[Summand]:
        t = summand.node
        lower, body, upper = constraint.to_bounded_expression()
        parts = list(self._summands(body, 1.0, constraint))
        own = [x.factor for x in parts if x.node is t]
        rest = [x for x in parts if x.node is not t]
        if len(own) != 1 or not isinstance(own[0], float) or not own[0]:
            return []
        holds_up = constraint.equality or (upper if own[0] > 0 else lower) is None
        is_free = t.ub is None and (t.lb is None or t.lb <= 0)
        are_squares = all(
            id(x.node) in self._stated
            or (self._as_product(x.node) and not any(v is t for v in identify_variables(x.node)))
            for x in rest
        )
        if not (holds_up and is_free and are_squares):
            return []
        return [x._replace(factor=-summand.factor * x.factor / own[0]) for x in rest]

    def _summands(self, node: Any, factor: Term, owner: Any) -> Iterator[Summand]:
        """Without the constants."""
        stack = [(node, factor, owner)]
        while stack:
            node, factor, owner = stack.pop()
            if id(node) in self._stated:
                yield Summand(factor, node, owner)
                continue
            share, inner = self._step(node)
            if inner is not node:
                is_named = node.is_named_expression_type()
                stack.append((inner, factor * share, node if is_named else owner))
            elif isinstance(node, nodes.SumExpression):
                stack += [(argument, factor, owner) for argument in reversed(node.args)]
            elif not self._is_known(node):
                yield Summand(factor, node, owner)

    def _linear(self, node: Any) -> dict[Any, tuple[Any, Term]]:
        """For each atom: itself and its factor."""
        found: dict[Any, tuple[Any, Term]] = {}
        stack = [(node, 1.0)]
        while stack:
            node, factor = stack.pop()
            if self._is_known(node):
                key, node, factor = ONE, 1.0, factor * self._translate(node)
            else:
                share, node = self._peeled(node)
                factor = factor * share
                if isinstance(node, nodes.SumExpression):
                    stack += [(argument, factor) for argument in node.args]
                    continue
                key = self._key(node)
            found[key] = (node, factor + found[key][1] if key in found else factor)
        return found

    def _arguments(self, node: Any) -> Iterator[Any]:
        """The innermost residuals and quantities."""
        if self._is_known(node):
            return
        _, inner = self._peeled(node)
        if self._is_residual(inner) or not inner.is_expression_type() or _is_quantity(inner):
            yield inner
        else:
            for argument in inner.args:
                yield from self._arguments(argument)

    def _is_residual(self, node: Any) -> bool:
        """A sum that has a reading as one of its terms."""
        if not isinstance(node, nodes.SumExpression):
            return False
        return any(id(self._peeled(x)[1]) in self._readings for x in node.args)

    def _as_product(self, node: Any) -> tuple[Any, Any] | None:
        if isinstance(node, nodes.ProductExpression):
            return node.args[0], node.args[1]
        if isinstance(node, nodes.PowExpression) and self._is_known(node.args[1]):
            exponent, base = self._translate(node.args[1]), self._peeled(node.args[0])[1]
            if isinstance(exponent, float) and exponent == 2:
                is_bare_abs = isinstance(base, nodes.AbsExpression) and base is node.args[0]
                return (base.args[0],) * 2 if is_bare_abs else (node.args[0],) * 2
        return None

    def _peeled(self, node: Any) -> tuple[Term, Any]:
        """As a known factor times the rest."""
        factor: Term = 1.0
        while id(node) not in self._stated:
            share, inner = self._step(node)
            if inner is node:
                break
            factor, node = factor * share, inner
        return factor, node

    def _step(self, node: Any) -> tuple[Term, Any]:
        if node.__class__ in native_types or not node.is_expression_type() or _is_quantity(node):
            return 1.0, node
        if node.is_named_expression_type():
            return 1.0, node.expr
        if isinstance(node, nodes.NegationExpression):
            return -1.0, node.args[0]
        if isinstance(node, nodes.ProductExpression):
            for known, rest in (node.args, node.args[::-1]):
                if self._is_known(known):
                    return self._translate(known), rest
        if isinstance(node, nodes.DivisionExpression) and self._is_known(node.args[1]):
            return 1 / self._translate(node.args[1]), node.args[0]
        if isinstance(node, nodes.SumExpression) and node.nargs() == 1:
            return 1.0, node.arg(0)
        return 1.0, node

    def _is_known(self, node: Any) -> bool:
        """Whether it holds neither an unknown nor a reading."""
        if node.__class__ in native_types:
            return True
        if node.is_variable_type():
            return bool(node.fixed) and id(node) not in self._translate.columns
        if not node.is_expression_type():
            return id(node) not in self._readings
        return all(map(self._is_known, node.args))

    def _is_own_variable(self, node: Any) -> bool:
        return self._translate.columns.get(id(node), -1) >= self._first_own

    def _is_never_negative(self, node: Any) -> bool:
        return self._is_own_variable(node) and node.lb == 0

    def _key(self, node: Any) -> Any:
        """The same for two expressions that are written alike."""
        is_anonymous = node.is_expression_type() and not node.is_named_expression_type()
        return str(node) if is_anonymous else id(node)

    def _name(self, summand: Summand) -> str:
        if summand.owner is not None and summand.owner.local_name != "objective":
            return str(summand.owner.name)
        text = summand.node.name if _is_quantity(summand.node) else str(summand.node)
        return text if len(text) <= SHOWN else text[: SHOWN - 1] + "…"

    def _expression(self, node: Any) -> int:
        self._terms.expressions.append(self._translate.symbolic(self._translate(node)))
        return len(self._terms.expressions) - 1

    def _factor(self, factor: Term) -> int:
        self._terms.factors.append(factor)
        return len(self._terms.factors) - 1


def _is_on_demand(node: Any) -> bool:
    return _is_quantity(node) and isinstance(node.parent_component(), OnDemand)


def _is_quantity(node: Any) -> bool:
    """One of our named physical quantities, such as an entry of `h` or `p_kw`."""
    if not node.is_named_expression_type() or node.ctype is not pyo.Expression:
        return False
    component = node.parent_component()
    is_h = isinstance(component, ReadingExpression) and component.local_name == "h"
    return is_h or isinstance(component, OnDemand)
