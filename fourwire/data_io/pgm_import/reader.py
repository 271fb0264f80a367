"""Read power-grid-model's input as a three-wire network whose neutral is earth."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from fourwire.arrays import Floats
from fourwire.data_io.pgm_import import transformers
from fourwire.data_io.pgm_import.dataset import Components, Dataset, by_phase
from fourwire.data_io.records import Assume, Assumptions, ElementRow, assumed_zero_sequence
from fourwire.errors import Fault, InputError
from fourwire.grid.assembly import assemble_network
from fourwire.grid.elements import BALANCED, EARTH, PHASES, Branch, Bus, Leg, Load, Source
from fourwire.grid.equipment import line, shunt
from fourwire.grid.load_laws import VoltageLaw
from fourwire.grid.network import Network
from fourwire.grid.opening import opened_sides
from fourwire.grid.sequences import symmetric, three_phases

HERTZ = 50  # power-grid-model's default; its files do not state one
TWO_ENDS = {"from_node": "from_status", "to_node": "to_status"}
ENDS = {
    **dict.fromkeys(["line", "asym_line", "link", "transformer", "generic_branch"], TWO_ENDS),
    "three_winding_transformer": {f"node_{side}": f"status_{side}" for side in "123"},
}
APPLIANCES = ("source", "shunt", "sym_load", "asym_load", "sym_gen", "asym_gen")
SENSORS = tuple(f"{x}_{y}_sensor" for x in ("sym", "asym") for y in ("voltage", "power", "current"))
PASSED_OVER = {
    "transformer_tap_regulator": "not run; the tap stays at tap_pos",
    "voltage_regulator": "not run; the power flow takes q_specified",
    "fault": "left out; it belongs to short-circuit studies",
}
EXPONENTS = {1: 2.0, 2: 1.0}  # of the voltage, by load type: constant impedance and current


def network_of_dataset(dataset: Dataset) -> Network:
    components, assumed = dataset.components, Assumptions()
    elements: list[Bus | Branch | Load | Source] = []
    omitted, faults = set(), []
    for row in components.values():
        try:
            if row.table in PASSED_OVER:
                assumed.about(row)(PASSED_OVER[row.table])
            elif row.table in APPLIANCES and not row.number("status"):
                omitted |= {row.name, f"{row.table}.{row.name}"}
            elif row.table not in SENSORS:
                elements.append(_element(row, components, assumed.about(row)))
        except (InputError, ArithmeticError, np.linalg.LinAlgError) as error:
            faults.append(Fault(f"{row} cannot be represented: {error}", dataset.file))
    if faults:
        raise InputError(faults)
    return assemble_network(
        dataset.path.resolve().parent.name if dataset.path else "power-grid-model",
        branches=[x for x in elements if isinstance(x, Branch)],
        loads=[x for x in elements if isinstance(x, Load)],
        sources=[x for x in elements if isinstance(x, Source)],
        buses=[x for x in elements if isinstance(x, Bus)],
        default_source="free" if is_asymmetric(components) else "balanced",
        notes=assumed.notes(),
        files=[dataset.path.resolve()] if dataset.path else [],
        omitted=omitted,
    )


def is_asymmetric(components: Components) -> bool:
    """Whether its sensors call for an estimate phase by phase."""
    tables = {row.table for row in components.values()}
    return bool(tables & set(SENSORS)) and bool(tables & {"asym_line", *SENSORS[3:]})


def node_of(row: ElementRow, column: str, components: Components) -> ElementRow:
    node = components.get(row.reference(column))
    if node is None or node.table != "node":
        raise InputError(f"its {column} {row.reference(column)} is not a node")
    return node


def _volt(node: ElementRow) -> float:
    return node.positive("u_rated") / math.sqrt(3)


def _element(
    row: ElementRow, components: Components, assume: Assume
) -> Bus | Branch | Load | Source:
    if row.table == "node":
        return Bus(row.name, _volt(row))
    if row.table in ENDS:
        nodes = [node_of(row, column, components) for column in ENDS[row.table]]
        branch = _branch(row, [x.name for x in nodes], [_volt(x) for x in nodes], assume)
        return opened_sides(branch, [not row.number(x) for x in ENDS[row.table].values()])
    if row.table not in APPLIANCES:
        raise InputError("fourwire has no model of it")
    node = node_of(row, "node", components)
    if row.table == "source":
        return _source(row, node.name, _volt(node))
    if row.table != "shunt":
        return _load(row, node.name, _volt(node))
    y1 = complex(row.number("g1"), row.number("b1"))
    y0 = complex(row.number("g0", y1.real), row.number("b0", y1.imag))
    return shunt(row.name, three_phases(node.name), symmetric(y0, y1), "shunt")


def _branch(
    row: ElementRow, buses: Sequence[str], volts: Sequence[float], assume: Assume
) -> Branch:
    if len(set(buses)) < len(buses):
        raise InputError("two of its ends are at one node")
    if row.table == "transformer":
        return transformers.read_transformer(row, buses)
    if row.table == "three_winding_transformer":
        return transformers.read_three_windings(row, buses)
    if row.table == "generic_branch":
        return transformers.read_generic_branch(row, buses, volts, assume)
    if not math.isclose(*volts):
        raise InputError("its nodes differ in u_rated")
    impedance, charging = np.zeros((2, 3, 3), complex)
    c1 = row.number("c1", 0)
    if row.table == "line":
        z1 = complex(row.number("r1"), row.number("x1"))
        z0 = complex(row.number("r0", 0), row.number("x0", 0))
        impedance = symmetric(z0 or assumed_zero_sequence(z1, volts[0], assume), z1)
        tan1 = row.number("tan1", 0)
        zero = row.number("c0", c1) * complex(row.number("tan0", tan1), 1)
        charging = symmetric(zero, c1 * complex(tan1, 1))
    elif row.table == "asym_line":
        wires = "abcn" if "r_nn" in row.cells else "abc"
        full = _matrix(row, "r", wires) + 1j * _matrix(row, "x", wires)
        # As in power-grid-model, the neutral is at earth all along.
        impedance = full[:3, :3] - full[:3, 3:] @ np.linalg.inv(full[3:, 3:]) @ full[3:, :3]
        has_matrix = "c_aa" in row.cells
        charging = 1j * (
            _matrix(row, "c", "abc") if has_matrix else symmetric(row.number("c0"), c1)
        )
    if charging.any():
        assume(f"the capacitance is taken at {HERTZ} Hz")
    return line(
        row.name,
        three_phases(buses[0]),
        three_phases(buses[1]),
        impedance,
        2 * math.pi * HERTZ * charging,
        kind="switch" if row.table == "link" else "line",
        rating_amp=row.rating_amp("i_n", 1, assume),
    )


def _matrix(row: ElementRow, letter: str, wires: str) -> Floats:
    return np.array(
        [[row.number(f"{letter}_{max(i, j)}{min(i, j)}") for j in wires] for i in wires]
    )


def _load(row: ElementRow, bus: str, volt: float) -> Load:
    powers = by_phase(row, "p_specified", 0) + 1j * by_phase(row, "q_specified", 0)
    powers = np.broadcast_to(powers * len(powers) / 3, 3) * (-1 if "gen" in row.table else 1)
    legs = tuple(Leg(phase, EARTH, complex(s)) for phase, s in zip(PHASES, powers, strict=True))
    terms = ((1.0, EXPONENTS.get(int(row.number("type", 0)), 0.0)),)
    kind = "generator" if "gen" in row.table else "load"
    return Load(kind, row.name, bus, legs, volt, VoltageLaw(terms, terms))


def _source(row: ElementRow, bus: str, volt: float) -> Source:
    ohm = 3 * volt**2 / row.positive("sk", 1e10)
    z1 = cmath.rect(ohm, math.atan2(1, row.number("rx_ratio", 0.1)))
    emf = volt * cmath.rect(row.positive("u_ref", 1), row.number("u_ref_angle", 0)) * BALANCED
    impedance = symmetric(z1 * row.number("z01_ratio", 1), z1)
    return Source(row.name, bus, PHASES, EARTH, emf, impedance, volt, kind="source")
