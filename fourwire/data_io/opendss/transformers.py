"""Transformers and autotransformers of any windings, in impedance form.

The ratings give each coil's turns. The leakage is then read from the blocks of the engine's
admittance matrix that couple two windings, and whatever remains within a winding is its shunt:
magnetizing, and the small admittance by which OpenDSS keeps a winding from floating.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from fourwire.arrays import Complexes, Floats
from fourwire.data_io.opendss.engine import ActiveElement, Dss
from fourwire.errors import InputError
from fourwire.grid.elements import EARTH, PHASES, Branch, Node

ROUNDING = 1e-14
MISFIT = 1e-9


@dataclass(frozen=True)
class _Winding:
    connection: str  # wye, delta, or an autotransformer's series
    coil_volt: float  # at its tap
    nominal_volt: float  # of its bus, phase to neutral


def read_transformer(dss: Dss, element: ActiveElement) -> tuple[Branch, list[tuple[str, float]]]:
    """The active transformer, and the nominal phase voltage that each winding gives its bus."""
    kind, name = element.identity()
    terminals, admittance = element.terminals(), element.admittance()
    phases, width = dss.CktElement.NumPhases(), dss.CktElement.NumConductors()
    windings = _windings(element, terminals, phases, width)
    for turn in (1, -1):  # which way round a delta is closed
        coils = [_coils(winding, phases, width, turn) for winding in windings]
        if (coupling := _coupling(admittance, coils)) is not None:
            break
    else:
        raise InputError("its windings are connected in a way that fourwire does not know")

    # A row for each limb of each further winding: its voltage against the first, in its volts.
    volt = windings[0].coil_volt
    incidence = np.zeros((len(windings) - 1, phases, len(windings), width))
    for k, coil in enumerate(coils[1:]):
        incidence[k, :, 0], incidence[k, :, k + 1] = coils[0] * volt, -coil * volt
    rows = incidence.reshape(-1, len(terminals))
    leakage = coupling[1:, 1:] / volt**2
    sides = np.repeat(np.arange(len(windings)), width)
    shunt = admittance - rows.T @ np.kron(leakage, np.eye(phases)) @ rows
    shunt[sides[:, None] != sides[None, :]] = 0
    size = ROUNDING * np.abs(admittance)
    shunt.real[np.abs(shunt.real) <= size] = 0
    shunt.imag[np.abs(shunt.imag) <= size] = 0
    impedance = np.kron(np.linalg.inv(leakage), np.eye(phases)).astype(complex)
    branch = Branch(
        kind, name, terminals, tuple(sides.tolist()), rows, impedance, shunt, None, True
    )
    if kind == "transformer":
        for k, winding in enumerate(windings):
            if winding.connection == "wye" and terminals[(k + 1) * width - 1].phase != EARTH:
                branch = _earthed(dss, branch, k, (k + 1) * width - 1)
    return branch, [(terminals[k * width].bus, w.nominal_volt) for k, w in enumerate(windings)]


def _windings(
    element: ActiveElement, terminals: tuple[Node, ...], phases: int, width: int
) -> list[_Winding]:
    connections = element.words("conns")
    rated = [float(kv) * 1e3 for kv in element.words("kvs")]
    taps = [float(tap) for tap in element.words("taps")]
    if not all(0 < value < math.inf for value in (*rated, *taps)):
        raise InputError("each winding needs a positive kV and tap")
    windings = []
    for k, connection in enumerate(connections):
        ends = terminals[k * width : (k + 1) * width]
        coil = rated[k] - rated[1] if connection == "series" else rated[k]
        coil = (coil or rated[k] * 1e-4) / (
            math.sqrt(3) if phases > 1 and connection != "delta" else 1
        )
        is_line_to_line = phases > 1 or (
            connection != "series" and all(node.phase in PHASES for node in ends)
        )
        nominal = rated[k] / (math.sqrt(3) if is_line_to_line else 1)
        windings.append(_Winding(connection, coil * taps[k], nominal))
    return windings


def _coils(winding: _Winding, phases: int, width: int, turn: int) -> Floats:
    """Per-unit voltage of each coil from the volts at the winding's conductors."""
    coils = np.eye(phases, width)
    for limb in range(phases):
        if winding.connection == "delta" and phases > 1:
            end = (limb + turn) % max(phases, 3)
        else:  # a transformer has one star point, an autotransformer an end for each coil
            end = phases if width == phases + 1 else phases + limb
        coils[limb, end] -= 1
    return coils / winding.coil_volt


def _coupling(admittance: Complexes, coils: list[Floats]) -> Complexes | None:
    """The admittance matrix among the per-unit coils of one limb, or None if none fits."""
    count, width = len(coils), coils[0].shape[1]
    blocks = admittance.reshape(count, width, count, width)
    coupling = np.zeros((count, count), complex)
    for first, second in itertools.combinations(range(count), 2):
        block, pattern = blocks[first, :, second], coils[first].T @ coils[second]
        value = (block * pattern).sum() / (pattern**2).sum()
        if np.abs(block - value * pattern).max() > MISFIT * np.abs(block).max():
            return None
        coupling[first, second] = coupling[second, first] = value
    return np.asarray(coupling - np.diag(coupling.sum(axis=1)))


def _earthed(dss: Dss, branch: Branch, winding: int, star: int) -> Branch:
    """Make a winding's Rneut and Xneut a conductor to earth, where the engine has a shunt."""
    dss.Transformers.Wdg(winding + 1)
    if dss.Transformers.Rneut() < 0:
        return branch
    ohm = complex(dss.Transformers.Rneut(), dss.Transformers.Xneut()) or 1e-6  # OpenDSS's "solid"
    incidence = np.pad(branch.incidence, (0, 1))
    impedance, shunt = np.pad(branch.impedance, (0, 1)), np.pad(branch.shunt, (0, 1))
    incidence[-1, [star, -1]] = 1, -1
    impedance[-1, -1] = ohm
    shunt[star, star] -= 1 / ohm
    return replace(
        branch,
        terminals=(*branch.terminals, Node(branch.terminals[star].bus, EARTH)),
        sides=(*branch.sides, winding),
        incidence=incidence,
        impedance=impedance,
        shunt=shunt,
    )
