"""Figures of an estimate's readings: residuals, sensitivities, and the fit over time."""

from matplotlib.figure import Figure

from fourwire.data_io.inputs import Time
from fourwire.estimation.result import Result
from fourwire.report.reading_figures import draw_fit, draw_residuals, draw_sensitivities
from fourwire.report.selection import chosen_snapshot, readings_at, sigma_moves
from fourwire.report.style import add_legend, new_figure, plain, time_axis


def residual_figure(result: Result, *, time: Time | None = None) -> Figure:
    """Each reading's normalised residual in one snapshot, and their distribution over all.

    Parameters
    ----------
    result
        An estimate.
    time
        The snapshot of a series. By default, that of the lowest voltage.

    Returns
    -------
    Figure
        To show, or to save with `savefig`.

    Examples
    --------
    >>> import fourwire as fw
    >>> result = fw.estimate("four-bus", "four-bus:synthetic")
    >>> fw.report.figures.residual_figure(result).savefig("residuals.png")
    """
    return draw_residuals(readings_at(result, chosen_snapshot(result, time)), result.residuals)


def sensitivity_figure(
    result: Result, *, time: Time | None = None, bus: str | None = None, phase: str | None = None
) -> Figure:
    """How far an error of one sigma in each reading moves a voltage's magnitude and its angle.

    Parameters
    ----------
    result
        An estimate.
    time
        The snapshot of a series. By default, that of the lowest voltage.
    bus, phase
        Of that voltage. By default, the lowest magnitude and the least certain angle.

    Returns
    -------
    Figure
        To show, or to save with `savefig`.

    Examples
    --------
    >>> import fourwire as fw
    >>> result = fw.estimate("four-bus", "four-bus:synthetic")
    >>> fw.report.figures.sensitivity_figure(result, bus="4").savefig("sensitivity.png")
    """
    readings, moves = sigma_moves(result, time, bus, phase)
    panels = {plain(title, 120): own for title, own in moves.items()}
    return draw_sensitivities(readings, panels)


def fit_series(result: Result) -> Figure:
    """The objective over its degrees of freedom at each time: near 1 if the sigmas are right.

    Parameters
    ----------
    result
        The estimate of a series.

    Returns
    -------
    Figure
        To show, or to save with `savefig`.

    Examples
    --------
    >>> import fourwire as fw
    >>> readings = fw.simulate("four-bus", "four-bus:synthetic", snapshots=3).readings
    >>> result = fw.estimate("four-bus", readings)
    >>> fw.report.figures.fit_series(result).savefig("fit.png")
    """
    figure, (axes,) = new_figure(height=2.6)
    draw_fit(axes, time_axis(axes, result.snapshots["time"]), result.snapshots)
    add_legend(figure)
    return figure
