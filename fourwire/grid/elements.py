"""The four things that a network is made of: buses, branches, loads and sources."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fourwire.arrays import Complexes, Floats
from fourwire.grid.load_laws import LoadShape, VoltageLaw

PHASES = ("a", "b", "c")
NEUTRAL = "n"
EARTH = "g"
BALANCED = np.exp(-2j * np.pi / 3 * np.arange(3))  # unit phasors of a, b and c
LOW_VOLTAGE = 1000.0  # the highest nominal phase voltage of a low-voltage grid
# Shares the current among parallel conductors of zero impedance, which would leave it open.
LOOP_OHM = 1e-9
LIVE_PU = 0.3  # of the nominal voltage: a phase is above it, and a neutral below
_NUMBERED = {"0": EARTH, "1": "a", "2": "b", "3": "c", "4": NEUTRAL}


def conductor_name(number: int | str) -> str:
    """OpenDSS nodes 0 to 4 are g, a, b, c and n; higher nodes keep their numbers."""
    return _NUMBERED.get(str(number), str(number))


def conductor_order(name: str) -> int:
    return "gabcn".index(name) if name.isalpha() else int(name)


def pair_name(first: str, second: str) -> str:
    """Two conductors as a readings table writes them: `ab`, or `1-10`."""
    if first.isalpha() and second.isalpha():
        return first + second
    return f"{conductor_order(first)}-{conductor_order(second)}"


class Node(NamedTuple):
    """A conductor of a bus. Phase `g` is earth, which is the same point at every bus."""

    bus: str
    phase: str


@dataclass(frozen=True)
class Bus:
    name: str
    nominal_volt: float | None = None  # phase to neutral; None: derived from the transformers'
    x: float | None = None
    y: float | None = None


@dataclass(frozen=True, eq=False)
class Branch:
    """A linear relation among terminal voltages v, series currents j and terminal currents i:

        incidence @ v = impedance @ j
        i = incidence.T @ j + shunt @ v     (i flows from the bus into the branch)

    A line has incidence [I, -I]; a transformer has its turns ratios there. Zero impedance is legal.
    """

    kind: str  # the class that may prefix its name: line, transformer, reactor, capacitor, ...
    name: str
    terminals: tuple[Node, ...]
    sides: tuple[int, ...]  # of each terminal: the end of a line or the winding, from 0
    incidence: Floats
    impedance: Complexes  # ohm
    shunt: Complexes  # siemens
    length_m: float | None = None
    is_transformer: bool = False  # its sides are not galvanically joined
    # Labels and limits, which no equation uses.
    cable_type: str | None = field(default=None, compare=False)
    rating_amp: float | None = field(default=None, compare=False)  # of each phase conductor
    rating_va: tuple[float, ...] = field(default=(), compare=False)  # of each winding, by side
    # Each winding's rated voltage, as from phase to neutral; without it, that of its bus.
    rating_volt: tuple[float, ...] = field(default=(), compare=False)
    when_closed: "Branch | None" = field(default=None, compare=False)  # of one that is open

    def __post_init__(self) -> None:
        for array in (self.incidence, self.impedance, self.shunt):
            array.setflags(write=False)

    @property
    def buses(self) -> tuple[str, ...]:
        """Its buses in the order of its sides, leaving out those where it only meets earth."""
        return tuple(dict.fromkeys(node.bus for node in self.terminals if node.phase != EARTH))


class Leg(NamedTuple):
    """One two-terminal part of a load. Its current flows from `phase` through it to `returns`."""

    phase: str
    returns: str
    power: complex = 0j  # VA drawn at rated voltage: for the power flow, never for the estimator

    @property
    def label(self) -> str:
        """`a` for a wye leg and `ab` for a delta leg, as in a readings table."""
        return pair_name(self.phase, self.returns) if self.returns in PHASES else self.phase


@dataclass(frozen=True, eq=False)
class Load:
    """A customer or generator: an unknown current in each leg."""

    kind: str  # load, generator, pvsystem, storage, ...
    name: str
    bus: str
    legs: tuple[Leg, ...]
    rated_volt: float | None = None  # across a leg; None: its no-load voltage
    law: VoltageLaw = field(default_factory=VoltageLaw)
    shape: LoadShape | None = None

    def phase_of(self, leg: Leg) -> str:
        """The shortest `phase` of a reading that means this leg alone."""
        if leg.phase == EARTH:
            return pair_name(leg.returns, leg.phase)
        is_shared = sum(other.phase == leg.phase for other in self.legs) > 1
        return pair_name(leg.phase, leg.returns) if is_shared else leg.label


@dataclass(frozen=True, eq=False)
class Source:
    """Voltages behind an impedance, from `returns` to each of `phases`."""

    name: str
    bus: str
    phases: tuple[str, ...]
    returns: str
    emf: Complexes  # volt: for the power flow; the estimator takes only `pattern`
    impedance: Complexes  # ohm
    nominal_volt: float  # phase to neutral
    stands_for: str | None = None  # the branch that it replaces at a root
    kind: str = "vsource"

    @property
    def pattern(self) -> Complexes:
        """Balanced unit phasors at the angle of the first phase."""
        unit: Complexes = np.exp(1j * np.angle(self.emf))
        if len(self.phases) != 3:
            return unit
        positive, negative = unit[0] * BALANCED, unit[0] * BALANCED.conj()
        is_negative = abs(np.vdot(negative, unit)) > abs(np.vdot(positive, unit))
        return np.asarray(negative if is_negative else positive)


Element = Branch | Load | Source
