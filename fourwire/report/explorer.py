"""The data of the map that can be explored. `explorer.js` draws it."""

import base64
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from fourwire.arrays import Floats, Ints
from fourwire.grid.connectivity import joined_buses
from fourwire.grid.network import Network
from fourwire.report.bus_layout import bus_distances, bus_layout
from fourwire.report.colours import COLOURS, PHASE_COLOURS, RED
from fourwire.report.page import Card, Page

EMPTY = 65_535  # the code of a value that is not known
CALM, YELLOW, ORANGE, DARK = "#2a9d8f", "#e9c46a", "#f08a3c", "#6a0d1b"

Stops = Sequence[tuple[float, str]]  # a colour scale, from its least value to its greatest


class Explorer:
    """A network, and values on it for each of some frames in time."""

    def __init__(self, network: Network) -> None:
        self._layers: list[dict[str, Any]] = []
        self._arrays: dict[str, Any] = {}
        self.bus_index = index = {bus.name: k for k, bus in enumerate(network.buses)}
        layout = bus_layout(network)
        distances, distance_title = bus_distances(network, layout.parents)
        points = np.array([layout.points[bus] for bus in index])
        if layout.is_geographic:  # few digits suffice, whatever the coordinates' unit and origin
            points = (points - points.min(axis=0)) * 1e3 / np.ptp(points, axis=0).max()
        edges = [
            (index[buses[0]], index[other], k)
            for k, buses in enumerate(map(joined_buses, network.branches))
            for other in buses[1:]
        ]
        self.data: dict[str, Any] = {
            "buses": list(index),
            "x": points[:, 0].round(3).tolist(),
            "y": points[:, 1].round(3).tolist(),
            "isGeographic": layout.is_geographic,
            "parents": [index.get(layout.parents.get(bus, ""), -1) for bus in index],
            "distances": [round(distances.get(bus, 0), 1) for bus in index],
            "distanceTitle": distance_title,
            "sources": [index[source.bus] for source in network.sources],
            "branches": [branch.name for branch in network.branches],
            "edges": edges,
            "legs": [(index[x.bus], x.name, leg.label) for x, leg in network.layout.legs],
            "times": [""],
            "positions": [0],
            "start": 0,
            "colours": {"phases": PHASE_COLOURS, "line": COLOURS[0], "limit": RED},
        }

    def add_array(self, name: str, values: Floats | None) -> bool:
        """Frames by places. Returns whether it holds any value."""
        if values is None or not np.isfinite(values).any():
            return False
        self._arrays[name] = packed(values)
        return True

    def add_layer(
        self,
        name: str,
        values: Floats | None,
        unit: str,
        stops: Stops | None = None,
        *,
        on: str = "bus",
        limits: Iterable[float] = (),
    ) -> None:
        """Something to colour the buses, or the branches, by."""
        if values is not None and self.add_array(name, values):
            top = max(float(np.nanmax(values)), 1e-9)
            stops = stops or [(0, "#b9d7ea"), (top / 2, COLOURS[0]), (top, "#0b2545")]
            finite = [limit for limit in limits if np.isfinite(limit)]
            self._layers.append(
                {"name": name, "unit": unit, "on": on, "stops": stops, "limits": finite}
            )

    def add_to(self, page: Page, cards: Sequence[Card]) -> None:
        """The cards' places are marked."""
        marks = [card.target for card in cards if card.target and "text" in card.target]
        page.explorer(self.data | {"layers": self._layers, "arrays": self._arrays, "marks": marks})


def limit_stops(limit: float, values: Floats | None) -> Stops | None:
    """Calm well inside a limit, and red from it on."""
    if values is None or not np.isfinite(limit):
        return None
    top = float(np.clip(np.fmax.reduce(values, axis=None, initial=0), 1.2 * limit, 3 * limit))
    return [(0, CALM), (0.6 * limit, YELLOW), (0.99 * limit, ORANGE), (limit, RED), (top, DARK)]


def residual_stops(values: Floats) -> Stops:
    top = max(float(np.fmax.reduce(values, axis=None, initial=0)), 8)
    return [(0, CALM), (2, CALM), (3.5, YELLOW), ((3.5 + top) / 2, RED), (top, DARK)]


def voltage_stops(low: float, high: float, values: Floats) -> Stops:
    high = min(high, low + 1)
    middle, half = (low + high) / 2, (high - low) / 2
    reach = (values[np.isfinite(values)] - middle) / half
    least, most = max(reach.min(initial=-1.4), -3), min(reach.max(initial=1.4), 3)
    colours = {least: DARK, -1: RED, -0.99: ORANGE, -0.5: YELLOW, 0: CALM}
    colours |= {0.5: "#56b4e9", 0.99: COLOURS[0], 1: "#8e44ad", most: "#3d1a52"}
    return [(middle + share * half, colour) for share, colour in colours.items()]


def largest(values: Floats | None, owners: Ints, count: int) -> Floats | None:
    """Frames by owners, from frames by rows that each have an owner."""
    if values is None:
        return None
    found = np.full((count, len(values)), np.nan)
    np.fmax.at(found, owners, values.T)
    return found.T


def packed(values: Floats) -> dict[str, Any]:
    """Two bytes a value, on a scale that is linear for usual ones and logarithmic beyond."""
    is_known = np.isfinite(values)
    sizes = np.abs(values[is_known])
    usual = max(float(np.median(sizes)), 1e-6 * float(sizes.max()), 1e-12)
    squeezed = np.arcsinh(np.where(is_known, values, values[is_known][0]) / usual)
    low, step = float(squeezed.min()), float(np.ptp(squeezed)) / (EMPTY - 1)
    codes = np.where(is_known, np.rint((squeezed - low) / (step or 1)), EMPTY).astype("<u2")
    scale = {"usual": usual, "low": low, "step": step, "width": values.shape[1]}
    return scale | {"codes": base64.b64encode(codes.tobytes()).decode()}
