"""Switches in the other state, wrong taps, and a source that is not balanced."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from fourwire.arrays import Complexes, Floats
from fourwire.diagnosis.draft import Draft, negative_sequence
from fourwire.diagnosis.response import Response
from fourwire.diagnosis.suspects.base import Crowd, Finding, Passing, Sized, Suspect, factor_finding
from fourwire.grid.elements import EARTH, PHASES, Branch
from fourwire.grid.network import Network
from fourwire.grid.runs import Run, Runs
from fourwire.grid.transfer import Transfer

_LIKE_A_SWITCH = re.compile("sw|tie|link|fuse|breaker|nop", re.IGNORECASE)


@dataclass(frozen=True)
class Switch(Suspect):
    """On a loop, or of a capacitor. At given load currents, a line's effect is exact."""

    cause = "switch"

    element: str
    closes: bool
    lines: tuple[str, ...] = field(compare=False)
    phase: str = ""  # the only one that is open

    def apply(self, draft: Draft, size: float) -> None:
        if self.phase:
            draft.cut.add((self.element, self.phase))
        else:
            (draft.closed if self.closes else draft.opened).add(self.element)

    def column(self, at: Response) -> Floats:
        transfer = at.transfer
        if self.closes:
            spare = [x for x in at.draft.recorded.dormant if isinstance(x, Branch)]
            known = {x.name: x for x in spare} | transfer.branches
            line = known[self.element].when_closed or known[self.element]
            if not set(line.terminals) <= {*transfer.layout.nodes, *_earths(line)}:
                return at.zeros()
            across = line.incidence @ transfer.nodes(line)
            loop = line.impedance + across @ transfer.circuit.factor.solve(across.T + 0j)
            currents = np.linalg.lstsq(loop, across @ at.unknowns)[0]
            return at.effect(transfer.in_terminals(line, line.incidence.T @ currents))
        if self.element not in transfer.branches:
            return at.zeros()
        if not len(rows := transfer.rows([self.element])):
            return -at.effect(at.of_shunts([self.element]))
        paths = np.eye(len(rows))  # from the series currents to those that stop
        if self.phase:
            line = transfer.branches[self.element]
            paths = line.incidence[:, [x.phase == self.phase for x in line.terminals]][:, :1]
        units = np.zeros((len(at.unknowns), paths.shape[1]), complex)
        units[rows] = paths
        per_volt = paths.T @ transfer.circuit.factor.solve(units)[rows]
        gap = np.linalg.lstsq(per_volt, -paths.T @ at.unknowns[rows], rcond=1e-7)[0]
        return at.effect(transfer.of_rows(rows, paths @ gap.astype(complex)))

    def findings(self, size: float, sigma: float) -> list[Finding]:
        now, recorded = ("closed", "open") if self.closes else ("open", "closed")
        state = f"it is {now}, and recorded as {recorded}"
        if self.phase:
            state = f"phase {self.phase} is open, as by a blown fuse"
        return [Finding(self.cause, element=self.element, phase=self.phase, check=state)]

    @property
    def is_vague(self) -> bool:
        return len(self.lines) > 1

    def check(self) -> str:
        return f"clamp the current in {self.element}"

    def label(self) -> str:
        what = f"phase {self.phase}" if self.phase else "switch"
        return f"{what} {'closed' if self.closes else 'open'} in {', '.join(self.lines)}"


@dataclass(frozen=True)
class Tap(Sized):
    """The size is the logarithm of `model.ratio`."""

    cause = "tap"

    element: str

    @property
    def crowd(self) -> Crowd:
        return Crowd("taps")

    def width(self, in_crowd: bool) -> float:
        return 0.015 if in_crowd else 0.025

    def apply(self, draft: Draft, size: float) -> None:
        draft.ratios[self.element] = math.exp(size)

    def column(self, at: Response) -> Floats:
        transfer = at.transfer
        if not len(rows := transfer.rows([self.element])):
            return at.zeros()
        branch = transfer.branches[self.element]
        turned = branch.incidence * (np.array(branch.sides) > 0)
        change = transfer.of_rows(rows, -turned @ (transfer.nodes(branch) @ at.unknowns))
        return at.effect(change + transfer.in_terminals(branch, turned.T @ at.unknowns[rows]))

    def advanced(self, size: float, step: float) -> float:
        return size + min(max(step, -0.2), 0.2)

    def findings(self, size: float, sigma: float) -> list[Finding]:
        boost = 100 * math.expm1(-size)
        effect = f"the second side's voltage is {boost:+.2f}% from the records'"
        return factor_finding(self.cause, size, sigma, element=self.element, check=effect)

    def check(self) -> str:
        return f"read the tap of {self.element}"

    def label(self) -> str:
        return f"tap of {self.element}"


