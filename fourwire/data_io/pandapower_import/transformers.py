"""pandapower's two- and three-winding transformers, from sequence data to impedance form."""

import cmath
import math
import re
from collections.abc import Sequence

import numpy as np

from fourwire.arrays import Complexes
from fourwire.data_io.pandapower_import.net import SIDES
from fourwire.data_io.records import Assume, ElementRow
from fourwire.errors import InputError
from fourwire.grid.elements import Branch
from fourwire.grid.equipment import STRAY_ADMITTANCE
from fourwire.grid.sequences import SMALLEST_PU, Side, sequence_transformer, series_and_shunts

ASSUMED_GROUPS = {"trafo": "Dyn", "trafo3w": "Dynyn"}
ASSUMED_MAG0_PERCENT = 1e6  # next to no zero-sequence magnetizing current
PLACEHOLDER_MVA = 5000  # no transformer has it; converted cases have 9900


def read_transformer(
    row: ElementRow, buses: Sequence[str], options: ElementRow, assume: Assume
) -> Branch:
    if row.cells.get("tap_dependency_table"):
        raise InputError("its ratio and impedance follow a characteristic table")
    if row.cells.get("tap_dependent_impedance"):
        assume("tap_dependent_impedance is not followed: the impedance is that of the table")
    names = SIDES[row.table]
    rated = [row.positive("sn_mva" if len(names) == 2 else f"sn_{name}_mva") for name in names]
    phase_va = rated[0] * 1e6 / 3 * row.positive("parallel", 1)
    connections = _connections(row, assume)
    has_zero = row.number("vk0_percent" if len(names) == 2 else "vk0_hv_percent", 0) != 0
    if not has_zero and any(connection.endswith("n") for connection in connections):
        assume("no vk0_percent: the zero-sequence impedance is taken as the positive")
    shares = (row.number(f"leakage_{part}_ratio_hv", 0.5) for part in ("resistance", "reactance"))
    arms = np.array(_leakages(row, "", *shares))
    zero_arms = np.array(_leakages(row, "0" * has_zero, *[row.number("si0_hv_partial", 0.5)] * 2))
    sides = []
    for k, name in enumerate(names):
        tap = math.prod(_tap(row, x, name, options, assume) for x in ("tap", "tap2"))
        if row.cells.get("tap_at_star_point"):
            arms[k], zero_arms[k] = arms[k] / abs(tap) ** 2, zero_arms[k] / abs(tap) ** 2
        shift = row.number("shift_degree" if len(names) == 2 else f"shift_{name}_degree", 0)
        lag = math.radians(shift if k else 0) - cmath.phase(tap)
        volt = row.positive(f"vn_{name}_kv") * 1e3 / math.sqrt(3) * abs(tap)
        sides.append(Side(buses[k], volt, lag, connections[k].endswith("n")))

    loss_side = row.text("loss_side") or options.text("trafo3w_losses")
    at = names.index(loss_side) if len(names) == 3 and loss_side in names else None
    loss = row.number("pfe_kw", 0) / 1e3 / rated[0]
    current = row.number("i0_percent", 0) / 100 * rated[at or 0] / rated[0]
    reactive = math.sqrt(max(current**2 - loss**2, 0))
    series, shunts = _mesh(arms, complex(loss, -reactive), at, options.text("trafo_model") == "pi")
    derating = row.number("df", 1) * row.positive("parallel", 1)
    if rated[0] >= PLACEHOLDER_MVA:
        assume(f"sn_mva is a placeholder ({PLACEHOLDER_MVA} or more): no rating")
        derating = 0
    return sequence_transformer(
        row.table,
        row.name,
        sides,
        series=series,
        shunts=shunts,
        zero_impedance=_zero_sequence(row, sides, zero_arms, connections, phase_va),
        phase_va=phase_va,
        positive_stray=STRAY_ADMITTANCE,
        rating_va=tuple(mva * 1e6 * derating for mva in rated) if derating > 0 else (),
        rating_volt=tuple(row.positive(f"vn_{x}_kv") * 1e3 / math.sqrt(3) for x in names),
    )


def _connections(row: ElementRow, assume: Assume) -> list[str]:
    group = row.text("vector_group")
    if not group:
        group = ASSUMED_GROUPS[row.table].lower()
        assume(f"no vector_group: taken as {ASSUMED_GROUPS[row.table]}, solidly earthed")
    connections = re.findall("d|[yz]n?", group)
    if len(connections) != len(SIDES[row.table]) or not re.fullmatch(r"((d|[yz]n?)\d*)+", group):
        raise InputError(f"its vector_group '{row.cells['vector_group']}' is not known")
    return connections


