"""The unknowns: rectangular phasors in per unit.

In polar form the angle of a neutral, or of a current, would be undefined at zero.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.var import IndexedVar

from fourwire.grid.elements import Branch
from fourwire.grid.layout import Form
from fourwire.model.per_unit import branch_matrices
from fourwire.model.phasor import Phasor, dot
from fourwire.model.record import Record, Unknown

Key = tuple[str, str]


class NamedVar(IndexedVar):  # type: ignore[misc]
    """Its index matches as names do everywhere else: in any letter case, and 7 as "7"."""

    def _validate_index(self, index: Any) -> Any:
        if "_spellings" not in vars(self):
            self._spellings = {_folded(key): key for key in self.index_set()}
        parts = index if isinstance(index, tuple) else (index,)
        is_plain = all(isinstance(part, str | int | np.integer) for part in parts)
        if is_plain and index not in self.index_set():
            index = self._spellings.get(_folded(index), index)
        return super()._validate_index(index)


def _folded(index: Any) -> tuple[str, ...]:
    return tuple(str(part).lower() for part in (index if isinstance(index, tuple) else (index,)))


def add_phasors(model: pyo.ConcreteModel) -> None:
    record: Record = model.fourwire
    network = record.problem.network
    layout = network.layout
    positions = range(layout.size)

    model.nodes = pyo.Set(initialize=[tuple(node) for node in layout.nodes], dimen=2)
    model.legs = pyo.Set(initialize=_distinct([(x.name, leg.label) for x, leg in layout.legs]))
    model.feeds = pyo.Set(initialize=[(s.name, phase) for s, phase in layout.feeds], dimen=2)

    def declare_state(name: str, index: pyo.Set, span: slice, doc: str) -> list[Phasor]:
        starts = [((k, 1 / record.bases[k]),) for k in positions[span]]
        return _declare(model, name, index, starts, doc)

    voltages = declare_state("v", model.nodes, layout.voltages, "voltage to earth")
    terminal_currents = _add_branch_currents(model, voltages)
    loads = declare_state("i_load", model.legs, layout.load_currents, "current through a load")
    fed = declare_state("i_source", model.feeds, layout.source_currents, "current from a source")
    record.state = [*voltages, *terminal_currents, *loads, *fed]
    starts = [
        ((layout.size + k, 1 / network.nominal_volt[source.bus]),)
        for k, (source, _) in enumerate(layout.feeds)
    ]
    record.emf = _declare(model, "emf", model.feeds, starts, "voltage of a source")
    record.independent += [*model.i_load_re.values(), *model.i_load_im.values()]

    transformers = [branch.name for branch in network.branches if branch.is_transformer]
    model.ratio = NamedVar(transformers, initialize=1.0, doc="factor on the turns ratio")
    model.ratio.fix()


def _add_branch_currents(model: pyo.ConcreteModel, voltages: list[Phasor]) -> list[Phasor]:
    """Declare the series currents, and return the current into each terminal of each branch."""
    record: Record = model.fourwire
    network = record.problem.network
    record.state = voltages
    series: dict[Key, Form] = {}
    windings: dict[Key, Form] = {}
    for branch in network.branches:
        matrices = record.matrices[branch.name] = branch_matrices(branch, network, record.base_va)
        first = network.layout.first_current[branch.name]
        incidence = matrices.incidence
        from_terminals = np.linalg.pinv(incidence.T) if branch.is_transformer else incidence / 2
        from_terminals = from_terminals / record.bases[first : first + len(branch.terminals)]
        for label, row in zip(_conductor_labels(branch), from_terminals.tolist(), strict=True):
            series[branch.name, label] = tuple((k, x) for k, x in enumerate(row, first) if x)
        for k in range(len(branch.terminals)) if branch.is_transformer else ():
            windings[branch.name, str(k + 1)] = ((first + k, 1 / record.bases[first + k]),)

    model.conductors = pyo.Set(initialize=list(series), dimen=2)
    model.winding_terminals = pyo.Set(initialize=list(windings), dimen=2)
    in_series = _declare(model, "i_series", model.conductors, [*series.values()], "series current")
    # Variables of their own, so that the state stays linear when a turns ratio is unknown.
    in_windings = _declare(
        model, "i_winding", model.winding_terminals, [*windings.values()], "into a transformer"
    )
    record.series = {branch.name: {} for branch in network.branches}
    for (name, label), current in zip(series, in_series, strict=True):
        record.series[name][label] = current
    return _terminal_currents(record, dict(zip(windings, in_windings, strict=True)))


def _terminal_currents(record: Record, windings: Mapping[Key, Phasor]) -> list[Phasor]:
    """i = Aᵀ j + Y v"""
    currents = []
    for branch in record.problem.network.branches:
        if branch.is_transformer:
            currents += [windings[branch.name, str(k + 1)] for k in range(len(branch.terminals))]
            continue
        incidence, _, shunt = record.matrices[branch.name]
        phasors = [*record.series[branch.name].values(), *record.terminal_voltages(branch)]
        currents += [dot(row, phasors) for row in np.hstack([incidence.T, shunt]).tolist()]
    return currents


def _declare(
    model: pyo.ConcreteModel, name: str, index: pyo.Set, starts: Sequence[Form], doc: str
) -> list[Phasor]:
    record: Record = model.fourwire
    re, im = (
        NamedVar(index, doc=f"{doc}, {part} part, per unit") for part in ("real", "imaginary")
    )
    model.add_component(f"{name}_re", re)
    model.add_component(f"{name}_im", im)
    size = record.problem.network.typical_va / record.base_va if name.startswith("i_") else 1.0
    pairs = list(zip(re.values(), im.values(), strict=True))
    record.unknowns += [
        Unknown(*pair, size, start) for pair, start in zip(pairs, starts, strict=True)
    ]
    return [Phasor([(1.0, *pair)]) for pair in pairs]


def _conductor_labels(branch: Branch) -> list[str]:
    """Each series current is named after the conductor where it starts, or else by its number."""
    starts = (branch.incidence != 0).argmax(axis=1).tolist() if branch.incidence.size else []
    labels = [branch.terminals[k].phase for k in starts]
    return labels if len(set(labels)) == len(labels) else [str(k + 1) for k in range(len(labels))]


def _distinct(keys: list[Key]) -> list[Key]:
    """A second leg of one load on phase a becomes `a2`."""
    seen: Counter[Key] = Counter()
    labelled = []
    for key in keys:
        seen[key] += 1
        labelled.append(key if seen[key] == 1 else (key[0], f"{key[1]}{seen[key]}"))
    return labelled
