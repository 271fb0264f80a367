"""Numbers as people write them. What a file leaves in doubt is a fault, never a guess."""

import math
import re
import unicodedata
from collections.abc import Iterable

from fourwire.data_io.tables.cells import INVISIBLE, MISSING, TYPED

# 1,234 and 1.234 may be either a thousand or one; 0,234 and 1,23 may not.
IN_DOUBT = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_OTHER = {".": ",", ",": "."}
_PLAIN = {
    mark: re.compile(rf"[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)(e[+-]?\d+)?", re.ASCII)
    for mark in _OTHER
}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} '’])\d{{3}}(\1\d{{3}})*([{mark}]\d*)?", re.A)
    for mark, other in _OTHER.items()
}


def decimal_clues(texts: Iterable[str]) -> set[str]:
    """What cells prove about their file: `decimal .`, `decimal ,`, `groups .` and `groups ,`."""
    clues = set()
    for raw in texts:
        text = _tidy(raw)
        if raw.startswith(TYPED) or re.fullmatch(IN_DOUBT, text):
            continue
        for mark, other in _OTHER.items():
            if _PLAIN[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text):
                if mark in text or other in text:
                    clues.add(f"decimal {mark}")
                if other in text:
                    clues.add(f"groups {other}")
    return clues


def parse_number(raw: str, decimal: str | None, clues: set[str], delimiter: str) -> float:
    """NaN for a missing value. A `ValueError` says why the text is no number."""
    text = _tidy(raw)
    if text in MISSING:
        return math.nan
    if raw.startswith(TYPED) or text.lstrip("+-") in ("inf", "infinity"):
        decimal = "."
    elif decimal is None and re.fullmatch(IN_DOUBT, text):
        decimal = _settled_mark(text, clues, delimiter)
    if text.lstrip("+-") in ("inf", "infinity", "∞"):
        return math.inf
    for mark in decimal or _OTHER:
        if _PLAIN[mark].fullmatch(text):
            return float(text.replace(",", "."))
        if grouped := _GROUPED[mark].fullmatch(text):
            return float(text.replace(grouped[1], "").replace(",", "."))
    is_other = decimal and _PLAIN[_OTHER[decimal]].fullmatch(text)
    raise ValueError(
        "is not a number" + (f" with the decimal mark '{decimal}'" if is_other else "")
    )


def _settled_mark(text: str, clues: set[str], delimiter: str) -> str:
    mark = text[-4]
    other = _OTHER[mark]
    if f"decimal {other}" not in clues:
        # Semicolons come from countries where a point may group thousands.
        if f"decimal {mark}" in clues or (mark == "." and delimiter != ";"):
            return mark
    elif f"groups {mark}" in clues and f"decimal {mark}" not in clues:
        return other
    as_fraction = "comma" if mark == "," else "point"
    as_thousands = "point" if mark == "," else "comma"
    raise ValueError(
        f"is ambiguous: give `decimal={as_fraction!r}` if it is {text.replace(',', '.')}, "
        f"or `decimal={as_thousands!r}` if it is {text.replace(mark, '')}"
    )


def _tidy(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    return INVISIBLE.sub("", text).strip().removeprefix("'").lower()