def _leakages(row: ElementRow, sequence: str, r_share: float, x_share: float) -> list[complex]:
    """Each winding's arm of the star equivalent, per unit of the first winding's rating."""

    def short_circuit(pair: str) -> complex:
        z, r = (row.number(f"{part}{sequence}{pair}_percent") / 100 for part in ("vk", "vkr"))
        if z == 0 or abs(r) > abs(z):
            raise InputError(f"its vk{sequence}{pair}_percent must exceed its resistive part")
        return complex(r, math.copysign(math.sqrt(z**2 - r**2), z))

    if row.table == "trafo":
        whole = short_circuit("")
        shares = (r_share, x_share), (1 - r_share, 1 - x_share)
        return [complex(whole.real * r, whole.imag * x) for r, x in shares]
    # vk_hv is between hv and mv, vk_mv between mv and lv, and vk_lv between lv and hv.
    sides = SIDES[row.table]
    mva = [row.positive(f"sn_{side}_mva") for side in sides]
    pairs = [
        short_circuit(f"_{side}") * mva[0] / min(mva[k], mva[(k + 1) % 3])
        for k, side in enumerate(sides)
    ]
    return [sum(pairs) / 2 - pairs[(k + 1) % 3] for k in range(3)]


def _tap(row: ElementRow, changer: str, side: str, options: ElementRow, assume: Assume) -> complex:
    """The factor by which a tap changer turns one winding's voltage."""
    position = row.number(f"{changer}_pos", 0)
    steps = position - row.number(f"{changer}_neutral", 0)
    tapped = row.text(f"{changer}_side")
    if f"{changer}_pos" not in row.cells or not steps or side != (tapped or "hv"):
        return 1
    share = steps * row.number(f"{changer}_step_percent", 0) / 100
    angle = math.radians(row.number(f"{changer}_step_degree", 0))
    kind = row.text(f"{changer}_changer_type")
    if f"{changer}_changer_type" not in row.columns:  # as in pandapower 2
        if f"{changer}_phase_shifter" in row.columns:
            kind = "ideal" if row.cells.get(f"{changer}_phase_shifter") else "ratio"
        elif options.cells["is_old"]:
            kind = "ratio" if share else "ideal"
    needed = {
        "changer_type": kind in ("ratio", "symmetrical", "ideal"),
        "side": tapped,
        "neutral": f"{changer}_neutral" in row.cells,
        "step_percent": share or (kind == "ideal" and angle),
    }
    if absent := [name for name, is_given in needed.items() if not is_given]:
        assume(f"{changer}_pos is not applied, as in pandapower: it needs a {changer}_{absent[0]}")
        return 1
    if row.cells.get("tap_at_star_point") and f"{changer}_step_degree" not in row.cells:
        assume("the tap at the star point is applied; pandapower needs a tap_step_degree for that")
    if not abs(share) < 1:
        raise InputError(f"its {changer}_pos changes the voltage by {share:.0%}")
    if kind == "ideal":
        return cmath.rect(1, steps * angle or 2 * math.asin(share / 2))
    return 1 + cmath.rect(share, angle)


def _mesh(
    arms: Complexes, magnetizing: complex, at: int | None, is_pi: bool
) -> tuple[Complexes, Complexes]:
    """A star of arms as impedances against the first winding, and a shunt at each winding.

    The magnetizing admittance is at the star, or half-way along the arm `at`. The π model has it
    in halves at the ends of that arm, or of the whole.
    """
    count = len(arms)
    if not magnetizing or (is_pi and count == 2):
        return np.diag(arms[1:]) + arms[0], np.full(count, magnetizing / 2)
    if is_pi and at is not None:
        series, shunts = _mesh(arms, magnetizing / 2, None, is_pi=False)
        return series, shunts + magnetizing / 2 * (np.arange(count) == at)
    open_circuit = np.diag(arms) + 1 / magnetizing
    if at is not None:
        others = np.arange(count) != at
        open_circuit += np.outer(others, others) * arms[at] / 2
        open_circuit[at, at] -= arms[at] / 2
    return series_and_shunts(np.linalg.inv(open_circuit).astype(complex))


def _zero_sequence(
    row: ElementRow, sides: list[Side], arms: Complexes, connections: list[str], phase_va: float
) -> Complexes:
    """The impedances among the earthed windings."""
    whole = arms[0] + arms[1]
    ratio = row.number("mag0_percent", 0) or ASSUMED_MAG0_PERCENT
    magnetizing = cmath.rect(abs(whole) * ratio / 100, math.atan2(1, row.number("mag0_rx", 0)))
    deltas = [arm for arm, kind in zip(arms, connections, strict=True) if kind == "d"]
    common = 1 / sum(1 / (arm or SMALLEST_PU) for arm in (magnetizing, *deltas))

    earthed = [k for k, side in enumerate(sides) if side.is_earthed]
    # A zigzag cancels its own zero-sequence flux, so no other winding sees it.
    is_wye = np.array([connections[k] == "yn" for k in earthed], float)
    own = [whole if k and connections[k] == "zn" else arms[k] for k in earthed]
    impedance: Complexes = np.diag(np.array(own, complex)) + common * np.outer(is_wye, is_wye)
    if earthed:
        ohm = complex(row.number("rn_ohm", 0), row.number("xn_ohm", 0))
        impedance[0, 0] += 3 * ohm * phase_va / sides[earthed[0]].volt ** 2
    return impedance
