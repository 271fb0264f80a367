"""Any network as tables that read back to the same network."""

import math
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fourwire.data_io.inputs import NetworkSource
from fourwire.data_io.network_tables.files import SCHEMAS, table_named
from fourwire.data_io.networks import read_network
from fourwire.data_io.opendss.laws import RampedLaw
from fourwire.data_io.output.writing import StrPath, output_errors, whole_file, write_table
from fourwire.errors import Fault, InputError
from fourwire.grid import equipment
from fourwire.grid.elements import EARTH, NEUTRAL, Branch, Load, Node, Source
from fourwire.grid.load_laws import Terms

Rows = dict[str, list[dict[str, Any]]]
_ALWAYS = ("source", "lines", "loads", "earthing", "buses")
_LABELS = ("length_m", "cable_type", "rating_amp")


def write_network(network: NetworkSource, path: StrPath) -> list[Path]:
    """Write a network as tables.

    Tables that are there already are never replaced: one left over would change the network.

    Parameters
    ----------
    network
        A `Network`, or whatever `read_network` takes.
    path
        A folder for CSV files, or a workbook that ends in .xlsx.

    Returns
    -------
    list of Path
        The files.

    Examples
    --------
    >>> import fourwire as fw
    >>> files = fw.write_network("four-bus", "copy")
    >>> fw.read_network("copy").name
    'copy'
    """
    path = Path(path).expanduser()
    is_workbook = path.suffix.lower() == ".xlsx"
    with output_errors(path):
        there = [file for file in path.iterdir() if table_named(file)] if path.is_dir() else []
    if path.is_file():
        there = [path]
    if there:
        raise InputError(Fault("exists already: write to a new place", str(x)) for x in there)
    tables = network_tables(network)
    if is_workbook:
        _write_workbook(tables, path)
        return [path]
    # The source table goes last: without it, an interrupted folder is no network.
    names = sorted(tables, key=lambda name: name == "source")
    return [write_table(tables[name], path / f"{name}.csv") for name in names]


def network_tables(network: NetworkSource) -> dict[str, pd.DataFrame]:
    """A network as tables, to edit and pass to `read_network`.

    Parameters
    ----------
    network
        A `Network`, or whatever `read_network` takes.

    Returns
    -------
    dict of DataFrame
        By name; see docs/network-tables.md.

    Examples
    --------
    >>> import fourwire as fw
    >>> tables = fw.network_tables("four-bus")
    >>> tables["loads"]["p_kw"] *= 0.5
    >>> len(fw.read_network(tables).buses)
    4
    """
    network = read_network(network)
    rows: Rows = defaultdict(list, {name: [] for name in _ALWAYS})
    for source in network.sources:
        _add_source(rows, source, network.default_source)
    for order, branch in enumerate(network.branches, 1):
        _add_branch(rows, branch, order)
    orders = [row["order"] for name in ("lines", "terminals", "earthing") for row in rows[name]]
    if orders == sorted(orders):
        for row in (*rows["lines"], *rows["terminals"], *rows["earthing"]):
            del row["order"]
    has_neutral = {n.bus for b in network.branches for n in b.terminals if n.phase == NEUTRAL}
    for load in network.loads:
        _add_load(rows, load, NEUTRAL if load.bus in has_neutral else EARTH)
    rows["buses"] += [
        {"bus": bus.name, "kv": _kv(bus.nominal_volt or math.nan), "x": bus.x, "y": bus.y}
        for bus in network.buses
    ]
    rows["buses"] += [{"bus": name} for name in network.dead_buses if not network.find_bus(name)]
    return {
        name: pd.DataFrame(records).dropna(axis=1, how="all")
        if records
        else pd.DataFrame(columns=list(SCHEMAS[name].required))
        for name, records in rows.items()
        if records or name in _ALWAYS
    }


def _kv(phase_volt: float) -> float:
    return _short(phase_volt * math.sqrt(3) / 1e3)


