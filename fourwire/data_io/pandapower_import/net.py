"""The tables of a pandapower net, from the object or from its JSON file.

pandapower's own loader imports whichever modules a file names. Here a file is only ever data, and
pandapower need not be installed.
"""

import json
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from fourwire.data_io.names import clean_name
from fourwire.data_io.records import ElementRow, label
from fourwire.errors import Fault, InputError
from fourwire.grid.network import Network

SIDES = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
ENDS = {
    "line": ("from_bus", "to_bus"),
    "impedance": ("from_bus", "to_bus"),
    "switch": ("bus", "element"),
    **{table: tuple(f"{side}_bus" for side in sides) for table, sides in SIDES.items()},
}


# By a table and an index: the name of that bus, or those of that element and its buses.
Indices = dict[tuple[str, str], tuple[str, ...]]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IndexedNetwork(Network):
    """A network that remembers its net's indices, since `net.measurement` knows no names."""

    indices: Indices


class Net:
    """`items` is a net, which is a mapping of DataFrames, or what its file at `path` holds."""

    def __init__(self, items: Mapping[str, Any], path: Path | None = None) -> None:
        self.path, self.file = path, str(path or "pandapower net")
        self._items = items
        self._rows: dict[str, list[ElementRow]] = {}
        if not self.rows("bus"):
            cause = "this is not a pandapower net, nor power-grid-model's input: it has no buses"
            raise InputError(Fault(cause, self.file))

    @property
    def tables(self) -> list[str]:
        return [name for name, item in self._items.items() if _is_table(item)]

    def setting(self, name: str) -> Any:
        item = self._items.get(name)
        return item.get("_object", item) if isinstance(item, Mapping) else item

    def rows(self, table: str) -> list[ElementRow]:
        if table not in self._rows:
            self._rows[table] = table_rows(table, self._items.get(table), self.file)
        return self._rows[table]

    def indices(self, tables: Iterable[str]) -> Indices:
        """What a measurement's table and index stand for."""
        buses = {row.index: row.name for row in self.rows("bus")}
        found: Indices = {("bus", index): (name,) for index, name in buses.items()}
        for row in (row for table in tables for row in self.rows(table)):
            ends = (label(row.cells.get(column)) for column in ENDS.get(row.table, ("bus",)))
            found[row.table, row.index] = (row.name, *(buses.get(end, end) for end in ends))
        return found


def table_rows(table: str, item: Any, file: str) -> list[ElementRow]:
    try:
        columns, records = _records(item) if _is_table(item) else ([], {})
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise InputError(Fault(f"its table '{table}' is damaged: {error}", file)) from None
    given = [clean_name(label(cells.get("name", ""))) for cells in records.values()]
    uses = Counter(name.lower() for name in given)
    names = [
        name if name and uses[name.lower()] == 1 else index
        for name, index in zip(given, records, strict=True)
    ]
    if len({name.lower() for name in names}) < len(names):
        names = list(records)
    pairs = zip(names, records.items(), strict=True)
    return [ElementRow(table, index, name, cells, columns) for name, (index, cells) in pairs]


def _is_table(item: Any) -> bool:
    is_saved = isinstance(item, Mapping) and item.get("_class") == "DataFrame"
    return is_saved or isinstance(item, pd.DataFrame)


def _records(item: Any) -> tuple[list[str], dict[str, dict[str, Any]]]:
    if isinstance(item, pd.DataFrame):
        parts = {"index": item.index, "columns": item.columns, "data": item.to_numpy(object)}
    else:
        parts = json.loads(item["_object"])
        if item.get("orient", "split") == "columns":
            index = list(next(iter(parts.values()), {}))
            data = [[column[k] for column in parts.values()] for k in index]
            parts = {"index": index, "columns": list(parts), "data": data}
    columns = [str(column) for column in parts["columns"]]
    records = {
        label(index): {c: v for c, v in zip(columns, row, strict=True) if not _is_empty(v)}
        for index, row in zip(parts["index"], parts["data"], strict=True)
    }
    if len(records) < len(parts["index"]):
        raise ValueError("two rows have one index")
    return columns, records


def _is_empty(value: Any) -> bool:
    if isinstance(value, str):
        return value in ("", "nan", "None")
    return value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value))
