"""Figures of voltages, from an estimate or a power flow. Bands reach two sigmas to each side."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from fourwire.arrays import Floats
from fourwire.data_io.inputs import HasVoltages, Time
from fourwire.errors import InputError
from fourwire.grid.elements import NEUTRAL, PHASES, Node
from fourwire.grid.network import Network
from fourwire.grid.quantities import wrap_degrees
from fourwire.grid.topology import feeding_buses
from fourwire.report.bus_layout import bus_distances
from fourwire.report.colours import PHASE_COLOURS
from fourwire.report.network_map import network_map
from fourwire.report.selection import chosen_snapshot, phase_voltages
from fourwire.report.style import add_legend, label_axes, new_figure, time_axis

BAND_SIGMAS = 2
MOST_DOTS = 150
MOST_TIMES = 1500  # a longer series is drawn as the extremes of this many stretches


def voltage_map(
    result: HasVoltages, *, time: Time | None = None, phase: str | None = None
) -> Figure:
    """The network, coloured by voltage.

    Parameters
    ----------
    result
        An estimate or a power flow.
    time
        The snapshot of a series. By default, that of the lowest voltage.
    phase
        `a`, `b`, `c`, or each bus's `lowest` or `highest`. By default it is the lowest, unless the
        voltage rises further from the source's than it falls.

    Returns
    -------
    Figure
        To show, or to save with `savefig`.

    Examples
    --------
    >>> import fourwire as fw
    >>> result = fw.powerflow("four-bus")
    >>> fw.report.figures.voltage_map(result, phase="b").savefig("map.png")
    """
    network = result.network
    rows = phase_voltages(network, chosen_snapshot(result, time))
    if phase not in (None, "lowest", "highest", *PHASES):
        raise InputError(f"unknown phase '{phase}': use a, b, c, lowest or highest")
    if phase is None:
        head = rows.loc[rows["bus"] == network.sources[0].bus, "pu"]
        rises = rows["pu"].max() - head.max() > head.min() - rows["pu"].min()
        phase = "highest" if rises else "lowest"
    by_bus = (rows[rows["phase"] == phase] if phase in PHASES else rows).groupby("bus")["pu"]
    values = by_bus.max() if phase == "highest" else by_bus.min()
    marks = {}
    if len(values):
        bus = values.idxmax() if phase == "highest" else values.idxmin()
        extreme = "highest" if phase == "highest" else "lowest"
        marks[f"{extreme} voltage"] = {bus: f"{values[bus]:.3f} pu"}
    which = f"phase {phase}" if phase in PHASES else f"{phase} phase"
    return network_map(network, values=values.to_dict(), label=f"{which} (pu)", marks=marks)


def voltage_profile(result: HasVoltages, *, time: Time | None = None) -> Figure:
    """Each phase's voltage to neutral, and its angle, against the distance from the source.

    Parameters
    ----------
    result
        An estimate or a power flow.
    time
        The snapshot of a series. By default, that of the lowest voltage.

    Returns
    -------
    Figure
        To show, or to save with `savefig`.

    Examples
    --------
    >>> import fourwire as fw
    >>> result = fw.powerflow("four-bus")
    >>> fw.report.figures.voltage_profile(result).savefig("profile.png")
    """
    network = result.network
    rows = phase_voltages(network, chosen_snapshot(result, time))
    figure, (upper, lower) = new_figure(2, height=6.4, sharex=True, height_ratios=[3, 2])
    paths = _Paths(network)
    no_load = dict(zip(network.layout.nodes, np.angle(network.no_load, deg=True), strict=False))
    for phase, own in rows.groupby("phase"):
        sigma = _column(own, "v_pn_sigma_volt") / own["nominal"].to_numpy()
        paths.draw(upper, phase, own["bus"], own["pu"].to_numpy(), sigma)
        turned = own["angle_deg"].to_numpy() - [no_load[Node(bus, phase)] for bus in own["bus"]]
        sigma = np.minimum(_column(own, "angle_sigma_deg"), 180 / BAND_SIGMAS)
        paths.draw(lower, phase, own["bus"], wrap_degrees(turned), sigma)
    label_axes(upper, title="Magnitude, phase to neutral", y="pu")
    label_axes(lower, title="Angle, less that of a balanced idle grid", x=paths.label, y="degrees")
    _add_volt_scale(upper, rows)
    add_legend(figure)
    return figure


def neutral_voltage(result: HasVoltages, *, time: Time | None = None) -> Figure:
    """The neutral's voltage to earth against the distance from the source.

    Parameters
    ----------
    result
        An estimate or a power flow.
    time
        The snapshot of a series. By default, that of the lowest voltage.

    Returns
    -------
    Figure
        To show, or to save with `savefig`.

    Examples
    --------
    >>> import fourwire as fw
    >>> result = fw.powerflow("four-bus")
    >>> fw.report.figures.neutral_voltage(result).savefig("neutral.png")
    """
    rows = chosen_snapshot(result, time)
    rows = rows[rows["phase"] == NEUTRAL]
    figure, (axes,) = new_figure(height=3.2)
    paths = _Paths(result.network)
    paths.draw(axes, NEUTRAL, rows["bus"], rows["v_volt"].to_numpy(), _column(rows, "v_sigma_volt"))
    axes.set_ylim(0, max(axes.get_ylim()[1], 0.01))
    label_axes(axes, title="Neutral to earth", x=paths.label, y="V")
    return figure


def voltage_series(result: HasVoltages) -> Figure:
    """The lowest and highest voltage of each phase over time, and the highest neutral voltage.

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
    >>> fw.report.figures.voltage_series(result).savefig("voltages.png")
    """
    voltages = result.voltages
    neutrals = voltages[voltages["phase"] == NEUTRAL]
    snapshots = getattr(result, "snapshots", voltages)  # so that a failed snapshot leaves a gap
    times = pd.Index(snapshots["time"].unique())
    count = 1 + bool(len(neutrals))
    figure, panels = new_figure(
        count, height=1.9 + 1.7 * count, sharex=True, height_ratios=[2, 1][:count]
    )
    stretch = np.arange(len(times)) // -(-len(times) // MOST_TIMES)
    x = time_axis(panels[-1], times)[np.unique(stretch, return_index=True)[1]]
    style: dict[str, Any] = {"lw": 1.4 if len(x) < 200 else 0.6, "marker": "." * (len(x) < 60)}

    def extreme(rows: pd.DataFrame, column: str, which: str) -> Floats:
        each_time = rows.groupby("time")[column].agg(which).reindex(times)
        return np.asarray(each_time.groupby(stretch).agg(which))

    live = phase_voltages(result.network, voltages)
    for phase, own in live.groupby("phase"):
        colour = PHASE_COLOURS[phase]
        panels[0].plot(x, extreme(own, "pu", "min"), c=colour, label=f"phase {phase}", **style)
        panels[0].plot(x, extreme(own, "pu", "max"), c=colour, alpha=0.35, **style)
    label_axes(panels[0], title="Lowest (dark) and highest (pale) voltage in the grid", y="pu")
    _add_volt_scale(panels[0], live)
    if len(neutrals):
        panels[1].plot(x, extreme(neutrals, "v_volt", "max"), c=PHASE_COLOURS[NEUTRAL], **style)
        panels[1].set_ylim(bottom=0)
        label_axes(panels[1], title="Highest neutral voltage", y="V")
    add_legend(figure)
    return figure


class _Paths:
    """Draws a value at each bus against distance, joined as the grid joins the buses."""

    def __init__(self, network: Network) -> None:
        self._parents = feeding_buses(network)
        self._distance, self.label = bus_distances(network, self._parents)

    def draw(self, axes: Axes, phase: str, buses: pd.Series, y: Floats, sigma: Floats) -> None:
        colour, place = PHASE_COLOURS[phase], {bus: k for k, bus in enumerate(buses)}
        x = np.array([self._distance[bus] for bus in place])
        pairs = [(place[up], place[b]) for b in place if (up := self._parents.get(b)) in place]
        ends = np.array(pairs, int).reshape(-1, 2)
        width = 1.5 if len(x) <= MOST_DOTS else 0.9
        lines = np.stack([x[ends], y[ends]], axis=-1)
        axes.add_collection(LineCollection(list(lines), colors=colour, linewidths=width))
        size = 4 * (len(x) <= MOST_DOTS)
        axes.plot(x, y, "o", markersize=size, color=colour, markeredgewidth=0)
        axes.plot([], [], color=colour, label=f"phase {phase}")
        half = BAND_SIGMAS * np.nan_to_num(sigma, posinf=0)
        if len(ends) and half.any():
            corners = ends[:, [0, 1, 1, 0]]
            band = np.stack([x[corners], y[corners] + half[corners] * [-1, -1, 1, 1]], axis=-1)
            # One path, so that the bands of overlapping branches do not darken each other.
            outline = Path.make_compound_path_from_polys(band)
            axes.add_artist(PathPatch(outline, facecolor=colour, alpha=0.16, linewidth=0))
            axes.update_datalim(band.reshape(-1, 2))
        axes.autoscale_view()
        axes.ticklabel_format(useOffset=False)
        axes.locator_params(axis="x", integer=True)


def _column(rows: pd.DataFrame, name: str) -> Floats:
    return np.asarray(rows[name], float) if name in rows else np.zeros(len(rows))


def _add_volt_scale(axes: Axes, rows: pd.DataFrame) -> None:
    """Volts on the right, for the level that nearly all buses are on."""
    shares = rows["nominal"].value_counts(normalize=True)
    if len(shares) and shares.iloc[0] > 0.8:
        volt = float(shares.index[0])
        scale = axes.secondary_yaxis("right", functions=(lambda y: y * volt, lambda y: y / volt))  # type: ignore[operator]
        scale.set_ylabel("V" if len(shares) == 1 else f"V, where 1 pu is {volt:.0f} V", size=9.5)
        scale.tick_params(labelsize=9)
        scale.ticklabel_format(useOffset=False)
