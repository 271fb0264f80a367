"""Branches from the tables of lines, switches, transformers, capacitors and other equipment."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from fourwire.arrays import Complexes
from fourwire.data_io.names import clean_phase, conductors_of
from fourwire.data_io.network_tables.other_columns import OF_ONE_CIRCUIT
from fourwire.data_io.network_tables.rows import NetworkRows, TableRow
from fourwire.data_io.records import PLACEHOLDER_AMP
from fourwire.errors import InputError
from fourwire.grid import equipment
from fourwire.grid.elements import EARTH, NEUTRAL, PHASES, Branch, Node
from fourwire.grid.opening import opened
from fourwire.wording import shown

MAX_TERMINALS = 200
Listed = tuple[TableRow, Branch]
_VECTOR_GROUP = re.compile(r"(d|yn|y)(d|yn|y)(\d\d?)")


def lines(rows: NetworkRows, matrices: dict[str, list[TableRow]]) -> Iterator[Listed]:
    """Takes each line's rows out of `matrices`."""
    for row in rows["lines"]:
        kind = row["kind"] or "line"
        entries = matrices.pop(f"{kind}.{row['line']}".lower(), [])
        entries += matrices.pop(row["line"].lower(), [])
        if entries and row.cells.get("parallel", 1) != 1:
            row.fault(OF_ONE_CIRCUIT)
        conductors = row.conductors("abcn")
        own = [_own_impedance(row, c, is_needed=not entries) for c in conductors]
        impedance, shunt = full_matrices(entries, conductors, own)
        if not entries:
            _add_sequence_data(row, conductors, impedance, shunt)
        length = row.number("length_m", least=0) if row.has("length_m") else None
        yield row, _line(row, row["line"], kind, conductors, impedance, shunt, length)


def switches(rows: NetworkRows, four_wire_buses: set[str]) -> Iterator[Listed]:
    """Unless it lists its conductors, a switch has a neutral if one reaches either of its buses."""
    reached, is_growing = set(four_wire_buses), True
    while is_growing:
        ends = [
            {row["from_bus"], row["to_bus"]} for row in rows["switches"] if not row["conductors"]
        ]
        added = {bus for pair in ends if pair & reached for bus in pair} - reached
        reached, is_growing = reached | added, bool(added)
    for row in rows["switches"]:
        conductors = row.conductors("abcn" if row["from_bus"] in reached else "abc")
        zero = np.zeros((len(conductors), len(conductors)), complex)
        yield row, _line(row, row["switch"], "switch", conductors, zero, zero, None)


def full_matrices(
    entries: Sequence[TableRow], conductors: Sequence[str], own: Sequence[complex]
) -> tuple[Complexes, Complexes]:
    """Impedance and shunt admittance. An entry also stands for an absent mirror image."""
    impedance = np.diag(np.array(own, complex))
    shunt = np.zeros_like(impedance)
    given: set[tuple[int, int]] = set()
    for entry in entries:
        ends = [entry.conductor("row"), entry.conductor("column")]
        if absent := [end for end in ends if end not in conductors]:
            if all(absent):
                entry.fault(f"'{entry['element']}' has no conductor {absent[0]}")
            continue
        first, second = map(conductors.index, ends)
        if (first, second) in given:
            entry.fault(f"row {ends[0]}, column {ends[1]} of '{entry['element']}' is given twice")
        given.add((first, second))
        for place in {(first, second), (second, first)} - (given - {(first, second)}):
            if entry.has("r_ohm") or entry.has("x_ohm"):
                impedance[place] = complex(entry.number("r_ohm"), entry.number("x_ohm"))
            shunt[place] = complex(entry.number("g_siemens", 0), entry.number("b_siemens", 0))
    for k in np.flatnonzero(np.isnan(np.diagonal(impedance))).tolist():
        name, conductor = entries[0]["element"], conductors[k]
        entries[0].fault(f"'{name}' has no impedance for row {conductor}, column {conductor}")
    return impedance, shunt


