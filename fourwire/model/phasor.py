"""Complex arithmetic for Pyomo, which knows only real numbers."""

from collections.abc import Iterable, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression

PARTS = ("re", "im")
Expression = Any  # a Pyomo expression or a number


class Phasor:
    """A sum of complex coefficients times complex variables, each a pair of real variables."""

    __slots__ = ("terms",)

    def __init__(self, terms: Iterable[tuple[complex, Any, Any]] = ()) -> None:
        self.terms = tuple(terms)

    def __add__(self, other: "Phasor") -> "Phasor":
        return Phasor(self.terms + other.terms)

    def __sub__(self, other: "Phasor") -> "Phasor":
        return self + -1 * other

    def __rmul__(self, factor: complex) -> "Phasor":
        return dot([factor], [self])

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
        monomials = []
        for coefficient, re, im in merged.values():
            turned = coefficient if part == "re" else -1j * coefficient
            for factor, variable in ((turned.real, re), (-turned.imag, im)):
                if factor == 1:
                    monomials.append(variable)
                elif factor:
                    monomials.append(MonomialTermExpression((float(factor), variable)))
        return LinearExpression(monomials) if monomials else 0.0

    def magnitude(self, smoothing: Expression = 0.0) -> Expression:
        """`smoothing` rounds off the tip of the cone, where a magnitude has no derivative."""
        return pyo.sqrt(self.re**2 + self.im**2 + smoothing**2)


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


def active_power(voltage: Phasor, current: Phasor) -> Expression:
    return voltage.re * current.re + voltage.im * current.im


def reactive_power(voltage: Phasor, current: Phasor) -> Expression:
    return voltage.im * current.re - voltage.re * current.im


def equations(zeros: Mapping[tuple[str, ...], Any], doc: str) -> pyo.Constraint:
    """The constraint that each phasor is zero, indexed by its key and by `re` and `im`.

    In place of a phasor there may be a mapping from each part to an expression.
    """
    rows = {}
    for key, zero in zeros.items():
        for part in PARTS:
            body = zero.part(part) if isinstance(zero, Phasor) else zero[part]
            if not isinstance(body, float):
                rows[*key, part] = body == 0
    return pyo.Constraint(list(rows), rule=rows, doc=doc)
