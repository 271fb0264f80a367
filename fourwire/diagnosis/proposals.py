"""What might be added to a case, as the linear model ranks it. Nothing here solves a snapshot."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from fourwire.arrays import Floats, Ints
from fourwire.diagnosis.assignment import Assignment
from fourwire.diagnosis.channels import ROTATIONS, SWAPS, relabelled
from fourwire.diagnosis.odds import ALIKE, Fit, Forecast, misfit, noise_variance
from fourwire.diagnosis.suspects.base import Case, Sized, Suspect
from fourwire.diagnosis.suspects.cables import IMPEDANCES, Joint
from fourwire.diagnosis.suspects.connections import RECORDED
from fourwire.diagnosis.suspects.meters import Strays
from fourwire.diagnosis.suspects.outages import Feed, NoVoltage
from fourwire.diagnosis.suspects.phases import Rephase
from fourwire.diagnosis.suspects.supply import VaryingUnbalance
from fourwire.diagnosis.suspects.unmetered import Unmetered
from fourwire.diagnosis.trial import SPREADS

MOST_OF_A_FAMILY = 150
LEAST_GAIN = 4.0  # in the squares; no suspect can pay its entry with less
STRAY_SIGMAS, STRAY_SHARE = 6.0, 0.1


def proposals(fit: Fit, is_thorough: bool = False) -> list[Forecast]:
    """The best first. A fit with every suspect's evidence is needed.

    Only a thorough list goes far down each family.
    """
    most = MOST_OF_A_FAMILY if is_thorough else 4
    crowds = [crowd for crowd, members in fit.lineup.crowds.items() if len(members) > 1]
    found = [
        *_singles(fit, most),
        *_passing(fit, most),
        *(fit.forecast([crowd]) for crowd in crowds if crowd not in fit.case),
        *phase_proposals(fit),
        *_strays(fit),
        *_unforeseeable(fit),
    ]
    return sorted(found, key=lambda forecast: forecast.deviance)


def _singles(fit: Fit, most: int) -> Iterator[Forecast]:
    suspects = [x for x in fit.lineup.steady if x not in fit.case]
    slope, curvature = fit.without_sizes(fit.rows(suspects), fit.case, 1.0)
    families = defaultdict(list)
    for suspect, g, h in zip(suspects, slope, np.diagonal(curvature), strict=True):
        gain = 2 * g - h
        if isinstance(suspect, Sized):
            gain = g**2 / (h + (3 * suspect.width(False)) ** -2) * suspect.stands_alone
        if gain > LEAST_GAIN and not (isinstance(suspect, Joint) and g < 0):
            families[type(suspect)].append((gain, suspect))
    for members in families.values():
        for _, suspect in sorted(members, key=lambda pair: -pair[0])[:most]:
            yield fit.forecast([suspect])


def _passing(fit: Fit, most: int) -> Iterator[Forecast]:
    evidence, suspects = fit.evidence, fit.request.passing
    deviances = misfit(fit.squares - evidence.gains, fit.dof) + evidence.freedom
    spreads, taken = deviances.argmin(axis=0), defaultdict[type, int](int)
    for k in np.argsort(deviances.min(axis=0), kind="stable"):
        suspect, gain = suspects[k], evidence.gains[spreads[k], k]
        if gain < LEAST_GAIN or taken[type(suspect)] >= most or suspect in fit.case:
            continue
        taken[type(suspect)] += 1
        case = fit.changed([suspect]) | {suspect: float(SPREADS[spreads[k]])}
        freedom = evidence.freedom[spreads[k], k]
        if isinstance(suspect, VaryingUnbalance):  # its entry pays for the unknowns, angles too
            freedom = -max(fit.lineup.source_unknowns - 2, 0) * len(fit.request.snapshots)
        if not isinstance(suspect, Unmetered):
            case[suspect] = 0.0
        yield Forecast(fit.deviance_of(case, fit.squares - gain) + freedom, case, suspect)


class Phases:
    """The choice of all customers' phases, with the sizes of `case` left to follow."""

    def __init__(self, fit: Fit, case: Case, variance: float) -> None:
        self.options = [x for x in fit.lineup.steady if type(x) is Rephase]
        group = pd.factorize(np.array([x.connection.name for x in self.options], object))[0]
        slope, curvature = fit.without_sizes(fit.rows(self.options), case, variance)
        is_wrong = np.array([not x.is_recorded for x in self.options], bool)
        self.problem = Assignment(
            curvature / variance, slope / variance, group, is_wrong, fit.phase_costs
        )
        self.now: Ints = np.flatnonzero(~is_wrong)
        held = np.flatnonzero([x in fit.case for x in self.options])
        self.now[group[held]] = held

    def changes(self) -> list[Suspect]:
        chosen = self.problem.best(self.now) if self.options else self.now
        return [self.options[k] for k in chosen[chosen != self.now]]

    def rivals(self) -> Iterator[tuple[Rephase, Floats, list[Sequence[Rephase]]]]:
        """Each present choice, the cost of its options, and the changes that fit about as well."""
        if not self.options:
            return
        single, pairs = self.problem.changes(self.now)
        is_other = ~np.isin(np.arange(len(single)), self.now)
        for group, chosen in enumerate(self.now):
            own, alike = np.flatnonzero((self.problem.group == group) & is_other), []
            for k in own:
                partner = np.where(is_other, pairs[k], np.inf).argmin()
                if single[k] < ALIKE:
                    alike.append([self.options[k]])
                elif is_other[partner] and pairs[k, partner] < ALIKE:
                    alike.append([self.options[k], self.options[partner]])
            yield self.options[chosen], single[own], alike  # type: ignore[misc]


