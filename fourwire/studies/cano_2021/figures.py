"""The counterparts of the paper's figures, and its tables as a page shows them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fourwire.report.colours import COLOURS, GREY
from fourwire.report.page import Page
from fourwire.report.reading_figures import draw_by_reading, name_readings
from fourwire.report.style import add_legend, label_axes, new_figure, plain, time_axis
from fourwire.studies.cano_2021.comparison import Errors

SET_COLOURS = {"standard": COLOURS[1], "synthetic": COLOURS[0]}


def sensitivity_figure(
    angles: Mapping[str, Mapping[str, pd.DataFrame]], *, one_scale: bool
) -> Figure:
    """Fig. 5 and 7: a column for each angle, and a row for each set."""
    figure, grid = new_figure(2, len(angles), height=6.0, sharey=True if one_scale else "row")
    for column, (angle, sets) in enumerate(angles.items()):
        for row, (name, table) in enumerate(sets.items()):
            axes, size = grid[row * len(angles) + column], table["rad_per_pu"].abs().to_numpy()
            draw_by_reading(axes, table, size)
            name_readings(axes, table, size, size * (size == size.max()))
            title = f"{plain(angle)}, {name}: at most {size.max():.2f}"
            label_axes(axes, title=title, x=axes.get_xlabel() * row, y="rad / pu" * (not column))
    for axes in grid:
        axes.set_ylim(bottom=0)
    add_legend(figure)
    return figure


def histogram_figure(errors: Mapping[str, Errors], bus: str) -> Figure:
    """Fig. 8: the absolute angle errors of phases b and c."""
    figure, grid = new_figure(1, 2, height=3.6, sharey=True)
    for axes, phase in zip(grid, "bc", strict=True):
        sizes = {name: own.at(bus, phase)["angle_error_deg"].abs() for name, own in errors.items()}
        top = max(np.nan_to_num(pd.concat(sizes).quantile(0.99)), 1e-6)
        for name, size in sizes.items():
            share = np.full(len(size), 100 / max(len(size), 1))
            bins = list(np.linspace(0, top, 41))
            style: dict[str, Any] = {"color": SET_COLOURS[name], "alpha": 0.6, "label": name}
            axes.hist(size.clip(upper=top).to_numpy(float), bins, weights=share, **style)
        title = f"Bus {plain(bus)}, phase {phase}"
        y = "share of estimates (%)" * (phase == "b")
        label_axes(axes, title=title, x="absolute angle error (degrees)", y=y)
    add_legend(figure)
    return figure


def day_figure(errors: Mapping[str, Errors], bus: str, load_kw: pd.Series) -> Figure:
    """The angle error of phase b over time, above the load that it depends on."""
    figure, (upper, lower) = new_figure(2, height=5.2, sharex=True, height_ratios=[2.2, 1])
    x = time_axis(lower, load_kw.index)
    for name, own in errors.items():
        size = own.at(bus, "b").set_index("time")["angle_error_deg"].abs().reindex(load_kw.index)
        style: dict[str, Any] = {
            "c": SET_COLOURS[name],
            "ms": 2.5 if len(x) > 200 else 6,
            "label": name,
        }
        upper.plot(x, size.to_numpy(float).clip(1e-2), ".", **style)
    upper.set(yscale="log", ylim=(0.8e-2, 250))
    label_axes(upper, title=f"Absolute angle error at bus {plain(bus)}, phase b", y="degrees")
    lower.plot(x, load_kw.to_numpy(), c=GREY, lw=0.9)
    label_axes(lower, title="Total load", y="kW")
    add_legend(figure)
    return figure


def add_state_table(page: Page, tables: Mapping[str, pd.DataFrame], caption: str) -> None:
    """Tables of `v_pu` and `angle_deg` by bus and phase, side by side under their titles."""
    joined = pd.concat(tables, axis=1).rename(columns={"v_pu": "pu", "angle_deg": "degrees"})
    formats = {column: ".3f" if column[1] == "pu" else ".2f" for column in joined.columns}
    page.table(joined.reset_index(col_level=1), caption, formats=formats)


def add_failures(page: Page, errors: Mapping[str, Errors]) -> None:
    for name, own in errors.items():
        if len(own.failures):
            page.warning(
                f"{len(own.failures):,} snapshots of the {name} set have no estimate. "
                "The statistics leave them out."
            )
            page.table(own.failures, max_rows=10)