def transformers(rows: NetworkRows) -> Iterator[Listed]:
    for row in rows["transformers"]:
        group = _VECTOR_GROUP.fullmatch(row["vector_group"].lower().replace(" ", ""))
        if not group or int(group[3]) > 11:
            text = shown(row["vector_group"])
            row.fault(f"unknown vector_group '{text}': use D, Y or YN windings, like Dyn11")
            continue
        if row["hv_bus"] == row["lv_bus"]:
            row.fault(f"both windings are at bus '{row['hv_bus']}'")
        high, low = (
            equipment.Winding(
                bus=row[f"{side}_bus"],
                kv=row.positive(f"{side}_kv"),
                is_delta=winding == "d",
                star=NEUTRAL if winding == "yn" else None,
                tap=_tap(row, f"{side}_tap"),
            )
            for side, winding in (("hv", group[1]), ("lv", group[2]))
        )
        series = complex(row.number("r_percent", least=0), row.number("x_percent", least=0))
        loss = row.number("no_load_loss_percent", 0, least=0)
        magnetizing = complex(loss, -row.number("magnetizing_percent", 0, least=0))
        try:
            branch = equipment.transformer(
                row["transformer"],
                high,
                low,
                kva=row.positive("kva"),
                impedance_pu=series / 100,
                clock=int(group[3]),
                magnetizing_pu=magnetizing / 100,
            )
        except InputError as error:
            row.fault(str(error))
        else:
            yield row, _as_switched(branch, [row] * len(branch.terminals))


def capacitors(rows: NetworkRows, conductors_at: dict[str, set[str]]) -> Iterator[Listed]:
    for group in rows.grouped("capacitors", "capacitor").values():
        steps: list[tuple[str, str, complex]] = []
        for row in group:
            legs = legs_of(row, group[0], conductors_at)
            for first, second in legs:
                volt = row.positive("kv") * 1e3 / (1 if second in PHASES else math.sqrt(3))
                steps.append((first, second, 1e3j * row.number("kvar") / len(legs) / volt**2))
        names = list(dict.fromkeys(end for step in steps for end in step[:2]))
        admittance = np.zeros((len(names), len(names)), complex)
        for first, second, siemens in steps:
            ends = [names.index(first), names.index(second)]
            admittance[np.ix_(ends, ends)] += siemens * np.array([[1, -1], [-1, 1]])
        nodes = [Node(group[0]["bus"], name) for name in names]
        yield group[0], equipment.shunt(group[0]["capacitor"], nodes, admittance, "capacitor")


def legs_of(
    row: TableRow, first: TableRow, conductors_at: dict[str, set[str]]
) -> list[tuple[str, str]]:
    """The pairs of conductors that a row of a load or a capacitor lies across."""
    bus, phase = row["bus"], clean_phase(row["phase"])
    if bus and first["bus"] and bus != first["bus"]:
        row.fault(f"row {first.row} has the same name at bus '{first['bus']}'")
    present = conductors_at.get(bus)
    if present is None:
        if bus:
            row.fault(
                f"unknown bus '{shown(bus)}': no line, switch, transformer or source is there"
            )
        return []
    back = NEUTRAL if NEUTRAL in present and phase != NEUTRAL else EARTH
    if phase == "abc":
        legs = [(name, back) for name in PHASES]
    elif phase.lower() == "delta":
        legs = [("a", "b"), ("b", "c"), ("c", "a")]
    elif ends := conductors_of(phase):
        legs = [(ends[0], back if ends[1:] in ((), (NEUTRAL,)) else ends[1])]
    else:
        if row["phase"]:
            row.fault(f"unknown phase '{shown(row['phase'])}': use a, b, c, ab, ..., abc or delta")
        return []
    if row.cells.get("returns") and (returns := row.conductor("returns")):
        legs = [(start, returns) for start, _ in legs]
        if any(start == returns for start, _ in legs):
            row.fault(f"the load cannot return on its own phase {returns}")
    # A load may return on a conductor of its own: a star point that nothing else touches.
    if present and (
        absent := [a for a, _ in legs if a not in present]
        + [b for _, b in legs if b in PHASES and b not in present]
    ):
        row.fault(f"bus '{bus}' has no phase {absent[0]}")
    return legs