def phase_proposals(fit: Fit) -> Iterator[Forecast]:
    """With the impedances as they are, and with all of them in doubt."""
    doubts: list[list[Suspect]] = [[]]
    if IMPEDANCES in fit.lineup.crowds and IMPEDANCES not in fit.case:
        doubts.append([IMPEDANCES])
    for doubt in doubts if fit.lineup.counts[Rephase] else ():
        found = {}
        present = noise_variance(fit.squares, fit.dof)
        # The noise that will be left lies somewhere between the stated and the present.
        for variance in dict.fromkeys([1.0, math.sqrt(present), present]):
            if changes := Phases(fit, fit.changed(doubt), variance).changes():
                found[frozenset(changes)] = fit.forecast([*changes, *doubt])
        if found:
            yield min(found.values(), key=lambda forecast: forecast.deviance)


def _strays(fit: Fit) -> Iterator[Forecast]:
    count = len(fit.draft.channels)
    residuals, redundancy = fit.evidence.residuals[:, :count], fit.evidence.redundancy[:, :count]
    sizes = np.abs(residuals) / np.sqrt(np.maximum(redundancy, 1e-4))
    worst = sizes.max(axis=1)
    rows = np.flatnonzero(worst > STRAY_SIGMAS * max(1, np.median(worst) / 3))
    cells = [(int(fit.request.snapshots[k]), int(sizes[k].argmax())) for k in rows]
    cells += fit.draft.set_aside
    if len(rows) and len({snapshot for snapshot, _ in cells}) <= STRAY_SHARE * len(worst):
        strays = Strays(tuple(cells))
        case = {x: size for x, size in fit.case.items() if not isinstance(x, Strays)} | {strays: 0}
        yield Forecast(fit.deviance_of(case, fit.squares - (worst[rows] ** 2).sum()), case, strays)


def _unforeseeable(fit: Fit) -> Iterator[Forecast]:
    """Those that must be solved: a change of what is live, and a renaming of all the phases."""
    for suspect in fit.lineup.steady:
        if isinstance(suspect, Feed | NoVoltage) and suspect not in fit.case:
            yield Forecast(-math.inf, fit.changed([suspect]), suspect)
    options: dict[object, list[Rephase]] = defaultdict(list)
    for suspect in fit.lineup.steady:
        if isinstance(suspect, Rephase):
            options[suspect.slot].append(suspect)
    now = [next((x for x in own if x in fit.case), own[0]) for own in options.values()]
    for order in (*ROTATIONS, *SWAPS):
        changes = [
            next((x for x in own if x.phase == _renamed(held, order)), held)
            for held, own in zip(now, options.values(), strict=True)
        ]
        if fit.entries(case := fit.changed(changes)) < fit.entries(fit.case) - ALIKE:
            yield Forecast(-math.inf, case, changes[0])


def _renamed(choice: Rephase, order: str) -> str:
    if choice.connection.label == RECORDED:
        return choice.order.translate(str.maketrans(RECORDED, order))
    return relabelled(choice.phase, order)
