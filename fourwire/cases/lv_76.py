"""A generated stand-in for the papers' Spanish grid, whose own data we do not have.

It follows their description (Cano et al. 2021, section 5.2; Ahmed et al. 2022, section V-A):
76 buses, 7 feeders, 1.792 km, 54 single-phase dwellings at 18 buses, a source at 1.05 pu, and one
earth, through a resistor. Buses 18, 37, 50 and 75 end feeders, and buses 19 and 37 have customers.
The routes, cables and loads are ours.
"""

import numpy as np

from fourwire.cases.grids import CABLES, cable_line, household_loads, low_voltage_grid
from fourwire.grid.network import Network

SEED = 76
TOTAL_M, BUSBAR_M = 1792, 4
# Each feeder is a main from bus 2, then spurs: (the bus that a run leaves, its first, its last).
FEEDERS = (
    ((2, 3, 8), (5, 9, 10)),
    ((2, 11, 18), (14, 19, 19), (16, 20, 21)),
    ((2, 22, 26), (24, 27, 27)),
    ((2, 28, 37), (31, 38, 39), (34, 40, 41)),
    ((2, 42, 50), (46, 51, 52)),
    ((2, 53, 58), (55, 59, 60), (57, 61, 61)),
    ((2, 62, 71), (65, 72, 72), (69, 73, 75), (67, 76, 76)),
)
# Dwellings by bus.
CUSTOMERS = {
    **{8: 3, 10: 2, 18: 4, 19: 3, 21: 2, 26: 3, 27: 1, 37: 5, 39: 3},
    **{41: 2, 50: 4, 52: 3, 58: 3, 60: 2, 61: 2, 71: 4, 75: 5, 76: 3},
}
BUSBAR_CABLE, MAIN_CABLE, END_CABLE, SPUR_CABLE = CABLES[4], CABLES[3], CABLES[2], CABLES[1]


def lv_76() -> Network:
    rng = np.random.default_rng(SEED)
    shares = rng.uniform(0.5, 1.5, 74).cumsum()
    metres = np.diff(np.round(shares / shares[-1] * (TOTAL_M - BUSBAR_M)), prepend=0)
    lengths = dict(enumerate(metres.tolist(), 3))
    headings = 2 * np.pi * (np.arange(len(FEEDERS)) - 3) / len(FEEDERS)
    points = {1: 0j, 2: complex(BUSBAR_M)}
    lines = [cable_line("1", "2", BUSBAR_CABLE, BUSBAR_M)]
    for runs, outward in zip(FEEDERS, headings, strict=True):
        for k, (parent, first, last) in enumerate(runs):
            heading = outward + (-1) ** k * (k > 0) * 1.1
            for bus in range(first, last + 1):
                is_first_half = 2 * bus <= first + last
                cable = SPUR_CABLE if k else MAIN_CABLE if is_first_half else END_CABLE
                length = lengths[bus]
                points[bus] = points[parent] + length * np.exp(1j * (heading + rng.normal(0, 0.15)))
                lines.append(cable_line(str(parent), str(bus), cable, length))
                parent = bus
    loads = household_loads(rng, [bus for bus, count in CUSTOMERS.items() for _ in range(count)])
    places = [points[bus] for bus in sorted(points)]
    return low_voltage_grid("lv-76", places, lines, loads, source_pu=1.05, earth_ohm=5.0)
