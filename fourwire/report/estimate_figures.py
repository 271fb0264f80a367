"""Figures of an estimate's readings: residuals, sensitivities, and the fit over time."""

from typing import Any

from matplotlib.figure import Figure

from fourwire.estimation.result import Result
from fourwire.report.reading_figures import draw_fit, draw_residuals, draw_sensitivities
from fourwire.report.selection import chosen_snapshot, influences, readings_at
from fourwire.report.style import add_legend, new_figure, plain, time_axis


def residual_figure(result: Result, *, time: Any = None) -> Figure:
    """Each reading's normalised residual in one snapshot, and their distribution over all."""
    return draw_residuals(readings_at(result, chosen_snapshot(result, time)), result.residuals)


def sensitivity_figure(
    result: Result, *, time: Any = None, bus: str | None = None, phase: str | None = None
) -> Figure:
    """How far an error of one sigma in each reading moves a voltage's magnitude and its angle.

    Without a `bus` or a `phase`, they are the lowest magnitude and the least certain angle.
    """
    readings, moves = influences(result, time, bus, phase)
    panels = {plain(title, 120): own for title, own in moves.items()}
    return draw_sensitivities(readings, panels)


def fit_series(result: Result) -> Figure:
    """The objective over its degrees of freedom at each time: near 1 if the sigmas are right."""
    figure, (axes,) = new_figure(height=2.6)
    draw_fit(axes, time_axis(axes, result.snapshots["time"]), result.snapshots)
    add_legend(figure)
    return figure
