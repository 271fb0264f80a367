"""Any network as tables that read back to the same network."""

import math
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fourwire.data_io.inputs import NetworkSource
from fourwire.data_io.network_tables.branch_rows import (
    Rows,
    add_branch,
    add_matrices,
    short,
)
from fourwire.data_io.network_tables.files import SCHEMAS, table_named
from fourwire.data_io.networks import read_network
from fourwire.data_io.opendss.laws import RampedLaw
from fourwire.data_io.output.whole_files import output_errors, whole_file
from fourwire.data_io.output.writing import StrPath, write_table
from fourwire.errors import Fault, InputError
from fourwire.grid.assembly import parts_of
from fourwire.grid.elements import EARTH, NEUTRAL, PHASES, Load, Source
from fourwire.grid.load_laws import Terms

_ALWAYS = ("source", "lines", "loads", "earthing", "buses")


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
    parts = parts_of(network)
    taken = {x.name.lower() for x in parts.branches} | {x.name.lower() for x in network.sources}
    spare = [
        replace(x, name=f"{x.kind}.{x.name}") if x.name.lower() in taken else x for x in parts.spare
    ]
    conductors_at: dict[str, set[str]] = defaultdict(set)
    for order, branch in enumerate((*parts.branches, *spare), 1):
        add_branch(rows, branch, {"order": order, "dormant": order > len(parts.branches) or None})
        for node in branch.terminals:
            conductors_at[node.bus].add(node.phase)
    orders = [row["order"] for name in ("lines", "terminals", "earthing") for row in rows[name]]
    if orders == sorted(orders):
        for row in (*rows["lines"], *rows["terminals"], *rows["earthing"]):
            del row["order"]
    for load in parts.loads:
        present = conductors_at[load.bus]
        phases = {end for leg in load.legs for end in leg[:2] if end in (leg.phase, *PHASES)}
        # A dead load on a conductor that no branch has could never be fed.
        if load not in network.dormant or not present or phases <= present:
            _add_load(rows, load, NEUTRAL if NEUTRAL in present else EARTH)
    rows["buses"] += [
        {"bus": bus.name, "kv": _kv(bus.nominal_volt or math.nan), "x": bus.x, "y": bus.y}
        for bus in parts.buses
    ]
    return {
        name: pd.DataFrame(records).dropna(axis=1, how="all")
        if records
        else pd.DataFrame(columns=list(SCHEMAS[name].required))
        for name, records in rows.items()
        if records or name in _ALWAYS
    }


def _kv(phase_volt: float) -> float:
    return short(phase_volt * math.sqrt(3) / 1e3)


def _add_source(rows: Rows, source: Source, model: str) -> None:
    rows["source"] += [
        {
            "bus": source.bus,
            "kv": _kv(source.nominal_volt),
            "phase": phase,
            "v_pu": short(abs(emf) / source.nominal_volt),
            "angle_deg": short(np.angle(emf, deg=True)),
            "source": source.name,
            "returns": source.returns,
            "model": model,
        }
        for phase, emf in zip(source.phases, source.emf, strict=True)
    ]
    if source.impedance.any():
        add_matrices(rows, source.name, source.phases, source.impedance, 0 * source.impedance)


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
                "p_kw": short(leg.power.real / 1e3),
                "q_kvar": short(leg.power.imag / 1e3),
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
