"""pandapower's lines, switches, shunts, loads and grids as three-wire elements."""

import cmath
import math
from collections.abc import Iterable, Sequence

import numpy as np

from fourwire.data_io.records import Assume, ElementRow, assumed_zero_sequence
from fourwire.errors import InputError
from fourwire.grid.connectivity import Groups, joined_buses
from fourwire.grid.elements import BALANCED, EARTH, LOOP_OHM, PHASES, Branch, Leg, Load, Source
from fourwire.grid.equipment import line, shunt
from fourwire.grid.load_laws import Terms, VoltageLaw
from fourwire.grid.sequences import SEQUENCES, symmetric, three_phases

GENERATING = ("sgen", "asymmetric_sgen", "gen")
VOLTAGE_FACTOR = 1.1  # IEC 60909's c, with which pandapower finds a grid's impedance
ALPHA, REFERENCE_CELSIUS = 0.004, 20  # pandapower's, for the resistance of a warm line


def read_line(
    row: ElementRow, buses: Sequence[str], volt: float, options: ElementRow, assume: Assume
) -> Branch:
    km, parallel = row.number("length_km"), row.positive("parallel", 1)
    z1 = complex(row.number("r_ohm_per_km"), row.number("x_ohm_per_km"))
    z0 = complex(row.number("r0_ohm_per_km", 0), row.number("x0_ohm_per_km", 0))
    c1, g1 = row.number("c_nf_per_km", 0), row.number("g_us_per_km", 0)
    c0, g0 = row.number("c0_nf_per_km", c1), row.number("g0_us_per_km", 0)
    if z1 and not z0:
        z0, c0 = assumed_zero_sequence(z1, volt, assume), c0 or c1
    if options.cells["consider_line_temperature"]:
        rise = row.number("temperature_degree_celsius") - REFERENCE_CELSIUS
        warming = rise * row.number("alpha", 0 if "alpha" in row.columns else ALPHA)
        z0, z1 = z0 + warming * z0.real, z1 + warming * z1.real
    hertz, rating = options.positive("f_hz"), row.rating_amp("max_i_ka", 1e3, assume)
    y0, y1 = (complex(g * 1e-6, 2 * math.pi * hertz * c * 1e-9) for g, c in ((g0, c0), (g1, c1)))
    return line(
        row.name,
        three_phases(buses[0]),
        three_phases(buses[1]),
        symmetric(z0, z1) * km / parallel,
        symmetric(y0, y1) * km * parallel,
        length_m=km * 1e3,
        cable_type=str(row.cells.get("std_type", "")) or None,
        rating_amp=(rating or 0) * max(row.number("df", 1), 0) * parallel or None,
    )


def read_switch(
    row: ElementRow, buses: Sequence[str], options: ElementRow, assume: Assume
) -> Branch:
    angle = math.atan2(1, options.number("switch_rx_ratio"))
    impedance = cmath.rect(row.number("z_ohm", 0), angle) * np.eye(3)
    ends = three_phases(buses[0]), three_phases(buses[1])
    rating = row.rating_amp("in_ka", 1e3, assume)
    return line(row.name, *ends, impedance, kind="switch", rating_amp=rating)


def fused_buses(branches: Iterable[Branch]) -> Groups[str]:
    """pandapower makes one bus of those that closed ideal switches join."""
    switches = (branch for branch in branches if branch.kind == "switch")
    return Groups(joined_buses(x) for x in switches if abs(x.impedance).max(initial=0) <= LOOP_OHM)


def read_impedance(
    row: ElementRow, buses: Sequence[str], volts: Sequence[float], assume: Assume
) -> Branch:
    def value(real: str, imaginary: str) -> complex:
        return complex(row.number(f"{real}_pu", 0), row.number(f"{imaginary}_pu", 0))

    z1, z0, y = value("rft", "xft"), value("rft0", "xft0"), value("gf", "bf")
    if z1 != value("rtf", "xtf") or y != value("gt", "bt") or not math.isclose(*volts):
        raise InputError("it differs by direction, or joins two voltage levels")
    if not z0:
        assume("no rft0_pu and xft0_pu: the zero-sequence impedance is taken as the positive")
    ohm = 3 * volts[0] ** 2 / (row.positive("sn_mva") * 1e6)
    ends = three_phases(buses[0]), three_phases(buses[1])
    series, shunts = symmetric(z0 or z1, z1) * ohm, 2 * y / ohm * np.eye(3)
    return line(row.name, *ends, series, shunts, kind="impedance")


