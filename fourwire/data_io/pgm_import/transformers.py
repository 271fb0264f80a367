"""power-grid-model's transformers: π sections, three of them around a star for three windings."""

import math
from collections.abc import Sequence

import numpy as np

from fourwire.arrays import Complexes
from fourwire.data_io.records import Assume, ElementRow
from fourwire.errors import InputError
from fourwire.grid.elements import Branch
from fourwire.grid.sequences import SMALLEST_PU, Side, sequence_transformer, series_and_shunts

WINDINGS = ("y", "yn", "d", "z", "zn")
ZIGZAG_SHARE = 0.1  # of the short-circuit impedance, in the zero sequence
LEAST_MAGNETIZING_PU = -1e-4j  # in the zero sequence, so that it has an impedance matrix
_SERIES = np.array([[1, -1], [-1, 1]])


def read_transformer(row: ElementRow, buses: Sequence[str]) -> Branch:
    va = row.positive("sn")
    volts = _tapped_volts(row, 2)
    kinds = [_winding(row, f"winding_{end}") for end in ("from", "to")]
    earth = [_earthing(row, end, va / 3, v) for end, v in zip(("from", "to"), volts, strict=True)]
    series = _leakage(_at_tap(row, "uk"), _at_tap(row, "pk") / va)
    magnetizing = _magnetizing(row.number("i0"), row.number("p0") / va)
    zero_current = row.number("i0_zero_sequence", row.number("i0"))
    # Without a figure of its own, the loss grows by what the larger current leaves in the copper.
    zero_loss = row.number("p0") + row.number("pk") * (zero_current**2 - row.number("i0") ** 2)
    zero_magnetizing = _magnetizing(zero_current, row.number("p0_zero_sequence", zero_loss) / va)
    zero = _zero_section(kinds, series, zero_magnetizing, earth)
    lags = [0, _lag(row, "clock", kinds)]
    shunts = np.full(2, magnetizing / 2)
    return _branch(row, buses, volts, lags, (np.array([[series]]), shunts), zero, (va, va))


def read_three_windings(row: ElementRow, buses: Sequence[str]) -> Branch:
    rated = [row.positive(f"sn_{side}") for side in "123"]
    volts = _tapped_volts(row, 3)
    kinds = [_winding(row, f"winding_{side}") for side in "123"]
    pairs = []  # each opposite one winding, in per unit of the first winding's rating
    for first, second in ((2, 3), (1, 3), (1, 2)):
        va = min(rated[first - 1], rated[second - 1])
        uk, pk = (_at_tap(row, f"{name}_{first}{second}") for name in ("uk", "pk"))
        pairs.append(np.array([uk, pk / va]) * rated[0] / va)
    magnetizing = _magnetizing(row.number("i0"), row.number("p0") / rated[0])
    positive, zero = np.zeros((2, 4, 4), complex)
    for k, pair in enumerate(pairs):
        arm = _leakage(*(np.sum(pairs, axis=0) / 2 - pair))
        shunt = 0 if k else magnetizing
        ends = np.ix_([k, 3], [k, 3])
        positive[ends] += _SERIES / arm + shunt / 2 * np.eye(2)
        earth = _earthing(row, str(k + 1), rated[0] / 3, volts[k])
        zero[ends] += _zero_section(
            [kinds[k], kinds[0]] if k else ["yn"] * 2, arm, shunt, [earth, 0]
        )
    lags = [0, *(_lag(row, f"clock_1{k + 1}", [kinds[0], kinds[k]]) for k in (1, 2))]
    mesh = series_and_shunts(_without_star(positive))
    return _branch(row, buses, volts, lags, mesh, _without_star(zero), tuple(rated))


def read_generic_branch(
    row: ElementRow, buses: Sequence[str], volts: Sequence[float], assume: Assume
) -> Branch:
    """Its impedances are in ohms on the to side, behind a ratio off the nominal one."""
    va = row.number("sn", 0)
    phase_va = (va or 1e6) / 3
    ohm = volts[1] ** 2 / phase_va
    series = complex(row.number("r1"), row.number("x1")) / ohm or SMALLEST_PU
    shunt = complex(row.number("g1", 0), row.number("b1", 0)) * ohm
    assume("the zero-sequence impedance is taken as the positive")
    sides = [
        Side(buses[0], volts[0] * row.positive("k", 1), 0, is_earthed=True),
        Side(buses[1], volts[1], row.number("theta", 0), is_earthed=True),
    ]
    return sequence_transformer(
        row.table,
        row.name,
        sides,
        series=np.array([[series]]),
        shunts=np.full(2, shunt / 2),
        zero_impedance=_impedances(_SERIES / series),
        phase_va=phase_va,
        rating_va=(va, va) if va > 0 else (),
    )


