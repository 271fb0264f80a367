"""Generated low-voltage grids: four-wire cables, one earth, single-phase customers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fourwire.arrays import Complexes, Ints
from fourwire.errors import InputError
from fourwire.grid.assembly import assemble_network
from fourwire.grid.elements import BALANCED, NEUTRAL, PHASES, Branch, Bus, Leg, Load, Node, Source
from fourwire.grid.equipment import earthing, line
from fourwire.grid.network import Network

PHASE_VOLT = 400 / math.sqrt(3)
BUSES_A_FEEDER = 40
DESIGN_DROP = 0.04  # of the voltage, along the longest path, were all the load balanced
DESIGN_AMPERE_A_MM2 = 1.5


class Cable(NamedTuple):
    """An aluminium cable with a reduced neutral; resistances are those of IEC 60228, in Ω/km."""

    mm2: int
    r_phase: float
    r_neutral: float
    x: float
    rating_amp: float  # a usual figure for such a cable in the ground

    def impedance(self, length_m: float) -> Complexes:
        resistances = np.array([self.r_phase] * 3 + [self.r_neutral])
        return np.diag((resistances + 1j * self.x) * length_m / 1e3)


CABLES = (
    Cable(25, 1.2, 1.2, 0.09, 100),
    Cable(50, 0.641, 0.641, 0.085, 145),
    Cable(95, 0.32, 0.641, 0.08, 215),
    Cable(150, 0.206, 0.32, 0.08, 275),
    Cable(240, 0.125, 0.206, 0.08, 360),
)


def cable_line(first: str, second: str, cable: Cable, length_m: float, parallel: int = 1) -> Branch:
    starts, ends = ([Node(bus, phase) for phase in (*PHASES, NEUTRAL)] for bus in (first, second))
    return line(
        f"L{first}-{second}",
        starts,
        ends,
        cable.impedance(length_m) / parallel,
        length_m=length_m,
        cable_type=f"al_{cable.mm2}",
        rating_amp=float(cable.rating_amp * parallel),
    )


def low_voltage_grid(
    name: str,
    points: Sequence[complex] | Complexes,
    lines: Sequence[Branch],
    loads: Sequence[Load],
    *,
    source_pu: float = 1.0,
    earth_ohm: float = 0.0,
) -> Network:
    """Buses 1, 2, ... at `points` (x + jy in metres), fed and earthed at bus 1."""
    emf = source_pu * PHASE_VOLT * BALANCED
    source = Source("source", "1", PHASES, NEUTRAL, emf, np.zeros((3, 3), complex), PHASE_VOLT)
    return assemble_network(
        name,
        branches=[*lines, earthing("earth", Node("1", NEUTRAL), earth_ohm)],
        loads=loads,
        sources=[source],
        buses=[
            Bus(str(k), PHASE_VOLT, round(float(z.real), 2), round(float(z.imag), 2))
            for k, z in enumerate(points, 1)
        ],
        notes=[f"{name} is a generated grid, not a real one"],
    )


def household_loads(rng: np.random.Generator, buses: Sequence[int] | Ints) -> list[Load]:
    """One dwelling for each entry of `buses`, on phases a, b, c in turn, at an evening's load."""
    watt = np.clip(rng.lognormal(math.log(900), 0.7, len(buses)), 150, 3700).round(-1)
    var = (watt * rng.uniform(0.05, 0.4, len(buses))).round(-1)
    return [
        Load("load", f"SM{k + 1}", str(bus), (Leg(PHASES[k % 3], NEUTRAL, complex(p, q)),))
        for k, (bus, p, q) in enumerate(zip(buses, watt, var, strict=True))
    ]


