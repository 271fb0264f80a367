"""A network from its tables. docs/network-tables.md describes them."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from fourwire.data_io.network_tables import branches
from fourwire.data_io.network_tables.branches import Listed, full_matrices, legs_of
from fourwire.data_io.network_tables.rows import NetworkRows, TableRow
from fourwire.data_io.opendss.laws import RampedLaw
from fourwire.data_io.tables.table import Table
from fourwire.errors import Fault, InputError
from fourwire.grid.assembly import assemble_network
from fourwire.grid.elements import EARTH, NEUTRAL, Branch, Bus, Leg, Load, Node, Source
from fourwire.grid.equipment import earthing
from fourwire.grid.load_laws import LoadShape, Terms, VoltageLaw
from fourwire.grid.network import Network
from fourwire.options import SOURCES
from fourwire.wording import shown

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,2})?"
_LAW_TERM = re.compile(rf"({_NUMBER})\*v\^({_NUMBER})")
_NAMED_LAWS = {"": 0.0, "power": 0.0, "current": 1.0, "impedance": 2.0}


def network_of_tables(name: str, tables: Mapping[str, Table], files: Sequence[Path]) -> Network:
    absent = [table for table in ("source", "loads") if table not in tables]
    if not {"lines", "transformers", "switches", "terminals"} & set(tables):
        absent.append("lines")
    if absent:
        place = str(files[0].parent if len(files) > 1 else files[0]) if files else name
        raise InputError(Fault(f"the network has no {table} table", place) for table in absent)
    rows = NetworkRows(tables)
    matrices = rows.grouped("impedances", "element")
    listed = [
        *branches.lines(rows, matrices),
        *branches.transformers(rows),
        *branches.general_branches(rows),
    ]
    four_wire = {bus for bus, present in _conductors(listed).items() if NEUTRAL in present}
    listed += branches.switches(rows, four_wire)
    conductors_at = _conductors(listed)
    sources = list(_sources(rows, matrices, conductors_at))
    for key in matrices.keys() - rows.idle_names():
        first = matrices[key][0]
        first.fault(f"'{shown(first['element'])}' is neither a line nor a source")
    for row in rows["buses"]:
        conductors_at.setdefault(row["bus"], set())
    for row in rows["transformers"]:  # one with a fault of its own still puts its buses there
        conductors_at.setdefault(row["hv_bus"], set())
        conductors_at.setdefault(row["lv_bus"], set())
    listed += branches.capacitors(rows, conductors_at)
    listed += _earthing(rows, sources, conductors_at)
    _check_names(listed)
    loads = list(_loads(rows, conductors_at))
    buses = list(_buses(rows))
    model = _source_model(rows)
    rows.check()
    listed.sort(key=lambda item: np.nan_to_num(item[0].cells.get("order", 0), nan=math.inf))
    return assemble_network(
        name,
        branches=[branch for row, branch in listed if not row.cells.get("dormant")],
        loads=loads,
        sources=sources,
        buses=buses,
        default_source=model,
        notes=rows.notes,
        files=files,
        spare=[branch for row, branch in listed if row.cells.get("dormant")],
        omitted=rows.idle_names(),
    )


def _conductors(listed: Sequence[Listed]) -> dict[str, set[str]]:
    present: dict[str, set[str]] = {}
    for _, branch in listed:
        for node in branch.terminals:
            present.setdefault(node.bus, set()).add(node.phase)
    return present


def _check_names(listed: Sequence[Listed]) -> None:
    first: dict[tuple[str, str], TableRow] = {}
    for row, branch in listed:
        earlier = first.setdefault((branch.kind, branch.name.lower()), row)
        if earlier is not row and branch.name:
            row.fault(f"{branch.kind} '{shown(branch.name)}' is already in row {earlier.row}")


def _sources(
    rows: NetworkRows, matrices: dict[str, list[TableRow]], conductors_at: dict[str, set[str]]
) -> Iterator[Source]:
    groups: dict[tuple[str, str], list[TableRow]] = {}
    for row in rows.active("source"):
        groups.setdefault((row["source"].lower(), row["bus"]), []).append(row)
    if not rows["source"]:
        table = rows.tables["source"]
        table.faults.append(Fault("the table has a header but no rows", table.file))
    for group in groups.values():
        first, by_phase = group[0], {}
        bus, kv = first["bus"], first.positive("kv")
        name = first["source"] or ("source" if len(groups) == 1 else f"source_{bus}")
        is_alone = any(row["bus"] == bus for row in rows["loads"]) and len(groups) > 1
        if bus not in conductors_at and bus and conductors_at and not is_alone:
            first.fault(f"no line, switch or transformer reaches the source's bus '{shown(bus)}'")
        for row in group:
            phase = row.conductor("phase")
            if phase in (NEUTRAL, EARTH):
                row.fault(f"a source has no row for phase {phase}")
            elif phase in by_phase:
                row.fault(f"phase {phase} of the source at bus '{shown(bus)}' is given twice")
            elif phase:
                by_phase[phase] = row
            if row.positive("kv") != kv and row.has("kv") and first.has("kv"):
                row.fault(f"kv differs from that of row {first.row}")
        phases = sorted(by_phase)
        present = conductors_at.setdefault(bus, set())
        present.update(phases)
        ordered = [by_phase[phase] for phase in phases]
        own = [complex(x.number("r_ohm", 0, least=0), x.number("x_ohm", 0)) for x in ordered]
        entries = matrices.pop(f"vsource.{name}".lower(), []) + matrices.pop(name.lower(), [])
        volt = kv * 1e3 / math.sqrt(3)
        magnitudes = np.array([row.positive("v_pu") for row in ordered])
        angles = np.radians([row.number("angle_deg") for row in ordered])
        yield Source(
            name=name,
            bus=bus,
            phases=tuple(phases),
            returns=first.conductor("returns", NEUTRAL if NEUTRAL in present else EARTH),
            emf=volt * magnitudes * np.exp(1j * angles),
            impedance=full_matrices(entries, phases, own)[0],
            nominal_volt=volt,
        )


def _source_model(rows: NetworkRows) -> str:
    for row in rows["source"]:
        if row["model"] not in ("", *SOURCES):
            row.fault(f"unknown model '{shown(row['model'])}': use {' or '.join(SOURCES)}")
    return next((row["model"] for row in rows["source"] if row["model"]), "free")


def _earthing(
    rows: NetworkRows, sources: Sequence[Source], conductors_at: dict[str, set[str]]
) -> Iterator[tuple[TableRow, Branch]]:
    """With no earthing table, the star point of each source and transformer is solidly earthed."""
    for row in rows.active("earthing"):
        bus, phase = row["bus"], row.conductor("phase", NEUTRAL)
        if bus not in conductors_at:
            row.fault(f"unknown bus '{shown(bus)}'")
        elif phase == EARTH or (phase and phase not in (conductors_at[bus] or {phase})):
            row.fault(f"bus '{bus}' has no conductor {phase} to earth")
        ohm = complex(row.number("r_ohm", least=0), row.number("x_ohm", 0))
        name = row["earthing"] or f"earth_{bus}" + f"_{phase}" * (phase != NEUTRAL)
        yield row, earthing(name, Node(bus, phase), ohm)
    is_default = "earthing" not in rows.tables
    star_points: dict[str, tuple[TableRow, float]] = {}
    for source in sources:
        if is_default and source.returns == NEUTRAL:
            star_points[source.bus] = rows["source"][0], 0.0
    for row in rows.active("transformers"):
        group = row["vector_group"].lower()
        for side, has_star in (("hv", group.startswith("yn")), ("lv", "yn" in group[1:])):
            column = f"{side}_earth_ohm"
            if row.has(column) and not has_star:
                row.fault(f"{column} is given, but that winding has no neutral")
            elif row.has(column):
                star_points[row[f"{side}_bus"]] = row, row.number(column, least=0)
            elif has_star and is_default:
                star_points.setdefault(row[f"{side}_bus"], (row, 0.0))
    for bus, (row, resistance) in star_points.items():
        unordered = TableRow(row.table, row.row, {"order": math.nan})
        yield unordered, earthing(f"earth_{bus}", Node(bus, NEUTRAL), resistance)


def _loads(rows: NetworkRows, conductors_at: dict[str, set[str]]) -> Iterator[Load]:
    shapes = rows.grouped("shapes", "load")
    for key, group in rows.grouped("loads", "load").items():
        first = group[0]
        legs: dict[frozenset[str], Leg] = {}
        for row in group:
            pairs = legs_of(row, first, conductors_at)
            power = complex(row.number("p_kw", 0), row.number("q_kvar", 0)) * 1e3
            for pair in pairs:
                if frozenset(pair) in legs and row["bus"] == first["bus"]:
                    row.fault(f"load '{shown(first['load'])}' already has phase {pair[0]}")
                legs[frozenset(pair)] = Leg(*pair, power / len(pairs))
        yield Load(
            kind=first["kind"] or "load",
            name=first["load"],
            bus=first["bus"],
            legs=tuple(legs.values()),
            rated_volt=first.positive("rated_volt") if first.has("rated_volt") else None,
            law=_law(first),
            shape=_shape(shapes.pop(key)) if key in shapes else None,
        )
    for key in shapes.keys() - rows.idle_names():
        shapes[key][0].fault(f"unknown load '{shown(shapes[key][0]['load'])}'")


def _law(row: TableRow) -> VoltageLaw:
    terms = _terms(row, "p_law"), _terms(row, "q_law")
    limits = row.number("v_min_pu", 0.0, least=0), row.positive("v_max_pu", math.inf)
    if not row.has("v_low_pu"):
        return VoltageLaw(*terms, *limits)
    v_low, v_cutoff = row.number("v_low_pu", least=0), row.number("v_cutoff_pu", 0.0, least=0)
    return RampedLaw(*terms, *limits, v_low, row["rated_at_limits"], v_cutoff)


def _terms(row: TableRow, name: str) -> Terms:
    text = row[name].lower().replace(" ", "")
    if text in _NAMED_LAWS:
        return ((1.0, _NAMED_LAWS[text]),)
    if _LAW_TERM.sub("", text).strip("+"):
        row.fault(f"unknown {name}: use power, current, impedance, or terms like 0.4*v^0+0.6*v^2")
    return tuple((float(share), float(power)) for share, power in _LAW_TERM.findall(text))


def _shape(group: list[TableRow]) -> LoadShape:
    points = [(x.number("seconds"), x.number("p_kw"), x.number("q_kvar", 0)) for x in group]
    seconds, p_kw, q_kvar = np.array(sorted(points)).T
    return LoadShape(seconds, p_kw * 1e3, q_kvar * 1e3)


def _buses(rows: NetworkRows) -> Iterator[Bus]:
    for first, *others in rows.grouped("buses", "bus").values():
        for row in others:
            row.fault(f"bus '{shown(row['bus'])}' is already in row {first.row}")
        yield Bus(
            name=first["bus"],
            nominal_volt=first.positive("kv") * 1e3 / math.sqrt(3) if first.has("kv") else None,
            x=first.number("x") if first.has("x") else None,
            y=first.number("y") if first.has("y") else None,
        )