def general_branches(rows: NetworkRows) -> Iterator[Listed]:
    """Any other equipment, as the terminals and matrices of a `Branch`."""
    matrices = rows.grouped("matrices", "element")
    for key, group in rows.grouped("terminals", "element").items():
        first, count = group[0], len(group)
        entries = matrices.pop(key, [])
        if count > MAX_TERMINALS:
            first.fault(f"{count} terminals is past the limit of {MAX_TERMINALS}")
            continue
        names = ("incidence", "impedance", "shunt")
        parts = {name: np.zeros((count, count), complex) for name in names}
        series = 0
        for entry in entries:
            place = (entry.number("row") - 1, entry.number("column") - 1)
            if entry["matrix"] not in parts:
                entry.fault(f"unknown matrix '{shown(entry['matrix'])}': use {', '.join(parts)}")
            elif not all(index in range(count) for index in place):
                entry.fault(f"row and column must be whole numbers from 1 to {count}")
            else:
                value = complex(entry.number("real"), entry.number("imag", 0))
                parts[entry["matrix"]][int(place[0]), int(place[1])] = value
                if entry["matrix"] != "shunt":
                    series = max(series, int(place[0]) + 1)
        sides = [int(row.number("side", least=1)) - 1 for row in group]
        branch = Branch(
            kind=first["kind"],
            name=first["element"],
            terminals=tuple(Node(row["bus"], row.conductor("phase") or EARTH) for row in group),
            sides=tuple(sides),
            incidence=parts["incidence"][:series].real.copy(),
            impedance=parts["impedance"][:series, :series].copy(),
            shunt=parts["shunt"],
            length_m=first.number("length_m", least=0) if first.has("length_m") else None,
            is_transformer=first["isolating"],
            cable_type=first["cable_type"] or None,
            rating_amp=_rating(first, "amp"),
            rating_va=tuple(kva * 1e3 for kva in _side_ratings(group, sides, "kva")),
            rating_volt=_side_ratings(group, sides, "volt"),
        )
        yield first, _as_switched(branch, group)
    for entries in matrices.values():
        entries[0].fault(f"'{shown(entries[0]['element'])}' is not in the terminals table")


def _as_switched(branch: Branch, terminals: Sequence[TableRow]) -> Branch:
    idle = [k for k, row in enumerate(terminals) if not row.in_service]
    return opened(branch, idle) if idle else branch


def _own_impedance(row: TableRow, conductor: str, is_needed: bool) -> complex:
    names = ("rn_ohm", "xn_ohm") if conductor == NEUTRAL else ("r_ohm", "x_ohm")
    if not any(name in row["given"] or row.has(name) for name in names):
        if not is_needed:
            return complex(math.nan)
        if conductor == NEUTRAL:
            row.fault("rn_ohm and xn_ohm are missing; a line with no neutral has conductors abc")
            return 1
    return complex(row.number(names[0], least=0), row.number(names[1]))


def _add_sequence_data(
    row: TableRow, conductors: Sequence[str], impedance: Complexes, shunt: Complexes
) -> None:
    """Charging, and the zero sequence of a line that has no neutral to account for it."""
    phases = [k for k, conductor in enumerate(conductors) if conductor != NEUTRAL]
    shunt[phases, phases] = 1j * row.number("b_siemens", 0)
    zero = complex(row.number("r0_ohm", 0, least=0), row.number("x0_ohm", 0))
    if zero and NEUTRAL not in conductors:
        impedance += (complex(row.number("r0_ohm"), row.number("x0_ohm")) - impedance[0, 0]) / 3


def _line(
    row: TableRow,
    name: str,
    kind: str,
    conductors: Sequence[str],
    impedance: Complexes,
    shunt: Complexes,
    length_m: float | None,
) -> Branch:
    if row["from_bus"] == row["to_bus"] != "":
        row.fault(f"both ends are at bus '{shown(row['from_bus'])}'")
    starts, ends = ([Node(row[end], c) for c in conductors] for end in ("from_bus", "to_bus"))
    return equipment.line(
        name,
        starts,
        ends,
        impedance,
        shunt,
        closed=[row["closed"] and row.in_service] * len(conductors),
        length_m=length_m,
        kind=kind,
        cable_type=row.cells.get("cable_type") or None,
        rating_amp=_rating(row, "amp"),
    )


def _side_ratings(terminals: Sequence[TableRow], sides: list[int], unit: str) -> tuple[float, ...]:
    rated = {
        side: x for side, row in zip(sides, terminals, strict=True) if (x := _rating(row, unit))
    }
    if rated and not set(rated) == set(sides) == set(range(len(rated))):
        terminals[0].fault(f"rating_{unit} must be given for every side from 1 on, or for none")
    return tuple(rated[side] for side in sorted(rated))


def _rating(row: TableRow, unit: str) -> float | None:
    """Exports write zero, or a current that no line carries, for a rating that is not known."""
    rating = row.number(f"rating_{unit}", 0, least=0)
    return None if not rating or (unit == "amp" and rating >= PLACEHOLDER_AMP) else rating


def _tap(row: TableRow, name: str) -> float:
    tap = row.number(name, 1.0)
    if not 0.5 <= tap <= 1.5:
        row.fault(f"{name} is a ratio near 1, such as 1.025, not a position: {tap:g}")
        return 1.0
    return tap
