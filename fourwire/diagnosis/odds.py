"""One scale for all explanations: the deviance, −2 ln of their posterior odds.

Each family of suspects has the same prior odds, which its members share. On a sound grid a Bayes
factor has a mean of one, so by Markov's inequality the chance that any explanation beats the
records is at most the sum of all prior odds, `FALSE_ALARMS`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
from scipy.special import gammaln

from fourwire.arrays import Floats, Ints
from fourwire.diagnosis.channels import POWERS
from fourwire.diagnosis.draft import Draft
from fourwire.diagnosis.lineup import Lineup
from fourwire.diagnosis.suspects.base import Case, Crowd, Sized, Suspect
from fourwire.diagnosis.suspects.meters import GUESSES, Strays
from fourwire.diagnosis.suspects.phases import Rephase
from fourwire.diagnosis.suspects.supply import VaryingUnbalance
from fourwire.diagnosis.suspects.unmetered import Unmetered
from fourwire.diagnosis.trial import Request, TrialSums

FALSE_ALARMS, FAMILIES = 0.05, 20
ENTRY = 2 * math.log(FAMILIES / FALSE_ALARMS)  # the deviance that any family must first make good
ALIKE = 2 * math.log(200)  # explanations within these odds fit alike
FREE_SIGMAS = 4.0  # by which a free source must beat what its further unknowns gain by chance
REWEIGHTINGS = 30  # of least squares, for the priors' tails
STRAY = 16.0  # that of a reading which may be anything
UNKNOWN_SPREAD = 3.0  # that of choosing an unmetered load's spread


def misfit(squares: Floats | float, dof: float) -> Floats:
    """The squares, or what they cost if the noise is larger than stated, whichever is less.

    So an unexplained fault, or too small a sigma, cannot lend weight to a trifle.
    """
    dof = max(dof, 1.0)
    widened = dof * (1 + np.log(np.maximum(squares / dof, 1))) + ENTRY + math.log(dof)
    return np.asarray(np.minimum(squares, widened))


def noise_variance(squares: float, dof: float) -> float:
    """That which `misfit` assumes, over the stated one."""
    return squares / max(dof, 1.0) if misfit(squares, dof) < squares else 1.0


class Forecast(NamedTuple):
    """A case that the linear model proposes. `lead` is what is new in it."""

    deviance: float
    case: Case
    lead: Suspect | None


@dataclass(frozen=True, eq=False)
class Fit:
    """A case that has been solved."""

    request: Request
    evidence: TrialSums
    draft: Draft
    lineup: Lineup

    @property
    def case(self) -> Case:
        return self.request.case

    @cached_property
    def index(self) -> dict[Suspect, int]:
        return {suspect: k for k, suspect in enumerate(self.request.suspects)}

    @cached_property
    def sized(self) -> list[Sized]:
        return [x for x in self.case if isinstance(x, Sized)]

    @cached_property
    def classes(self) -> Floats:
        """The squares and the degrees of freedom of voltages, of powers, and of the rest."""
        kinds = self.draft.all_channels.table["kind"].to_numpy(object)
        group = np.where(kinds == "v", 0, np.where(np.isin(kinds, POWERS), 1, 2))
        sums = (self.evidence.residuals**2).sum(axis=0), self.evidence.redundancy.sum(axis=0)
        classes = np.array([np.bincount(group, x, 3) for x in sums], float).T
        classes[2] += self.evidence.other
        if self.draft.source != self.draft.recorded.default_source:  # `entries` pays for these
            classes[0, 1] += self._freed
        return classes

    @property
    def squares(self) -> float:
        return float(self.classes[:, 0].sum())

    @property
    def dof(self) -> float:
        return float(self.classes[:, 1].sum())

    @cached_property
    def pooled(self) -> float:
        """The deviance with one scale for all noise, which is what forecasts are of."""
        if not self.evidence.is_observable.all():
            return math.inf
        return self.deviance_of(self.case, self.squares)

    @cached_property
    def deviance(self) -> float:
        by_class = sum(float(misfit(*row)) for row in self.classes)
        return self.pooled - float(misfit(self.squares, self.dof)) + by_class

    def deviance_of(self, case: Case, squares: float) -> float:
        """By Laplace's approximation. Its sized suspects must be among this fit's."""
        sized = [x for x in case if isinstance(x, Sized)]
        sizes = np.array([case[x] for x in sized])
        tails, widths = _priors(sized, case)
        posterior = self._posterior(sized, case, squares)
        freedom = np.linalg.slogdet(posterior)[1] - np.log((tails + 1) / tails / widths**2).sum()
        prior = ((tails + 1) * np.log1p((sizes / widths) ** 2 / tails)).sum()
        fixed = self.evidence.guess_freedom[0] + self.entries(case)
        return float(misfit(squares, self.dof) + freedom + prior + fixed)

    def entries(self, case: Case) -> float:
        """The cost of suspecting these, whatever their sizes."""
        counts, freed = self.lineup.counts, self._freed
        total = float(self.phase_costs[sum(type(x) is Rephase for x in case)])
        for x in case:
            if isinstance(x, Strays):
                total += ENTRY + len(x.cells) * (STRAY + 2 * math.log(self.evidence.residuals.size))
            elif isinstance(x, Crowd):
                total += ENTRY * (x != GUESSES)
            elif type(x) is not Rephase and x.cause != "noise" and not is_in_crowd(x, case):
                total += ENTRY + 2 * math.log(counts[type(x)] or 1)
                total += (freed + FREE_SIGMAS * math.sqrt(2 * freed)) * isinstance(
                    x, VaryingUnbalance
                )
                total += UNKNOWN_SPREAD * isinstance(x, Unmetered)
        return total

    @cached_property
    def phase_costs(self) -> Floats:
        """By the number of wrong phases. Once many are wrong, one more is no surprise."""
        slots = len({x.slot for x in (*self.lineup.steady, *self.case) if type(x) is Rephase})
        wrong = np.arange(1, slots + 1)
        ways = gammaln(slots + 1) - gammaln(wrong + 1) - gammaln(slots - wrong + 1)
        ways += wrong * math.log(max(self.lineup.counts[Rephase] / max(slots, 1), 1))
        return np.concatenate([[0], ENTRY + 2 * (ways + np.log(wrong * (wrong + 1)))])

    def forecast(self, changes: Sequence[Suspect] = (), lead: Suspect | None = None) -> Forecast:
        """With these held guilty too, and every size fitted anew."""
        case = self.changed(changes)
        sized = [x for x in case if isinstance(x, Sized)]
        rows, on = self.rows(sized), self.rows([x for x in changes if _is_either_or(x)])
        gradient, information = self.evidence.gradient, self.evidence.information
        start = self.squares - 2 * gradient[on].sum() + information[np.ix_(on, on)].sum()
        slope = gradient[rows] - information[np.ix_(rows, on)].sum(axis=1)
        curvature, sizes = self._information(sized), np.array([case[x] for x in sized])
        tails, widths = _priors(sized, case)
        step, squares, variance = 0 * sizes, start, 1.0
        for _ in range(REWEIGHTINGS if sized else 0):
            last = step
            pull = variance * (tails + 1) / (tails * widths**2 + (sizes + step) ** 2)
            step = _solve(curvature + np.diag(pull), slope - pull * sizes)
            squares = start - step @ (2 * slope - curvature @ step)
            variance = noise_variance(squares, self.dof)
            if (step - last) ** 2 @ pull < 1e-3 * variance:
                break
        case |= {x: x.advanced(case[x], float(d)) for x, d in zip(sized, step, strict=True)}
        return Forecast(self.deviance_of(case, squares), case, lead or next(iter(changes), None))

    def changed(self, changes: Sequence[Suspect]) -> dict[Suspect, float]:
        slots = {x.slot for x in changes}
        case = {x: size for x, size in self.case.items() if x.slot not in slots}
        for change in changes:
            if not change.is_recorded:
                case[change] = 0.0
            for member in self.lineup.crowds[change] if isinstance(change, Crowd) else ():
                case.setdefault(member, 0.0)
        return case

    def without_sizes(self, others: Ints, case: Case, variance: float) -> tuple[Floats, Floats]:
        """The gradient and information of some suspects, with the case's sizes left to follow."""
        sized = [x for x in case if isinstance(x, Sized)]
        rows, sizes = self.rows(sized), np.array([case[x] for x in sized])
        gradient, information = self.evidence.gradient, self.evidence.information
        tails, widths = _priors(sized, case)
        pull = variance * (tails + 1) / (tails * widths**2 + sizes**2)
        cross = information[np.ix_(rows, others)]
        follows = _solve(self._information(sized) + np.diag(pull), cross)
        return (
            gradient[others] - follows.T @ (gradient[rows] - pull * sizes),
            information[np.ix_(others, others)] - cross.T @ follows,
        )

    @cached_property
    def covariance(self) -> Floats:
        """Of the sizes."""
        return _solve(self._posterior(self.sized, self.case, self.squares), np.eye(len(self.sized)))

    def rows(self, suspects: Sequence[Suspect]) -> Ints:
        return np.array([self.index[x] for x in suspects], int)

    def _information(self, sized: Sequence[Suspect]) -> Floats:
        rows = self.rows(sized)
        return np.asarray(self.evidence.information[np.ix_(rows, rows)])

    def _posterior(self, sized: Sequence[Sized], case: Case, squares: float) -> Floats:
        """The precision of the sizes, from the readings and from their priors."""
        tails, widths = _priors(sized, case)
        pull = (tails + 1) / (tails * widths**2 + np.array([case[x] for x in sized]) ** 2)
        variance = noise_variance(squares, self.dof)
        return np.asarray(self._information(sized) / variance + np.diag(pull))

    @property
    def _freed(self) -> int:
        return self.lineup.source_unknowns * len(self.request.snapshots)


def is_in_crowd(suspect: Suspect, case: Case) -> bool:
    return isinstance(suspect, Sized) and suspect.crowd in case


def _is_either_or(suspect: Suspect) -> bool:
    return not isinstance(suspect, Sized | Crowd)


def _priors(sized: Sequence[Sized], case: Case) -> tuple[Floats, Floats]:
    return np.array([x.tails for x in sized]), np.array([x.width(x.crowd in case) for x in sized])


def _solve(matrix: Floats, right: Floats) -> Floats:
    """Sizes are in many units, so the matrix is scaled to a unit diagonal."""
    if not len(matrix):
        return right
    scale = 1 / np.sqrt(np.diagonal(matrix))
    factor = la.lu_factor(matrix * np.outer(scale, scale), check_finite=False)
    return np.asarray((scale * la.lu_solve(factor, (scale * right.T).T, check_finite=False).T).T)
