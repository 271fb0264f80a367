"""Lines, reactors, capacitors and faults, from the engine's admittances to impedance form."""

from dataclasses import replace
from functools import cache

import numpy as np

from fourwire.arrays import Complexes, Floats
from fourwire.errors import InputError
from fourwire.grid.elements import EARTH, Branch, Node
from fourwire.grid.equipment import shunt

# A difference of admittances below this share of them is rounding, not a shunt.
ROUNDING = 2e-15
KEPT_AFTER_ELIMINATION = 1e-13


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


def opened(branch: Branch, terminals: list[int]) -> Branch:
    """The branch with no current in some terminals, whose inner ends are left to float."""
    incidence, impedance = branch.incidence, branch.impedance
    for terminal in terminals:
        column = incidence[:, terminal]
        if column.any():
            pivot = int(np.abs(column).argmax())
            basis = np.eye(len(column))  # of the series currents that avoid this terminal
            basis[pivot] = -column / column[pivot]
            basis = np.delete(basis, pivot, axis=1)
            incidence, impedance = basis.T @ incidence, basis.T @ impedance @ basis
            incidence[np.abs(incidence) < 1e-12 * np.abs(branch.incidence).max()] = 0
    return replace(
        branch, incidence=incidence, impedance=impedance, shunt=_open_shunt(branch, terminals)
    )


def _open_shunt(branch: Branch, terminals: list[int]) -> Complexes:
    """The shunts that stay live, seen from the closed terminals.

    An open end follows the voltages of the closed ones through the series relation, so a cable
    that is open at its far end still draws all of its charging current.
    """
    closed = [k for k in range(len(branch.terminals)) if k not in terminals]
    follow = np.zeros((len(branch.terminals),) * 2)
    follow[closed, closed] = 1
    if len(branch.incidence):
        inverse = np.linalg.pinv(branch.incidence[:, terminals])
        follow[np.ix_(terminals, closed)] = -inverse @ branch.incidence[:, closed]
        follow[np.abs(follow) < KEPT_AFTER_ELIMINATION] = 0
        return np.asarray(follow.T @ branch.shunt @ follow, complex)
    inner = np.linalg.pinv(branch.shunt[np.ix_(terminals, terminals)], rtol=1e-12)
    reduced = branch.shunt - branch.shunt[:, terminals] @ inner @ branch.shunt[terminals]
    reduced[np.abs(reduced) < KEPT_AFTER_ELIMINATION * np.abs(branch.shunt).max()] = 0
    return np.asarray(follow @ reduced @ follow, complex)
