"""Columns beyond a table's own that bear on what a row means: each is understood, or refused.

A table's own column always wins: another one only fills the cells that it leaves empty.
"""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from fourwire.arrays import Floats
from fourwire.data_io.names import clean_phase, clean_word
from fourwire.data_io.network_tables.units import METRES, UNIT_WORDS, quantity_of
from fourwire.data_io.tables.table import Table
from fourwire.wording import shown

ASSUMED_HERTZ, ASSUMED_R_OVER_X = 50, 0.1
OF_ONE_CIRCUIT = "r_ohm or its like may be of one parallel circuit: give that of all, and no count"
_TYPES = ("std_type|line_?code|cabletype", "cable|(line|conductor)_?type", "type")  # best first
_PARALLEL = r"(n_|num_|number_of_)?(parallel|circuits)(_(cables|circuits|lines|systems))?"
_FACTORS = r"scaling|scale|multiplier|factor|scal(e|ing)_factor|mult"
_DELTA, _WYE = ("delta", "d", "ll", "δ"), ("wye", "y", "yn", "star", "ln", "")
_EXPORT = ("export", "generation", "production", "injection", "feed-in", "out", "-1")


class OtherColumns:
    """Completes `columns`, a table's own by name."""

    def __init__(self, kind: str, table: Table, columns: dict[str, Any], notes: list[str]) -> None:
        self._kind, self._table, self._columns, self._notes = kind, table, columns, notes
        self._own = set(columns)
        self._used: list[str] = []

    def read(self) -> list[str]:
        """Returns the columns that remain unused."""
        self._convert_units()
        self._check_unit_columns()
        if self._kind == "lines":
            self._read_lines()
        elif self._kind == "loads":
            self._read_loads()
        elif self._kind == "transformers":
            self._read_transformers()
        elif self._kind == "source":
            self._read_source()
        if self._kind in ("lines", "switches"):
            self._check_phases()
        if self._kind in ("loads", "capacitors"):
            self._read_connection()
        if self._kind == "capacitors":
            self._refuse_unless(f"steps?|{_FACTORS}", 1, "multiply it into kvar")
        return [name for name in self._named(".*") if name not in self._used]

    def _convert_units(self) -> None:
        table = self._table
        found = [(name, q) for name in self._named(".*") if (q := quantity_of(self._kind, name))]
        parallel = self._numbers(_PARALLEL, 1.0) if self._kind == "lines" else np.ones(len(table))
        table.fault(parallel <= 0, "the number of parallel circuits must be positive")
        parallel = np.where(parallel > 0, parallel, 1)
        is_whole = ~np.isnan([self._get(x) for x in ("r_ohm", "x_ohm", "rn_ohm", "xn_ohm")])
        table.fault((parallel != 1) & is_whole.any(axis=0), OF_ONE_CIRCUIT, most=0)
        self._columns["parallel"] = parallel
        if ((parallel != 1) & (self._get("rating_amp") > 0)).any():
            self._note("rating_amp is taken for all parallel circuits; call that of one ampacity")
        for name, quantity in sorted(found, key=lambda item: item[1].is_per_length):
            is_open = np.isnan(self._get(quantity.column))
            if not is_open.any() or not self._holds_numbers(name):
                continue
            values = table.numbers(name) * quantity.factor
            if quantity.is_per_length:
                metres = self._columns["length_m"]
                cause = f"{table.headers[name]} needs a length: give length_m or length_km"
                table.fault(is_open & ~np.isnan(values) & np.isnan(metres), cause, most=0)
                values = values * np.nan_to_num(metres, nan=1.0)
            self._fill(quantity.column, values * parallel**quantity.parallel_power)
            self._used.append(name)

    def _check_unit_columns(self) -> None:
        """A column that holds only units must agree with the headers."""
        for name in self._named(r"(\w+_)?(units?|uom|einheit)"):
            stem = name.partition("_")[0]  # `length_unit` is about the lengths alone
            own = [x for x in self._table.columns if x != name and x.startswith(f"{stem}_")]
            headers = "_".join(["", *(own or self._table.columns), ""])
            cells = self._table.text(name, self._table.schema.name)
            for word in set(cells.categories) & UNIT_WORDS:
                is_length = word in METRES
                if f"_{word}_" not in headers and (not is_length or "_length_" in headers):
                    header = self._table.headers[name]
                    cause = f"{header} says '{word}', but the headers state the units"
                    self._table.fault(cells == word, f"{cause}: convert, and delete it", most=0)

    def _read_lines(self) -> None:
        for pattern in _TYPES:
            for name in self._named(pattern):
                if not all(self._columns["cable_type"]):
                    pairs = zip(self._columns["cable_type"], self._table.text(name), strict=True)
                    self._columns["cable_type"] = [own or other for own, other in pairs]
                    self._used.append(name)
        self._fill("b_siemens", 2 * math.pi * ASSUMED_HERTZ * self._get("c_farad"))
        if np.nan_to_num(self._get("c_farad")).any():
            self._note(f"capacitances are taken at {ASSUMED_HERTZ} Hz; b_us_per_km needs no guess")
        self._columns |= {name: self._get(name) for name in ("r0_ohm", "x0_ohm")}
        self._refuse_unless(_FACTORS, 1, "multiply it into the impedances")

    def _read_loads(self) -> None:
        columns, table = self._columns, self._table
        if np.isnan(columns["q_kvar"]).any():
            factor = self._numbers("pf|power_?factor|cos_?(phi|φ)", np.nan)
            is_needed = np.isnan(columns["q_kvar"]) & ~np.isnan(factor)
            is_valid = (factor > 0) & (factor <= 1)
            cause = "the power factor must be above 0 and at most 1: give q_kvar for a leading one"
            table.fault(is_needed & ~is_valid, cause)
            tangent = np.tan(np.arccos(np.where(is_valid, factor, np.nan)))
            self._fill("q_kvar", columns["p_kw"] * tangent)
        scaling = self._numbers(_FACTORS, 1.0)
        columns["p_kw"], columns["q_kvar"] = columns["p_kw"] * scaling, columns["q_kvar"] * scaling
        for name in self._named("direction|sign|flow"):
            is_export = np.isin(table.text(name, clean_word).tolist(), _EXPORT)
            cause = f"{table.headers[name]} says that the load generates: make p_kw negative"
            table.fault(is_export & (columns["p_kw"] > 0), cause, most=0)

    def _read_transformers(self) -> None:
        columns = self._columns
        self._fill("no_load_loss_percent", 100 * self._get("no_load_kw") / _nonzero(columns["kva"]))
        loss = np.nan_to_num(columns["no_load_loss_percent"])
        current = self._numbers("i0_percent", np.nan)
        self._fill("magnetizing_percent", np.sqrt(np.maximum(current**2 - loss**2, 0)))
        columns["kva"] = columns["kva"] * self._numbers(_PARALLEL, 1.0)
        self._check_taps()

    def _check_taps(self) -> None:
        table, tap = self._table, self._get("hv_tap")
        advice = "give the ratio instead, such as 1.025, as hv_tap or lv_tap"
        if (is_open := np.isnan(tap) & np.isnan(self._get("lv_tap"))).any():
            neutral = self._numbers("tap_(neutral|nom|nominal)", 0.0)
            positions = r"((hv|lv)_)?tap_?(pos|position|setting|percent)"
            self._refuse_unless(positions, neutral, advice, is_open)
            self._refuse_unless(r"((hv|lv)_)?tap_(pu|ratio)|taps", 1, advice, is_open)
        if table.headers.get("hv_tap", "").strip().lower() != "tap":
            return
        for name in self._named("tap_side"):
            is_low = np.array(
                [x.startswith(("l", "sec")) for x in table.text(name, clean_word)], bool
            )
            cause = "tap is taken as hv_tap, but tap_side says otherwise: call it lv_tap"
            table.fault(is_low & (np.abs(tap - 1) > 0), cause, most=0)
        if any(self._named("tap_step.*")):
            table.fault(tap == 1, f"tap may be a position: {advice}", most=0)

    def _read_source(self) -> None:
        columns = self._columns
        is_open = np.isnan(columns["r_ohm"]) & np.isnan(columns["x_ohm"])
        ohm = np.where(is_open, columns["kv"] ** 2 / _nonzero(self._get("sc_mva")), np.nan)
        if np.isnan(ohm).all():
            return
        ratio = self._numbers("rx(_max|_ratio)?|r_x", np.nan)
        if np.isnan(ratio).any():
            self._note(f"the source's R/X is taken as {ASSUMED_R_OVER_X}")
        ratio = np.nan_to_num(ratio, nan=ASSUMED_R_OVER_X)
        self._fill("x_ohm", ohm / np.hypot(1, ratio))
        self._fill("r_ohm", ohm / np.hypot(1, ratio) * ratio)

    def _check_phases(self) -> None:
        for name in self._named("(n_|num_)?phases?|phasing"):
            words = self._table.text(name, clean_word).tolist()
            is_part = np.array([bool(re.fullmatch("[12]|(l[123]|[abc]){1,2}n?", x)) for x in words])
            cause = f"{self._table.headers[name]} gives fewer than three: list them as conductors"
            is_open = np.array(self._columns["conductors"], object) == ""
            self._table.fault(is_part.astype(bool) & is_open, f"{cause}, like an", most=0)

    def _read_connection(self) -> None:
        phases = self._columns["phase"]
        for name in self._named("conn|connection(_type)?|type"):
            words = self._table.text(name, clean_word).tolist()
            if set(words) <= {*_DELTA, *_WYE} and (name != "type" or "delta" in words):
                self._used.append(name)
                is_delta = np.array([word in _DELTA for word in words], bool)
                cleaned = self._table.text("phase", clean_phase).tolist()
                for k in np.flatnonzero(is_delta).tolist():
                    phases[k] = "delta" if cleaned[k] == "abc" else phases[k]
                cause = f"{self._table.headers[name]} is delta: the phase must be a pair, like ab"
                self._table.fault(is_delta & np.isin(cleaned, list("abc")), cause)

    def _refuse_unless(self, pattern: str, harmless: Any, advice: str, rows: Any = True) -> None:
        for name in filter(self._holds_numbers, self._named(pattern)):
            values = self._table.numbers(name)
            cause = f"column '{shown(self._table.headers[name])}' is not understood: {advice}"
            self._table.fault(rows & ~np.isnan(values) & (values != harmless), cause, most=0)

    def _named(self, pattern: str) -> Iterator[str]:
        for name in self._table.columns:
            if name not in self._own and re.fullmatch(pattern, name):
                yield name

    def _holds_numbers(self, name: str) -> bool:
        """One number is enough: the other cells are then faults, and no reason to pass it over."""
        words = self._table.text(name, clean_word).categories
        return any(re.fullmatch(r"[+−-]?[.,]?\d[\d.,' ]*(e[+-]?\d+)?", word) for word in words)

    def _numbers(self, pattern: str, default: float) -> Floats:
        for name in filter(self._holds_numbers, self._named(pattern)):
            self._used.append(name)
            return self._table.numbers(name, default=default)
        return np.full(len(self._table), default)

    def _get(self, column: str) -> Floats:
        return np.asarray(self._columns.get(column, np.full(len(self._table), np.nan)))

    def _fill(self, column: str, values: Floats) -> None:
        self._columns[column] = np.where(np.isnan(self._get(column)), values, self._get(column))

    def _note(self, text: str) -> None:
        self._notes.append(f"{self._table.file}: {text}")


def _nonzero(values: Floats) -> Floats:
    return np.where(values > 0, values, np.nan)
