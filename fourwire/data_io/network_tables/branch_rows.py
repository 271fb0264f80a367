"""A branch as rows of the tables of lines, earthing, or terminals and matrices."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fourwire.grid import equipment
from fourwire.grid.elements import EARTH, NEUTRAL, Branch, Node
from fourwire.grid.opening import open_terminals, opened

Rows = dict[str, list[dict[str, Any]]]


_MATRICES = ("incidence", "impedance", "shunt")


_LABELS = ("length_m", "cable_type", "rating_amp")


def add_branch(rows: Rows, branch: Branch, common: dict[str, Any]) -> None:
    """In the simplest table that holds it. An open one is written whole, for when it closes."""
    whole, idle = _as_recorded(branch)
    first, ohm = whole.terminals[0], complex(whole.impedance.sum())
    if ohm.real >= 0 and not idle and _is_same(whole, equipment.earthing(whole.name, first, ohm)):
        place = {"earthing": whole.name, "bus": first.bus, "phase": first.phase}
        rows["earthing"].append(place | {"r_ohm": ohm.real, "x_ohm": ohm.imag} | common)
    elif len(idle) in (0, len(whole.terminals)) and _is_line(whole):
        _add_line(rows, whole, {"closed": False if idle else None} | common)
    else:
        _add_general(rows, whole, idle, common)


def add_matrices(rows: Rows, name: str, conductors: Any, impedance: Any, shunt: Any) -> None:
    for i, j in np.ndindex(impedance.shape):
        z, y = impedance[i, j], shunt[i, j]
        if i >= j or (z, y) != (impedance[j, i], shunt[j, i]):
            row = {"element": name, "row": conductors[i], "column": conductors[j]}
            row |= {"r_ohm": z.real, "x_ohm": z.imag}
            rows["impedances"].append(row | {"g_siemens": y.real, "b_siemens": y.imag})


def short(value: float) -> float:
    """0.4 again, for what a change of unit has made 0.39999999999999997."""
    rounded = float(f"{value:.12g}")
    return rounded if abs(rounded - value) <= 4 * math.ulp(value) else float(value)


def _as_recorded(branch: Branch) -> tuple[Branch, list[int]]:
    """The closed branch and its open terminals, or else the branch as it stands."""
    if branch.when_closed is None:
        return branch, []
    whole, idle = replace(branch.when_closed, name=branch.name), open_terminals(branch)
    again = opened(whole, idle) if idle else whole
    pairs = [(getattr(again, name), getattr(branch, name)) for name in _MATRICES]
    is_same = all(x.shape == y.shape and np.allclose(x, y, rtol=1e-9, atol=0) for x, y in pairs)
    return (whole, idle) if is_same else (branch, [])


def _is_line(branch: Branch) -> bool:
    count = len(branch.terminals) // 2
    conductors = [node.phase for node in branch.terminals[:count]]
    buses = branch.terminals[0].bus, branch.terminals[-1].bus
    if buses[0] == buses[1] or not len(set(conductors) - {EARTH}) == len(branch.impedance) == count:
        return False
    starts, ends = ([Node(bus, c) for c in conductors] for bus in buses)
    shunt = 2 * branch.shunt[:count, :count]
    line = equipment.line(branch.name, starts, ends, branch.impedance, shunt, kind=branch.kind)
    return _is_same(branch, replace(line, **_labels(branch)))


def _add_line(rows: Rows, line: Branch, last: dict[str, Any]) -> None:
    impedance, count = line.impedance, len(line.impedance)
    shunt, own = 2 * line.shunt[:count, :count], np.diagonal(impedance)
    conductors = [node.phase for node in line.terminals[:count]]
    row: dict[str, Any] = {"line": line.name, "from_bus": line.buses[0], "to_bus": line.buses[1]}
    of_phases = {z for z, c in zip(own.tolist(), conductors, strict=True) if c != NEUTRAL}
    if shunt.any() or (impedance != np.diag(own)).any() or len(of_phases) > 1 or min(own.real) < 0:
        add_matrices(rows, line.name, conductors, impedance, shunt)
    else:
        for conductor, z in zip(conductors, own, strict=True):
            mark = NEUTRAL * (conductor == NEUTRAL)
            row |= {f"r{mark}_ohm": z.real, f"x{mark}_ohm": z.imag}
    listing = ("" if all(map(str.isalpha, conductors)) else " ").join(conductors)
    row |= _labels(line)
    row["conductors"] = None if listing == "abcn" else listing
    row["kind"] = None if line.kind == "line" else line.kind
    rows["lines"].append(row | last)


def _labels(branch: Branch) -> dict[str, Any]:
    return {name: getattr(branch, name) for name in _LABELS}


def _is_same(first: Branch, second: Branch) -> bool:
    plain = ("kind", "terminals", "sides", "is_transformer", "rating_va", *_LABELS)
    return all(getattr(first, name) == getattr(second, name) for name in plain) and all(
        np.array_equal(getattr(first, name), getattr(second, name)) for name in _MATRICES
    )


def _add_general(rows: Rows, branch: Branch, idle: list[int], common: dict[str, Any]) -> None:
    rows["terminals"] += [
        {
            "element": branch.name,
            "kind": branch.kind,
            "bus": node.bus,
            "phase": node.phase,
            "side": side + 1,
            "isolating": branch.is_transformer,
            **_labels(branch),
            "rating_kva": short(branch.rating_va[side] / 1e3) if branch.rating_va else None,
            "rating_volt": branch.rating_volt[side] if branch.rating_volt else None,
            "in_service": k not in idle if idle else None,
            **common,
        }
        for k, (node, side) in enumerate(zip(branch.terminals, branch.sides, strict=True))
    ]
    for name in _MATRICES:
        matrix = getattr(branch, name)
        rows["matrices"] += [
            {"element": branch.name, "matrix": name, "row": i + 1, "column": j + 1}
            | {"real": matrix[i, j].real, "imag": matrix[i, j].imag}
            for i, j in np.argwhere(matrix).tolist()
        ]
