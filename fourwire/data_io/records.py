"""What the readers of pandapower and power-grid-model share: rows of data, and assumptions."""

import json
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fourwire.data_io import limits
from fourwire.errors import Fault, InputError
from fourwire.wording import some_names

PLACEHOLDER_AMP = 1e4  # no line carries it; converted cases have 99999 kA
# z0 / z1 where a file has none: a neutral like the phases, and a usual figure for earth return.
LV_TO_NEUTRAL = 600  # volts: 1 kV between phases, and a margin
ASSUMED_LV_RATIO, ASSUMED_MV_RATIO = 4, 3

Assume = Callable[[str], None]


@dataclass(frozen=True)
class ElementRow:
    """One element. Its `name` is its own if that is unique in its table, or else its index."""

    table: str
    index: str
    name: str
    cells: Mapping[str, Any]  # without the empty ones
    columns: Collection[str] = ()  # of its table, empty or not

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
        return label(self.number(column))

    def rating_amp(self, column: str, unit_amp: float, assume: Assume) -> float | None:
        if column not in self.cells:
            return None
        ampere = math.inf if self.text(column) == "inf" else self.number(column) * unit_amp
        if 0 < ampere < PLACEHOLDER_AMP:
            return ampere
        assume(
            f"{column} is a placeholder (zero, or {PLACEHOLDER_AMP / 1e3:g} kA or more): no rating"
        )
        return None


class Assumptions:
    """Each assumption once, with the elements that it is made of."""

    def __init__(self) -> None:
        self._names: dict[tuple[str, str], list[str]] = {}

    def about(self, row: ElementRow) -> Assume:
        return lambda text: self._names.setdefault((row.table, text), []).append(row.name)

    def notes(self) -> list[str]:
        return [
            f"{table} {some_names(names, 3)}: {text}"
            for (table, text), names in self._names.items()
        ]


def assumed_zero_sequence(positive: complex, volt: float, assume: Assume) -> complex:
    """The zero-sequence impedance of a line that states none."""
    ratio = ASSUMED_LV_RATIO if volt < LV_TO_NEUTRAL else ASSUMED_MV_RATIO
    assume(f"no r0 and x0: taken as {ratio} times r and x, and c0 as c")
    return ratio * positive


def load_json(path: Path) -> dict[str, Any]:
    """As plain data: no file can make it import or run anything."""
    try:
        if not path.is_file():
            raise InputError(f"there is no file {path}")
        limits.check_limit(path, path.stat().st_size, limits.MAX_JSON_BYTES, "bytes")
        data = json.loads(path.read_bytes())
        if isinstance(data, dict) and "_object" in data:  # pandapower's wrapping
            data = data["_object"]
        data = json.loads(data) if isinstance(data, str) else data
    except InputError:
        raise
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(Fault(f"cannot be read as JSON: {error}", str(path))) from None
    return data if isinstance(data, dict) else {}


def label(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()
