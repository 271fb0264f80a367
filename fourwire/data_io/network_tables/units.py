"""Headers that give one of a table's quantities in another unit, or for each unit of length."""

import re
from typing import NamedTuple

METRES = {"m": 1.0, "km": 1e3, "ft": 0.3048, "kft": 304.8, "mi": 1609.344, "mile": 1609.344}
METRES |= {"metres": 1.0, "meters": 1.0, "feet": 0.3048, "miles": 1609.344}
_OHM = {"ohm": 1.0, "ω": 1.0, "mohm": 1e-3, "mω": 1e-3, "milliohm": 1e-3}
_SIEMENS = {"s": 1.0, "siemens": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6}
_FARAD = {"uf": 1e-6, "μf": 1e-6, "nf": 1e-9, "pf": 1e-12}
_AMPERE = {"a": 1.0, "amp": 1.0, "amps": 1.0, "ka": 1e3}
_KW, _KVAR = {"w": 1e-3, "kw": 1.0, "mw": 1e3}, {"var": 1e-3, "kvar": 1.0, "mvar": 1e3}
UNIT_WORDS = {*METRES, *_OHM, *_KW, *_KVAR, "pu"} | {
    f"{ohm}_{per}{length}" for ohm in _OHM for per in ("", "per_") for length in METRES
}

# The column that it fills, the pattern of its name, and each unit in that column's own.
_IMPEDANCE = (("r_ohm", "r1?|resistance", _OHM), ("x_ohm", "x1?|reactance", _OHM))
_RATING = (
    ("rating_amp", "rating|max_i|i_?max|i_?n|(rated|max)_current|ampacity", _AMPERE),
    ("rating_amp", "normamps|ampacity", {"": 1.0}),
)
_QUANTITIES: dict[str, tuple[tuple[str, str, dict[str, float]], ...]] = {
    "lines": (
        *_IMPEDANCE,
        ("rn_ohm", "r_?n|r_neutral|neutral_resistance", _OHM),
        ("xn_ohm", "x_?n|x_neutral|neutral_reactance", _OHM),
        ("r0_ohm", "r0", _OHM),
        ("x0_ohm", "x0", _OHM),
        ("b_siemens", "b1?|susceptance", _SIEMENS),
        ("c_farad", "c1?|capacitance", _FARAD),
        ("length_m", "length|len", METRES),
        *_RATING,
    ),
    "switches": _RATING,
    "source": (*_IMPEDANCE, ("sc_mva", "s_?sc(_max)?|sc|sk|short_circuit", {"mva": 1.0})),
    "earthing": _IMPEDANCE,
    "impedances": _IMPEDANCE,
    "transformers": (("no_load_kw", "pfe|p0|no_load_loss", _KW),),
    "loads": (("p_kw", "p|power|active_power|", _KW), ("q_kvar", "q|reactive_power|", _KVAR)),
    "shapes": (("q_kvar", "q|reactive_power|", _KVAR),),
}
_PER_LENGTH = re.compile(rf"(.+?)_(?:per_)?({'|'.join(METRES)})")
_PARALLEL_POWERS = {"length_m": 0, "rating_amp": 1, "b_siemens": 1, "c_farad": 1}


class UnitColumn(NamedTuple):
    column: str
    factor: float
    is_per_length: bool = False  # the factor is then for one metre

    @property
    def parallel_power(self) -> int:
        """n circuits in parallel multiply it by n to this power."""
        return _PARALLEL_POWERS.get(self.column, -1)


def quantity_of(table: str, name: str) -> UnitColumn | None:
    """What a header such as `length_km` or `r_ohm_per_km` gives in one kind of table."""
    if quantity := _whole(table, name):
        return quantity
    if table == "lines" and (parts := _PER_LENGTH.fullmatch(name)):
        stem = parts[1].replace("ohms", "ohm")
        quantity = _whole(table, stem) or ("per_" in name and _whole(table, f"{stem}_ohm")) or None
        if quantity and quantity.column not in ("length_m", "rating_amp"):
            return UnitColumn(quantity.column, quantity.factor / METRES[parts[2]], True)
    return None


def _whole(table: str, name: str) -> UnitColumn | None:
    stem, _, unit = name.rpartition("_")
    for column, pattern, units in _QUANTITIES.get(table, ()):
        if unit in units and re.fullmatch(pattern, stem):
            return UnitColumn(column, units[unit])
        if "" in units and re.fullmatch(pattern, name):
            return UnitColumn(column, units[""])
    return None
