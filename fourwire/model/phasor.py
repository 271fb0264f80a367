"""Complex numbers, vectors and equations for Pyomo, which knows only real numbers."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.constraint import IndexedConstraint
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression

PARTS = ("re", "im")
Expression = Any  # a Pyomo expression or a number


class Phasor:
    """A pair of Pyomo expressions, `re` and `im`.

    It is kept as Σ coefficient · (re + j im), so that a long sum becomes one flat expression.
    """

    __slots__ = ("terms",)

    def __init__(self, terms: Iterable[tuple[complex, Expression, Expression]] = ()) -> None:
        self.terms = tuple(terms)

    def __add__(self, other: "Phasor") -> "Phasor":
        return Phasor(self.terms + other.terms)

    def __neg__(self) -> "Phasor":
        return Phasor([(-coefficient, re, im) for coefficient, re, im in self.terms])

    def __sub__(self, other: "Phasor") -> "Phasor":
        return self + -other

    def __rmul__(self, factor: complex | Expression) -> "Phasor":
        """By a complex number, or by a real expression such as a variable."""
        if isinstance(factor, int | float | complex):
            return dot([factor], [self])
        return Phasor([(1.0, factor * self.re, factor * self.im)]) if self.terms else self

    @property
    def re(self) -> Expression:
        return self.part("re")

    @property
    def im(self) -> Expression:
        return self.part("im")

    def part(self, part: str) -> Expression:
        merged: dict[int, tuple[complex, Any, Any]] = {}
        for coefficient, re, im in self.terms:
            before = merged.get(id(re))
            merged[id(re)] = (coefficient + before[0] if before else coefficient, re, im)
        monomials, others = [], []
        for coefficient, re, im in merged.values():
            turned = coefficient if part == "re" else -1j * coefficient
            for factor, term in ((turned.real, re), (-turned.imag, im)):
                if not factor:
                    continue
                if term.__class__ is not VarData:
                    others.append(-term if factor == -1 else factor * term)
                elif factor == 1:
                    monomials.append(term)
                else:
                    monomials.append(MonomialTermExpression((float(factor), term)))
        return sum(others, LinearExpression(monomials) if monomials else 0.0)

    def magnitude(self, smoothing: Expression = 0.0) -> Expression:
        """`smoothing` rounds off the tip of the cone, where a magnitude has no derivative."""
        return pyo.sqrt(self.re**2 + self.im**2 + smoothing**2)

    def relative_to(self, other: "Phasor") -> "Phasor":
        """Turned back by the angle of another."""
        size = other.magnitude()
        return self.__rmul__(other.re / size) + dot([-1j], [self.__rmul__(other.im / size)])


class Phasors:
    """A vector of phasors, which a NumPy matrix can multiply."""

    __slots__ = ("entries",)
    __array_ufunc__ = None  # so that NumPy leaves `matrix @ vector` to us

    def __init__(self, entries: Iterable[Phasor]) -> None:
        self.entries = list(entries)

    def __iter__(self) -> Iterator[Phasor]:
        return iter(self.entries)

    def __getitem__(self, position: int) -> Phasor:
        return self.entries[position]

    def __add__(self, other: "Phasors") -> "Phasors":
        return Phasors([x + y for x, y in zip(self.entries, other.entries, strict=True)])

    def __sub__(self, other: "Phasors") -> "Phasors":
        return Phasors([x - y for x, y in zip(self.entries, other.entries, strict=True)])

    def __rmul__(self, factor: Expression | list[Expression]) -> "Phasors":
        """By one factor, or entry by entry."""
        if isinstance(factor, list):
            return Phasors([x * y for x, y in zip(factor, self.entries, strict=True)])
        if isinstance(factor, int) and factor == 1:
            return self
        return Phasors([entry.__rmul__(factor) for entry in self.entries])

    def __rmatmul__(self, matrix: Any) -> "Phasors":
        return Phasors([dot(row, self.entries) for row in matrix.tolist()])


def angle(re: Expression, im: Expression, near: Expression, smoothing: float = 0.0) -> Expression:
    """Of re + j im, within half a turn of `near`. Pyomo has no atan2, hence the half angle.

    A phasor much smaller than `smoothing` has the angle `near`.
    """
    cos, sin = pyo.cos(near), pyo.sin(near)
    size = pyo.sqrt(re**2 + im**2 + smoothing**2)
    return near + 2 * pyo.atan((im * cos - re * sin) / (size + re * cos + im * sin))


def dot(coefficients: Iterable[complex], phasors: Iterable[Phasor]) -> Phasor:
    return Phasor(
        [
            (factor * coefficient, re, im)
            for factor, phasor in zip(coefficients, phasors, strict=True)
            if factor
            for coefficient, re, im in phasor.terms
        ]
    )


def total(phasors: Iterable[Phasor]) -> Phasor:
    return Phasor([term for phasor in phasors for term in phasor.terms])


ZERO = Phasor()
# An index, the left side and the right side: of one phasor, of a vector, or of real expressions.
Equations = Iterator[tuple[Any, Any, Any]]


class Law(IndexedConstraint):  # type: ignore[misc]
    """Equations that every true state obeys, unlike what a user or an angle reference assumes."""


def law(block: pyo.Block) -> Callable[[Callable[[], Equations]], None]:
    """Declare a function's equations under its name. A complex one gets the index `re` or `im`."""

    def declare(equations: Callable[[], Equations]) -> None:
        rows = {}
        for index, left, right in equations():
            if not isinstance(left, Phasor | Phasors):
                rows[index] = left == right
                continue
            difference = left - right
            each = zip(index, difference, strict=True) if isinstance(left, Phasors) else None
            for key, zero in each or [(index, difference)]:
                for part in PARTS:
                    if not isinstance(body := zero.part(part), float):
                        rows[*key, part] = body == 0
        formula = (equations.__doc__ or "").partition("\n")[0]
        block.add_component(equations.__name__, Law(list(rows), rule=rows, doc=formula))

    return declare
