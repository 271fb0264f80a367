"""Sigmas for readings whose file gives none."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from fourwire.data_io.dialect import Dialect
from fourwire.data_io.exports.signals import USUAL_UNITS
from fourwire.data_io.names import FILE_UNITS, clean_kind, clean_unit
from fourwire.errors import InputError
from fourwire.grid.readings import ANGLES, UNITS, measure


class DefaultSigma(NamedTuple):
    percent: float  # of the value
    floor: float  # in SI units

    def words(self, kind: str) -> str:
        unit = next((name for name, own in FILE_UNITS.items() if own.kind == measure(kind)), "")
        floor = f"{math.degrees(self.floor) if kind in ANGLES else self.floor:g} {unit}".strip()
        return (
            f"{kind} {self.percent:g}% and at least {floor}" if self.percent else f"{kind} {floor}"
        )


# About the error limits of a domestic meter: class 1 for active power, and 2 for reactive.
DEFAULTS = {
    "v": DefaultSigma(0.2, 0.1),
    "i": DefaultSigma(1.0, 0.05),
    "p": DefaultSigma(1.0, 20.0),
    "q": DefaultSigma(2.0, 20.0),
    "s": DefaultSigma(1.0, 20.0),
    "pf": DefaultSigma(0.0, 0.01),
    # A third of the 1% total vector error that IEEE C37.118.1 allows a phasor measurement unit.
    **dict.fromkeys(ANGLES, DefaultSigma(0.0, math.radians(0.2))),
}


def chosen_sigmas(dialect: Dialect) -> dict[str, DefaultSigma]:
    """Those of the option, such as `v=0.5,p=1%,q=50var`. A bare power is in kW, kvar or kVA."""
    given = dialect.default_sigma or {}
    if not isinstance(given, Mapping):
        pairs = (part.partition("=") for part in re.split("[,;]", str(given)))
        given = {kind: text for kind, _, text in pairs}
    return {clean_kind(kind): _parsed(clean_kind(kind), str(text)) for kind, text in given.items()}


def _parsed(kind: str, text: str) -> DefaultSigma:
    match = re.fullmatch(r"\s*(\d*\.?\d+(?:e[+-]?\d+)?)\s*(%|[A-Za-z]*)\s*", text)
    if match and kind in DEFAULTS and 0 < (number := float(match[1])) < math.inf:
        unit = FILE_UNITS.get(clean_unit(match[2]) or USUAL_UNITS[kind])
        if match[2] == "%" and kind not in ANGLES:
            return DefaultSigma(number, DEFAULTS[kind].floor)
        if kind == "pf" and not match[2]:
            return DefaultSigma(0.0, number)
        is_plain = unit and not unit.is_energy and clean_unit(match[2]) != "pu"
        if unit and is_plain and unit.kind == measure(kind):
            return DefaultSigma(0.0, number * UNITS[unit.becomes][1])
    raise InputError(
        f"`default_sigma` takes a positive size for any of {', '.join(DEFAULTS)}, "
        f"such as v=0.5V,p=1%: not '{kind}={text}'"
    )
