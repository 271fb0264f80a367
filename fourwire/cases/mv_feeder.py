"""A generated 20 kV feeder to the description of Groß et al., section IV. It is not their grid.

The counts and the installed powers are the paper's. Layout, lengths and ratings are drawn here.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from fourwire.arrays import Floats, Ints
from fourwire.grid.assembly import assemble_network
from fourwire.grid.elements import BALANCED, NEUTRAL, PHASES, Branch, Bus, Leg, Load, Node, Source
from fourwire.grid.equipment import Winding, earthing, line, transformer
from fourwire.grid.network import Network
from fourwire.grid.sequences import symmetric, three_phases

STATIONS, METERED_STATIONS = 43, 34
CUSTOMERS = {"household": 927, "farm": 78, "business": 81}
PV_PLANTS, PV_KW, WIND_KW = 197, 2700.0, 1800.0

ANNUAL_KWH = {"household": 3500.0, "farm": 12_000.0, "business": 25_000.0}  # on average
SLACK, WIND = "switching", "wind"
MV_KV, LV_KV = 20.0, 0.4
TRUNK_STATIONS = 16
RATINGS_KVA = (100, 160, 250, 400, 630, 800)
CABLE, OVERHEAD = "cable_150", "overhead_70"  # mm² of aluminium, and of aluminium on steel
# Positive- and zero-sequence ohm, and farad, of one kilometre.
PER_KM = {
    CABLE: (0.211 + 0.122j, 0.70 + 0.35j, 250e-9),
    OVERHEAD: (0.42 + 0.37j, 0.57 + 1.55j, 10e-9),
}
RATING_AMP = {CABLE: 320.0, OVERHEAD: 290.0}


@dataclass(frozen=True, eq=False)
class Inventory:
    """What the feeder's operator has on file."""

    stations: tuple[str, ...]
    metered: tuple[str, ...]
    customers: pd.DataFrame  # a row each: station (by position), type, annual_kwh
    plants: pd.DataFrame  # a row for each PV plant: station (by position), peak_kw

    def by_station(self, rows: pd.DataFrame, column: str) -> Floats:
        return np.bincount(rows["station"], rows[column], STATIONS).astype(float)

    def customer_table(self) -> pd.DataFrame:
        """The same by station and type, as `pseudo_measurements` takes it."""
        groups = self.customers.groupby(["station", "type"])["annual_kwh"]
        demand = groups.agg(count="size", annual_kwh="mean").reset_index()
        solar = self.plants.groupby("station")["peak_kw"].sum().reset_index().assign(type="pv")
        table = pd.concat([demand, solar], ignore_index=True)
        table.insert(0, "load", np.array(self.stations)[table.pop("station")])
        wind = pd.DataFrame({"load": [WIND], "type": "wind", "peak_kw": WIND_KW})
        return pd.concat([table, wind], ignore_index=True).fillna({"count": 1})


@cache
def inventory() -> Inventory:
    random = np.random.default_rng(43)
    size = random.lognormal(0, 0.8, STATIONS)  # from lone farms to village centres

    def spread(count: int, weights: Floats) -> Ints:
        return random.choice(STATIONS, count, p=weights / weights.sum())

    places = {
        "household": np.r_[:STATIONS, spread(CUSTOMERS["household"] - STATIONS, size)],
        "farm": spread(CUSTOMERS["farm"], size**0.2),
        "business": spread(CUSTOMERS["business"], size**1.2),
    }
    customers = pd.concat(
        [
            pd.DataFrame({"station": where, "type": kind, "annual_kwh": ANNUAL_KWH[kind]})
            for kind, where in places.items()
        ],
        ignore_index=True,
    )
    customers["annual_kwh"] *= random.lognormal(-(0.45**2) / 2, 0.45, len(customers))
    plant_kw = random.lognormal(0, 0.7, PV_PLANTS)
    plants = pd.DataFrame(
        {"station": spread(PV_PLANTS, size**0.6), "peak_kw": plant_kw * PV_KW / plant_kw.sum()}
    )
    names = tuple(f"s{number:02}" for number in range(1, STATIONS + 1))
    metered = np.sort(random.choice(STATIONS, METERED_STATIONS, replace=False))
    return Inventory(names, tuple(names[k] for k in metered), customers, plants)


