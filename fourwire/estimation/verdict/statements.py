"""A judgement in words."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from fourwire.arrays import Ints
from fourwire.errors import PoorFitError
from fourwire.estimation.verdict.evidence import ADDED, Evidence, SquaresTest
from fourwire.estimation.verdict.judgement import POOR, SOURCE_SHARE, Judgement, largest_first
from fourwire.wording import Message, counted, distinct, some_names, topic_of

TOPIC = "verdict: "  # the start of the topic of whatever is said anew as evidence grows
METERS_SHOWN, REMOVED_SHOWN = 3, 8
REMOVING = ("lnr", "robust")
BY_PHASE = (
    'The voltages are off by phase, as under a source that is not balanced: try `source="free"`'
)
DIAGNOSE = "`fw.diagnose` looks for the cause"


class Judged(Protocol):
    """A `Result` or a `Summary`."""

    @property
    def fit(self) -> str: ...

    @property
    def warnings(self) -> Sequence[str]: ...


class Statements(NamedTuple):
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def restate(evidence: Evidence, notes: Iterable[str], warnings: Iterable[str]) -> Statements:
    """Notes and warnings, once each, with those of the verdict made anew from the evidence."""
    judgement = Judgement(evidence)
    own_warnings = {
        **(evidence.mistakes if judgement.is_in_doubt else {}),
        "misfit": _misfit(judgement),
        "removals": _doubt_removals(judgement),
        "weak powers": _weak_powers(evidence),
    }
    own_notes = {
        "removed": _removed(evidence),
        "too wide": _too_wide(judgement),
        "unused": _unused(evidence),
    }
    return Statements(
        (*_others(notes), *_own(own_notes)), (*_others(warnings), *_own(own_warnings))
    )


def require_fit(outcome: Judged) -> None:
    """What `strict` does in Python."""
    if outcome.fit == POOR:
        raise PoorFitError("\n".join(outcome.warnings), outcome)


def worst_meters(judgement: Judgement) -> list[str]:
    """Those most at odds with the estimate, each by its worst channel."""
    if not judgement.misfits:
        return []
    evidence, misfits = judgement.evidence, judgement.misfit_by_channel
    _, meter = np.unique([channel.device for channel in evidence.channels], return_inverse=True)
    totals = np.bincount(meter, misfits)
    worst = largest_first(totals * (totals > totals.max(initial=0) / 10))[:METERS_SHOWN]
    return [_miss(judgement, int(largest_first(misfits * (meter == k))[0])) for k in worst]


def _miss(judgement: Judgement, channel: int) -> str:
    evidence, sums = judgement.evidence, judgement.evidence.sums
    mean, square = (x[channel] / sums.kept[channel] for x in (sums.residuals, sums.squares))
    if judgement.is_sporadic:
        size = (sums.when_poor[channel] / evidence.counts.poor) ** 0.5
        how = f"{_figure(size)} sigmas off where the fit is poor"
    elif mean**2 >= (square - 1) / 2 or evidence.allows_for_age:
        how = f"{_figure(abs(mean))} sigmas {'high' if mean > 0 else 'low'}"
    else:
        how = f"{_figure(square**0.5)} sigmas off, RMS"
    return f"{evidence.channels[channel]} reads {how}"


def _own(texts: dict[str, str]) -> list[str]:
    return [Message(text, TOPIC + topic) for topic, text in texts.items() if text]


def _others(messages: Iterable[str]) -> tuple[str, ...]:
    return distinct(text for text in messages if not topic_of(text).startswith(TOPIC))


def _misfit(judgement: Judgement) -> str:
    if not judgement.misfits:
        return ""
    test, counts = judgement.evidence.kept, judgement.evidence.counts
    facts = [] if judgement.evidence.allows_for_age else [_objective(test)]
    if counts.estimated > 1 and counts.poor:
        worst = f", the worst at {test.worst_time}" * bool(test.worst_time)
        facts.append(f"{counts.poor:,} of {counts.estimated:,} snapshots are poor{worst}")
    elif counts.estimated > 1:
        facts.append("no one snapshot is poor, but the misfit is steady")
    size = "; ".join(facts)
    parts = [f"poor fit: the readings contradict the model, so the sigmas do not hold ({size})"]
    if meters := worst_meters(judgement):
        parts.append(f"Most at odds: {'; '.join(meters)}")
    excess, gain = test.squares - test.dof, counts.phase_gain - 2 * test.snapshots
    if not counts.impossible and gain > max(SOURCE_SHARE * excess, 3 * np.sqrt(4 * test.snapshots)):
        parts.append(BY_PHASE)
    if judgement.is_sporadic and any(channel.is_guess for channel in judgement.evidence.channels):
        parts.append("An unread customer who was far from its guess at the time would do that")
    if judgement.evidence.ignores_age:
        parts.append('The readings differ in age, which `method="filter"` would allow for')
    return ". ".join([*parts, DIAGNOSE])


def _removed(evidence: Evidence) -> str:
    removed = evidence.sums.removed
    if not removed.any():
        is_said = evidence.criterion in REMOVING and evidence.counts.estimated
        return f"the criterion {evidence.criterion} removed no reading" if is_said else ""
    listed = _channels(evidence, largest_first(removed))
    return (
        f"{_remover(evidence)} {counted(int(removed.sum()), 'reading')}: {listed}. "
        f"Before that, least squares had {_objective(evidence.before)}"
    )


def _unused(evidence: Evidence) -> str:
    counts = evidence.sums.kept + evidence.sums.removed
    names = [
        x.meter for x, n in zip(evidence.channels, counts, strict=True) if x.kind == ADDED and not n
    ]
    text = (
        f"no snapshot uses {some_names(names, METERS_SHOWN)}: it has no value at the readings' "
        "times, or no weight"
    )
    return text * bool(names and evidence.counts.estimated)


def _doubt_removals(judgement: Judgement) -> str:
    evidence = judgement.evidence
    channels, start = largest_first(evidence.sums.removed), _remover(evidence)
    if len(judgement.persistent):
        channels, how = judgement.persistent, "the same readings again and again"
    elif judgement.removals_lie_together:
        how = "readings that lie together"
    elif judgement.removals_go_by_phase:
        how = "voltages that agree with each other"
    elif len(judgement.unbalanced):
        return (
            f"poor fit: {start} {_channels(evidence, judgement.unbalanced)}. A load or generator "
            "that no meter reads would look the same, and then the sigmas do not hold. "
            f"{DIAGNOSE}"
        )
    else:
        return ""
    advice = f"{BY_PHASE}. " * judgement.removals_go_by_phase + DIAGNOSE
    return (
        f"poor fit: {start} {how}: {_channels(evidence, channels)}. That points to a fault of the "
        "network rather than of its meters: those readings may be true, and then the sigmas do "
        f"not hold. Before that, least squares had {_objective(evidence.before)}. {advice}"
    )


def _too_wide(judgement: Judgement) -> str:
    if not judgement.is_too_wide:
        return ""
    test = judgement.evidence.kept
    factor = (test.dof / max(test.squares, 1e-6 * test.dof)) ** 0.5
    if factor > 999:
        return "the readings have no noise, or their sigmas are far too wide to test the fit"
    return (
        f"the sigmas are about {_figure(factor)} times too wide for the scatter of the readings, "
        "so the test of the fit has little power to find a fault"
    )


def _weak_powers(evidence: Evidence) -> str:
    weak = [text for text in evidence.weak_powers.values() if text]
    if not weak:
        return ""
    return (
        f"some loads' powers, and so their currents, are all but undetermined: "
        f"{some_names(weak, METERS_SHOWN)}. Add readings of them, or pseudo-measurements "
        "(`fw.pseudo_measurements`)"
    )


def _remover(evidence: Evidence) -> str:
    if evidence.criterion in REMOVING:
        return f"the criterion {evidence.criterion} removed"
    return "the estimate discounts"


def _channels(evidence: Evidence, positions: Ints) -> str:
    removed, is_series = evidence.sums.removed, evidence.counts.estimated > 1
    names = [
        f"{evidence.channels[k]}" + f" in {counted(int(removed[k]), 'snapshot')}" * is_series
        for k in positions
    ]
    return some_names(names, REMOVED_SHOWN)


def _objective(test: SquaresTest) -> str:
    count = max(test.snapshots, 1)
    return (
        f"{'a mean' if count > 1 else 'an'} objective of {_figure(test.squares / count)} "
        f"for {_figure(test.dof / count)} degrees of freedom"
    )


def _figure(number: float) -> str:
    return f"{number:,.0f}" if 100 <= number < 1e9 else f"{number:.3g}"
