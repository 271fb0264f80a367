from dataclasses import replace

import pytest

from fourwire.cases.grids import random_grid
from fourwire.report.bus_layout import bus_layout
from fourwire.report.network_map import network_map


def without_coordinates(network, names=None):
    buses = [
        replace(bus, x=None, y=None) if names is None or bus.name in names else bus
        for bus in network.buses
    ]
    return replace(network, buses=tuple(buses))


@pytest.mark.parametrize("seed", range(3))
def test_in_the_automatic_layout_no_line_runs_through_another_bus(seed):
    layout = bus_layout(without_coordinates(random_grid(seed, buses=150, loops=seed)))
    occupied = set(layout.points.values())
    assert not layout.is_geographic
    assert len(occupied) == 150
    for bus, parent in layout.parents.items():
        (x, start), (next_x, end) = layout.points[parent], layout.points[bus]
        assert next_x == x + 1
        passed = range(int(min(start, end)), int(max(start, end)) + 1)
        assert occupied.isdisjoint((x, y) for y in passed if y != start)


def test_in_a_crowded_layout_every_bus_still_has_its_own_place():
    layout = bus_layout(without_coordinates(random_grid(0, buses=400)))
    assert len(set(layout.points.values())) == 400


def test_coordinates_are_kept_and_a_bus_without_any_sits_on_its_neighbour():
    network = random_grid(0)
    points = bus_layout(without_coordinates(network, {"1"})).points
    assert points["7"] == (network.buses[6].x, network.buses[6].y)
    assert points["1"] == points["2"]


def test_the_map_colours_and_marks_the_buses_that_it_is_given():
    network = random_grid(0, buses=5)
    figure = network_map(
        network, values={"2": 1.0, "4": 3.0}, label="volts", marks={"new": {"3": "$1"}}, names=False
    )
    axes, bar = figure.axes
    assert bar.get_ylim() == (1.0, 3.0)
    marked = next(item for item in axes.collections if item.get_label() == "new")
    assert marked.get_offsets().tolist() == [[network.buses[2].x, network.buses[2].y]]
    assert [text.get_text() for text in axes.texts] == [r"\$1"]
