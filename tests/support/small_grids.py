"""Small grids with something that a solver must treat apart."""

from dataclasses import replace

import numpy as np

from fourwire.cases.grids import random_grid
from fourwire.grid.assembly import assemble_network
from fourwire.grid.elements import PHASES, Leg, Load, Node, Source
from fourwire.grid.equipment import Winding, earthing, line, transformer
from fourwire.grid.load_laws import VoltageLaw


def _rebuilt(network, *, branches=(), loads=(), sources=()):
    return assemble_network(
        network.name,
        branches=[*network.branches, *branches],
        loads=[*network.loads, *loads],
        sources=[*network.sources, *sources],
    )


def meshed():
    return random_grid(3, buses=9, customers=6, loops=1)


def floating_star():
    """A three-phase customer whose star point is joined to nothing."""
    grid = random_grid(4, buses=6, customers=6)
    ends = ([Node(bus, phase) for phase in PHASES] for bus in ("6", "far"))
    legs = tuple(
        Leg(p, "n", watt + 300j) for p, watt in zip(PHASES, (2e3, 2.2e3, 2.4e3), strict=True)
    )
    return _rebuilt(
        grid,
        branches=[line("spur", *ends, np.eye(3) * (0.05 + 0.02j))],
        loads=[Load("load", "star", "far", legs, law=VoltageLaw(((1, 2),), ((1, 2),)))],
    )


def two_sources():
    grid = random_grid(5, buses=8, customers=6)
    first = grid.sources[0]
    second = replace(first, name="second", bus="8", emf=first.emf * 0.995 * np.exp(-0.004j))
    return _rebuilt(grid, sources=[second])


def behind_a_delta():
    """Nothing on the low side sees the source's zero sequence."""
    grid = random_grid(6, buses=6, customers=6)
    volt = 11e3 / np.sqrt(3)
    emf = volt * np.exp(-2j * np.pi / 3 * np.arange(3))
    unit = transformer(
        "T",
        Winding("mv", 11, is_delta=True),
        Winding("1", 0.4),
        kva=100,
        impedance_pu=0.01 + 0.04j,
        clock=11,
    )
    source = Source("grid", "mv", PHASES, "g", emf, np.eye(3) * (0.5 + 2j), volt)
    lines = [branch for branch in grid.branches if branch.kind == "line"]
    branches = [unit, *lines, earthing("earth", Node("1", "n"), 2.0)]
    return assemble_network("delta", branches=branches, loads=grid.loads, sources=[source])


GRIDS = {grid.__name__: grid for grid in (meshed, floating_star, two_sources, behind_a_delta)}
