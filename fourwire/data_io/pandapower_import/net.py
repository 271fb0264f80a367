"""The tables of a pandapower net, from the object or from its JSON file.

pandapower's own loader imports whichever modules a file names. Here a file is only ever data, and
pandapower need not be installed.
"""

import json
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from fourwire.errors import Fault, InputError

MAX_FILE_BYTES = 1_000_000_000


@dataclass(frozen=True)
class Row:
    """One element. Its `name` is its own if that is unique in its table, or else its index."""

    table: str
    index: str
    name: str
    cells: Mapping[str, Any]  # without the empty ones

    def __str__(self) -> str:
        return f"{self.table} {self.index}" + (f" ({self.name})" * (self.name != self.index))

    @property
    def in_service(self) -> bool:
        return bool(self.cells.get("in_service", True))

    def number(self, column: str, default: float | None = None) -> float:
        value = self.cells.get(column, default)
        if value is None:
            raise InputError(f"it has no {column}")
        try:
            if math.isfinite(number := float(value)):
                return number
        except (TypeError, ValueError, OverflowError):
            pass
        raise InputError(f"its {column} is not a finite number: {str(value)[:40]}")

    def positive(self, column: str, default: float | None = None) -> float:
        if (number := self.number(column, default)) <= 0:
            raise InputError(f"its {column} must be positive, not {number:g}")
        return number

    def text(self, column: str) -> str:
        return str(self.cells.get(column, "")).lower()

    def reference(self, column: str) -> str:
        """The index of the row that a column points to."""
        return _label(self.number(column))


class Net:
    """`source` is a path, or a net: a mapping of DataFrames."""

    def __init__(self, source: str | Path | Mapping[str, Any]) -> None:
        self.path = None if isinstance(source, Mapping) else Path(source)
        self.file = str(self.path or "pandapower net")
        self._items = source if isinstance(source, Mapping) else _load(Path(source))
        if not self.rows("bus"):
            raise InputError(Fault("this is not a pandapower net: it has no buses", self.file))

    @property
    def tables(self) -> list[str]:
        return [name for name, item in self._items.items() if _is_table(item)]

    def setting(self, name: str) -> Any:
        item = self._items.get(name)
        return item.get("_object") if isinstance(item, Mapping) else item

    def rows(self, table: str) -> list[Row]:
        item = self._items.get(table)
        try:
            records = _records(item) if _is_table(item) else {}
        except (AttributeError, KeyError, TypeError, ValueError, RecursionError) as error:
            raise InputError(Fault(f"its table '{table}' is damaged: {error}", self.file)) from None
        given = [_label(cells.get("name", "")) for cells in records.values()]
        uses = Counter(name.lower() for name in given)
        names = [
            name if name and uses[name.lower()] == 1 else index
            for name, index in zip(given, records, strict=True)
        ]
        if len({name.lower() for name in names}) < len(names):
            names = list(records)
        pairs = zip(names, records.items(), strict=True)
        return [Row(table, index, name, cells) for name, (index, cells) in pairs]


def _load(path: Path) -> Mapping[str, Any]:
    try:
        if not path.is_file():
            raise InputError(f"there is no file {path}")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path} is past the limit of {MAX_FILE_BYTES:,} bytes")
        data = json.loads(path.read_bytes())
        if isinstance(data, dict) and "_object" in data:
            data = data["_object"]
        data = json.loads(data) if isinstance(data, str) else data
    except InputError:
        raise
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(Fault(f"cannot be read as JSON: {error}", str(path))) from None
    return data if isinstance(data, dict) else {}


def _is_table(item: Any) -> bool:
    is_saved = isinstance(item, Mapping) and item.get("_class") == "DataFrame"
    return is_saved or isinstance(item, pd.DataFrame)


def _records(item: Any) -> dict[str, dict[str, Any]]:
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
        _label(index): {c: v for c, v in zip(columns, row, strict=True) if not _is_empty(v)}
        for index, row in zip(parts["index"], parts["data"], strict=True)
    }
    if len(records) < len(parts["index"]):
        raise ValueError("two rows have one index")
    return records


def _is_empty(value: Any) -> bool:
    if isinstance(value, str):
        return value in ("", "nan", "None")
    return value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value))


def _label(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()
