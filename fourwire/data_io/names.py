"""Names, phases and units in the one spelling that the rest of the program knows."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from fourwire.data_io.tables.cells import INVISIBLE, MISSING
from fourwire.grid.elements import pair_name
from fourwire.grid.readings import UNITS
from fourwire.grid.terms import PHASE_SUMS, parse_conductors

# What a spreadsheet would run. The writer adds an apostrophe, and the reader takes it off.
FORMULA = re.compile(r"'*\s*[=+\-@]|'+\d|'*[\t\r]")
_TOTALS = ("123", "l123", "l1l2l3", "l1-l2-l3", "1-2-3", "a-b-c", "total", "sum", "3ph")
_KINDS = {"u": "v", "voltage": "v", "current": "i", "active_power": "p", "reactive_power": "q"}
_KINDS |= {"u_angle": "v_angle", "voltage_angle": "v_angle", "current_angle": "i_angle"}


class FileUnit(NamedTuple):
    kind: str
    becomes: str  # a key of UNITS, of the same size
    is_energy: bool = False


FILE_UNITS = {unit: FileUnit(kind, unit) for unit, (kind, _) in UNITS.items()}
FILE_UNITS |= {f"{prefix}VA": FileUnit("s", f"{prefix}var") for prefix in ("", "k", "M")}
FILE_UNITS |= {
    f"{name}h": unit._replace(is_energy=True)
    for name, unit in FILE_UNITS.items()
    if unit.kind in ("p", "q", "s")
}
FILE_UNITS["pu"] = FileUnit("v", "V")
_UNITS = {unit.lower(): unit for unit in FILE_UNITS} | {
    "p.u.": "pu",
    "kvr": "kvar",
    "kvrh": "kvarh",
    "volt": "V",
    "volts": "V",
    "amp": "A",
    "amps": "A",
    "ampere": "A",
    "watt": "W",
    "watts": "W",
    **dict.fromkeys(("°", "degree", "degrees"), "deg"),
    **dict.fromkeys(("radian", "radians"), "rad"),
}


def clean_text(text: str) -> str:
    text = unicodedata.normalize("NFC", INVISIBLE.sub("", text)).replace("\xa0", " ").strip()
    if text.startswith("'") and FORMULA.match(text[1:]):
        return text[1:]
    return forced[1] if (forced := re.fullmatch('="(.*)"', text)) else text


def clean_name(text: str) -> str:
    """`007` stays, and `7.0` is what a spreadsheet made of `7`."""
    text = clean_text(text)
    return whole[1] if (whole := re.fullmatch(r"(-?\d+)[.,]0{1,2}", text)) else text


def clean_optional_name(text: str) -> str:
    name = clean_name(text)
    return "" if name.lower() in MISSING else name


def clean_word(text: str) -> str:
    return clean_optional_name(text).lower()


@lru_cache(maxsize=256)
def clean_phase(text: str) -> str:
    """`L1` is `a` and `1-2` is `ab`. What is no phase stays as it is, for the message."""
    word = clean_word(text).removeprefix("phase").replace(" ", "").replace("–", "-")
    if word in _TOTALS:
        return "abc"
    if word in PHASE_SUMS:
        return word
    word = {"neutral": "n"}.get(word, re.sub(r"^l([123])l?([123n])$", r"\1-\2", word))
    conductors = parse_conductors(word) if word.isascii() and len(word) < 12 else None
    if conductors is None:
        return clean_optional_name(text)
    return conductors[0] if len(conductors) == 1 else pair_name(*conductors)


@lru_cache(maxsize=256)
def conductors_of(phase: str) -> tuple[str, ...]:
    """The one or two conductors that a cleaned phase names; none if it names something else."""
    is_plain = phase.isascii() and len(phase) < 12
    return (parse_conductors(phase) or ()) if is_plain else ()


def clean_kind(text: str) -> str:
    word = clean_word(text)
    return _KINDS.get(word.replace(" ", "_"), word)


def clean_unit(text: str) -> str:
    name = clean_optional_name(text)
    return name if name in ("mW", "mWh") else _UNITS.get(re.sub("[ ·*]", "", name.lower()), name)
