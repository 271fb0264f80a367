"""From the case that the search ends with to the rows of `findings`."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from fourwire.diagnosis.noise import Components, Noise
from fourwire.diagnosis.odds import Fit, is_in_crowd, noise_variance
from fourwire.diagnosis.proposals import Phases
from fourwire.diagnosis.search import Retrial, Search
from fourwire.diagnosis.suspects.base import FIELD_CAUSES, Finding, Sized, Suspect
from fourwire.diagnosis.suspects.phases import Rephase
from fourwire.diagnosis.suspects.supply import Skew, SteadyUnbalance, Unbalance
from fourwire.diagnosis.suspects.unmetered import Level, Unmetered
from fourwire.wording import counted, some_names

CLEAR_SIGMAS = 3.0  # of a crowd, all are mended, and those this far off are listed
RIVALS_CHECKED = 2
CONFUSED = 0.7  # a correlation of two sizes


def tabulate(search: Search, fit: Fit) -> tuple[pd.DataFrame, list[str]]:
    """The findings, and notes on what they leave out."""
    notes: list[str] = []
    rows = [
        *_reviewed(search, fit),
        *_crowds(fit, notes),
        *_phases(search, fit, notes),
        *_noise(search, fit),
    ]
    rows.sort(key=lambda row: (row.cause not in FIELD_CAUSES, -row.score))
    table = pd.DataFrame(rows, columns=list(Finding._fields))
    return table.astype(dict.fromkeys(["size", "sigma", "score"], float)), notes


def _rows(
    suspect: Suspect, size: float, sigma: float, score: float, rivals: Sequence[Suspect]
) -> Iterator[Finding]:
    """A suspect that covers several names is the first of its own alternatives."""
    rivals = [x for x in rivals if x.label() != suspect.label()]
    labels = [x.label() for x in [suspect] * suspect.is_vague + list(rivals)]
    for finding in suspect.findings(size, sigma):
        checks = dict.fromkeys(
            filter(None, (x.check() for x in (suspect, *rivals[:RIVALS_CHECKED])))
        )
        check = "; ".join([*filter(None, [finding.check]), ", or else ".join(checks)])
        yield finding._replace(
            score=score, alternatives="; ".join(dict.fromkeys(labels)), check=check
        )


def _reviewed(search: Search, fit: Fit) -> Iterator[Finding]:
    sigmas = dict(zip(fit.sized, np.sqrt(np.diagonal(fit.covariance)), strict=True))
    for suspect, size in fit.case.items():
        if type(suspect) is Rephase or suspect.cause in ("", "noise"):
            continue
        if is_in_crowd(suspect, fit.case):
            continue
        review = search.reviews.get(suspect) or Retrial(math.nan, [], fit)
        sigma = sigmas.get(suspect, math.nan)  # type: ignore[call-overload]
        if isinstance(suspect, Unmetered):
            size, sigma = _power(fit, suspect)
        elif isinstance(suspect, SteadyUnbalance):
            size, sigma = _steady_unbalance(fit, suspect.bus, sigmas)
        elif isinstance(suspect, Unbalance):
            size, sigma = _unbalance(fit, suspect, review.without)
        yield from _rows(suspect, size, sigma, review.score, review.alternatives)


def _crowds(fit: Fit, notes: list[str]) -> Iterator[Finding]:
    sigmas = np.sqrt(np.diagonal(fit.covariance))
    sizes = np.array([fit.case[x] for x in fit.sized])
    correlation, clarity = fit.covariance / np.outer(sigmas, sigmas), np.abs(sizes) / sigmas
    for crowd in (x for x in fit.lineup.crowds if not x.cause):
        own = [k for k, x in enumerate(fit.sized) if x.crowd == crowd and is_in_crowd(x, fit.case)]
        listed = [k for k in own if clarity[k] >= min(CLEAR_SIGMAS, clarity[own].max())]
        for k in listed:
            near = [j for j in np.flatnonzero(np.abs(correlation[k]) > CONFUSED) if j != k]
            rivals = [fit.sized[j] for j in near if fit.sized[j].cause]
            yield from _rows(fit.sized[k], sizes[k], sigmas[k], clarity[k] ** 2, rivals)
        if own:
            notes.append(
                f"many {crowd.name} are a little off, so all {len(own):,} were fitted and mended; "
                f"the findings list {len(listed):,} that stand out"
            )


def _phases(search: Search, fit: Fit, notes: list[str]) -> Iterator[Finding]:
    unsure = []
    phases = Phases(fit, fit.case, noise_variance(fit.squares, fit.dof))
    for choice, costs, alike in phases.rivals():
        if choice.is_recorded:
            unsure += [choice.connection.name] * bool(alike)
            continue
        review = search.reviews.get(choice) or Retrial(costs[0], [], fit)
        rivals = list(dict.fromkeys([*(x[0] for x in alike), *review.alternatives]))
        yield from _rows(choice, math.nan, math.nan, review.score, rivals)
    if unsure:
        notes.append(
            f"the readings cannot confirm {counted(len(unsure), 'recorded phase')}: "
            + some_names(unsure, 5)
        )


def _noise(search: Search, fit: Fit) -> Iterator[Finding]:
    components = Components(fit)
    for noise, sigma in zip(components.held, components.sigmas(), strict=True):
        rivals: list[Noise] = []
        if not noise.meter:
            rest = {x: size for x, size in fit.case.items() if x != noise}
            rivals = Components(search.solve(rest)).alike(noise)
        size = fit.case[noise]
        yield from _rows(noise, size, sigma, (size / sigma) ** 2, rivals)


def _power(fit: Fit, load: Unmetered) -> tuple[float, float]:
    """In kW while it runs: the mean, weighted by the power itself, with the noise taken out."""
    table = fit.draft.all_channels.table
    level = Level(load, "p")
    k = level.channel(fit.draft)
    spread, share = table["sigma"].iloc[k], np.maximum(fit.evidence.redundancy[:, k], 1e-9)
    # As the readings have it, without the pull of the guess.
    power = fit.case.get(level, 0.0) - spread * fit.evidence.residuals[:, k] / share
    variance = spread**2 * np.maximum(1 / share - 1, 1e-12) * noise_variance(fit.squares, fit.dof)
    weights = 1 / (variance + np.median(variance))
    total, energy = weights @ power, max(weights @ (power**2 - variance), 0)
    noise = math.sqrt(weights**2 @ variance)
    if abs(total) < max(3 * noise, weights @ np.abs(power) / 3):  # it flows both ways
        size = math.copysign(math.sqrt(energy / weights.sum()), total)
        return size, noise / weights.sum()
    size = energy / total
    return size, math.sqrt((weights * (2 * power - size)) ** 2 @ variance) / abs(total)


def _steady_unbalance(fit: Fit, bus: str, sigmas: Mapping[Sized, float]) -> tuple[float, float]:
    """In percent: the largest departure of a phase's voltage from the mean of the three."""
    volts = np.abs(next(x for x in fit.draft.network.sources if x.bus == bus).pattern)
    sigma = math.hypot(sigmas[Skew(bus, 1)], sigmas[Skew(bus, 1j)]) / math.sqrt(2)
    return 100 * np.abs(volts - 1).max(), 100 * sigma


def _unbalance(fit: Fit, source: Unbalance, balanced: Fit) -> tuple[float, float]:
    """The same, of a free source's mean voltages."""
    feeds = fit.draft.network.layout.feeds
    volts = fit.evidence.source_volts[:, [owner.bus == source.bus for owner, _ in feeds]]
    departures = 100 * (volts / volts.mean(axis=1, keepdims=True) - 1)
    worst = departures[:, np.abs(departures.mean(axis=0)).argmax()]
    sigma = worst.std() / math.sqrt(len(worst))
    for suspect, precision in zip(
        balanced.request.passing, balanced.evidence.precision, strict=True
    ):
        if suspect.slot == source.slot:
            sigma = max(sigma, 100 / math.sqrt(precision))
    return abs(worst.mean()), sigma
