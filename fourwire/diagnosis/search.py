"""Accept the best explanation, confirmed by solving, for as long as one improves the odds."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fourwire.arrays import Floats, Ints
from fourwire.diagnosis.lineup import Lineup, layout_changes
from fourwire.diagnosis.noise import Components
from fourwire.diagnosis.odds import ALIKE, Fit, Forecast, is_in_crowd, noise_variance
from fourwire.diagnosis.proposals import phase_proposals, proposals
from fourwire.diagnosis.suspects.base import Case, Crowd, Sized, Suspect, mend
from fourwire.diagnosis.suspects.cables import Joint
from fourwire.diagnosis.suspects.meters import GUESSES, Sign, with_whole_signs
from fourwire.diagnosis.suspects.phases import Rephase
from fourwire.diagnosis.suspects.unmetered import Level, Unmetered
from fourwire.diagnosis.trial import Request, Subject, TrialSums
from fourwire.errors import FourwireError, WorkerError

BATCH = 48  # snapshots in one piece of work
MOST_CHANGES, MOST_STEPS, MOST_NOISE_ROUNDS = 80, 10, 16
MOST_TUNINGS = 3
RESPREAD = 1.3  # an unmetered load's spread is fitted anew when it is off by this factor
MOST_SOLVED, MOST_OF_A_FAMILY = 8, 3  # proposals that are confirmed for one choice
SETTLED, POLISHED, BETTER = 0.5, 0.05, 1.0  # in deviance
STILL_POOR = 1.5  # squares for each degree of freedom
FEW_PHASES = 2
NEARLY_OPEN_OHM = 0.5
ROUGH = 0.005  # of the degrees of freedom: how well sizes are settled while the fit is poor


class Retrial(NamedTuple):
    """What became of the case when one suspect was taken out of it."""

    score: float
    alternatives: list[Suspect]
    without: Fit


class Search:
    """`examine` maps requests to their evidence, in order."""

    def __init__(
        self,
        subject: Subject,
        causes: Collection[str],
        examine: Callable[[Sequence[Request]], Iterator[TrialSums]],
    ) -> None:
        self._subject, self._causes, self._examine = subject, causes, examine
        self._lineups: dict[object, Lineup] = {}
        self._recent: list[Fit] = []
        self._starts: dict[frozenset[Suspect], Floats] = {}
        self.snapshots: Ints = np.arange(len(subject.values))
        self.reviews: dict[Suspect, Retrial] = {}
        self.is_finished = False

    def run(self, case: Case, snapshots: Ints) -> Fit:
        """The best case that it finds, with every suspect's evidence."""
        self.snapshots, self._recent, self._starts, self.is_finished = snapshots, [], {}, False
        fit = self.solve(case, is_whole=not case)
        is_usable = fit.evidence.is_observable  # a wild reading may leave a snapshot no point
        if is_usable.any() and not is_usable.all():
            return self.run(case, snapshots[is_usable])
        fit, tunings = self._turn_meters(self._settle(fit)), 0
        for _ in range(MOST_CHANGES):
            better = self._respread(fit) or self._add(fit) or self._review(fit)
            if better is None and "noise" in self._causes and tunings < MOST_TUNINGS:
                better, tunings = self._tune_noise(fit), tunings + 1
            if better is None:
                self.is_finished = True
                break
            case = with_whole_signs(better.case)
            fit = better if case == better.case else self.solve(case)
        return self.solve(self._settle(fit, POLISHED).case, is_whole=True)

    def solve(self, case: Case, *, is_whole: bool = False) -> Fit:
        """With the evidence on the case's own sizes, or on every suspect."""
        for fit in self._recent:
            if fit.case == case:
                return fit
        draft = mend(self._subject.network, self._subject.channels, case)
        if (key := layout_changes(case)) not in self._lineups:
            self._lineups[key] = Lineup(self._subject, case, self._causes)
        lineup = self._lineups[key]
        sized = [x for x in case if isinstance(x, Sized)]
        suspects = tuple(dict.fromkeys([*sized, *(lineup.steady if is_whole else ())]))
        request = Request(case, suspects, lineup.passing if is_whole else (), self.snapshots)
        unknowns = frozenset(x for x in case if _changes_unknowns(x))
        starts = self._starts.get(unknowns)
        batches = np.array_split(np.arange(len(self.snapshots)), -(-len(self.snapshots) // BATCH))
        parts = self._examine(
            [
                request._replace(
                    snapshots=self.snapshots[x], starts=starts if starts is None else starts[x]
                )
                for x in batches
            ]
        )
        evidence = next(parts)
        for part in parts:
            evidence = TrialSums.join([evidence, part])
        self._starts = {**dict(list(self._starts.items())[-2:]), unknowns: evidence.points}
        fit = Fit(request, evidence, draft, lineup)
        if is_whole:
            self._recent = [fit, *self._recent[:2]]
        return fit

    def _settle(self, fit: Fit, tolerance: float = SETTLED, rival: float = math.inf) -> Fit:
        """Gauss–Newton steps on the sizes, given up where they will not bring it near a rival."""
        share = 1.0  # of each step; guesses make the objective steeper than the model knows
        for _ in range(MOST_STEPS if fit.sized and math.isfinite(fit.pooled) else 0):
            forecast = fit.forecast()
            gain, least = (
                fit.pooled - forecast.deviance,
                tolerance + ROUGH * fit.dof * _is_poor(fit),
            )
            hope = gain * share * (2 - share)
            if hope < least or fit.pooled - 2 * hope > rival + ALIKE:
                break
            moved = self.solve(
                {x: size + share * (forecast.case[x] - size) for x, size in fit.case.items()}
            )
            fall = fit.pooled - moved.pooled
            if fall < hope / 4:  # go by the parabola through what was found
                share = max(gain * share**2 / (2 * gain * share - fall), share / 10)
            if fall > 0:
                fit = moved
            if abs(fall) < least:
                break
        return fit

    def _respread(self, fit: Fit) -> Fit | None:
        """Fit the mean of each unmetered load, and its spread about that.

        The spread was chosen while other faults may have stood, and so may be far from its own.
        """
        case, variance = dict(fit.case), noise_variance(fit.squares, fit.dof)
        meters = fit.draft.all_channels.table["meter"].to_numpy(object)
        for load in (x for x in fit.case if isinstance(x, Unmetered)):
            own = meters == load.name
            dof = max(fit.evidence.redundancy[:, own].sum(), 1e-9)
            factor = math.sqrt((fit.evidence.residuals[:, own] ** 2).sum() / dof / variance)
            is_loose = dof > own.sum() * len(self.snapshots) / 2  # beside what the readings know
            if factor > RESPREAD or (factor < 1 / RESPREAD and is_loose):
                case[load] *= max(factor, 0.1)
            if len(self.snapshots) > 1:
                case = {Level(load, kind): 0.0 for kind in "pq"} | case
        if case == fit.case:
            return None
        moved = self._settle(self.solve(case))
        return moved if moved.deviance < fit.deviance - BETTER else None

    def _confirm(self, forecast: Forecast, rival: Fit) -> Fit | None:
        """None for a case that cannot be posed or solved, such as a switch that shorts a source."""
        try:
            fit = self._settle(self.solve(forecast.case), rival=rival.pooled)
        except WorkerError:
            raise
        except (FourwireError, KeyError):  # the latter from an extension that names a moved phase
            return None
        return fit if math.isfinite(fit.pooled) else None

    def _turn_meters(self, fit: Fit) -> Fit:
        """Solve, without a forecast, the reversal of the ammeters' meters that fit worst.

        A reversed power beside a right current draws the estimate to another optimum, at which no
        linearisation points back.
        """
        if not _is_poor(fit):
            return fit
        whole, channels = self.solve(fit.case, is_whole=True), fit.draft.channels
        squares = (whole.evidence.residuals**2).sum(axis=0)
        signs = [
            x
            for x in whole.lineup.steady
            if isinstance(x, Sign) and len(x.kinds) > 1 and len(channels.of(x.meter, ("i",)))
        ]
        signs.sort(key=lambda x: -squares[channels.of(x.meter)].sum())
        forecasts = [Forecast(-math.inf, whole.changed([x]), x) for x in signs[:MOST_SOLVED]]
        best = min(self._try(forecasts, fit, whole).values(), key=lambda x: x.squares, default=fit)
        return best if best.squares < fit.squares / 2 else fit

    def _add(self, fit: Fit) -> Fit | None:
        whole = self.solve(fit.case, is_whole=True)
        hopeful = [x for x in proposals(whole) if x.deviance < fit.pooled]
        tried = self._try(hopeful, fit, whole)
        best = min(tried.values(), key=lambda x: x.deviance, default=fit)
        moved = next((x for lead, x in tried.items() if type(lead) is Rephase), fit)
        is_taken = moved is best and best.deviance < fit.deviance
        if _is_poor(best) and not is_taken and moved.pooled < fit.pooled - ALIKE:
            best = min(best, self._follow_phases(moved), key=lambda x: x.deviance)
        return best if best.deviance < fit.deviance - BETTER / 10 else None

    def _follow_phases(self, fit: Fit) -> Fit:
        """Neighbours that are wrong together, as behind a crossed joint, hide each other."""
        for _ in range(MOST_STEPS):
            if not _is_poor(fit):
                break
            forecasts = phase_proposals(self.solve(fit.case, is_whole=True))
            steps = filter(None, (self._confirm(x, fit) for x in forecasts))
            best = min(steps, key=lambda x: x.pooled, default=fit)
            if best.pooled > fit.pooled - ALIKE:
                break
            fit = best
        return fit

    def _try(
        self,
        forecasts: Sequence[Forecast],
        held: Fit,
        base: Fit,
        doubt: float = 0,
        margin: float = 0,
    ) -> dict[Suspect | None, Fit]:
        """Solve those that may come within a margin of the best, given how forecasts have erred."""
        tried: dict[Suspect | None, Fit] = {}
        families, best, count = Counter[type](), held, 0
        doubted: str | None = ""
        for forecast in forecasts:
            family = type(forecast.lead)
            cause = forecast.lead.cause if forecast.lead else None
            is_clean = best.squares < best.dof + 4 * math.sqrt(2 * best.dof)
            slack = doubt if cause == doubted and not is_clean else min(doubt, ALIKE / 2)
            is_close = forecast.deviance < best.pooled + 2 * slack + margin * (doubt > BETTER)
            # Far from any linearisation, each family's best has a chance.
            is_far = _is_poor(best) and not families[family]
            is_far &= base.pooled - forecast.deviance > (base.pooled - best.pooled) / 3
            is_due = (is_close or is_far) and families[family] < MOST_OF_A_FAMILY
            if math.isfinite(forecast.deviance) and not (is_due and count < MOST_SOLVED):
                continue
            families[family] += math.isfinite(forecast.deviance)
            count += math.isfinite(forecast.deviance)
            if (fit := self._confirm(forecast, best)) is None:
                continue
            if fit.deviance < tried.setdefault(forecast.lead, fit).deviance:
                tried[forecast.lead] = fit
            if fit.deviance < best.deviance:
                best, doubted = fit, cause
                doubt = abs(fit.pooled - forecast.deviance) if forecast.deviance > -math.inf else 0
        return tried

    def _review(self, fit: Fit) -> Fit | None:
        """Take each suspect out in turn, and see whether nothing, or another, does better."""
        self.reviews = {}
        moved = sum(type(x) is Rephase for x in fit.case)
        for suspect in fit.case:
            is_one_of_many = type(suspect) is Rephase and moved > FEW_PHASES
            is_standing = suspect == GUESSES or suspect.cause == "noise"
            if is_one_of_many or is_standing or is_in_crowd(suspect, fit.case):
                continue
            if (better := self._review_one(fit, suspect)) is not None:
                return better
        return None

    def _review_one(self, fit: Fit, suspect: Suspect) -> Fit | None:
        rest = {
            x: size
            for x, size in fit.case.items()
            if suspect not in (x, x.crowd if isinstance(x, Sized) else None)
        }
        base = self.solve(rest, is_whole=True)
        if not math.isfinite(base.pooled):
            self.reviews[suspect] = Retrial(math.inf, [], base)
            return None
        if base.deviance < fit.deviance:
            return self._settle(base)
        nothing = min(base.forecast(), Forecast(base.pooled, rest, None), key=lambda x: x.deviance)
        ranked = sorted([nothing, *proposals(base, True)], key=lambda x: x.deviance)
        kept = {x for x in fit.case if not (isinstance(x, Level) and x.load == suspect)}
        own = next((x for x in ranked if x.case.keys() == kept), None)
        error = fit.pooled - own.deviance if own and own.deviance > -math.inf else 0.0
        others = [x for x in ranked if x is not own]
        # Forecasts of one cause err alike, so theirs are set against the suspect's own.
        others = [
            x._replace(deviance=x.deviance + error) if type(x.lead) is type(suspect) else x
            for x in others
        ]
        if isinstance(suspect, Unmetered):
            others = [_in_place_of(suspect, x, fit.case) for x in others]
        if isinstance(suspect, Joint) and fit.case[suspect] > NEARLY_OPEN_OHM:
            breaks = [x for x in base.lineup.passing if x.slot == suspect.slot]
            others += [Forecast(-math.inf, base.changed([x]), x) for x in breaks]
        others.sort(key=lambda x: x.deviance)
        tried = self._try(others, fit, base, min(abs(error), 3 * ALIKE) / 4, ALIKE)
        best = min(tried.values(), key=lambda x: x.deviance, default=fit)
        if best.deviance < fit.deviance - BETTER:
            return best
        if None in tried and tried[None].deviance < fit.deviance:
            return tried[None]
        excess = {x.lead: x.deviance - fit.pooled for x in others[::-1] if x.deviance > -math.inf}
        excess |= {lead: x.deviance - fit.deviance for lead, x in tried.items()}
        score = excess.pop(None)
        alike = [x for x in excess if x and x != suspect and excess[x] < ALIKE]
        self.reviews[suspect] = Retrial(score, sorted(alike, key=excess.__getitem__), base)
        return None

    def _tune_noise(self, start: Fit) -> Fit | None:
        fit, tried = start, set[Suspect]()
        for _ in range(MOST_NOISE_ROUNDS):
            components = Components(fit)
            tried.update(components.held)
            case = components.refined() or components.extended(tried)
            if case is None or (fit is not start and case == start.case):
                break
            fit = self.solve(case)
        return None if fit is start else self._settle(fit)


def _in_place_of(load: Unmetered, rival: Forecast, held: Case) -> Forecast:
    """Another place for an unmetered load starts with the same spread and mean."""
    if not isinstance(rival.lead, Unmetered):
        return rival
    levels: Case = {
        Level(rival.lead, x): held[Level(load, x)] for x in "pq" if Level(load, x) in held
    }
    return rival._replace(case={**rival.case, rival.lead: held[load], **levels})


def _changes_unknowns(suspect: Suspect) -> bool:
    return not isinstance(suspect, Sized | Crowd) and suspect.cause != "noise"


def _is_poor(fit: Fit) -> bool:
    return fit.squares > STILL_POOR * fit.dof + ALIKE
