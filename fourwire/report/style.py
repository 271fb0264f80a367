"""One look for all figures. Nothing here touches pyplot or Matplotlib's global settings."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fourwire.report.colours import FAINT, GREY, INK

WIDTH_INCH = 10.0
DOTS_AN_INCH = 130
LONGEST_LABEL = 60


class NotebookFigure(Figure):
    """A notebook shows it, although pyplot has never heard of it."""

    def _repr_png_(self) -> bytes:
        return png_bytes(self, 96)


def png_bytes(figure: Figure, dots_an_inch: int = DOTS_AN_INCH) -> bytes:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes; the tables still show it.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
        figure.savefig(picture, format="png", dpi=dots_an_inch, metadata={"Software": None})
    return picture.getvalue()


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
    figure = NotebookFigure(figsize=(WIDTH_INCH, height), layout="constrained")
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