def random_grid(
    seed: int, *, buses: int = 20, customers: int = 12, loops: int = 0, feeders: int | None = None
) -> Network:
    """A generated 400 V grid whose cables are sized for its load, whatever its size.

    Bus 1 is the source, and one line joins it to the busbar, bus 2, from which the feeders leave.

    Parameters
    ----------
    seed
        The same seed gives the same grid.
    buses, customers
        How many of each.
    loops
        The lines that close a mesh.
    feeders
        Those that leave the busbar. By default their number grows with the buses, up to 12.

    Returns
    -------
    Network
        Named `random-SEED`.

    Examples
    --------
    >>> import fourwire as fw
    >>> network = fw.random_grid(0, buses=5, customers=3)
    >>> len(network.buses), len(network.loads)
    (5, 3)
    """
    if seed < 0 or buses < 2 or customers < 0 or (feeders is not None and feeders < 1):
        raise InputError("a random grid needs a seed from 0 up, two buses and a feeder at least")
    most_loops = (buses - 2) * (buses - 3) // 2
    if not 0 <= loops <= most_loops:
        raise InputError(f"a random grid of {buses} buses has from 0 to {most_loops} loops")
    rng = np.random.default_rng([seed, 0x621D])
    feeders = feeders or min(math.ceil(buses / BUSES_A_FEEDER), 12)
    parents, points = _grow_tree(rng, buses, feeders)
    loads = household_loads(rng, np.sort(rng.integers(min(3, buses), buses + 1, customers)))

    lengths = np.abs(points - points[parents]).round(1)
    amperes, reach = np.zeros(buses), np.zeros(buses)
    for load in loads:
        amperes[int(load.bus) - 1] += abs(load.legs[0].power) / PHASE_VOLT / 3
    for bus in range(1, buses):
        reach[bus] = reach[parents[bus]] + lengths[bus]
    for bus in range(buses - 1, 0, -1):  # now the length of the longest path through each bus
        amperes[parents[bus]] += amperes[bus]
        reach[parents[bus]] = max(reach[parents[bus]], reach[bus])
    lines = []
    for bus in range(1, buses):
        cable, parallel = _sized_cable(amperes[bus], reach[bus])
        ends = str(parents[bus] + 1), str(bus + 1)
        lines.append(cable_line(*ends, cable, float(lengths[bus]), parallel))
    for first, second in _ties(rng, parents, points, loops):
        length = max(round(float(abs(points[first] - points[second])), 1), 5.0)
        lines.append(cable_line(str(first + 1), str(second + 1), CABLES[2], length))
    return low_voltage_grid(f"random-{seed}", points, lines, loads)


def _grow_tree(rng: np.random.Generator, buses: int, feeders: int) -> tuple[Ints, Complexes]:
    """Each bus's parent and place. Streets mostly run on, and now and then branch off."""
    parents, points, headings = np.zeros(buses, int), np.zeros(buses, complex), np.zeros(buses)
    points[1] = 5.0
    members: list[list[int]] = [[] for _ in range(feeders)]
    for bus in range(2, buses):
        feeder = (bus - 2) % feeders
        own = members[feeder]
        if not own:
            parent, heading = 1, 2 * np.pi * feeder / feeders
        elif rng.random() < 0.7:
            parent, heading = own[-1], headings[own[-1]] + rng.normal(0, 0.2)
        else:
            parent = own[rng.integers(len(own))]
            heading = headings[parent] + rng.choice([-1, 1]) * rng.uniform(0.6, 1.4)
        parents[bus], headings[bus] = parent, heading
        points[bus] = points[parent] + rng.uniform(10, 45) * np.exp(1j * heading)
        own.append(bus)
    return parents, points


def _sized_cable(ampere: float, path_m: float) -> tuple[Cable, int]:
    """The thinnest cable that is enough, or as many of the thickest in parallel as it takes."""
    ampere += 8.0  # a margin for unbalance, which governs where customers are few
    allowed = DESIGN_DROP * PHASE_VOLT / (ampere * path_m / 1e3)  # Ω/km

    def needed(cable: Cable) -> int:
        return math.ceil(max(cable.r_phase / allowed, ampere / (DESIGN_AMPERE_A_MM2 * cable.mm2)))

    cable = next((cable for cable in CABLES if needed(cable) == 1), CABLES[-1])
    return cable, needed(cable)


def _ties(
    rng: np.random.Generator, parents: Ints, points: Complexes, loops: int
) -> list[tuple[int, int]]:
    """Pairs of buses that lie near each other and that no line joins yet."""
    joined = {(int(parent), bus) for bus, parent in enumerate(parents)}
    ties: list[tuple[int, int]] = []
    while len(ties) < loops:
        bus = int(rng.integers(1, len(points)))
        for other in np.argsort(np.abs(points - points[bus]), kind="stable").tolist():
            pair = (min(bus, other), max(bus, other))
            if other not in (0, bus) and pair not in joined:
                joined.add(pair)
                ties.append(pair)
                break
    return ties
