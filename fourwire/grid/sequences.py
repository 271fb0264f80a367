"""Three-wire equipment from symmetrical components, with earth as the neutral.

In a transformer the positive and negative sequences share two real rows, Clarke's α and β, in which
a phase shift of any angle is a rotation. Each earthed winding adds a row for the zero sequence.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from fourwire.arrays import Complexes, Floats
from fourwire.grid.elements import EARTH, PHASES, Branch, Node
from fourwire.grid.equipment import STRAY_ADMITTANCE

SEQUENCES = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))  # zero, positive, negative
CLARKE = np.array([[2, -1, -1, 0], [0, 3**0.5, -(3**0.5), 0]]) / 6**0.5
SMALLEST_PU = 1e-9  # stands for an impedance of zero that must be inverted
ZERO_SEQUENCE = np.array([1, 1, 1, -3]) / 3**0.5


class Side(NamedTuple):
    """A winding as its bus sees it."""

    bus: str
    volt: float  # rated phase voltage at its tap
    lag: float  # radians behind the first winding
    is_earthed: bool


def three_phases(bus: str) -> list[Node]:
    return [Node(bus, phase) for phase in PHASES]


def symmetric(zero: complex, positive: complex) -> Complexes:
    """The phase matrix of an element whose negative sequence is like its positive."""
    return np.asarray((zero - positive) / 3 + positive * np.eye(3), complex)


def series_and_shunts(admittance: Complexes) -> tuple[Complexes, Complexes]:
    """Admittances among windings as impedances against the first, and a shunt at each."""
    shunts = admittance.sum(axis=1)
    return np.linalg.inv((admittance - np.diag(shunts))[1:, 1:]), shunts


def sequence_transformer(
    kind: str,
    name: str,
    sides: Sequence[Side],
    *,
    series: Complexes,
    shunts: Complexes,
    zero_impedance: Complexes,
    phase_va: float,
    rating_va: tuple[float, ...],
    rating_volt: tuple[float, ...] = (),
    positive_stray: float = 0.0,
) -> Branch:
    """All in per unit of `phase_va`. `zero_impedance` is among the earthed windings.

    Every winding has `STRAY_ADMITTANCE` in the zero sequence, and `positive_stray` in the others.
    """
    coils = block_diag(*(_rotation(side.lag) @ CLARKE / side.volt for side in sides))
    rows = np.tile(coils[:2], (len(sides) - 1, 1)) - coils[2:]
    signs = [-1 if math.cos(3 * side.lag) < -0.5 else 1 for side in sides]  # of reversed coils
    zero_rows = block_diag(*(ZERO_SEQUENCE / x.volt * k for x, k in zip(sides, signs, strict=True)))
    leak = np.pad(symmetric(STRAY_ADMITTANCE, positive_stray).real, (0, 1))
    stray = block_diag(*(-1j * (leak / side.volt**2) for side in sides))
    volt = sides[0].volt
    incidence = np.vstack([rows, zero_rows[[side.is_earthed for side in sides]]]) * volt
    incidence[np.abs(incidence) < 1e-12] = 0
    return Branch(
        kind=kind,
        name=name,
        terminals=tuple(Node(side.bus, phase) for side in sides for phase in (*PHASES, EARTH)),
        sides=tuple(side for side in range(len(sides)) for _ in range(4)),
        incidence=incidence,
        impedance=block_diag(np.kron(series, np.eye(2)), zero_impedance) * volt**2 / phase_va,
        shunt=(coils.T * np.repeat(shunts, 2) @ coils + stray) * phase_va,
        is_transformer=True,
        rating_va=rating_va,
        rating_volt=rating_volt,
    )


def _rotation(angle: float) -> Floats:
    return np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
