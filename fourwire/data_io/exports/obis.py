"""OBIS codes, A-B:C.D.E*F (IEC 62056-6-1): C is the quantity, D its processing, E the tariff."""

import re
from typing import NamedTuple

from fourwire.data_io.exports.vocabulary import (
    AVERAGE,
    CUMULATIVE,
    EXPORT,
    IMPORT,
    INSTANT,
    INTERVAL,
    NET,
)

_CODE = re.compile(
    r"(?<![\d.])(?:(?P<a>\d)[-._](?:\d\d?|b)\??[:._])?"
    r"(?P<c>\d{1,3})(?P<mark>[._])(?P<d>[1-9]?\d)(?P=mark)(?P<e>\d{1,3})"
    r"(?:[.*&_](?P<f>\d{1,3}))?(?![\d.])"
)
_HEX = re.compile(r"(?:0x)?(0[01][0-9a-f]{8}ff)")
# C of all phases together. L1, L2 and L3 add 20, 40 and 60.
_QUANTITIES = {
    1: ("p", IMPORT),
    2: ("p", EXPORT),
    3: ("q", IMPORT),
    4: ("q", EXPORT),
    **{4 + quadrant: ("q", f"q{quadrant}") for quadrant in (1, 2, 3, 4)},
    9: ("s", IMPORT),
    10: ("s", EXPORT),
    11: ("i", ""),
    12: ("v", ""),
    13: ("pf", ""),
    16: ("p", NET),
}
_FURTHER = {91: ("i", "n"), 124: ("v", "ab"), 125: ("v", "bc"), 126: ("v", "ca")}
# D. The running average of an unfinished period (4) is left out, like minima and maxima.
_PROCESSING = {7: INSTANT, 8: CUMULATIVE, 9: CUMULATIVE, 29: INTERVAL, 30: INTERVAL}
_PROCESSING |= dict.fromkeys([5, 15, 24, 25, 27, 28], AVERAGE)
_ELECTRICITY, _PRESENT = 1, 255  # A, and F where it names no past billing period


class Meaning(NamedTuple):
    kind: str
    phase: str
    flow: str
    nature: str
    tariff: str


def find_code(text: str) -> tuple[Meaning | None, str] | None:
    """What the code in a lower-case text means, if it is a reading, and the rest of the text."""
    if packed := _HEX.fullmatch(text.replace(" ", "")):
        text = ".".join(map(str, bytes.fromhex(packed[1])))
    if not (code := _CODE.search(text)) or int(code["e"]) > 255:
        return None
    rest = f"{text[: code.start()]} {text[code.end() :]}"
    if int(code["a"] or _ELECTRICITY) != _ELECTRICITY or int(code["f"] or _PRESENT) != _PRESENT:
        return None, rest
    return _meaning(*(int(code[group]) for group in "cde")), rest


def _meaning(c: int, d: int, e: int) -> Meaning | None:
    nature, (line, base) = _PROCESSING.get(d), divmod(c - 1, 20)
    is_energy = nature in (CUMULATIVE, INTERVAL)
    if nature is None or (e and not is_energy):  # there, E numbers a harmonic
        return None
    if c in _FURTHER:
        (kind, phase), flow = _FURTHER[c], ""
    elif 0 <= line <= 3 and base + 1 in _QUANTITIES:
        (kind, flow), phase = _QUANTITIES[base + 1], f"L{line}" if line else ""
    else:
        return None
    if is_energy and kind not in ("p", "q", "s"):
        return None
    if not phase and kind not in ("v", "i"):
        phase = "total"
    return Meaning(kind, phase, flow, nature, str(e or ""))
