"""The real noise of each class of readings, by Fisher's scoring of variance components."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from fourwire.arrays import Bools, Floats
from fourwire.diagnosis.channels import POWERS, RecordedChannels
from fourwire.diagnosis.draft import Draft
from fourwire.diagnosis.odds import ALIKE, ENTRY, Fit
from fourwire.diagnosis.suspects.base import Case, Finding, Suspect, factor_finding, mend

MATERIAL = math.log(1.15)  # sigmas that are closer to the truth are left alone
SETTLED = 0.015
NARROWEST = 0.05  # of the stated sigmas; readings with less noise have been computed, not read
DOF_TO_NARROW = 200  # it takes more to make sigmas narrower than to widen them
LEAST_TO_NARROW = 30  # the same of one class, as information
LEAST_OWN = 0.02  # of its residuals' variance; with less, they only show other classes' noise
WIDE_PRIOR = 0.1  # the precision of a logarithm of variance


@dataclass(frozen=True)
class Noise(Suspect):
    """The size is the logarithm of a factor on the stated sigmas.

    A reading that is in several classes has the factor of the narrowest.
    """

    cause = "noise"

    name: str
    kinds: tuple[str, ...] = ()
    where: str = ""  # customers, lines or guesses
    meter: str = ""

    @property
    def rank(self) -> int:
        return 1 + 8 * bool(self.meter) + 4 * bool(self.where) + (0, 2, 1)[min(len(self.kinds), 2)]

    def members(self, channels: RecordedChannels) -> Bools:
        found = channels.is_guess == (self.where == "guesses")
        if self.kinds:
            found &= np.isin(channels.kind, self.kinds)
        if self.where in ("customers", "lines"):
            found &= channels.is_on_branch == (self.where == "lines")
        return np.asarray(found & (channels.device == self.meter) if self.meter else found)

    def apply(self, draft: Draft, size: float) -> None:
        own = self.members(draft.channels) & (draft.noise_rank < self.rank)
        draft.spread[own], draft.noise_rank[own] = math.exp(size), self.rank

    def findings(self, size: float, sigma: float) -> list[Finding]:
        what = f"the stated sigmas are too {'narrow' if size > 0 else 'wide'}"
        place = {"meter": self.meter, "element": self.name}
        return factor_finding(self.cause, size, sigma, check=what, **place)

    def check(self) -> str:
        return f"look up the accuracy, rounding and timing of {self._whose}"

    def label(self) -> str:
        return f"noise of {self._whose}"

    @property
    def _whose(self) -> str:
        return self.name + f" of {self.meter}" * bool(self.meter)


def _classes(channels: RecordedChannels) -> Iterator[Noise]:
    yield from (Noise("voltages", ("v",)), Noise("powers", POWERS), Noise("currents", ("i",)))
    yield Noise("all readings")
    yield from (Noise(f"powers of {x}", POWERS, x) for x in ("customers", "lines"))
    yield from (Noise("active powers", ("p",)), Noise("reactive powers", ("q",)))
    yield Noise("pseudo-measurements", where="guesses")
    for meter in channels.meters:
        yield from (Noise("voltages", ("v",), meter=meter), Noise("powers", POWERS, meter=meter))


class Components:
    """Of one fit: the score and the information of each class's logarithm of variance."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._channels, evidence = fit, fit.draft.channels, fit.evidence
        count = len(self._channels)
        self._squares = (evidence.residuals[:, :count] ** 2).sum(axis=0)
        self._dof = evidence.redundancy[:, :count].sum(axis=0)
        self._overlap = evidence.overlap[:count, :count]
        self.held = [x for x in fit.case if isinstance(x, Noise)]

    def refined(self) -> Case | None:
        """The case after a step on its factors, or without those that are idle, or None."""
        case, sigmas = dict(self._fit.case), self.sigmas()
        for noise, step in zip(self.held, self._steps(self.held), strict=True):
            case[noise] = max(case[noise] + step, math.log(NARROWEST))
        moves = np.array([case[x] - self._fit.case[x] for x in self.held])
        if (np.abs(moves) > np.maximum(SETTLED, sigmas)).any():
            return case
        idle = [
            x
            for x, sigma in zip(self.held, sigmas, strict=True)
            if abs(case[x] - self._wider(x)) < max(0.8 * MATERIAL, 2 * sigma)
        ]
        idle = [x for x in idle if x.meter] or idle[:1]
        return {x: size for x, size in case.items() if x not in idle} if idle else None

    def extended(self, tried: Collection[Suspect]) -> Case | None:
        """The case with the likeliest class added, or all meters that are off, or None."""
        ranked = [x for score, x in self.scores() if score > 0 and x not in tried]
        if not ranked:
            return None
        best = ranked[0]
        new = [x for x in ranked if x.meter and x.name == best.name] if best.meter else [best]
        sizes = {x: self._wider(x) + self._steps([x])[0] for x in new}
        return {
            **self._fit.case,
            **{x: max(size, math.log(NARROWEST)) for x, size in sizes.items()},
        }

    def scores(self) -> list[tuple[float, Noise]]:
        """By how much each further class would lower the deviance, the best first."""
        found, seen, classes = [], set(), list(_classes(self._channels))
        meters = sum(bool(x.meter) for x in classes)
        is_computed = self._squares.sum() < NARROWEST**2 * self._dof.sum()
        for noise in () if is_computed else (*self.held, *classes):
            own = self._own(noise)
            dof, information = self._dof[own].sum(), self._overlap[np.ix_(own, own)].sum()
            is_new = own.tobytes() not in seen and noise not in self.held
            seen.add(own.tobytes())
            if not is_new or information <= LEAST_OWN * dof + 1e-3:
                continue
            ratio, count = max(self._squares[own].sum() / dof, 1e-12), dof**2 / information
            change = (ratio - 1) * dof / information  # of the class's own variance
            # A guess errs alike for hours, so a day cannot show that its sigma is too wide.
            is_narrower = self._dof.sum() >= DOF_TO_NARROW and noise.where != "guesses"
            is_narrower &= information > LEAST_TO_NARROW and change > -1 - 2 / information**0.5
            if abs(math.log(max(1 + change, 1e-12))) > 2 * MATERIAL and (ratio > 1 or is_narrower):
                share = meters if noise.meter else len(classes) - meters
                entry = ENTRY + 2 * math.log(share) + math.log1p(information)
                found.append((float(count * (ratio - 1 - math.log(ratio)) - entry), noise))
        return sorted(found, key=lambda pair: -pair[0])

    def alike(self, noise: Noise) -> list[Noise]:
        """In a fit without a class: the others that would do about as well."""
        scores = {x: score for score, x in self.scores()}
        least = scores.get(noise, math.inf) - ALIKE
        return [x for x, score in scores.items() if x != noise and score > least]

    def sigmas(self) -> Floats:
        """Of the held sizes."""
        return np.sqrt(np.diagonal(np.linalg.inv(self._information(self.held)[1])) / 2)

    def _own(self, noise: Noise) -> Bools:
        """Its members that no narrower class holds."""
        return noise.members(self._channels) & (self._fit.draft.noise_rank <= noise.rank)

    def _wider(self, noise: Noise) -> float:
        """The mean size that its members would have without it."""
        others: Case = {x: self._fit.case[x] for x in self.held if x != noise}
        spread = mend(self._fit.draft.recorded, self._channels, others).spread[self._own(noise)]
        return float(np.log(spread).mean()) if len(spread) else 0.0

    def _information(self, classes: list[Noise]) -> tuple[Floats, Floats]:
        members = np.array([self._own(x) for x in classes], float).reshape(-1, len(self._dof))
        return members, members @ self._overlap @ members.T + WIDE_PRIOR * np.eye(len(classes))

    def _steps(self, classes: list[Noise]) -> Floats:
        """No sigma is made narrower than its residuals ask for by more than half."""
        members, information = self._information(classes)
        squares, dof = members @ self._squares, members @ self._dof
        least = np.minimum(squares / np.maximum(dof, 1e-9), 1) / 4
        factors = 1 + np.linalg.solve(information, squares - dof)
        return np.asarray(np.log(np.maximum(factors, np.maximum(least, NARROWEST**2))) / 2)
