"""Figures with a mark for each reading: how well it fits, and how much it moves the estimate."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fourwire.arrays import Floats
from fourwire.report.colours import COLOURS, GREY, INK, KIND_COLOURS, KIND_NAMES, PALE
from fourwire.report.selection import (
    USUAL_SIGMAS,
    kinds_shown,
    objective_ratios,
    reading_names,
    scaled_residuals,
)
from fourwire.report.style import (
    add_legend,
    label_axes,
    new_figure,
    plain,
)
from fourwire.solvers.engine import CONVERGED

LINEAR_SIGMAS = 8  # beyond it the axis turns logarithmic, so that a gross error hides nothing
MOST_LABELS = 4
MOST_TICKS = 45


def draw_residuals(snapshot: pd.DataFrame, everything: pd.DataFrame) -> Figure:
    """One snapshot's residuals in their order, beside the distribution of `everything`."""
    figure, (left, right) = new_figure(1, 2, height=3.9, width_ratios=[3, 1])
    scaled, name = scaled_residuals(snapshot)
    left.axhspan(-USUAL_SIGMAS, USUAL_SIGMAS, color=GREY, alpha=0.1, linewidth=0)
    draw_by_reading(left, snapshot, scaled, stems=False)
    flagged = np.flatnonzero(snapshot["flagged"].to_numpy(bool))
    if len(flagged):
        left.plot(flagged + 1, scaled[flagged], "o", ms=10, mfc="none", c=INK, label="flagged")
    size = np.nan_to_num(np.abs(scaled))
    name_readings(left, snapshot, scaled, np.where(size > USUAL_SIGMAS, size, 0))
    if size.max(initial=0) > 2 * LINEAR_SIGMAS:
        left.set_yscale("symlog", linthresh=10, linscale=2)
    label_axes(left, title="Each reading", x=left.get_xlabel(), y=name)

    pooled = scaled_residuals(everything)[0]
    pooled = np.clip(pooled[np.isfinite(pooled)], -5, 5)
    if len(pooled):
        bins = np.linspace(-5, 5, int(np.clip(2 * np.sqrt(len(pooled)), 13, 61)) // 2 * 2 + 2)
        right.hist(pooled, list(bins), density=True, color=PALE)
    z = np.linspace(-5, 5, 200)
    right.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), c=INK, lw=1, label="standard normal")
    right.set_yticks([])
    is_series = len(everything) > len(snapshot)
    label_axes(right, title="All snapshots" if is_series else "Distribution", x=name)
    add_legend(figure)
    return figure


def draw_sensitivities(readings: pd.DataFrame, panels: Mapping[str, tuple[Floats, str]]) -> Figure:
    """A panel for each title: a value for each of `readings`, and their unit."""
    figure, grid = new_figure(len(panels), height=1.3 + 2 * len(panels), sharex=True)
    for axes, (title, (values, unit)) in zip(grid, panels.items(), strict=True):
        draw_by_reading(axes, readings, values)
        name_readings(axes, readings, values, np.nan_to_num(np.abs(values)))
        label_axes(axes, title=title, x=axes.get_xlabel() if axes is grid[-1] else "", y=unit)
    add_legend(figure)
    return figure


def draw_by_reading(
    axes: Axes, readings: pd.DataFrame, values: Floats, *, stems: bool = True
) -> None:
    """A mark for each reading, coloured by its kind. Few readings are named along the axis."""
    x, kinds = np.arange(1, len(readings) + 1), kinds_shown(readings)
    width = float(np.clip(330 / max(len(x), 1), 0.8, 9))
    for kind, colour in KIND_COLOURS.items():
        own, label = kinds == kind, KIND_NAMES[kind]
        if own.any() and stems:
            axes.vlines(x[own], 0, values[own], colors=colour, linewidth=width, label=label)
        elif own.any():
            size = np.clip(2 * width, 2.5, 6)
            axes.plot(x[own], values[own], "o", ms=size, mew=0, c=colour, label=label)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.grid(False, axis="x")
    axes.set_xlim(0.3 - 0.01 * len(x), 1.01 * len(x) + 0.7)
    if len(x) <= MOST_TICKS:
        axes.set_xticks(x, [plain(name, 24) for name in reading_names(readings)], rotation=90)
        axes.tick_params(axis="x", labelsize=8)
    else:
        axes.set_xlabel("reading, in the order of the file")


def name_readings(axes: Axes, readings: pd.DataFrame, values: Floats, rank: Floats) -> None:
    """Name the readings of the highest positive `rank`, if the axis does not."""
    if len(readings) <= MOST_TICKS:
        return
    named: list[int] = []
    for k in np.argsort(-rank, kind="stable")[:MOST_LABELS].tolist():
        is_crowded = any(
            abs(k - other) < 0.2 * len(rank) and values[k] * values[other] > 0 for other in named
        )
        if rank[k] > 0 and not is_crowded:
            named.append(k)
            side = -1 if k > 0.8 * len(rank) else 1
            axes.annotate(
                plain(reading_names(readings.iloc[[k]])[0], 30),
                (k + 1, values[k]),
                (7 * side, 0),
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                va="center",
                fontsize=8.5,
                color=INK,
            )
    axes.margins(y=0.1)


def draw_fit(axes: Axes, x: Floats, snapshots: pd.DataFrame) -> None:
    """The objective over its degrees of freedom at each of `x`, and the failed snapshots."""
    ratio = objective_ratios(snapshots)
    axes.plot(x, ratio, ".", ms=5 if len(x) < 200 else 2, c=COLOURS[0])
    axes.axhline(1, color=INK, linewidth=0.8)
    if np.nanmax(ratio, initial=0) > 10:
        axes.set_yscale("symlog", linthresh=1)
    axes.set_ylim(bottom=0)
    failed = x[np.asarray(snapshots["status"] != CONVERGED)]
    if len(failed):
        axes.plot(failed, [0] * len(failed), "x", c=COLOURS[1], clip_on=False, label="no estimate")
    label_axes(axes, title="Objective over degrees of freedom")
