"""What a notebook shows of a result, and the figures that a result draws of itself."""

from typing import TYPE_CHECKING, Any

from fourwire.errors import InputError
from fourwire.estimation.result import Result
from fourwire.estimation.summary import Summary
from fourwire.estimation.verdict.judgement import MEANINGS
from fourwire.simulation.powerflow_result import PowerFlowResult
from fourwire.wording import html_summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# By kind: the function of `figures`, and what it takes.
PLOTS = {
    "profile": ("voltage_profile", {"time"}),
    "map": ("voltage_map", {"time", "phase"}),
    "neutral": ("neutral_voltage", {"time"}),
    "series": ("voltage_series", set()),
    "fit": ("fit_series", set()),
    "residuals": ("residual_figure", {"time"}),
    "sensitivity": ("sensitivity_figure", {"time", "bus", "phase"}),
}


def result_summary(result: Result) -> str:
    summary = Summary.of(result)
    rows = [
        ("fit", summary.fit and f"{summary.fit} ({MEANINGS[summary.fit]})"),
        *(_limit_rows(summary) if summary.estimated else ()),
        ("snapshots", f"{summary.estimated:,} of {summary.snapshots:,} estimated"),
        ("readings", f"{summary.readings:,} used, {summary.flagged:,} flagged"),
        *_message_rows(summary),
        ("tables", ", ".join(f"{name} ({len(x):,})" for name, x in result.tables.items())),
    ]
    return html_summary(f"Estimate of {summary.network}", rows)


def power_flow_summary(flow: PowerFlowResult) -> str:
    summary = Summary.of_power_flow(flow)
    rows = [*_limit_rows(summary), *_message_rows(summary)]
    return html_summary(f"Power flow of {summary.network}", rows)


def _limit_rows(summary: Summary) -> list[tuple[str, str]]:
    is_series = summary.snapshots > 1
    low, high = summary.lowest_customer_pu, summary.highest_customer_pu
    found = [(x.limit, f"{x.extent(is_series)}; worst {x}") for x in summary.breaches.values()]
    return [
        *(found or [("violations", "none" * summary.checks_limits)]),
        ("lowest voltage", f"{low:.4f} pu ({summary.lowest_at})" if low else ""),
        ("highest voltage", f"{high:.4f} pu ({summary.highest_at})" if high else ""),
    ]


def _message_rows(summary: Summary) -> list[tuple[str, str]]:
    return [
        *(("failure", failure) for failure in summary.failures),
        *(("warning", warning) for warning in summary.warnings),
        *(("note", note) for note in [*summary.notes, *summary.unchecked.values()]),
    ]


def plot(result: Result, kind: str, **choices: Any) -> "Figure":
    from fourwire.report import figures

    if kind not in PLOTS:
        raise InputError(f"unknown kind of plot '{kind}': use {', '.join(PLOTS)}")
    function, takes = PLOTS[kind]
    given = {name: choice for name, choice in choices.items() if choice is not None}
    if unused := sorted(given.keys() - takes):
        raise InputError(f"the plot '{kind}' takes no {' and no '.join(unused)}")
    figure: Figure = getattr(figures, function)(result, **given)
    return figure
