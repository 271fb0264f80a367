"""Where each bus is drawn: at its own coordinates, in a one-line diagram, or by its distance."""

from dataclasses import dataclass

import numpy as np

from fourwire.grid.network import Network
from fourwire.grid.topology import feeding_buses, shortest_paths

PLACED_SHARE = 0.6  # of the buses must have coordinates for the map to use them
CROWDED_BUSES = 300

Point = tuple[float, float]


@dataclass(frozen=True)
class BusLayout:
    points: dict[str, Point]
    parents: dict[str, str]  # towards the nearest source
    is_geographic: bool


def bus_layout(network: Network) -> BusLayout:
    parents = feeding_buses(network)
    order = [bus.name for bus in network.buses if bus.name not in parents] + list(parents)
    given = {
        bus.name: (bus.x, bus.y)
        for bus in network.buses
        if bus.x is not None and bus.y is not None and np.isfinite([bus.x, bus.y]).all()
    }
    if len(given) < PLACED_SHARE * len(network.buses) or len(set(given.values())) < 2:
        return BusLayout(_one_line_diagram(order, parents), parents, False)
    for bus in reversed(parents):  # a bus without coordinates sits on a neighbour
        if bus in given:
            given.setdefault(parents[bus], given[bus])
    for bus in order:
        given.setdefault(bus, given.get(parents.get(bus, ""), next(iter(given.values()))))
    return BusLayout(given, parents, True)


def _one_line_diagram(order: list[str], parents: dict[str, str]) -> dict[str, Point]:
    """Each longest run of buses is a row; its side branches take the nearest rows that are free."""
    children: dict[str, list[str]] = {bus: [] for bus in order}
    depth, reach = dict.fromkeys(order, 0), dict.fromkeys(order, 0)
    for bus, parent in parents.items():
        children[parent].append(bus)
        depth[bus] = depth[parent] + 1
    for bus in reversed(parents):
        reach[parents[bus]] = max(reach[parents[bus]], reach[bus] + 1)
    points: dict[str, Point] = {}
    floor, is_crowded = 0.0, len(order) > CROWDED_BUSES
    for root in (bus for bus in order if bus not in parents):
        taken = {side: np.zeros(reach[root] + 2) for side in (1, -1)}  # rows, by depth
        placed: dict[str, Point] = {}
        waiting = [(root, 0)]
        while waiting:
            first, side = waiting.pop()
            run = [first]
            while children[run[-1]]:
                run.append(max(children[run[-1]], key=reach.__getitem__))
            start, row = max(depth[first] - 1, 0), 0.0
            # In a large grid a service cable stands upright, and takes a single column.
            is_stub = is_crowded and first != root and all(len(children[x]) < 2 for x in run)
            span = slice(start, (start if is_stub else depth[run[-1]]) + 1)
            if first != root:
                side = side or (1 if taken[1][span].max() <= taken[-1][span].max() else -1)
                taken[side][span] = row = taken[side][span].max() + 1
            for k, (bus, onward) in enumerate(zip(run, [*run[1:], None], strict=True), 1):
                upright = (start, side * (row - 1 + 0.7 * k / len(run)))
                placed[bus] = upright if is_stub else (depth[bus], side * row)
                waiting += [(child, side) for child in children[bus] if child != onward]
        floor -= taken[1].max()
        points |= {bus: (float(x), floor + y) for bus, (x, y) in placed.items()}
        floor -= taken[-1].max() + 2
    return points


def bus_distances(network: Network, parents: dict[str, str]) -> tuple[dict[str, float], str]:
    """From the nearest source, and the title of their axis."""
    distance, feeding = shortest_paths(network)
    if 2 * sum(bool(branch.length_m) for branch in feeding.values()) >= len(feeding):
        return distance, "distance from the source (m)"
    distance = dict.fromkeys(distance, 0.0)
    for bus, parent in parents.items():
        distance[bus] = distance[parent] + 1
    return distance, "branches from the source (the network gives no lengths)"
