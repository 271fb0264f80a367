"""pandapower's two- and three-winding transformers, from sequence data to impedance form.

The positive and negative sequences share two real rows, Clarke's α and β, in which a phase shift
of any angle is a rotation. Each earthed winding adds a row for the zero sequence.
"""

import cmath
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from fourwire.arrays import Complexes, Floats
from fourwire.data_io.pandapower_import.net import Row
from fourwire.errors import InputError
from fourwire.grid.elements import EARTH, PHASES, Branch, Node
from fourwire.grid.equipment import STRAY_ADMITTANCE

CLARKE = np.array([[2, -1, -1, 0], [0, 3**0.5, -(3**0.5), 0]]) / 6**0.5
ZERO_SEQUENCE = np.array([1, 1, 1, -3]) / 3**0.5
SIDES = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
ASSUMED_GROUPS = {"trafo": "Dyn", "trafo3w": "Dynyn"}
ASSUMED_MAG0_PERCENT = 1e6  # next to no zero-sequence magnetizing current
SMALLEST_PU = 1e-9


@dataclass(frozen=True)
class _Winding:
    volt: float  # rated phase voltage at its tap
    lag: float  # radians behind the first winding
    leakage: complex  # to the star of the equivalent circuit, per unit
    zero_leakage: complex


def read_transformer(row: Row, buses: Sequence[str], assume: Callable[[str], None]) -> Branch:
    if row.cells.get("tap_dependency_table"):
        raise InputError("its ratio and impedance follow a characteristic table")
    sides = SIDES[row.table]
    mva = row.positive("sn_mva" if len(sides) == 2 else "sn_hv_mva")
    phase_va = mva * 1e6 / 3 * row.positive("parallel", 1)
    connections = _connections(row, assume)
    has_zero = row.number("vk0_percent" if len(sides) == 2 else "vk0_hv_percent", 0) != 0
    if not has_zero and any(connection.endswith("n") for connection in connections):
        assume("no vk0_percent: the zero-sequence impedance is taken as the positive")
    leakages = _leakages(row, "", row.number("leakage_reactance_ratio_hv", 0.5))
    zero_leakages = _leakages(row, "0" * has_zero, row.number("si0_hv_partial", 0.5))
    windings = [_winding(row, *parts) for parts in zip(sides, leakages, zero_leakages, strict=True)]

    loss = row.number("pfe_kw", 0) / 1e3 / mva
    reactive = math.sqrt(max((row.number("i0_percent", 0) / 100) ** 2 - loss**2, 0))
    loss_side = row.text("loss_side") or "hv"
    at = sides.index(loss_side) if len(sides) == 3 and loss_side in sides else None
    series, shunts = _mesh([w.leakage for w in windings], complex(loss, -reactive), at)
    coils = block_diag(*(_rotation(w.lag) @ CLARKE / w.volt for w in windings))
    rows = np.tile(coils[:2], (len(sides) - 1, 1)) - coils[2:]
    zero_rows, zero_series = _zero_sequence(row, windings, connections, phase_va)
    stray = [-1j * STRAY_ADMITTANCE / w.volt**2 * live for w in windings for live in (1, 1, 1, 0)]
    volt = windings[0].volt
    incidence = np.vstack([rows, zero_rows]) * volt
    incidence[np.abs(incidence) < 1e-12] = 0
    rated = [mva if len(sides) == 2 else row.positive(f"sn_{side}_mva") for side in sides]
    derating = row.number("df", 1) * row.positive("parallel", 1)
    return Branch(
        kind=row.table,
        name=row.name,
        terminals=tuple(Node(bus, phase) for bus in buses for phase in (*PHASES, EARTH)),
        sides=tuple(side for side in range(len(sides)) for _ in range(4)),
        incidence=incidence,
        impedance=block_diag(np.kron(series, np.eye(2)), zero_series) * volt**2 / phase_va,
        shunt=(coils.T * np.repeat(shunts, 2) @ coils + np.diag(stray)) * phase_va,
        is_transformer=True,
        rating_va=tuple(each * 1e6 * derating for each in rated) if derating > 0 else (),
    )


def _connections(row: Row, assume: Callable[[str], None]) -> list[str]:
    group = row.text("vector_group")
    if not group:
        group = ASSUMED_GROUPS[row.table].lower()
        assume(f"no vector_group: taken as {ASSUMED_GROUPS[row.table]}, solidly earthed")
    connections = re.findall("d|[yz]n?", group)
    if len(connections) != len(SIDES[row.table]) or not re.fullmatch(r"((d|[yz]n?)\d*)+", group):
        raise InputError(f"its vector_group '{row.cells['vector_group']}' is not known")
    return connections


