"""Lines, earthing, shunts and transformers, each reduced to a `Branch`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from fourwire.arrays import Floats
from fourwire.errors import InputError
from fourwire.grid.elements import EARTH, NEUTRAL, PHASES, Branch, Node

# Of the rating, from each winding to earth, so that an unearthed winding has a defined voltage.
STRAY_ADMITTANCE = 1e-6


def line(
    name: str,
    from_nodes: Sequence[Node],
    to_nodes: Sequence[Node],
    impedance: ArrayLike,
    shunt: ArrayLike | None = None,
    *,
    closed: Sequence[bool] | None = None,
    length_m: float | None = None,
    kind: str = "line",
    cable_type: str | None = None,
    rating_amp: float | None = None,
) -> Branch:
    """A π section. `impedance` (ohm) and `shunt` (siemens) are whole-line square matrices."""
    count = len(from_nodes)
    shunts = np.zeros((2 * count, 2 * count), complex)
    if shunt is not None:
        shunts[:count, :count] = shunts[count:, count:] = np.asarray(shunt) / 2
    whole = Branch(
        kind=kind,
        name=name,
        terminals=(*from_nodes, *to_nodes),
        sides=(0,) * count + (1,) * count,
        incidence=np.hstack([np.eye(count), -np.eye(count)]),
        impedance=np.array(impedance, complex).reshape(count, count),
        shunt=shunts,
        length_m=length_m,
        cable_type=cable_type,
        rating_amp=rating_amp,
    )
    if closed is None or all(closed):
        return whole
    carries = np.array(closed, bool)
    return replace(
        whole,
        incidence=whole.incidence[carries],
        impedance=whole.impedance[np.ix_(carries, carries)],
        shunt=shunts * np.outer(np.tile(carries, 2), np.tile(carries, 2)),
        when_closed=whole,
    )


def earthing(name: str, node: Node, ohm: complex = 0) -> Branch:
    return line(name, [node], [Node(node.bus, EARTH)], [[ohm]], kind="earthing")


def shunt(name: str, nodes: Sequence[Node], admittance: ArrayLike, kind: str) -> Branch:
    """An element with no series current, given by its admittance matrix in siemens."""
    return Branch(
        kind=kind,
        name=name,
        terminals=tuple(nodes),
        sides=(0,) * len(nodes),
        incidence=np.zeros((0, len(nodes))),
        impedance=np.zeros((0, 0), complex),
        shunt=np.array(admittance, complex),
    )


@dataclass(frozen=True)
class Winding:
    """One side of a three-phase transformer."""

    bus: str
    kv: float  # rated, line to line
    is_delta: bool = False
    star: str | None = NEUTRAL  # where a wye's star point goes: `n`, `g`, or None if isolated
    tap: float = 1.0


def transformer(
    name: str,
    high: Winding,
    low: Winding,
    *,
    kva: float,
    impedance_pu: complex,
    clock: int,
    magnetizing_pu: complex = 0,
) -> Branch:
    """A three-phase two-winding transformer whose low side lags by `clock` · 30°."""
    if (clock % 2 == 1) != (high.is_delta != low.is_delta):
        raise InputError(
            f"transformer {name}: clock number {clock} does not fit its windings "
            "(odd between wye and delta, even otherwise)"
        )
    high_coils, low_coils = _coils(high), _coils(low)
    lag = clock - int(low.is_delta) + int(high.is_delta)
    # Relabelling the limbs shifts by 120°, and reversing the coils by 180°.
    sign, steps = next(
        (sign, steps)
        for sign in (1, -1)
        for steps in range(3)
        if (4 * steps + (6 if sign < 0 else 0) - lag) % 12 == 0
    )
    low_coils = sign * np.roll(low_coils, steps, axis=0)
    phase_va = kva * 1e3 / 3
    coil_volt = high.kv * 1e3 / math.sqrt(3)
    incidence = np.hstack([high_coils, -low_coils]) * coil_volt
    magnetized = np.hstack([high_coils, 0 * low_coils])
    terminals = [
        Node(side.bus, phase) for side in (high, low) for phase in (*PHASES, side.star or EARTH)
    ]
    stray = [
        -1j * STRAY_ADMITTANCE * kva / 1e3 / side.kv**2 * (node.phase in PHASES)
        for node, side in zip(terminals, [high] * 4 + [low] * 4, strict=True)
    ]
    if any(not side.is_delta and side.star is None for side in (high, low)):
        # An isolated star point lets no zero-sequence current through either side.
        incidence = np.array([[2, -1, -1], [0, 3**0.5, -(3**0.5)]]) / 6**0.5 @ incidence
        incidence[np.abs(incidence) < 1e-12 * np.abs(incidence).max()] = 0
    if not high.is_delta and high.star is None:
        magnetized = magnetized - magnetized.mean(axis=0)
    return Branch(
        kind="transformer",
        name=name,
        terminals=tuple(terminals),
        sides=(0,) * 4 + (1,) * 4,
        incidence=incidence,
        impedance=np.eye(len(incidence), dtype=complex) * impedance_pu * coil_volt**2 / phase_va,
        shunt=magnetized.T @ magnetized * magnetizing_pu * phase_va + np.diag(stray),
        is_transformer=True,
        rating_va=(kva * 1e3, kva * 1e3),
        rating_volt=(coil_volt, low.kv * 1e3 / math.sqrt(3)),
    )


def _coils(winding: Winding) -> Floats:
    """Per-unit voltage of each coil from the volts at a, b, c and the star point."""
    coils = np.zeros((3, 4))
    coils[:, :3] = np.eye(3)
    if winding.is_delta:
        coils[:, :3] -= np.roll(np.eye(3), 1, axis=1)  # a-b, b-c, c-a: each leads its phase by 30°
    else:
        coils[:, 3] = -1
    rated = winding.kv * 1e3 / (1 if winding.is_delta else math.sqrt(3))
    return coils / (rated * winding.tap)