def _short(value: float) -> float:
    """0.4 again, for what a change of unit has made 0.39999999999999997."""
    rounded = float(f"{value:.12g}")
    return rounded if abs(rounded - value) <= 4 * math.ulp(value) else float(value)


def _add_source(rows: Rows, source: Source, model: str) -> None:
    rows["source"] += [
        {
            "bus": source.bus,
            "kv": _kv(source.nominal_volt),
            "phase": phase,
            "v_pu": _short(abs(emf) / source.nominal_volt),
            "angle_deg": _short(np.angle(emf, deg=True)),
            "source": source.name,
            "returns": source.returns,
            "model": model,
        }
        for phase, emf in zip(source.phases, source.emf, strict=True)
    ]
    if source.impedance.any():
        _add_matrices(rows, source.name, source.phases, source.impedance, 0 * source.impedance)


def _add_branch(rows: Rows, branch: Branch, order: int) -> None:
    first, count = branch.terminals[0], len(branch.terminals) // 2
    is_closed = len(branch.impedance) == count
    impedance = branch.impedance if is_closed else np.zeros((count, count), complex)
    shunt = 2 * branch.shunt[:count, :count]
    if (whole := branch.when_closed) and not is_closed and len(whole.impedance) == count:
        impedance, shunt = whole.impedance, 2 * whole.shunt[:count, :count]  # for when it closes
    conductors = [node.phase for node in branch.terminals[:count]]
    far = branch.terminals[-1].bus
    ohm = complex(impedance.sum())
    if ohm.real >= 0 and _is_same(branch, equipment.earthing(branch.name, first, ohm)):
        place = {"earthing": branch.name, "bus": first.bus, "phase": first.phase}
        rows["earthing"].append(place | {"r_ohm": ohm.real, "x_ohm": ohm.imag, "order": order})
        return
    starts, ends = ([Node(bus, c) for c in conductors] for bus in (first.bus, far))
    is_line = far != first.bus and len(set(conductors) - {EARTH}) == count
    if not is_line or not _is_same(
        branch,
        equipment.line(
            branch.name,
            starts,
            ends,
            impedance,
            shunt,
            closed=[is_closed] * count,
            length_m=branch.length_m,
            kind=branch.kind,
            cable_type=branch.cable_type,
            rating_amp=branch.rating_amp,
        ),
    ):
        _add_general(rows, branch, order)
        return
    row: dict[str, Any] = {"line": branch.name, "from_bus": first.bus, "to_bus": far}
    own = np.diagonal(impedance)
    of_phases = {z for z, c in zip(own.tolist(), conductors, strict=True) if c != NEUTRAL}
    if shunt.any() or (impedance != np.diag(own)).any() or len(of_phases) > 1 or min(own.real) < 0:
        _add_matrices(rows, branch.name, conductors, impedance, shunt)
    else:
        for conductor, z in zip(conductors, own, strict=True):
            mark = NEUTRAL * (conductor == NEUTRAL)
            row |= {f"r{mark}_ohm": z.real, f"x{mark}_ohm": z.imag}
    listing = ("" if all(map(str.isalpha, conductors)) else " ").join(conductors)
    row |= _labels(branch)
    row["conductors"] = None if listing == "abcn" else listing
    row["closed"] = None if is_closed else False
    row["kind"] = None if branch.kind == "line" else branch.kind
    rows["lines"].append(row | {"order": order})


def _labels(branch: Branch) -> dict[str, Any]:
    return {name: getattr(branch, name) for name in _LABELS}


def _is_same(first: Branch, second: Branch) -> bool:
    plain = ("kind", "terminals", "sides", "is_transformer", "rating_va", *_LABELS)
    return all(getattr(first, name) == getattr(second, name) for name in plain) and all(
        np.array_equal(getattr(first, name), getattr(second, name))
        for name in ("incidence", "impedance", "shunt")
    )