def _branch(
    row: ElementRow,
    buses: Sequence[str],
    volts: Sequence[float],
    lags: Sequence[float],
    mesh: tuple[Complexes, Complexes],
    zero: Complexes,
    rating_va: tuple[float, ...],
) -> Branch:
    earthed = np.abs(np.diagonal(zero)) > SMALLEST_PU
    return sequence_transformer(
        row.table,
        row.name,
        [Side(*side) for side in zip(buses, volts, lags, earthed.tolist(), strict=True)],
        series=mesh[0],
        shunts=mesh[1],
        zero_impedance=_impedances(zero[np.ix_(earthed, earthed)]),
        phase_va=rating_va[0] / 3,
        rating_va=rating_va,
    )


def _zero_section(
    kinds: Sequence[str], series: complex, shunt: complex, earth: Sequence[complex]
) -> Complexes:
    """The zero-sequence admittances among two windings."""
    if list(kinds) == ["yn", "yn"]:
        return np.asarray(_SERIES / (series + 3 * sum(earth)) + shunt / 2 * np.eye(2))
    own = np.zeros(2, complex)
    for k, kind in enumerate(kinds):
        inner = shunt + (kinds[1 - k] == "d") / series
        if kind == "yn" and inner:
            own[k] = 1 / (1 / inner + 3 * earth[k])
        elif kind == "zn":
            own[k] = 1 / (ZIGZAG_SHARE * series + 3 * earth[k])
    return np.diag(own)


def _impedances(admittance: Complexes) -> Complexes:
    if len(admittance) > 1 and min(np.linalg.svd(admittance)[1]) < abs(LEAST_MAGNETIZING_PU):
        admittance = admittance + LEAST_MAGNETIZING_PU * np.eye(len(admittance))
    return np.asarray(np.linalg.inv(admittance), complex)


def _without_star(admittance: Complexes) -> Complexes:
    through = np.outer(admittance[:3, 3], admittance[3, :3]) / admittance[3, 3]
    return np.asarray(admittance[:3, :3] - through)


def _position(row: ElementRow) -> float:
    low, high = sorted(row.number(f"tap_{end}", 0) for end in ("min", "max"))
    return min(max(row.number("tap_pos", row.number("tap_nom", 0)), low), high)


def _tapped_volts(row: ElementRow, count: int) -> list[float]:
    volts = [row.positive(f"u{side + 1}") for side in range(count)]
    direction = 1 if row.number("tap_max", 0) > row.number("tap_min", 0) else -1
    if steps := direction * (_position(row) - row.number("tap_nom", 0)):
        if row.number("tap_side") not in range(count):
            raise InputError(f"its tap_side {row.text('tap_side')} is not known")
        volts[int(row.number("tap_side"))] += steps * row.number("tap_size")
    if min(volts) <= 0:
        raise InputError("its tap_pos leaves a winding no voltage")
    return [volt / math.sqrt(3) for volt in volts]


def _at_tap(row: ElementRow, name: str) -> float:
    """Linear from the nominal tap to each end."""
    nominal, position, value = row.number("tap_nom", 0), _position(row), row.number(name)
    for end in ("min", "max"):
        span = row.number(f"tap_{end}", 0) - nominal
        if span * (position - nominal) > 0:
            return (
                value + (row.number(f"{name}_{end}", value) - value) * (position - nominal) / span
            )
    return value


def _leakage(size: float, resistance: float) -> complex:
    reactance = math.copysign(math.sqrt(max(size**2 - resistance**2, 0)), size)
    return complex(resistance, reactance) or SMALLEST_PU


def _magnetizing(size: float, conductance: float) -> complex:
    return complex(conductance, -math.sqrt(max(size**2 - conductance**2, 0)))


def _earthing(row: ElementRow, side: str, phase_va: float, volt: float) -> complex:
    ohm = complex(row.number(f"r_grounding_{side}", 0), row.number(f"x_grounding_{side}", 0))
    return ohm * phase_va / volt**2


def _winding(row: ElementRow, column: str) -> str:
    if row.number(column) not in range(len(WINDINGS)):
        raise InputError(f"its {column} {row.text(column)} is not known")
    return WINDINGS[int(row.number(column))]


def _lag(row: ElementRow, column: str, kinds: Sequence[str]) -> float:
    clock = row.number(column)
    if clock % 2 != (kinds[0][0] == "y") ^ (kinds[1][0] == "y"):
        raise InputError(f"its {column} {clock:g} does not fit its windings")
    return math.radians(30 * clock)
