"""A branch with some of its terminals disconnected."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fourwire.arrays import Complexes, Floats
from fourwire.grid.elements import EARTH, Branch, Node

ROUNDING = 1e-13  # of the branch's largest admittance


def opened_sides(branch: Branch, is_open: Sequence[bool]) -> Branch:
    """The branch with whole ends or windings switched off."""
    places = enumerate(zip(branch.terminals, branch.sides, strict=True))
    terminals = [k for k, (node, side) in places if is_open[side] and node.phase != EARTH]
    return opened(branch, terminals) if terminals else branch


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
    # Charging and magnetizing currents still cross the open part, which makes them a shunt.
    whole = branch.shunt + _series_admittance(branch.incidence, branch.impedance)
    inner = np.linalg.pinv(whole[np.ix_(terminals, terminals)], rtol=ROUNDING)
    rest = whole - whole[:, terminals] @ inner @ whole[terminals]
    rest -= _series_admittance(incidence, impedance)
    rest[np.abs(rest) < ROUNDING * np.abs(whole).max()] = 0
    rest[terminals] = rest[:, terminals] = 0
    closed = branch.when_closed or branch
    return replace(branch, incidence=incidence, impedance=impedance, shunt=rest, when_closed=closed)


def open_terminals(branch: Branch) -> list[int]:
    """Those terminals of `when_closed` in which an open branch lets no current flow."""
    whole = branch.when_closed or branch
    idle = _carrying(whole) - _carrying(branch)
    return [k for k, end in enumerate(_ends(whole)) if end in idle]


def _ends(branch: Branch) -> list[tuple[int, Node]]:
    return list(zip(branch.sides, branch.terminals, strict=True))


def _carrying(branch: Branch) -> set[tuple[int, Node]]:
    carries = np.vstack([branch.incidence, branch.shunt]).any(axis=0)
    return {_ends(branch)[k] for k in np.flatnonzero(carries).tolist()}


def _series_admittance(incidence: Floats, impedance: Complexes) -> Complexes:
    return np.asarray(incidence.T @ np.linalg.pinv(impedance) @ incidence, complex)
