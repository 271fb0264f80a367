"""A validated network, and what follows from it alone."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from fourwire.arrays import Bools, Complexes, Floats
from fourwire.grid.circuit import Circuit
from fourwire.grid.connectivity import Groups, floating_groups, joined_buses
from fourwire.grid.customer_voltages import across_legs
from fourwire.grid.elements import LIVE_PU, PHASES, Branch, Bus, Element, Load, Node, Source
from fourwire.grid.layout import Layout
from fourwire.wording import counted, html_summary, some_names


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Network:
    """The energised part of a grid, in SI units. Readers make one with `assemble_network`.

    Element names are unique in any letter case: one that two classes share is `kind.name`.
    """

    name: str
    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]
    loads: tuple[Load, ...]
    sources: tuple[Source, ...]
    default_source: str = "free"
    dead_buses: tuple[str, ...] = ()
    dormant: tuple[Bus | Branch | Load, ...] = ()  # left out, until a switch closes
    notes: tuple[str, ...] = ()  # assumptions made in reading it, for the summary
    files: tuple[Path, ...] = ()  # what it was read from, so that no output replaces them
    # Lower-case names of what is dead or outside this part: its readings are skipped, not refused.
    omitted_buses: frozenset[str] = field(default_factory=frozenset)
    omitted_elements: frozenset[str] = field(default_factory=frozenset)

    def __repr__(self) -> str:
        counts = f"{len(self.buses)} buses, {len(self.branches)} branches, {len(self.loads)} loads"
        return f"<Network {self.name}: {counts}>"

    def _repr_html_(self) -> str:
        def kinds(elements: Iterable[Element]) -> str:
            counts = Counter(element.kind for element in elements)
            return ", ".join(counted(count, kind) for kind, count in counts.most_common())

        levels = Counter(f"{volt:,.0f} V" for volt in self.nominal_volt.values())
        phases = Counter(leg.label for load in self.loads for leg in load.legs)
        power = self.rated_powers.sum() / 1e3
        metres = sum(branch.length_m or 0 for branch in self.branches)
        rows = [
            (
                "buses",
                ", ".join(f"{n:,} at {volt}" for volt, n in levels.most_common()) + " to neutral",
            ),
            ("branches", kinds(self.branches) + f"; {metres:,.0f} m" * bool(metres)),
            ("customers", kinds(self.loads)),
            ("by phase", ", ".join(f"{phase}: {n:,}" for phase, n in sorted(phases.items()))),
            ("rated load", f"{power.real:,.1f} kW, {power.imag:,.1f} kvar" * bool(power)),
            ("sources", some_names([f"{x.name} at bus {x.bus}" for x in self.sources], 5)),
            ("dead buses", some_names(self.dead_buses, 5)),
            *(("note", note) for note in self.notes),
        ]
        return html_summary(f"Network {self.name}", rows)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Network":
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Leave the caches behind: a factorisation cannot be pickled."""
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def is_source_free(self, source: str | None) -> bool:
        """Under the option `source`, where None means this network's default."""
        return (source or self.default_source) == "free"

    @cached_property
    def layout(self) -> Layout:
        """Where each phasor stands in a state vector."""
        return Layout([bus.name for bus in self.buses], self.branches, self.loads, self.sources)

    @cached_property
    def circuit(self) -> Circuit:
        """Its linear equations, factorised."""
        return Circuit(self)

    @cached_property
    def floating(self) -> tuple[Node, ...]:
        """One node of each set of conductors that only loads hold in place, like an open star."""
        groups = floating_groups(self.layout.nodes, self.branches, self.sources)
        return tuple(group[0] for group in groups)

    @cached_property
    def rated_powers(self) -> Complexes:
        """What each load leg draws in the power flow, in VA."""
        return np.array([leg.power for _, leg in self.layout.legs], complex)

    @cached_property
    def rated_emf(self) -> Complexes:
        """The voltage of each source phase in the power flow."""
        return np.concatenate([source.emf for source in self.sources])

    @cached_property
    def nominal_emf(self) -> Complexes:
        """The balanced nominal voltage of each source phase."""
        return np.concatenate([s.pattern * s.nominal_volt for s in self.sources])

    @cached_property
    def no_load(self) -> Complexes:
        """The state with balanced nominal sources and no load."""
        return self.circuit.solve(self.nominal_emf, np.zeros(len(self.layout.legs), complex))

    @cached_property
    def nominal_volt(self) -> dict[str, float]:
        """Nominal phase voltage by bus: the base of every per-unit voltage."""
        return {bus.name: bus.nominal_volt or math.nan for bus in self.buses}

    @cached_property
    def node_nominal_volt(self) -> Floats:
        """The nominal phase voltage of each node of `layout`."""
        return np.array([self.nominal_volt[node.bus] for node in self.layout.nodes])

    @cached_property
    def nominal_phasors(self) -> Complexes:
        """Each live node's nominal voltage at its angle of no load; 0 for the other nodes."""
        voltages = self.no_load[self.layout.voltages]
        is_live = np.abs(voltages) > LIVE_PU * self.node_nominal_volt
        return np.asarray(is_live * self.node_nominal_volt * np.exp(1j * np.angle(voltages)))

    @cached_property
    def leg_nominal_volt(self) -> Floats:
        """The nominal voltage across each load leg: what its customer should see."""
        return across_legs(self)

    @cached_property
    def is_neutral(self) -> Bools:
        """The nodes that are idle at no load, and are no phase or carry a customer's return."""
        returns = {Node(load.bus, leg.returns) for load, leg in self.layout.legs}
        may_be = [node.phase not in PHASES or node in returns for node in self.layout.nodes]
        return np.asarray(np.array(may_be, bool) & (self.nominal_phasors == 0))

    @cached_property
    def typical_va(self) -> float:
        """The power of ten which, drawn by every load leg, lowers the voltage by about a tenth."""
        if not self.layout.legs:
            return 1e4
        across = self.layout.leg_voltages @ self.no_load
        change = self.circuit.solve(0 * self.nominal_emf, 1 / across.conj())
        drop = np.median(np.abs(self.layout.leg_voltages @ change / across))
        ceiling = 2e3 * np.median(np.abs(across))  # no customer draws much more than 2 kA
        return float(
            10 ** np.round(np.log10(np.clip(0.1 / max(drop, 1e-30), 1e3, max(ceiling, 1e3))))
        )

    @cached_property
    def islands(self) -> Groups[str]:
        """Buses that branches join."""
        return Groups(joined_buses(branch) for branch in self.branches)

    @cached_property
    def reference_sources(self) -> tuple[Source, ...]:
        """The first source of each island, whose first phase keeps its given angle."""
        first: dict[str, Source] = {}
        for source in self.sources:
            first.setdefault(self.islands.find(source.bus), source)
        return tuple(first.values())

    def find_bus(self, name: str) -> str | None:
        """The bus's own spelling of a name in any letter case."""
        return self._bus_names.get(name.lower())

    def find_elements(self, name: str) -> list[Element]:
        """Every element that `name` or `kind.name` may mean."""
        return self._element_names.get(name.lower(), [])

    @cached_property
    def loads_at(self) -> dict[str, list[Load]]:
        """The customers of each bus."""
        loads: dict[str, list[Load]] = {bus.name: [] for bus in self.buses}
        for load in self.loads:
            loads[load.bus].append(load)
        return loads

    @cached_property
    def branches_at(self) -> dict[str, list[Branch]]:
        """The branches that touch each bus."""
        branches: dict[str, list[Branch]] = {bus.name: [] for bus in self.buses}
        for branch in self.branches:
            for bus in branch.buses:
                branches[bus].append(branch)
        return branches

    @cached_property
    def _bus_names(self) -> dict[str, str]:
        return {bus.name.lower(): bus.name for bus in self.buses}

    @cached_property
    def _element_names(self) -> dict[str, list[Element]]:
        names: dict[str, list[Element]] = {}
        elements: tuple[Element, ...] = (*self.branches, *self.loads, *self.sources)
        for element in elements:
            for spelling in spellings(element):
                names.setdefault(spelling, []).append(element)
        return names


def spellings(element: Element) -> set[str]:
    """The lower-case names by which a readings table may call an element."""
    bare = element.name.lower().removeprefix(f"{element.kind}.")
    names = {bare, f"{element.kind}.{bare}"}
    if isinstance(element, Source) and element.stands_for:
        names |= {element.stands_for.lower(), element.stands_for.lower().split(".", 1)[-1]}
    return names
