"""The tables that make up a network, and which files or sheets hold them."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from fourwire.data_io.dialect import Dialect
from fourwire.data_io.network_tables.units import quantity_of
from fourwire.data_io.tables.cells import Schema
from fourwire.data_io.tables.reader import SUFFIXES, TableSource, file_format, read_table
from fourwire.data_io.tables.table import Table
from fourwire.data_io.tables.workbooks import cells_of_sheet, read_sheets
from fourwire.errors import Fault, InputError

_OHM = ("r_ohm", "x_ohm")
_ENDS = ("from_bus", "to_bus")
SCHEMAS = {
    "source": Schema(
        required=("bus", "kv", "phase", "v_pu", "angle_deg"),
        numbers=("kv", "v_pu", "angle_deg", *_OHM),
        others=("source", "returns", "model"),
    ),
    "lines": Schema(
        required=("line", *_ENDS),
        numbers=(*_OHM, "rn_ohm", "xn_ohm", "length_m", "rating_amp", "order"),
        others=("conductors", "closed", "kind", "cable_type", "dormant"),
        aliases={"name": "line"},
    ),
    "loads": Schema(
        required=("load", "bus", "phase"),
        numbers=("p_kw", "q_kvar", "rated_volt", "v_min_pu", "v_max_pu", "v_low_pu", "v_cutoff_pu"),
        others=("returns", "kind", "p_law", "q_law", "rated_at_limits"),
        aliases={"name": "load"},
    ),
    "buses": Schema(required=("bus",), numbers=("x", "y", "kv"), aliases={"name": "bus"}),
    "earthing": Schema(
        required=("bus", "r_ohm"), numbers=(*_OHM, "order"), others=("earthing", "phase")
    ),
    "impedances": Schema(
        required=("element", "row", "column"),
        numbers=(*_OHM, "g_siemens", "b_siemens"),
        aliases={"line": "element"},
    ),
    "switches": Schema(
        required=("switch", *_ENDS, "closed"),
        numbers=("rating_amp", "order"),
        others=("conductors",),
    ),
    "transformers": Schema(
        required=(
            *("transformer", "hv_bus", "lv_bus", "hv_kv", "lv_kv", "kva", "vector_group"),
            *("r_percent", "x_percent"),
        ),
        numbers=(
            *("hv_kv", "lv_kv", "kva", "r_percent", "x_percent", "hv_tap", "lv_tap"),
            *("no_load_loss_percent", "magnetizing_percent", "hv_earth_ohm", "lv_earth_ohm"),
            "order",
        ),
        aliases={"tap": "hv_tap", "earth_ohm": "lv_earth_ohm"},
    ),
    "capacitors": Schema(
        required=("capacitor", "bus", "phase", "kvar", "kv"), numbers=("kvar", "kv", "order")
    ),
    "terminals": Schema(
        required=("element", "kind", "bus", "phase", "side"),
        numbers=("side", "length_m", "rating_amp", "rating_kva", "rating_volt", "order"),
        others=("isolating", "cable_type", "dormant"),
    ),
    "matrices": Schema(
        required=("element", "matrix", "row", "column", "real"),
        numbers=("row", "column", "real", "imag"),
    ),
    "shapes": Schema(required=("load", "seconds", "p_kw"), numbers=("seconds", "p_kw", "q_kvar")),
}
# So that a column in another unit helps to tell the file's decimal mark.
SCHEMAS = {
    name: replace(schema, is_quantity=partial(quantity_of, name))
    for name, schema in SCHEMAS.items()
}
_OTHER_NAMES = {
    "sources": "source",
    "line": "lines",
    "load": "loads",
    "bus": "buses",
    "coordinates": "buses",
    "earthings": "earthing",
    "grounding": "earthing",
    "switch": "switches",
    "transformer": "transformers",
    "capacitor": "capacitors",
}


def table_called(title: str) -> str | None:
    name = title.strip().lower().removesuffix(".csv")
    return name if name in SCHEMAS else _OTHER_NAMES.get(name)


def table_named(path: Path) -> str | None:
    """The network table that a file of this name would be."""
    return table_called(path.stem) if path.suffix.lower() in SUFFIXES else None


def is_network_folder(folder: Path) -> bool:
    return folder.is_dir() and any(table_named(path) == "source" for path in folder.iterdir())


def find_tables(path: Path, dialect: Dialect) -> tuple[dict[str, Table], list[Path]]:
    """The tables of a folder or a workbook, and their files."""
    if path.is_dir():
        files = sorted(file for file in path.iterdir() if file.is_file())
        named = {str(file): file for file in files if table_named(file)}
        books = [
            f for f in files if f.suffix.lower() in (".xlsx", ".xlsm") and f.name[0] not in "~."
        ]
        # Beside a workbook, a loads.csv is a result and not the network.
        has_book = len(books) == 1 and not table_named(books[0]) and not is_network_folder(path)
        if named and not has_book:
            names = {label: table_named(file) for label, file in named.items()}
            return _read_all(names, named, dialect), list(named.values())
        if not has_book:
            scripts = ", ".join([f.name for f in files if f.suffix.lower() == ".dss"][:5])
            hint = f"; for OpenDSS, name the master file ({scripts})" if scripts else ""
            cause = "the folder has no source.csv, lines.csv and loads.csv, nor just one workbook"
            raise InputError(Fault(cause + hint, str(path)))
        path = books[0]
    if file_format(path) != "xlsx":
        cause = "is no network: give a folder of tables, an xlsx workbook, a .dss or a .json file"
        raise InputError(Fault(cause, str(path)))
    sheets = read_sheets(path, table_called)
    tables, faults = {}, _repeats({f"{path}, sheet {t}": table_called(t) for t in sheets})
    for title, records in sheets.items():
        name = table_called(title) or ""
        try:
            if any(records):
                cells = cells_of_sheet(records, SCHEMAS[name], f"{path}, sheet {title}")
                tables[name] = Table(cells, SCHEMAS[name], dialect)
                tables[name].require(SCHEMAS[name].required)
        except InputError as error:
            faults += error.faults
    if faults:
        raise InputError(faults)
    return tables, [path]


def given_tables(sources: Mapping[str, TableSource], dialect: Dialect) -> dict[str, Table]:
    """The tables of a dictionary of DataFrames or paths."""
    names = {label: table_called(str(label)) for label in sources}
    if unknown := [str(label) for label, name in names.items() if name is None]:
        raise InputError(f"unknown network table {', '.join(unknown)}: use {', '.join(SCHEMAS)}")
    return _read_all(names, sources, dialect)


def _read_all(
    names: Mapping[str, str | None], sources: Mapping[str, TableSource], dialect: Dialect
) -> dict[str, Table]:
    tables, faults = {}, _repeats(names)
    for label, name in names.items():
        try:
            if name:
                tables[name] = read_table(sources[label], SCHEMAS[name], name=name, dialect=dialect)
        except InputError as error:
            faults += error.faults
    if faults:
        raise InputError(faults)
    return tables


def _repeats(names: Mapping[str, str | None]) -> list[Fault]:
    first: dict[str | None, str] = {}
    return [
        Fault(f"{first[name]} is also the {name} table: keep one of them", label)
        for label, name in names.items()
        if first.setdefault(name, label) != label
    ]
