"""One look for all figures. Nothing here touches pyplot or Matplotlib's global settings."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

WIDTH_INCH = 10.0
INK, GREY, FAINT = "#1f2933", "#7b8794", "#e4e7eb"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
PHASE_COLOURS = {"a": COLOURS[0], "b": COLOURS[1], "c": COLOURS[2], "n": "#52606d"}
KIND_COLOURS = {"v": COLOURS[0], "p": COLOURS[1], "q": COLOURS[2], "i": COLOURS[3]}
KIND_COLOURS |= {"v_angle": COLOURS[5], "i_angle": COLOURS[4]}
LONGEST_LABEL = 60


def plain(text: object, longest: int = LONGEST_LABEL) -> str:
    """A user's text as a figure label: never a formula, one line, and of a length that fits."""
    shown = "".join(c if c.isprintable() else " " for c in str(text))
    if len(shown) > longest:
        shown = shown[: longest - 1] + "…"
    return shown.replace("$", r"\$")


def new_figure(
    rows: int = 1, columns: int = 1, *, height: float = 3.6, **subplot_options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure of the page's width, and its axes row by row."""
    figure = Figure(figsize=(WIDTH_INCH, height), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False, **subplot_options).ravel())
    for axes in grid:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(GREY)
        axes.tick_params(color=GREY, labelcolor=INK, labelsize=9)
        axes.grid(color=FAINT, linewidth=0.7)
        axes.set_axisbelow(True)
    return figure, grid


def label_axes(axes: Axes, *, title: str = "", x: str = "", y: str = "") -> None:
    """Pass users' text through `plain` first."""
    axes.set_title(title, loc="left", fontsize=10.5, color=INK, fontweight="bold")
    axes.set_xlabel(x, fontsize=9.5, color=INK)
    axes.set_ylabel(y, fontsize=9.5, color=INK)


def add_legend(figure: Figure) -> None:
    """One legend below the figure, with each label of its axes once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    if entries:
        figure.legend(
            list(entries.values()),
            list(entries),
            loc="outside lower center",
            ncols=min(len(entries), 6),
            frameon=False,
            fontsize=9,
        )


def time_axis(axes: Axes, times: Sequence[Any] | pd.Index) -> Any:
    """Positions for `times` on the x axis: the times if they are dates or numbers, else a count."""
    index = pd.Index(times)
    if isinstance(index, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(tz=index.tz)  # type: ignore[no-untyped-call]
        formatter = dates.ConciseDateFormatter(locator, tz=index.tz, show_offset=False)  # type: ignore[no-untyped-call]
        axes.xaxis.set(major_locator=locator, major_formatter=formatter)
        return (index.tz_convert(None) if index.tz else index).to_numpy()
    if pd.api.types.is_numeric_dtype(index):
        return index.to_numpy()
    return pd.RangeIndex(1, len(index) + 1).to_numpy()
