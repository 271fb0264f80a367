"""The few lines that a command prints about a result."""

from collections import Counter

from fourwire.cli.console import say, say_notes, say_size
from fourwire.estimation.result import Result
from fourwire.estimation.summary import Summary
from fourwire.estimation.verdict.judgement import GOOD, MEANINGS, POOR, Judgement
from fourwire.estimation.verdict.statements import worst_meters
from fourwire.wording import counted

CONSTRAINTS_SHOWN = 16


def summarize(outcome: Result | Summary) -> None:
    summary = outcome if isinstance(outcome, Summary) else Summary.of(outcome)
    _verdict(summary)
    if summary.estimated:
        say_limits(summary)
    say_size(summary.network, summary.buses, summary.customers)
    why = " (blank, switched off, or outside the estimated part)" * bool(summary.skipped)
    say(f"{counted(summary.readings, 'reading')} used, {summary.skipped:,} skipped{why}")
    line = f"{summary.estimated:,} of {summary.snapshots:,} snapshots estimated"
    if done := summary.estimated:
        line += f"; {'mean ' * (done > 1)}objective {summary.objective_sum / done:.6g}"
        line += f" with {summary.dof_sum / done:.6g} degrees of freedom"
    say(line)
    if summary.flagged:
        say(f"{counted(summary.flagged, 'reading')} flagged in the residuals")
    _active_constraints(summary)
    if done == 1:
        for name, value in summary.variables.items():
            say(f"variable {name} = {value:.6g}")
    say_notes([*summary.notes, *summary.unchecked.values()])
    for failure in summary.failures:
        say(failure)
    if more := summary.snapshots - done - len(summary.failures):
        say(f"and {more:,} more snapshots without an estimate")


def exit_status(summary: Summary, strict: bool) -> int:
    return int(not summary.converged or (strict and summary.fit == POOR))


def say_limits(summary: Summary) -> None:
    if not summary.checks_limits:
        say("violations: not checked (add violations to --tables)")
    elif not summary.breaches:
        say("violations: none" + " of those checked (see the notes)" * bool(summary.unchecked))
    for limit, breach in summary.breaches.items():
        say(f"{limit}: {breach.extent(summary.snapshots > 1)}; worst {breach}")
    if summary.lowest_at:
        what = "customer voltage" if summary.customers else "voltage"
        say(f"lowest {what} {summary.lowest_customer_pu:.4f} pu ({summary.lowest_at})")
        say(f"highest {what} {summary.highest_customer_pu:.4f} pu ({summary.highest_at})")


def _verdict(summary: Summary) -> None:
    judgement, counts = Judgement(summary.evidence), summary.evidence.counts
    if not judgement.fit:
        return
    line = f"fit: {judgement.fit} ({MEANINGS[judgement.fit]})"
    if judgement.fit == GOOD and (removed := int(summary.evidence.sums.removed.sum())):
        line += f", apart from {counted(removed, 'flagged reading')}"
    if judgement.fit == GOOD and counts.poor:
        line += f"; {counted(counts.poor, 'poor snapshot')} of {counts.estimated:,} may be chance"
    say(line)
    for meter in worst_meters(judgement):
        say(f"  {meter}")


def _active_constraints(summary: Summary) -> None:
    if summary.has_constraints and not summary.active:
        say("none of the added constraints is active")
    for name, count in Counter(summary.active).most_common(CONSTRAINTS_SHOWN):
        multiplier = f"multiplier {summary.multipliers[name]:.6g}"
        detail = multiplier if summary.estimated == 1 else f"in {counted(count, 'snapshot')}"
        say(f"active constraint {name} ({detail})")
    if (more := len(summary.active) - CONSTRAINTS_SHOWN) > 0:
        say(f"and {more:,} more active constraints")
