"""The real noise of each class of readings, by Fisher's scoring of variance components."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from fourwire.arrays import Bools, Floats
from fourwire.diagnosis.channels import POWERS, Channels
from fourwire.diagnosis.draft import Draft
from fourwire.diagnosis.odds import ALIKE, ENTRY, Fit
from fourwire.diagnosis.suspects.base import Case, Finding, Suspect, factor_finding

MATERIAL = math.log(1.15)  # sigmas that are closer to the truth are left alone
SETTLED = 0.015
NARROWEST = 0.05  # of the stated sigmas; readings with less noise have been computed, not read
DOF_TO_NARROW = 200  # it takes more to make sigmas narrower than to widen them
LEAST_TO_NARROW = 30  # the same of one class, as information
WIDE_PRIOR = 0.1  # the precision of a logarithm of variance


@dataclass(frozen=True)
class Noise(Suspect):
    """The size is the logarithm of a factor on the stated sigmas. Factors multiply."""

    cause = "noise"

    name: str
    kinds: tuple[str, ...] = ()
    where: str = ""  # customers, lines or guesses
    meter: str = ""

    def members(self, channels: Channels) -> Bools:
        found = channels.is_guess == (self.where == "guesses")
        if self.kinds:
            found &= np.isin(channels.kind, self.kinds)
        if self.where in ("customers", "lines"):
            found &= channels.is_on_branch == (self.where == "lines")
        return np.asarray(found & (channels.device == self.meter) if self.meter else found)

    def apply(self, draft: Draft, size: float) -> None:
        draft.spread[self.members(draft.channels)] *= math.exp(size)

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


def _classes(channels: Channels) -> Iterator[Noise]:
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
        self._fit, channels, evidence = fit, fit.draft.channels, fit.evidence
        count = len(channels)
        self._squares = (evidence.residuals[:, :count] ** 2).sum(axis=0)
        self._dof = evidence.redundancy[:, :count].sum(axis=0)
        self._overlap = evidence.overlap[:count, :count]
        self.held = [x for x in fit.case if isinstance(x, Noise)]

    def refined(self) -> Case | None:
        """The case after a step on its factors, or None if they have settled."""
        case = dict(self._fit.case)
        steps = self._steps(self.held)
        for noise, step in zip(self.held, steps, strict=True):
            case[noise] = max(case[noise] + step, math.log(NARROWEST))
        moves = np.array([case[x] - self._fit.case[x] for x in self.held])
        if (np.abs(moves) > np.maximum(SETTLED, self.sigmas() / 3)).any():
            return case
        limits = np.maximum(0.8 * MATERIAL, 3 * self.sigmas())
        idle = [x for x, limit in zip(self.held, limits, strict=True) if abs(case[x]) < limit]
        idle = [x for x in idle if x.meter] or idle[:1]  # classes that overlap go one by one
        return {x: size for x, size in case.items() if x not in idle} if idle else None

    def extended(self, tried: Collection[Suspect]) -> Case | None:
        """The case with the likeliest class added, or all meters that are off, or None."""
        ranked = [(score, x) for score, x in self.scores() if score > 0 and x not in tried]
        if not ranked:
            return None
        best = ranked[0][1]
        new = [x for _, x in ranked if x.meter and x.name == best.name] if best.meter else [best]
        return {**self._fit.case, **{x: float(self._steps([x])[0]) for x in new}}

    def scores(self) -> list[tuple[float, Noise]]:
        """By how much each further class would lower the deviance, the best first."""
        channels, found, seen = self._fit.draft.channels, [], set()
        classes = list(_classes(channels))
        meters = sum(bool(x.meter) for x in classes)
        is_computed = self._squares.sum() < NARROWEST**2 * self._dof.sum()
        for noise in () if is_computed else (*self.held, *classes):
            own = noise.members(channels)
            dof, information = self._dof[own].sum(), self._overlap[np.ix_(own, own)].sum()
            is_new = own.tobytes() not in seen and noise not in self.held
            seen.add(own.tobytes())
            if not is_new or information < 1e-3:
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

    def _information(self, classes: list[Noise]) -> tuple[Floats, Floats]:
        channels = self._fit.draft.channels
        members = np.array([x.members(channels) for x in classes], float).reshape(-1, len(channels))
        return members, members @ self._overlap @ members.T + WIDE_PRIOR * np.eye(len(classes))

    def _steps(self, classes: list[Noise]) -> Floats:
        members, information = self._information(classes)
        changes = np.linalg.solve(information, members @ (self._squares - self._dof))
        return np.asarray(np.log(np.maximum(1 + changes, 0.05)) / 2)
