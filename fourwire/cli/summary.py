"""The few lines that a command prints about a result."""

from collections import Counter

from fourwire.cli.console import say, say_notes, say_size
from fourwire.estimation.result import Result
from fourwire.estimation.summary import Summary
from fourwire.wording import counted

CONSTRAINTS_SHOWN = 16


def summarize(outcome: Result | Summary) -> None:
    summary = outcome if isinstance(outcome, Summary) else Summary.of(outcome)
    say_size(summary.network, summary.buses, summary.customers)
    why = " (blank, or outside the estimated part)" * bool(summary.skipped)
    say(f"{counted(summary.readings, 'reading')} used, {summary.skipped:,} skipped{why}")
    line = f"{summary.estimated:,} of {summary.snapshots:,} snapshots estimated"
    if done := summary.estimated:
        line += f"; {'mean ' * (done > 1)}objective {summary.objective_sum / done:.6g}"
        line += f" with {summary.dof_sum / done:.6g} degrees of freedom"
    say(line)
    if summary.lowest_voltage:
        low, bus, phase = summary.lowest_voltage
        where = f"bus {bus}, phase {phase}"
        say(f"voltages to earth from {low:.4f} pu ({where}) to {summary.highest_pu:.4f} pu")
    if summary.flagged:
        say(f"{counted(summary.flagged, 'reading')} flagged in the residuals")
    _active_constraints(summary)
    if done == 1:
        for name, value in summary.variables.items():
            say(f"variable {name} = {value:.6g}")
    say_notes(summary.notes)
    for failure in summary.failures:
        say(failure)
    if more := summary.snapshots - done - len(summary.failures):
        say(f"and {more:,} more snapshots without an estimate")


def _active_constraints(summary: Summary) -> None:
    if summary.has_constraints and not summary.active:
        say("none of the added constraints is active")
    for name, count in Counter(summary.active).most_common(CONSTRAINTS_SHOWN):
        multiplier = f"multiplier {summary.multipliers[name]:.6g}"
        detail = multiplier if summary.estimated == 1 else f"in {counted(count, 'snapshot')}"
        say(f"active constraint {name} ({detail})")
    if (more := len(summary.active) - CONSTRAINTS_SHOWN) > 0:
        say(f"and {more:,} more active constraints")
