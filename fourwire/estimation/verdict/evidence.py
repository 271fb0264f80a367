"""What a verdict rests on: sums over snapshots, so that any cut into batches gives the same."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from fourwire.arrays import Floats

ADDED = "added"  # the kind of a reading of `add_reading`
KIND_NAMES = {"v": "voltage", "i": "current", "p": "P", "q": "Q"}
KIND_NAMES |= {"v_angle": "voltage angle", "i_angle": "current angle"}


class Channel(NamedTuple):
    meter: str
    kind: str
    bus: str
    phase: str
    is_guess: bool  # a pseudo-measurement, whose error lasts from one snapshot to the next
    repeat: int  # tells apart the channels that agree in all the rest

    def __str__(self) -> str:
        if self.kind == ADDED:
            return f"{self.meter} (an added reading)"
        what = f"{KIND_NAMES.get(self.kind, self.kind)} on phase {self.phase}"
        placed = f"{what} at bus {self.bus}"
        return f"{self.meter} ({placed})" if self.meter else placed

    @property
    def device(self) -> str:
        return self.meter or f"bus {self.bus.lower()}"


class ChannelSums(NamedTuple):
    """For each channel. Residuals are in sigmas, and those of the readings that were kept."""

    kept: Floats
    residuals: Floats
    squares: Floats
    when_poor: Floats  # the squares of the poor snapshots alone
    removed: Floats
    unbalanced: Floats  # removals of a power that an unknown load would explain as well


@dataclass(frozen=True)
class SquaresTest:
    """The χ² tests of the snapshots that have redundancy."""

    snapshots: int = 0
    squares: float = 0.0
    dof: int = 0
    lowest_p: float = 1.0
    worst_excess: float = 0.0  # over its dof: below the smallest float, all chances are alike
    worst_time: str = ""

    def __add__(self, later: "SquaresTest") -> "SquaresTest":
        worst = min(self, later, key=lambda test: (test.lowest_p, -test.worst_excess))
        return SquaresTest(
            self.snapshots + later.snapshots,
            self.squares + later.squares,
            self.dof + later.dof,
            worst.lowest_p,
            worst.worst_excess,
            worst.worst_time,
        )


@dataclass(frozen=True)
class Counts:
    snapshots: int = 0
    estimated: int = 0
    poor: int = 0
    impossible: int = 0  # snapshots with a reading that no state of the network could give
    phase_gain: float = 0.0  # how far the squares would fall if each source phase were free
    removed_squares: float = 0.0
    removed_phase_gain: float = 0.0  # how far those would, where several voltages were removed
    near_pairs: float = 0.0  # of neighbouring meters that lost readings in the same snapshot
    near_by_chance: float = 0.0
    explained_dof: float = 0.0  # taken by errors of the impedances, where those are allowed for

    def __add__(self, later: "Counts") -> "Counts":
        return Counts(*(getattr(self, x.name) + getattr(later, x.name) for x in fields(self)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    criterion: str = "wls"
    # A tracker's allowance for age is an average over loads that mostly rest and sometimes jump,
    # so its squares obey no χ² law.
    allows_for_age: bool = False
    ignores_age: bool = False  # readings of different times were taken as simultaneous
    counts: Counts = Counts()
    kept: SquaresTest = SquaresTest()  # of the readings that the criterion trusts
    before: SquaresTest = SquaresTest()  # of least squares on all of them
    channels: tuple[Channel, ...] = ()
    table: Floats = field(default_factory=lambda: np.zeros((len(ChannelSums._fields), 0)))
    mistakes: dict[str, str] = field(default_factory=dict)  # of unit or sign; said only on a misfit
    weak_powers: dict[str, str] = field(default_factory=dict)  # "" for one that proved determined

    @property
    def sums(self) -> ChannelSums:
        return ChannelSums(*self.table)

    def __add__(self, later: "Evidence") -> "Evidence":
        if self.channels == later.channels:
            channels, table = self.channels, self.table + later.table
        else:
            channels = tuple(dict.fromkeys(self.channels + later.channels))
            column = {channel: k for k, channel in enumerate(channels)}
            table = np.zeros((len(self.table), len(channels)))
            for part in (self, later):
                table[:, [column[channel] for channel in part.channels]] += part.table
        return Evidence(
            criterion=later.criterion,
            allows_for_age=later.allows_for_age,
            ignores_age=self.ignores_age or later.ignores_age,
            counts=self.counts + later.counts,
            kept=self.kept + later.kept,
            before=self.before + later.before,
            channels=channels,
            table=table,
            mistakes=_earlier_first(self.mistakes, later.mistakes),
            weak_powers=_earlier_first(self.weak_powers, later.weak_powers),
        )

    def record(self) -> dict[str, Any]:
        """As JSON can hold it."""
        parts = {name: asdict(getattr(self, name)) for name in ("counts", "kept", "before")}
        return vars(self) | parts | {"table": self.table.tolist()}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Evidence":
        parts: dict[str, Any] = {
            "counts": Counts(**record["counts"]),
            "kept": SquaresTest(**record["kept"]),
            "before": SquaresTest(**record["before"]),
            "channels": tuple(Channel(*channel) for channel in record["channels"]),
            "table": np.array(record["table"], float),
        }
        return cls(**record | parts)


def _earlier_first(earlier: dict[str, str], later: dict[str, str]) -> dict[str, str]:
    return earlier | {key: text for key, text in later.items() if key not in earlier}
