"""Lines, reactors, capacitors and faults, from the engine's admittances to impedance form."""

from functools import cache

import numpy as np

from fourwire.arrays import Complexes, Floats
from fourwire.errors import InputError
from fourwire.grid.elements import EARTH, Branch, Node
from fourwire.grid.equipment import shunt

# A difference of admittances below this share of them is rounding, not a shunt.
ROUNDING = 2e-15


def two_ended(
    kind: str,
    name: str,
    terminals: tuple[Node, ...],
    admittance: Complexes,
    length_m: float | None = None,
) -> Branch:
    """A π section. Its series block is inverted alone, so a short line loses no digits."""
    count = len(terminals) // 2
    series = -admittance[:count, count:]
    buses = {node.bus for node in terminals if node.phase != EARTH} if kind == "capacitor" else None
    if (buses is not None and len(buses) < 2) or not series.any():
        return shunt(name, terminals, admittance, kind)
    try:
        impedance = np.linalg.inv(series).astype(complex, copy=False)
    except np.linalg.LinAlgError:
        if kind == "line":
            raise InputError("its impedance matrix is singular") from None
        return shunt(name, terminals, admittance, kind)
    incidence, sides, other_end = _pattern(count)
    charging = admittance + admittance[:, other_end]
    charging[:count, count:] = charging[count:, :count] = 0
    size = ROUNDING * np.abs(admittance)
    charging.real[np.abs(charging.real) < size] = 0
    charging.imag[np.abs(charging.imag) < size] = 0
    return Branch(kind, name, terminals, sides, incidence, impedance, charging, length_m)


@cache
def _pattern(count: int) -> tuple[Floats, tuple[int, ...], list[int]]:
    incidence = np.hstack([np.eye(count), -np.eye(count)])
    return incidence, (0,) * count + (1,) * count, [*range(count, 2 * count), *range(count)]
