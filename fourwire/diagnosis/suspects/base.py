"""What every hypothesis offers to the search."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias

from fourwire.arrays import Complexes, Floats
from fourwire.diagnosis.channels import RecordedChannels
from fourwire.diagnosis.draft import Draft
from fourwire.diagnosis.response import Response
from fourwire.grid.network import Network
from fourwire.grid.transfer import Transfer

FIELD_CAUSES = ("neutral", "unmetered_load")
CAUSES = (
    *FIELD_CAUSES,
    "phase",
    "impedance",
    "switch",
    "tap",
    "source_unbalance",
    "meter_sign",
    "meter_gain",
    "meter_voltage",
    "noise",
)


class Finding(NamedTuple):
    cause: str
    meter: str = ""
    element: str = ""
    bus: str = ""
    phase: str = ""
    size: float = math.nan
    sigma: float = math.nan
    unit: str = ""
    score: float = math.nan
    alternatives: str = ""
    check: str = ""


@dataclass(frozen=True)
class Suspect:
    """Something that is either so or not. Fields that are compared identify it."""

    cause: ClassVar[str] = ""

    @property
    def slot(self) -> Hashable:
        """Suspects of one slot exclude each other."""
        return self

    @property
    def is_recorded(self) -> bool:
        """Whether it only restores the records."""
        return False

    @property
    def is_vague(self) -> bool:
        """Whether it stands for several places that no reading tells apart."""
        return False

    def apply(self, draft: Draft, size: float) -> None:
        """Write the mend."""

    def column(self, at: Response) -> Floats:
        """The change in each row's estimate less its reading: in all, or for a unit of size."""
        return at.zeros()

    def findings(self, size: float, sigma: float) -> list[Finding]:
        """Their `check` need only say what the other columns cannot."""
        return []

    def label(self) -> str:
        """As it stands among the alternatives, with every name that it covers."""
        return self.cause

    def check(self) -> str:
        """The reading or visit that would prove it."""
        return ""


@dataclass(frozen=True)
class Crowd(Suspect):
    """That all `Sized` suspects of one kind are a little off, as in records that nobody checked."""

    name: str

    def label(self) -> str:
        return f"many {self.name}, each a little off"


@dataclass(frozen=True)
class Sized(Suspect):
    """One number that all snapshots share, with Student's t about zero as its prior."""

    tails: ClassVar[float] = 4.0  # the prior's degrees of freedom
    stands_alone: ClassVar[bool] = True  # or else it is suspected only with its crowd

    @property
    def crowd(self) -> Suspect | None:
        """The suspect whose guilt brings this one into a case."""
        return None

    def width(self, in_crowd: bool) -> float:
        raise NotImplementedError

    def advanced(self, size: float, step: float) -> float:
        """After a step that the linear model asks for."""
        return size + step


@dataclass(frozen=True)
class Passing(Suspect):
    """A phasor that is unknown in each snapshot. Its size is the spread of the real part."""

    imaginary_share: ClassVar[float] = 1.0

    def push(self, transfer: Transfer) -> Complexes:
        """The change in what is seen, for a phasor that is large for its kind."""
        raise NotImplementedError


Case: TypeAlias = Mapping[Suspect, float]  # the suspects that are held guilty, and their sizes


def mend(network: Network, channels: RecordedChannels, case: Case) -> Draft:
    draft = Draft(network, channels)
    for suspect, size in case.items():
        suspect.apply(draft, size)
    return draft


def factor_finding(cause: str, size: float, sigma: float, **place: str) -> list[Finding]:
    """For a size that is the logarithm of a factor."""
    factor = math.exp(size)
    finding = Finding(cause, size=factor, sigma=factor * sigma, unit="factor")
    return [finding._replace(**place)]  # type: ignore[arg-type]
