"""The components of a power-grid-model data set, from its JSON or from its arrays."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fourwire.arrays import Floats
from fourwire.data_io.records import ElementRow, label
from fourwire.errors import Fault, InputError

_NO_INTEGER = {"int8": -(2**7), "int32": -(2**31)}  # what its arrays hold for "not given"

Components = dict[str, ElementRow]  # by id


def is_dataset(data: Any) -> bool:
    if not isinstance(data, Mapping):
        return False
    is_saved = isinstance(data.get("data"), dict | list) and "type" in data
    return is_saved or isinstance(data.get("node"), list | np.ndarray | dict)


class Dataset:
    """`scenarios` has one entry, unless the data are a batch."""

    def __init__(self, data: Mapping[Any, Any], path: Path | None = None) -> None:
        self.path, self.file = path, str(path or "power-grid-model data")
        self.type = str(data.get("type", "input"))
        content = data.get("data", data)
        try:
            self.scenarios = [
                _components(scenario, data.get("attributes") or {})
                for scenario in (content if isinstance(content, list) else [content])
            ]
        except InputError as error:
            raise InputError(Fault(str(error), self.file)) from None
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            cause = f"is damaged, or no data set of power-grid-model: {error!r}"
            raise InputError(Fault(cause, self.file)) from None

    @property
    def components(self) -> Components:
        if self.type != "input" or len(self.scenarios) != 1:
            cause = f"holds power-grid-model's {self.type[:20]} data: give one set of input data"
            raise InputError(Fault(cause, self.file))
        return self.scenarios[0]


def by_phase(row: ElementRow, column: str, default: float = math.nan) -> Floats:
    """One number, or three for an asymmetric component."""
    count = 3 if row.table.startswith("asym") else 1
    try:
        values = np.broadcast_to(np.array(row.cells.get(column), float), count)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"its {column} is not {count} number{'s' * (count > 1)}") from None
    return np.where(np.isnan(values), default, values)


def _components(scenario: Mapping[Any, Any], attributes: Mapping[str, list[str]]) -> Components:
    components: Components = {}
    for key, items in scenario.items():
        table = str(getattr(key, "value", key))
        for record in _records(items, attributes.get(table, [])):
            cells = {name: value for name, value in record.items() if _is_given(value)}
            if "id" not in cells:
                raise InputError(f"a {table} has no id")
            index = label(cells["id"])
            if index in components:
                raise InputError(f"id {index} is both a {components[index].table} and a {table}")
            components[index] = ElementRow(table, index, index, cells)
    return components


def _records(items: Any, attributes: list[str]) -> list[dict[str, Any]]:
    if isinstance(items, list):
        return [x if isinstance(x, dict) else dict(zip(attributes, x, strict=True)) for x in items]
    names = list(items if isinstance(items, Mapping) else items.dtype.names)
    columns = [
        [None if x == _NO_INTEGER.get(array.dtype.name) else x for x in array.tolist()]
        for array in (np.asarray(items[name]) for name in names)
    ]
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]


def _is_given(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(_is_given, value))
    return value is not None and not (isinstance(value, float) and math.isnan(value))