def _leakages(row: Row, sequence: str, first_share: float) -> list[complex]:
    """Each winding's arm of the star equivalent, per unit of the first winding's rating."""

    def short_circuit(pair: str) -> complex:
        z, r = (row.number(f"{part}{sequence}{pair}_percent") / 100 for part in ("vk", "vkr"))
        if z == 0 or abs(r) > abs(z):
            raise InputError(f"its vk{sequence}{pair}_percent must exceed its resistive part")
        return complex(r, math.copysign(math.sqrt(z**2 - r**2), z))

    if row.table == "trafo":
        return [short_circuit("") * first_share, short_circuit("") * (1 - first_share)]
    # vk_hv is between hv and mv, vk_mv between mv and lv, and vk_lv between lv and hv.
    sides = SIDES[row.table]
    mva = [row.positive(f"sn_{side}_mva") for side in sides]
    pairs = [
        short_circuit(f"_{side}") * mva[0] / min(mva[k], mva[(k + 1) % 3])
        for k, side in enumerate(sides)
    ]
    return [sum(pairs) / 2 - pairs[(k + 1) % 3] for k in range(3)]


def _winding(row: Row, side: str, leakage: complex, zero_leakage: complex) -> _Winding:
    shift = "shift_degree" if row.table == "trafo" else f"shift_{side}_degree"
    lag = 0 if side == "hv" else math.radians(row.number(shift, 0))
    tap = _tap(row, "tap", side) * _tap(row, "tap2", side)
    if row.cells.get("tap_at_star_point"):
        leakage, zero_leakage = leakage / abs(tap) ** 2, zero_leakage / abs(tap) ** 2
    volt = row.positive(f"vn_{side}_kv") * 1e3 / math.sqrt(3) * abs(tap)
    return _Winding(volt, lag - cmath.phase(tap), leakage, zero_leakage)


def _tap(row: Row, changer: str, side: str) -> complex:
    """The factor by which a tap changer turns one winding's voltage."""
    kind = row.text(f"{changer}_changer_type")
    if f"{changer}_phase_shifter" in row.cells:  # files of pandapower 2
        kind = "ideal" if row.cells[f"{changer}_phase_shifter"] else "ratio"
    if not kind or row.text(f"{changer}_side") != side:
        return 1
    neutral = row.number(f"{changer}_neutral", 0)
    steps = row.number(f"{changer}_pos", neutral) - neutral
    share = steps * row.number(f"{changer}_step_percent", 0) / 100
    angle = math.radians(row.number(f"{changer}_step_degree", 0))
    if not abs(share) < 1:
        raise InputError(f"its {changer}_pos changes the voltage by {share:.0%}")
    if kind == "ideal":
        return cmath.rect(1, steps * angle or 2 * math.asin(share / 2))
    return 1 + cmath.rect(share, angle)


def _mesh(arms: list[complex], magnetizing: complex, at: int | None) -> tuple[Complexes, Complexes]:
    """A star of arms as impedances against the first winding, and a shunt at each winding.

    The magnetizing admittance is at the star, or half-way along the arm `at`.
    """
    count = len(arms)
    if not magnetizing:
        return np.diag(arms[1:]) + arms[0], np.zeros(count, complex)
    open_circuit = np.diag(arms) + 1 / magnetizing
    if at is not None:
        others = np.arange(count) != at
        open_circuit += np.outer(others, others) * arms[at] / 2
        open_circuit[at, at] -= arms[at] / 2
    admittance = np.linalg.inv(open_circuit)
    shunts = admittance.sum(axis=1)
    return np.linalg.inv((admittance - np.diag(shunts))[1:, 1:]), shunts


def _zero_sequence(
    row: Row, windings: list[_Winding], connections: list[str], phase_va: float
) -> tuple[Floats, Complexes]:
    """Each earthed winding's zero-sequence voltage, and the impedances among those windings."""
    whole = windings[0].zero_leakage + windings[1].zero_leakage
    ratio = row.number("mag0_percent", 0) or ASSUMED_MAG0_PERCENT
    magnetizing = cmath.rect(abs(whole) * ratio / 100, math.atan2(1, row.number("mag0_rx", 0)))
    deltas = [w.zero_leakage for w, kind in zip(windings, connections, strict=True) if kind == "d"]
    common = 1 / sum(1 / (arm or SMALLEST_PU) for arm in (magnetizing, *deltas))

    earthed = [k for k, kind in enumerate(connections) if kind.endswith("n")]
    rows = np.zeros((len(earthed), 4 * len(windings)))
    for place, k in enumerate(earthed):
        is_reversed = math.cos(3 * windings[k].lag) < -0.5
        rows[place, 4 * k : 4 * k + 4] = ZERO_SEQUENCE / windings[k].volt * (1 - 2 * is_reversed)
    # A zigzag cancels its own zero-sequence flux, so no other winding sees it.
    is_wye = np.array([connections[k] == "yn" for k in earthed], float)
    own = [whole if k and connections[k] == "zn" else windings[k].zero_leakage for k in earthed]
    impedance = np.diag(np.array(own, complex)) + common * np.outer(is_wye, is_wye)
    if earthed:
        ohm = complex(row.number("rn_ohm", 0), row.number("xn_ohm", 0))
        impedance[0, 0] += 3 * ohm * phase_va / windings[earthed[0]].volt ** 2
    return rows, impedance


def _rotation(angle: float) -> Floats:
    return np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