def lv_bus(station: str) -> str:
    return f"{station}_lv"


@cache
def mv_feeder() -> Network:
    """The feeder. Its own powers are a night's: each station's mean demand, and some wind."""
    files = inventory()
    mean_kw = files.by_station(files.customers, "annual_kwh") / 8760
    pv_kw = files.by_station(files.plants, "peak_kw")
    buses, branches = _lines(files.stations)
    loads = [Load("generator", WIND, WIND, _legs(-0.3 * WIND_KW, 0, delta=True))]
    for name, demand, solar in zip(files.stations, mean_kw, pv_kw, strict=True):
        # Room for the PV, and for a peak that is less coincident the more customers there are.
        needed = 1.2 * max(solar, 2.5 * demand + 12 * math.sqrt(demand))
        kva = next((rating for rating in RATINGS_KVA if rating >= needed), RATINGS_KVA[-1])
        low = lv_bus(name)
        windings = Winding(name, MV_KV, is_delta=True, star=None), Winding(low, LV_KV)
        branches += [
            transformer(f"t_{name}", *windings, kva=kva, impedance_pu=0.012 + 0.038j, clock=5),
            earthing(f"earth_{name}", Node(low, NEUTRAL)),
        ]
        place = buses[name]
        buses[low] = Bus(low, LV_KV * 1e3 / math.sqrt(3), place.x, (place.y or 0) - 120)
        loads.append(Load("load", name, low, _legs(demand, 0.3 * demand)))
    nominal = MV_KV * 1e3 / math.sqrt(3)
    emf = 1.02 * nominal * BALANCED
    return assemble_network(
        "mv-43",
        branches=branches,
        loads=loads,
        sources=[Source("source", SLACK, PHASES, "g", emf, np.zeros((3, 3), complex), nominal)],
        buses=buses.values(),
        notes=["mv-43 is generated to the description of Groß et al.; it is not their grid"],
    )


def _lines(stations: tuple[str, ...]) -> tuple[dict[str, Bus], list[Branch]]:
    """A trunk of cable, overhead spurs off it, and the wind turbine two thirds of the way out."""
    random = np.random.default_rng(20)
    buses = {SLACK: Bus(SLACK, x=0.0, y=0.0)}
    branches = []

    def extend(start: str, end: str, heading: float, conductor: str) -> None:
        metres = round(random.uniform(400, 1300))
        angle = heading + random.normal(0, 0.25)
        x, y = buses[start].x or 0, buses[start].y or 0
        buses[end] = Bus(end, x=x + metres * math.cos(angle), y=y + metres * math.sin(angle))
        positive, zero, farad = (value * metres / 1e3 for value in PER_KM[conductor])
        branches.append(
            line(
                f"l_{end}",
                three_phases(start),
                three_phases(end),
                symmetric(zero, positive),
                2j * np.pi * 50 * farad * np.eye(3),
                length_m=metres,
                cable_type=conductor,
                rating_amp=RATING_AMP[conductor],
            )
        )

    trunk, waiting = list(stations[:TRUNK_STATIONS]), list(stations[TRUNK_STATIONS:])
    for start, end in zip([SLACK, *trunk], trunk, strict=False):
        extend(start, end, 0, CABLE)
    spurs = np.array_split(np.array(waiting), [2, 6, 9, 14, 16, 20, 23])
    for k, spur in enumerate(spurs):
        for start, end in zip([trunk[2 * k + 1], *spur.tolist()], spur.tolist(), strict=False):
            extend(start, end, (-1) ** k * math.pi / 2, OVERHEAD)
    extend(trunk[10], WIND, -math.pi / 2, CABLE)
    return buses, branches


def _legs(p_kw: float, q_kvar: float, *, delta: bool = False) -> tuple[Leg, ...]:
    returns = (*PHASES[1:], PHASES[0]) if delta else (NEUTRAL,) * 3
    power = complex(p_kw, q_kvar) * 1e3 / 3
    return tuple(Leg(phase, end, power) for phase, end in zip(PHASES, returns, strict=True))
