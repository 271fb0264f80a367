"""Parts of small grids, and whole ones with something that a solver must treat apart."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fourwire.cases.grids import random_grid
from fourwire.grid.assembly import assemble_network
from fourwire.grid.elements import PHASES, Leg, Load, Node, Source
from fourwire.grid.equipment import Winding, earthing, line, transformer
from fourwire.grid.load_laws import VoltageLaw


def source(bus, kv=11.0, ohm=0.0, name="grid"):
    volt = kv * 1e3 / np.sqrt(3)
    emf = volt * np.exp(-2j * np.pi / 3 * np.arange(3))
    return Source(name, bus, PHASES, "g", emf, ohm * np.eye(3, dtype=complex), volt)


def source_table(bus, kv=0.4, v_pu=1):
    rows = {"bus": bus, "kv": kv, "phase": list("abc"), "v_pu": v_pu, "angle_deg": [0, -120, 120]}
    return pd.DataFrame(rows)


def cable(first, second, phases="abcn", ohm=0.05, name=None):
    """Its conductors are not coupled."""
    ends = ([Node(bus, phase) for phase in phases] for bus in (first, second))
    return line(name or f"{first}-{second}", *ends, ohm * np.eye(len(phases)))


def _extended(network, *, branches=(), loads=(), sources=()):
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
    legs = tuple(
        Leg(p, "n", watt + 300j) for p, watt in zip(PHASES, (2e3, 2.2e3, 2.4e3), strict=True)
    )
    return _extended(
        grid,
        branches=[cable("6", "far", PHASES, 0.05 + 0.02j, "spur")],
        loads=[Load("load", "star", "far", legs, law=VoltageLaw(((1, 2),), ((1, 2),)))],
    )


def two_sources():
    grid = random_grid(5, buses=8, customers=6)
    first = grid.sources[0]
    second = replace(first, name="second", bus="8", emf=first.emf * 0.995 * np.exp(-0.004j))
    return _extended(grid, sources=[second])


def behind_a_delta():
    """Nothing on the low side sees the source's zero sequence."""
    grid = random_grid(6, buses=6, customers=6)
    unit = transformer(
        "T",
        Winding("mv", 11, is_delta=True),
        Winding("1", 0.4),
        kva=100,
        impedance_pu=0.01 + 0.04j,
        clock=11,
    )
    supply = source("mv", ohm=0.5 + 2j)
    lines = [branch for branch in grid.branches if branch.kind == "line"]
    branches = [unit, *lines, earthing("earth", Node("1", "n"), 2.0)]
    return assemble_network("delta", branches=branches, loads=grid.loads, sources=[supply])


GRIDS = {grid.__name__: grid for grid in (meshed, floating_star, two_sources, behind_a_delta)}
