"""The distinct signals of a file, numbered as its blocks bring them."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from fourwire.arrays import Floats, Ints
from fourwire.data_io.exports import columns as roles
from fourwire.data_io.exports import vocabulary as words
from fourwire.data_io.exports.directions import DIRECTION, P_DIRECTION, Q_DIRECTION, flow_of
from fourwire.data_io.exports.quantities import Quantity, is_unrelated, quantity_in
from fourwire.data_io.exports.signals import KINDS, POWERS, Signal, Words
from fourwire.data_io.exports.sites import Sites
from fourwire.data_io.exports.wide import OBVIOUS_UNITS, WideLayout
from fourwire.data_io.names import (
    FILE_UNITS,
    clean_kind,
    clean_name,
    clean_optional_name,
    clean_unit,
)
from fourwire.data_io.tables.table import Table
from fourwire.grid.readings import CHANNEL, first_rows, row_codes
from fourwire.wording import shown

LEFT_OUT = -1
_CLEANERS: dict[str, Callable[[str], str]] = {
    **dict.fromkeys([*CHANNEL, roles.TARIFF], clean_optional_name),
    **dict.fromkeys([DIRECTION, P_DIRECTION, Q_DIRECTION], str.strip),
    "bus": clean_name,
    "unit": clean_unit,
}
_SURELY_ACTIVE = re.compile("(?i)^p|active|wirk|^a|[0-9]")


class SignalIndex:
    """`has_changed` says that a block has changed a signal that an earlier one brought."""

    def __init__(self, sites: Sites, rename: Callable[[str], str]) -> None:
        self._sites, self._rename = sites, rename
        self.signals: list[Signal] = []
        self.words: list[Words] = []
        self.unrelated: set[str] = set()
        self.has_changed = False
        self._numbers: dict[tuple[str, ...], int] = {}
        self._by_site: dict[tuple[str, ...], list[int]] = {}
        self._has_values: set[int] = set()

    def numbers(self, table: Table, values: Floats, wide: WideLayout | None) -> Ints:
        """For each row of a long table, its position in `signals`, or `LEFT_OUT`."""
        texts = pd.DataFrame({x: table.text(x, own) for x, own in _CLEANERS.items() if x in table})
        codes = row_codes(texts, list(texts))
        rows = texts.iloc[first_rows(codes)].reindex(columns=list(_CLEANERS), fill_value="")
        largest = np.zeros(len(rows))
        np.fmax.at(largest, codes, np.abs(values))
        numbers, news, known = [], set(), len(self.words)
        for cells, size in zip(map(tuple, rows.to_numpy(object)), largest, strict=True):
            if is_new := cells not in self._numbers:
                said = self._said(dict(zip(_CLEANERS, cells, strict=True)), wide, "kind" in table)
                self._numbers[cells] = LEFT_OUT if said is None else self._add(said)
            numbers.append(number := self._numbers[cells])
            if number != LEFT_OUT and (is_new or (size and number not in self._has_values)):
                self._has_values |= {number} if size else set()
                if self._sites.learn(self.words[number], size):
                    news.add(self.words[number].site)
        for number in (k for site in news for k in self._by_site[site] if k < known):
            signal = self._sites.signal(self.words[number])
            self.has_changed |= signal != self.signals[number]
            self.signals[number] = signal
        self.signals += map(self._sites.signal, self.words[known:])
        return np.array(numbers, np.int64)[codes]

    def _add(self, said: Words) -> int:
        self._by_site.setdefault(said.site, []).append(len(self.words))
        self.words.append(said)
        return len(self.words) - 1

    def _said(
        self, cells: Mapping[str, str], wide: WideLayout | None, has_kinds: bool
    ) -> Words | None:
        """None for a row about something else, such as the frequency."""
        label, unit = cells["kind"], cells["unit"]
        if wide:
            quantity, label = wide.quantities[label], wide.headers[label]
        elif not has_kinds:
            if unit.lower() in words.UNRELATED_UNITS:
                self.unrelated.add(unit)
                return None
            label, by_unit = unit, FILE_UNITS.get(unit)
            quantity = Quantity(by_unit.kind if by_unit else "", is_terse=True)
        elif (kind := clean_kind(text := self._rename(label))) in KINDS:
            quantity = Quantity(kind, is_terse=True)
        elif found := quantity_in(text):
            quantity = replace(found, is_terse=False)
            unit = unit or found.unit or OBVIOUS_UNITS.get(found.kind, "")
        elif kind == roles.IGNORE or is_unrelated(text):
            self.unrelated.add(shown(label))
            return None
        else:
            quantity = Quantity(kind)
        is_any_power = quantity.kind == "p" and not _SURELY_ACTIVE.search(label)
        if is_any_power and unit in FILE_UNITS and FILE_UNITS[unit].kind in POWERS:
            quantity = replace(quantity, kind=FILE_UNITS[unit].kind)  # as in `usage` in kvarh
        own = {"p": P_DIRECTION, "q": Q_DIRECTION, "pf": Q_DIRECTION}.get(quantity.kind, DIRECTION)
        direction = cells[own] or cells[DIRECTION]
        flow = flow_of(direction)
        flow = direction if flow is None else flow  # which is then a fault of its rows
        if quantity.kind == "pf":
            flow = {words.IMPORT: "lagging", words.EXPORT: "leading"}.get(flow, flow) * bool(
                cells[own]
            )
        partner = {"pf": cells[P_DIRECTION] or cells[DIRECTION], "s": cells[Q_DIRECTION]}
        quantity = replace(quantity, partner_flow=flow_of(partner.get(quantity.kind, "")) or "")
        is_open = quantity.flow in ("", words.IMPORT, words.NET)
        if flow and quantity.kind in (*POWERS, "pf") and is_open:
            # Further words, as in `import by night`, make it one part of the import.
            tariff = quantity.tariff or direction * (" " in direction)
            quantity = replace(quantity, flow=flow, tariff=tariff, is_directed=True)
            label = label if direction in label else f"{label} {direction}"
        is_sum = words.ALL_TARIFFS.fullmatch(words.plain(cells[roles.TARIFF].lower()))
        quantity = replace(quantity, tariff=quantity.tariff or cells[roles.TARIFF] * (not is_sum))
        place = cells["meter"], cells["bus"], cells["element"]
        return Words(*place, cells["phase"], cells["voltage_phase"], unit, label, quantity)
