"""Wrong impedances, and bad or broken neutrals."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from fourwire.arrays import Complexes, Floats
from fourwire.diagnosis.draft import Draft, return_path
from fourwire.diagnosis.response import Response
from fourwire.diagnosis.suspects.base import Crowd, Finding, Passing, Sized, Suspect, factor_finding
from fourwire.grid.elements import LOW_VOLTAGE, NEUTRAL
from fourwire.grid.network import Network
from fourwire.grid.runs import Run, Runs
from fourwire.grid.transfer import Transfer

IMPEDANCES = Crowd("impedances")
UNTYPED = "lines of no type"
FELT_CHARGING = 1e-3  # of a typical load


@dataclass(frozen=True)
class Impedance(Sized):
    """The size is the logarithm of a factor on the series impedance of some lines."""

    cause = "impedance"
    tails = 6.0

    element: str
    lines: tuple[str, ...] = field(compare=False)

    @property
    def crowd(self) -> Crowd | None:
        return IMPEDANCES

    def apply(self, draft: Draft, size: float) -> None:
        for name in self.lines:
            draft.scales[name] *= math.exp(size)

    def column(self, at: Response) -> Floats:
        rows = at.transfer.rows(self.lines)
        return at.effect(at.transfer.of_rows(rows, at.drops[rows]))

    def advanced(self, size: float, step: float) -> float:
        return size + math.log1p(max(step, -0.7))  # the readings are linear in the factor

    def findings(self, size: float, sigma: float) -> list[Finding]:
        return factor_finding(self.cause, size, sigma, element=self.element)


@dataclass(frozen=True)
class CableType(Impedance):
    def width(self, in_crowd: bool) -> float:
        return 0.25

    def check(self) -> str:
        return f"compare the data of type {self.element} with the maker's"

    def label(self) -> str:
        return f"impedance of type {self.element}"


@dataclass(frozen=True)
class RunImpedance(Impedance):
    ends: tuple[str, str] = field(compare=False)
    is_length: bool = False  # so that its charging changes too

    @property
    def crowd(self) -> Crowd | None:
        return None if self.is_length else IMPEDANCES

    def apply(self, draft: Draft, size: float) -> None:
        super().apply(draft, size)
        if self.is_length:
            draft.shunt_scales |= dict.fromkeys(self.lines, math.exp(size))

    def column(self, at: Response) -> Floats:
        column = super().column(at)
        return column + at.effect(at.of_shunts(self.lines)) if self.is_length else column

    def width(self, in_crowd: bool) -> float:
        return 0.15 if in_crowd else 0.3

    @property
    def is_vague(self) -> bool:
        return len(self.lines) > 1

    def check(self) -> str:
        return "measure the loop impedance at bus {} and at bus {}".format(*self.ends)

    def label(self) -> str:
        return f"impedance of {', '.join(self.lines)}"


@dataclass(frozen=True)
class _InNeutral(Suspect):
    cause = "neutral"

    element: str
    lines: tuple[str, ...] = field(compare=False)
    ends: tuple[str, str] = field(compare=False)

    @property
    def slot(self) -> tuple[str, str]:
        return (self.cause, self.element)

    @property
    def is_vague(self) -> bool:
        return len(self.lines) > 1

    def check(self) -> str:
        return "measure neutral to earth under load at bus {} and at bus {}".format(*self.ends)

    def _finding(self, size: float, sigma: float, what: str) -> list[Finding]:
        place = Finding(self.cause, element=self.element, phase=NEUTRAL, check=what)
        return [place._replace(size=size, sigma=sigma, unit="Ω")]


@dataclass(frozen=True)
class Joint(_InNeutral, Sized):
    """The size is in ohms."""

    tails = 1.0

    def width(self, in_crowd: bool) -> float:
        return 0.1

    def apply(self, draft: Draft, size: float) -> None:
        draft.joints[self.element] = size

    def column(self, at: Response) -> Floats:
        if not len(rows := at.transfer.rows([self.element])):
            return at.zeros()
        path = return_path(at.transfer.branches[self.element])
        return at.effect(
            np.outer(at.transfer.of_rows(rows, path.astype(complex)), path @ at.unknowns[rows])
        )

    def advanced(self, size: float, step: float) -> float:
        return max(size + step, size / 5)

    def findings(self, size: float, sigma: float) -> list[Finding]:
        return self._finding(size, sigma, "repair a bad joint in the neutral")

    def label(self) -> str:
        return f"neutral joint in {', '.join(self.lines)}"


@dataclass(frozen=True)
class OpenNeutral(_InNeutral, Passing):
    """It is ranked as any voltage across the break, and confirmed with the conductor open."""

    def apply(self, draft: Draft, size: float) -> None:
        draft.broken_neutrals.add(self.element)

    def push(self, transfer: Transfer) -> Complexes:
        line = transfer.branches[self.element]
        volts = return_path(line) * transfer.network.nominal_volt[line.buses[0]]
        return transfer.of_rows(transfer.rows([self.element]), volts.astype(complex))

    def findings(self, size: float, sigma: float) -> list[Finding]:
        return self._finding(math.inf, math.nan, "open neutral, a danger to repair at once")

    def label(self) -> str:
        return f"open neutral in {', '.join(self.lines)}"


def cable_suspects(network: Network, runs: Runs) -> Iterator[Suspect]:
    carrying = {line for run in runs.all for line in run.lines if line.impedance.any()}
    types = defaultdict(list)
    for branch in network.branches:
        if branch.cable_type or (branch in carrying and branch.kind == "line"):
            types[branch.cable_type or UNTYPED].append(branch)
    for name, lines in types.items():
        if carrying.intersection(lines):
            yield CableType(name, tuple(line.name for line in lines))
    for run in runs.all:
        line, ends = run.middle, (run.buses[0], run.buses[-1])
        if carrying.intersection(run.lines):
            yield RunImpedance(line.name, run.names, ends)
            if _charging_va(network, run) > FELT_CHARGING * network.typical_va:
                yield RunImpedance(line.name, run.names, ends, is_length=True)
        has_neutral = any(node.phase == NEUTRAL for node in line.terminals)
        if has_neutral or network.nominal_volt[ends[0]] < LOW_VOLTAGE:
            yield Joint(line.name, run.names, ends)
        if has_neutral:
            yield OpenNeutral(line.name, run.names, ends)


def _charging_va(network: Network, run: Run) -> float:
    siemens = sum(np.abs(np.diagonal(line.shunt)).sum() for line in run.lines)
    return float(siemens * network.nominal_volt[run.buses[0]] ** 2)
