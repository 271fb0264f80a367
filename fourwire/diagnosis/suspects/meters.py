"""Meters that are reversed, mis-scaled or offset, guesses that are biased, and stray readings."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from fourwire.arrays import Bools, Floats, Ints
from fourwire.diagnosis.channels import FLOWS, POWERS, RecordedChannels
from fourwire.diagnosis.draft import Draft
from fourwire.diagnosis.response import Response
from fourwire.diagnosis.suspects.base import Case, Crowd, Finding, Sized, Suspect, factor_finding
from fourwire.grid.network import Network

GUESSES = Crowd("guesses")


@dataclass(frozen=True)
class _OfMeter(Suspect):
    meter: str
    phase: str  # as recorded; empty for the whole meter
    bus: str = field(compare=False)
    element: str = field(compare=False)

    def _place(self) -> dict[str, str]:
        return {"meter": self.meter, "element": self.element, "bus": self.bus, "phase": self.phase}

    def _channels(self, draft: Draft, kinds: tuple[str, ...]) -> Ints:
        return draft.channels.of(self.meter, kinds, self.phase)

    def label(self) -> str:
        return f"{self.cause} of {self.meter}" + f" on phase {self.phase}" * bool(self.phase)


@dataclass(frozen=True)
class Sign(_OfMeter):
    cause = "meter_sign"

    kinds: tuple[str, ...] = ("p", "q")

    def apply(self, draft: Draft, size: float) -> None:
        draft.gain[self._channels(draft, self.kinds)] *= -1

    def column(self, at: Response) -> Floats:
        return at.only(self._channels(at.draft, self.kinds), at.values) * 2

    def findings(self, size: float, sigma: float) -> list[Finding]:
        finding = Finding(self.cause, size=-1.0, sigma=0.0, unit="factor")
        return [finding._replace(**self._place())]  # type: ignore[arg-type]

    def check(self) -> str:
        if len(self.kinds) == 1:
            return f"look up the sign convention of {self.kinds[0].upper()} alone at {self.meter}"
        return f"see which way round the current transformer of {self.meter} is"


@dataclass(frozen=True)
class MeterGain(_OfMeter, Sized):
    """The size is the logarithm of what the meter reads for a true flow of one."""

    cause = "meter_gain"
    tails = 30.0  # a meter that reads a small part of the load has more likely been bypassed

    kinds: tuple[str, ...] = FLOWS

    def width(self, in_crowd: bool) -> float:
        return 0.2

    def apply(self, draft: Draft, size: float) -> None:
        draft.gain[self._channels(draft, self.kinds)] *= math.exp(size)

    def column(self, at: Response) -> Floats:
        return at.only(self._channels(at.draft, self.kinds), at.estimates)

    def advanced(self, size: float, step: float) -> float:
        return size + min(max(step, -1.0), 1.0)

    def findings(self, size: float, sigma: float) -> list[Finding]:
        return factor_finding(self.cause, size, sigma, **self._place())

    def check(self) -> str:
        what = f"{self.kinds[0].upper()} alone at " * (len(self.kinds) == 1)
        return f"compare {what}{self.meter} with a clamp meter"


@dataclass(frozen=True)
class Offset(_OfMeter, Sized):
    """The size is the volts by which the meter reads high."""

    cause = "meter_voltage"
    tails = 3.0

    nominal_volt: float = field(compare=False)

    @property
    def crowd(self) -> Crowd:
        return Crowd("voltmeters")

    def width(self, in_crowd: bool) -> float:
        return self.nominal_volt * (0.003 if in_crowd else 0.01)

    def apply(self, draft: Draft, size: float) -> None:
        draft.offset[self._channels(draft, ("v",))] += size

    def column(self, at: Response) -> Floats:
        return at.only(self._channels(at.draft, ("v",)))

    def findings(self, size: float, sigma: float) -> list[Finding]:
        finding = Finding(self.cause, size=size, sigma=sigma, unit="V")
        return [finding._replace(**self._place())]  # type: ignore[arg-type]

    def check(self) -> str:
        return f"compare {self.meter} with a voltmeter at bus {self.bus}"


@dataclass(frozen=True)
class GuessBias(Sized):
    """A guess errs alike in every snapshot, which must not count as evidence of a fault."""

    device: str
    kind: str
    phase: str
    sigma: float = field(compare=False)

    @property
    def crowd(self) -> Crowd:
        return GUESSES

    def width(self, in_crowd: bool) -> float:
        return self.sigma

    def apply(self, draft: Draft, size: float) -> None:
        draft.offset[draft.channels.of(self.device, (self.kind,), self.phase)] += size

    def column(self, at: Response) -> Floats:
        return at.only(at.draft.channels.of(self.device, (self.kind,), self.phase))


@dataclass(frozen=True)
class Strays(Suspect):
    """A few single readings that are grossly wrong, by snapshot and channel."""

    cells: tuple[tuple[int, int], ...]

    def apply(self, draft: Draft, size: float) -> None:
        draft.set_aside += self.cells

    def label(self) -> str:
        return "a few stray readings"


def meter_suspects(
    network: Network, channels: RecordedChannels, is_dark: Bools
) -> Iterator[Suspect]:
    """No offset explains the channels that `is_dark` marks."""
    for meter in channels.meters:
        own = channels.of(meter)
        bus = channels.bus[own[0]]
        flows, voltages = channels.of(meter, FLOWS), channels.of(meter, ("v",))
        loads = {name for k in flows for name in channels.loads[k]}
        place = (bus, loads.pop() if len(loads) == 1 else "")
        kinds = set(channels.kind[flows])
        for phase in _parts(channels, flows):
            yield MeterGain(meter, phase, *place)
            if kinds & {"p", "q"}:
                yield Sign(meter, phase, *place)
        if len(kinds & set(POWERS)) > 1:
            yield from (Sign(meter, "", *place, (kind,)) for kind in "pq" if kind in kinds)
            yield MeterGain(meter, "", *place, ("p",))
        if bus in network.nominal_volt:
            for phase in _parts(channels, voltages):
                if not is_dark[channels.of(meter, ("v",), phase)].any():
                    yield Offset(meter, phase, *place, network.nominal_volt[bus])


def with_whole_signs(case: Case) -> Case:
    """A meter's P and its Q that were found reversed one after the other are one fault."""
    joined = dict(case)
    for p in (x for x in case if isinstance(x, Sign) and x.kinds == ("p",)):
        if (q := replace(p, kinds=("q",))) in case and (
            both := replace(p, kinds=("p", "q"))
        ) not in case:
            del joined[p], joined[q]
            joined[both] = 0.0
    return joined


def guess_biases(channels: RecordedChannels, sigmas: Floats) -> list[GuessBias]:
    used = np.flatnonzero(channels.is_guess & np.isfinite(sigmas).any(axis=0))
    return [
        GuessBias(
            channels.device[k], channels.kind[k], channels.phase[k], np.nanmedian(sigmas[:, k])
        )
        for k in used
    ]


def _parts(channels: RecordedChannels, own: Ints) -> list[str]:
    """The whole meter, and each of its phases if it has several."""
    phases = list(dict.fromkeys(channels.phase[own]))
    return ["", *phases] if len(phases) > 1 else [""] * len(phases)