@dataclass(frozen=True)
class Unbalance(Suspect):
    cause = "source_unbalance"

    bus: str

    def findings(self, size: float, sigma: float) -> list[Finding]:
        return [Finding(self.cause, bus=self.bus, size=size, sigma=sigma, unit="%")]

    def check(self) -> str:
        return f"measure the three voltages at bus {self.bus} with one instrument"

    def label(self) -> str:
        return f"source_unbalance at {self.bus}"


@dataclass(frozen=True)
class SteadyUnbalance(Unbalance, Crowd):
    """The crowd of a source's two `Skew`s."""


@dataclass(frozen=True)
class Skew(Sized):
    """The real or the imaginary part of a negative sequence, over the positive one."""

    cause = "source_unbalance"
    stands_alone = False

    bus: str
    part: complex

    @property
    def crowd(self) -> Crowd:
        return SteadyUnbalance("unbalance", self.bus)

    def width(self, in_crowd: bool) -> float:
        return 0.005

    def apply(self, draft: Draft, size: float) -> None:
        draft.skews[self.bus] += self.part * size

    def column(self, at: Response) -> Floats:
        transfer = at.transfer
        k, source = next(x for x in enumerate(transfer.layout.feeds) if x[1][0].bus == self.bus)
        rows = transfer.series.stop + k + np.arange(3)
        level = (transfer.circuit.matrix[rows[:1]] @ at.unknowns)[0] / source[0].pattern[0]
        return at.effect(
            np.outer(transfer.of_rows(rows, self.part * negative_sequence(source[0])), level)
        )


@dataclass(frozen=True)
class VaryingUnbalance(Unbalance, Passing):
    """It is ranked as any negative sequence, and confirmed with the source free."""

    def apply(self, draft: Draft, size: float) -> None:
        draft.source = "free"

    def push(self, transfer: Transfer) -> Complexes:
        sources = transfer.network.sources
        emf = np.concatenate(
            [x.pattern.conj() * x.nominal_volt * (x.bus == self.bus) for x in sources]
        )
        return transfer.of_rows(transfer.series.stop + np.arange(len(emf)), emf)


def supply_suspects(network: Network, runs: Runs) -> Iterator[Suspect]:
    yield from (Tap(branch.name) for branch in network.branches if branch.is_transformer)
    if network.default_source == "balanced":
        for bus in (source.bus for source in network.sources if len(source.phases) == 3):
            yield from (VaryingUnbalance(bus), Skew(bus, 1), Skew(bus, 1j))
    dead = set(network.dead_buses)
    for branch in (*network.branches, *network.dormant):
        if not isinstance(branch, Branch):
            continue
        if (whole := branch.when_closed) is not None:
            if all(bus not in dead and network.find_bus(bus) for bus in whole.buses):
                yield Switch(branch.name, True, (branch.name,))
        elif branch.kind == "capacitor" and len(branch.buses) == 1 and branch.buses[0] not in dead:
            yield Switch(branch.name, False, (branch.name,))
    for run in runs.on_loops():
        phases = [x for x in PHASES if x in {node.phase for node in run.middle.terminals}]
        for phase in ("", *phases * (len(phases) > 1)):
            yield Switch(likeliest_switch(run), False, run.names, phase)


def likeliest_switch(run: Run) -> str:
    likely = [x for x in run.lines if x.kind == "switch" or _LIKE_A_SWITCH.search(x.name)]
    return (likely or [run.middle])[0].name


def _earths(branch: Branch) -> set[tuple[str, str]]:
    return {node for node in branch.terminals if node.phase == EARTH}