def read_shunt(row: ElementRow, bus: str, volt: float) -> Branch:
    """A shunt, or the constant-impedance part of a ward."""
    if row.cells.get("step_dependency_table"):
        raise InputError("its power follows a characteristic table")
    if row.table == "ward":
        name, mva = f"{row.name}_shunt", complex(row.number("pz_mw"), -row.number("qz_mvar"))
    else:
        name = row.name
        mva = complex(row.number("p_mw", 0), -row.number("q_mvar")) * row.number("step", 1)
    kv = row.positive("vn_kv", volt * math.sqrt(3) / 1e3)
    return shunt(name, three_phases(bus), mva / kv**2 * np.eye(3), row.table)


def read_load(row: ElementRow, bus: str, volt: float, q_mvar: float | None = None) -> Load:
    """Any element that takes or gives a set power. `q_mvar` is for one that sets none itself."""
    if row.table.startswith("asymmetric"):
        powers = [complex(row.number(f"p_{p}_mw", 0), row.number(f"q_{p}_mvar", 0)) for p in PHASES]
    elif row.table == "motor":
        active = row.number("pn_mech_mw") * row.number("loading_percent", 100)
        active /= row.positive("efficiency_percent", 100)
        powers = [complex(1, math.tan(math.acos(min(row.positive("cos_phi"), 1)))) * active / 3] * 3
    else:
        p, q = ("ps_mw", "qs_mvar") if row.table == "ward" else ("p_mw", "q_mvar")
        powers = [complex(row.number(p), row.number(q, 0)) / 3] * 3
    sign = -1 if row.table in GENERATING else 1
    is_delta = row.text("type") == "delta"
    returns = (*PHASES[1:], PHASES[0]) if is_delta else (EARTH,) * 3
    legs = tuple(
        Leg(phase, end, sign * 1e6 * (power * row.number("scaling", 1) + 1j * (q_mvar or 0) / 3))
        for phase, end, power in zip(PHASES, returns, powers, strict=True)
        if power or not any(powers)
    )
    law = VoltageLaw(_terms(row, "p"), _terms(row, "q"))
    return Load(row.table, row.name, bus, legs, volt * (math.sqrt(3) if is_delta else 1), law)


def read_source(row: ElementRow, bus: str, volt: float, assume: Assume) -> Source:
    """pandapower holds the positive sequence at the bus itself; the others see the grid."""
    negative = zero = 0j
    if "s_sc_max_mva" in row.cells:
        ohm = VOLTAGE_FACTOR * 3 * volt**2 / (row.positive("s_sc_max_mva") * 1e6)
        zero = negative = cmath.rect(ohm, math.atan2(1, row.number("rx_max", 0.1)))
        if "x0x_max" in row.cells:
            zero = negative.imag * row.number("x0x_max") * complex(row.number("r0x0_max", 0.1), 1)
        else:
            assume("no x0x_max: the zero-sequence impedance is taken as the negative")
    else:
        assume("no s_sc_max_mva: taken as an ideal balanced source")
    impedance = SEQUENCES * [zero, 0, negative] @ SEQUENCES.conj() / 3
    phasor = cmath.rect(row.positive("vm_pu", 1), math.radians(row.number("va_degree", 0)))
    emf = volt * phasor * BALANCED
    return Source(row.name, bus, PHASES, EARTH, emf, impedance, volt, kind=row.table)


def _terms(row: ElementRow, part: str) -> Terms:
    z, i = (
        row.number(f"const_{kind}_{part}_percent", row.number(f"const_{kind}_percent", 0)) / 100
        for kind in "zi"
    )
    return tuple(term for term in ((1 - z - i, 0.0), (i, 1.0), (z, 2.0)) if term[0])
