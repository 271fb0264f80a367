"""A signal is one register or sensor of one meter. Several may make one channel."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from fourwire.arrays import Ints
from fourwire.data_io.exports.meters import Meter
from fourwire.data_io.exports.quantities import Quantity
from fourwire.grid.readings import ANGLES, UNITS
from fourwire.wording import shown, some_names

NAMES_SHOWN = 5
POWERS = ("p", "q", "s")
KINDS = ("v", "i", *POWERS, "pf", *ANGLES)
USUAL_UNITS = {kind: unit for unit, (kind, _) in reversed(UNITS.items())}
USUAL_UNITS |= {"p": "kW", "q": "kvar", "s": "kVA", "pf": "", **dict.fromkeys(ANGLES, "deg")}


class Words(NamedTuple):
    """All that a row says but its time and its numbers."""

    meter: str
    bus: str
    element: str
    phase: str
    voltage_phase: str
    unit: str
    label: str  # the header or cell that names the quantity
    quantity: Quantity

    @property
    def site(self) -> tuple[str, ...]:
        return (self.meter,) if self.meter else ("", self.bus.lower(), self.element.lower())


@dataclass(frozen=True)
class Signal:
    meter: str
    kind: str
    bus: str
    element: str
    phase: str
    voltage_phase: str
    unit: str  # a key of UNITS, which the channel has
    size: float  # SI units, or those times an hour, in one of the file's
    label: str
    stated_phase: str  # the meter's own: its L1 and its total are two signals even on one phase
    leg: str  # the same for all that reads one part of a customer
    flow: str = ""
    partner_flow: str = ""  # of the power that follows from it
    nature: str = ""
    tariff: str = ""
    is_energy: bool = False
    is_plain: bool = True  # a reading as it stands, if it has a sigma
    is_directed: bool = False  # by a column, which may only describe a signed value
    is_relabelled: bool = False
    is_spare: bool = False  # a phase that a single-phase meter fills with blanks or zeros
    halves: tuple[str, ...] = ()  # the two legs of a split-phase customer
    device: Meter = field(default_factory=Meter)
    faults: tuple[str, ...] = ()

    @property
    def site(self) -> tuple[str, str, str]:
        return self.meter, self.bus.lower(), self.element.lower()

    @property
    def has_listed_sigma(self) -> bool:
        """Whether the table of meters gives it one."""
        has_accuracy = self.device.accuracy_percent > 0 and self.kind != "pf"
        return self.kind in self.device.sigmas or has_accuracy

    @property
    def name(self) -> str:
        return self.meter or self.element or f"bus {self.bus}"


def derived(signal: Signal, kind: str, phase: str = "") -> Signal:
    """Another quantity at the same place, in a unit of the same size if there is one."""
    sizes = {size: unit for unit, (of, size) in UNITS.items() if of == kind.replace("s", "q")}
    unit = sizes.get(UNITS[signal.unit][1], "") if kind in POWERS else ""
    return replace(signal, kind=kind, unit=unit or USUAL_UNITS[kind], phase=phase or signal.phase)


def coded(signals: Sequence[Signal], name: str, codes: Ints) -> pd.Categorical:
    """A column of one field, for rows that are positions in `signals`."""
    recoded, texts = pd.factorize(np.array([getattr(x, name) for x in signals], object))
    return pd.Categorical.from_codes(recoded[codes], texts, validate=False)


def listed(names: Iterable[str]) -> str:
    return some_names(sorted(set(names)), NAMES_SHOWN)


def labels(signals: Iterable[Signal]) -> str:
    return listed(f"'{shown(signal.label)}'" for signal in signals)
