"""What a model remembers of the grid behind it, as `model.fourwire`."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fourwire.arrays import Complexes, Floats
from fourwire.errors import ModelError
from fourwire.grid.elements import EARTH, Branch, Node
from fourwire.grid.layout import Form
from fourwire.grid.problem import Problem
from fourwire.model.per_unit import BranchMatrices, state_bases
from fourwire.model.phasor import Phasor, dot


class Unknown(NamedTuple):
    """A complex variable."""

    re: Any
    im: Any
    size: float  # of a large change in it, in per unit
    start: Form  # its value, from a state vector followed by the source voltages


@dataclass(eq=False)
class Record:
    problem: Problem
    base_va: float
    unknowns: list[Unknown] = field(default_factory=list)
    state: list[Phasor] = field(default_factory=list)  # as `Layout` orders it, in per unit
    emf: list[Phasor] = field(default_factory=list)  # for each of `Layout.feeds`
    matrices: dict[str, BranchMatrices] = field(default_factory=dict)
    series: dict[str, dict[str, Phasor]] = field(default_factory=dict)  # by branch and conductor
    # The network's linear laws settle every other variable once these are given.
    independent: list[Any] = field(default_factory=list)
    laws: list[Any] = field(default_factory=list)
    # Each free source phase, then the currents of the loads on it, as pairs of variables.
    turning: list[list[tuple[Any, Any]]] = field(default_factory=list)
    # Values and sigmas as first loaded: a Param that differs has been set by the user.
    loaded: tuple[Floats, Floats] = (np.zeros(0), np.zeros(0))
    origin: Any = None  # what `build_model` made it from, for `solve`

    def __post_init__(self) -> None:
        self.bases = state_bases(self.problem.network, self.base_va)

    def voltage(self, node: Node) -> Phasor:
        if node.phase == EARTH:
            return Phasor()
        return self.state[self.problem.network.layout.node_index[node]]

    def terminal_voltages(self, branch: Branch) -> list[Phasor]:
        return [self.voltage(node) for node in branch.terminals]

    def phasor(self, form: Form) -> tuple[Phasor, float]:
        """A linear form of the state in per unit, and its base in volts or amperes."""
        base = float(self.bases[form[0][0]]) if form else 1.0
        factors = [float(factor * self.bases[position] / base) for position, factor in form]
        return dot(factors, [self.state[position] for position, _ in form]), base

    def set_start(self, state: Complexes, emf: Complexes) -> None:
        """Give the variables the values of a state, as the starting point of any solver."""
        known = [*state.tolist(), *emf.tolist()]
        for unknown in self.unknowns:
            value = sum((factor * known[position] for position, factor in unknown.start), 0j)
            unknown.re.set_value(value.real, skip_validation=True)
            unknown.im.set_value(value.imag, skip_validation=True)


def record_of(model: Any) -> Record:
    record = getattr(model, "fourwire", None)
    if not isinstance(record, Record):
        raise ModelError("this is not a model that fourwire.build_model made")
    return record