def _add_matrices(rows: Rows, name: str, conductors: Any, impedance: Any, shunt: Any) -> None:
    for i, j in np.ndindex(impedance.shape):
        z, y = impedance[i, j], shunt[i, j]
        if i >= j or (z, y) != (impedance[j, i], shunt[j, i]):
            row = {"element": name, "row": conductors[i], "column": conductors[j]}
            row |= {"r_ohm": z.real, "x_ohm": z.imag}
            rows["impedances"].append(row | {"g_siemens": y.real, "b_siemens": y.imag})


def _add_general(rows: Rows, branch: Branch, order: int) -> None:
    rows["terminals"] += [
        {
            "element": branch.name,
            "kind": branch.kind,
            "bus": node.bus,
            "phase": node.phase,
            "side": side + 1,
            "isolating": branch.is_transformer,
            **_labels(branch),
            "rating_kva": _short(branch.rating_va[side] / 1e3) if branch.rating_va else None,
            "rating_volt": branch.rating_volt[side] if branch.rating_volt else None,
            "order": order,
        }
        for node, side in zip(branch.terminals, branch.sides, strict=True)
    ]
    for name in ("incidence", "impedance", "shunt"):
        matrix = getattr(branch, name)
        rows["matrices"] += [
            {"element": branch.name, "matrix": name, "row": i + 1, "column": j + 1}
            | {"real": matrix[i, j].real, "imag": matrix[i, j].imag}
            for i, j in np.argwhere(matrix).tolist()
        ]


def _add_load(rows: Rows, load: Load, usual_return: str) -> None:
    law = load.law
    common = {
        "kind": None if load.kind == "load" else load.kind,
        "rated_volt": load.rated_volt,
        "p_law": _law(law.p_terms),
        "q_law": _law(law.q_terms),
        "v_min_pu": law.v_min or None,
        "v_max_pu": law.v_max if math.isfinite(law.v_max) else None,
    }
    if isinstance(law, RampedLaw):
        common |= {"v_low_pu": law.v_low, "rated_at_limits": law.rated_at_limits}
        common["v_cutoff_pu"] = law.v_cutoff or None
    for leg in load.legs:
        is_usual = leg.label != leg.phase or (leg.returns == usual_return != leg.phase)
        rows["loads"].append(
            {
                "load": load.name,
                "bus": load.bus,
                "phase": leg.label,
                "p_kw": _short(leg.power.real / 1e3),
                "q_kvar": _short(leg.power.imag / 1e3),
                "returns": None if is_usual else leg.returns,
                **common,
            }
        )
    if (shape := load.shape) is not None:
        points = np.column_stack([shape.seconds, shape.p_watt / 1e3, shape.q_var / 1e3]).tolist()
        rows["shapes"] += [
            {"load": load.name, "seconds": seconds, "p_kw": p, "q_kvar": q}
            for seconds, p, q in points
        ]


def _law(terms: Terms) -> str | None:
    if terms == ((1.0, 0.0),):
        return None
    return "+".join(f"{float(share)!r}*v^{float(power)!r}" for share, power in terms) or "0*v^0"


def _write_workbook(tables: dict[str, pd.DataFrame], path: Path) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils.exceptions import IllegalCharacterError

    def cell(sheet: Any, value: Any) -> Any:
        if pd.isna(value):
            return None
        if not isinstance(value, str | float):
            return value
        # Typed by us: text is never a formula, and a number keeps its seventeenth digit.
        made = WriteOnlyCell(sheet, value if isinstance(value, str) else repr(float(value)))
        made.data_type = "s" if isinstance(value, str) else "n"
        return made

    book = openpyxl.Workbook(write_only=True)
    for name, frame in tables.items():
        sheet = book.create_sheet(name)
        try:
            for record in (frame.columns, *frame.itertuples(index=False)):
                sheet.append([cell(sheet, value) for value in record])
        except IllegalCharacterError:
            raise InputError(f"a name in {name} holds a control character: write CSV") from None
    with whole_file(path) as stream:
        book.save(stream)
