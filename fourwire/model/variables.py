"""The unknowns: rectangular phasors in per unit, and the network's parameters.

In polar form the angle of a neutral, or of a current, would be undefined at zero.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from fourwire.arrays import Complexes
from fourwire.grid.elements import EARTH, Node
from fourwire.grid.layout import Form
from fourwire.model.grid_data import BranchData, GridData
from fourwire.model.indexing import NamedVar
from fourwire.model.phasor import ZERO, Expression, Phasor, Phasors, dot


class Shared:
    """What holds in every snapshot. Each is fixed at 1, and an unknown once a user frees it."""

    def __init__(self, model: pyo.ConcreteModel, grid: GridData) -> None:
        transformers = [name for name, branch in grid.branches.items() if branch.windings]
        model.ratio = NamedVar(transformers, initialize=1.0, doc="factor on the turns ratio")
        model.impedance_scale = NamedVar(
            list(grid.branches), initialize=1.0, doc="factor on the series impedance"
        )
        model.ratio.fix()
        model.impedance_scale.fix()
        self.ratio, self.impedance_scale = model.ratio, model.impedance_scale

    def turns(self, branch: BranchData) -> Expression | list[Expression]:
        """A factor for each terminal: a transformer's `ratio` on every winding but the first."""
        if not branch.windings:
            return 1
        return [self.ratio[branch.name] if side else 1 for side in branch.sides]


class Vector(dict[Any, Phasor]):
    """Phasors by their index."""

    def at(self, keys: Iterable[Any]) -> Phasors:
        return Phasors([self[key] for key in keys])


class Voltages(Vector):
    def __missing__(self, node: Node) -> Phasor:
        if node.phase != EARTH:
            raise KeyError(node)
        return ZERO


class PhasorVariables:
    """The phasors of one snapshot. Each is a pair of variables, NAME_re and NAME_im."""

    def __init__(self, block: pyo.Block, grid: GridData) -> None:
        self._grid = grid
        self.variables: list[Any] = []  # re and im in turn, in the order of `grid.from_state`
        branches = grid.branches.values()
        block.nodes = _pairs(grid.nodes)
        block.conductors = _pairs(key for branch in branches for key in branch.conductors)
        block.winding_terminals = _pairs(key for branch in branches for key in branch.windings)
        block.legs = _pairs(leg.key for leg in grid.legs)
        block.feeds = _pairs(key for source in grid.sources for key in source.feeds)

        self.v = Voltages(self._declare(block, "v", block.nodes, "voltage to earth"))
        self.j = self._declare(block, "i_series", block.conductors, "series current")
        # Variables of their own, so that the state stays linear when a turns ratio is unknown.
        self.i_winding = self._declare(
            block, "i_winding", block.winding_terminals, "current into a transformer"
        )
        self.i_load = self._declare(block, "i_load", block.legs, "current through a load")
        self.i_source = self._declare(block, "i_source", block.feeds, "current from a source")
        self.e = self._declare(block, "emf", block.feeds, "voltage of a source")
        self.i: dict[str, Phasors] = {}  # into the terminals of each branch; see `add_snapshot`
        self._state: list[Phasor] = []

    @property
    def state(self) -> list[Phasor]:
        """As `Layout` orders it."""
        if not self._state:
            terminals = [current for currents in self.i.values() for current in currents]
            injections = [*self.i_load.values(), *self.i_source.values()]
            self._state = [*self.v.values(), *terminals, *injections]
        return self._state

    def of(self, form: Form) -> tuple[Phasor, float]:
        """A linear form of the state in per unit, and its base in volts or amperes."""
        bases, state = self._grid.bases, self.state
        base = float(bases[form[0][0]]) if form else 1.0
        factors = [factor * float(bases[position] / base) for position, factor in form]
        return dot(factors, [state[position] for position, _ in form]), base

    def set_start(self, state: Complexes, emf: Complexes) -> None:
        """Give the variables the values of a state, as the starting point of any solver."""
        values = np.asarray(self._grid.from_state @ np.concatenate([state, emf]), complex)
        for variable, value in zip(self.variables, values.view(float).tolist(), strict=True):
            variable.set_value(value, skip_validation=True)

    def _declare(self, block: pyo.Block, name: str, index: pyo.Set, doc: str) -> Vector:
        re, im = (NamedVar(index, doc=f"{doc}, {x} part, per unit") for x in ("real", "imaginary"))
        block.add_component(f"{name}_re", re)
        block.add_component(f"{name}_im", im)
        pairs = list(zip(re.values(), im.values(), strict=True))
        self.variables += [variable for pair in pairs for variable in pair]
        return Vector(zip(index, [Phasor([(1.0, *pair)]) for pair in pairs], strict=True))


def _pairs(keys: Iterable[tuple[str, str]]) -> pyo.Set:
    return pyo.Set(initialize=[tuple(key) for key in keys], dimen=2)
