"""A map of a network: at its own coordinates, or else laid out as a one-line diagram."""

from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from fourwire.data_io.inputs import NetworkSource
from fourwire.data_io.networks import read_network
from fourwire.grid.connectivity import joined_buses
from fourwire.grid.network import Network
from fourwire.report.bus_layout import BusLayout, Point, bus_layout
from fourwire.report.colours import COLOURS, GREY, INK, PALE
from fourwire.report.style import add_legend, new_figure, plain

MOST_NAMES = 45
MOST_MARK_LABELS = 30
MARKERS = (("o", 1.7), ("D", 0.6), ("^", 1.5), ("v", 1.5), ("P", 1.2))  # with sizes that nest

Marks = Mapping[str, Iterable[str] | Mapping[str, str]]


def network_map(
    network: NetworkSource,
    *,
    title: str = "",
    values: Mapping[str, float] | None = None,
    label: str = "",
    colormap: str = "viridis",
    limits: tuple[float, float] | None = None,
    marks: Marks | None = None,
    names: bool | None = None,
    layout: BusLayout | None = None,
) -> Figure:
    """A map of a network, with values and marks of your own.

    Parameters
    ----------
    network
        A `Network`, or whatever `read_network` takes.
    title
        Written above it.
    values
        By bus. They colour it and the line that feeds it.
    label
        Of the values' colour bar, which is drawn only with one.
    colormap, limits
        A Matplotlib colour map, and the values at its ends.
    marks
        Sets of buses to ring, by legend entry. A set that is a mapping also writes its texts.
    names
        Whether to write all the buses' names. By default, on small networks only.
    layout
        Where the buses are drawn. By default at their coordinates, or else as a one-line diagram.

    Returns
    -------
    Figure
        To show, or to save with `savefig`.

    Examples
    --------
    >>> import fourwire as fw
    >>> fw.report.figures.network_map("four-bus", marks={"new meter": ["3"]}).savefig("map.png")
    """
    network = read_network(network)
    layout = layout or bus_layout(network)
    figure, (axes,) = new_figure(height=map_height(layout))
    draw_network(
        axes,
        network,
        values=values,
        label=label,
        colormap=colormap,
        limits=limits,
        marks=marks,
        names=names,
        layout=layout,
    )
    axes.set_title(plain(title), loc="left", fontsize=10.5, color=INK, fontweight="bold")
    add_legend(figure)
    return figure


def map_height(layout: BusLayout, width_inch: float = 8.5) -> float:
    """The height in inches that suits a map of some width, with its legend."""
    across, up = np.ptp(np.array(list(layout.points.values())), axis=0)
    if layout.is_geographic:
        return float(np.clip(width_inch * up / max(across, 1e-12) + 0.8, 3.0, 7.0))
    return float(np.clip(2.2 + 0.28 * up, 2.6, 7.0))


def draw_network(
    axes: Axes,
    network: Network,
    *,
    values: Mapping[str, float] | None = None,
    label: str = "",
    colormap: str = "viridis",
    limits: tuple[float, float] | None = None,
    marks: Marks | None = None,
    names: bool | None = None,
    layout: BusLayout | None = None,
) -> Any:
    """Draw on `axes`, and return the coloured buses for a colour bar of your own.

    `values` colours buses and the lines that feed them; a `label` adds their colour bar. `marks`
    rings sets of buses, by legend entry; a set that is a mapping writes its texts beside them.
    `names` writes all the buses' names, by default on small networks only.
    """
    layout = layout or bus_layout(network)
    points, count = layout.points, len(layout.points)
    size = float(np.clip(4000 / count, 0, 70))
    width = float(np.clip(3.6 - 0.3 * np.log(count), 1.3, 2.6))
    shade = np.array([(values or {}).get(bus, np.nan) for bus in points], float)
    known = shade[np.isfinite(shade)]
    norm = Normalize(*(limits or ((known.min(), known.max()) if len(known) else (0, 1))))

    paths = [_path(layout, parent, bus) for bus, parent in layout.parents.items()]
    ties = [
        [points[first], points[other]]
        for first, *others in filter(None, map(joined_buses, network.branches))
        for other in others
        if layout.parents.get(other) != first and layout.parents.get(first) != other
    ]
    base = {"colors": PALE if len(known) else GREY, "linewidths": 0.7 * width}
    axes.add_collection(LineCollection(paths, **base))  # type: ignore[arg-type]
    axes.add_collection(LineCollection(ties, linestyles="dashed", **base))  # type: ignore[arg-type]
    x, y = np.array(list(points.values())).T
    axes.scatter(x, y, 0.5 * size, GREY, linewidths=0, zorder=2)
    dots = axes.scatter(x, y, size, shade, cmap=colormap, norm=norm, linewidths=0, zorder=3)
    if len(known) and values is not None:
        lines = LineCollection(paths, cmap=colormap, norm=norm, linewidths=width, capstyle="round")
        lines.set_array(np.array([values.get(bus, np.nan) for bus in layout.parents], float))
        axes.add_collection(lines)
        if label:
            bar = axes.figure.colorbar(dots, ax=axes, shrink=0.85, aspect=25, pad=0.02)
            bar.set_label(plain(label), fontsize=9.5)
            bar.ax.tick_params(labelsize=9)
            bar.ax.ticklabel_format(useOffset=False)

    fed = np.array([points[source.bus] for source in network.sources]).T
    square: dict[str, Any] = {"marker": "s", "fc": "none", "ec": INK, "lw": 1.5}
    axes.scatter(fed[0], fed[1], 130, zorder=4, label="source", **square)
    _draw_marks(axes, points, marks or {})
    if names or (names is None and count <= MOST_NAMES):
        for bus, point in points.items():
            _write(axes, bus, point, (6, 6), INK, "normal")
    axes.margins(0.06, 0.06 if layout.is_geographic else 0.06 + 0.4 / (1 + np.ptp(y)))
    axes.set_axis_off()
    if layout.is_geographic:
        axes.set_aspect("equal", adjustable="datalim")
    return dots


def _path(layout: BusLayout, parent: str, bus: str) -> list[Point]:
    start, end = layout.points[parent], layout.points[bus]
    return [start, end] if layout.is_geographic else [start, (start[0], end[1]), end]


def _draw_marks(axes: Axes, points: dict[str, Point], marks: Marks) -> None:
    styles = zip(cycle(COLOURS[1:]), cycle(MARKERS), strict=False)
    for (legend, buses), (colour, (marker, scale)) in zip(marks.items(), styles, strict=False):
        marked = [bus for bus in dict.fromkeys(buses) if bus in points]
        if not marked:
            continue
        x, y = np.array([points[bus] for bus in marked]).T
        size = float(np.clip(3000 / len(marked), 22, 150))
        style: dict[str, Any] = {"fc": "none", "ec": colour, "lw": 1.6 if size > 60 else 0.9}
        axes.scatter(x, y, scale * size, marker=marker, zorder=5, label=plain(legend), **style)
        if isinstance(buses, Mapping):
            for bus in marked[:MOST_MARK_LABELS]:
                _write(axes, buses[bus], points[bus], (9, -15), colour, "bold")


def _write(axes: Axes, text: str, point: Point, offset: Point, colour: str, weight: str) -> None:
    axes.annotate(
        plain(text),
        point,
        offset,
        textcoords="offset points",
        fontsize=8.5,
        fontweight=weight,
        color=colour,
        zorder=6,
        path_effects=[patheffects.withStroke(linewidth=2.5, foreground="white")],
    )
