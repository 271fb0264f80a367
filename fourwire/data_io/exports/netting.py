"""One power from its parts: import and export, quadrants, and tariffs."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fourwire.arrays import Bools, Ints
from fourwire.data_io.exports.signals import POWERS, Signal, labels, listed
from fourwire.data_io.exports.survey import Survey
from fourwire.data_io.exports.vocabulary import EXPORT, FLOW_SIGNS, IMPORT, NET
from fourwire.errors import Fault, InputError
from fourwire.wording import shown

_FAMILIES = ({IMPORT, EXPORT}, {"q1", "q2", "q3", "q4"}, {"lagging", "leading"})


def part_groups(signals: Sequence[Signal]) -> Ints:
    """The same number for signals that may be parts of one reading."""
    numbers: dict[tuple[object, ...], int] = {}
    keys = (
        (x.site, x.kind, x.stated_phase, x.voltage_phase, x.is_energy, x.nature) for x in signals
    )
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int64)


def with_halves_alike(signals: Sequence[Signal]) -> list[Signal]:
    """A word such as `total` or `average` on only an import, or only its export, is of both."""
    signals, groups = list(signals), part_groups(signals)
    for ins, outs in _lone_halves(signals, groups, range(len(signals))):
        first, second = signals[ins[0]], signals[outs[0]]
        natures = {first.nature, second.nature} - {""}
        phases = {first.stated_phase, second.stated_phase} - {""}
        if first.is_energy == second.is_energy and len(natures) < 2 and phases <= {"abc"}:
            alike = {"nature": "".join(natures), "stated_phase": "".join(phases)}
            for k in (*ins, *outs):
                signals[k] = replace(signals[k], **alike)  # type: ignore[arg-type]
    return signals


def require_paired(signals: Sequence[Signal], survey: Survey, file: str) -> None:
    """An export that cannot be taken from its import must not be left out, or stand against it."""
    for ins, outs in _lone_halves(
        signals, part_groups(signals), np.flatnonzero(survey.sums["values"])
    ):
        if survey.largest[outs].any():
            cause = (
                f"{labels(signals[k] for k in (*ins, *outs))} are an import and an export of "
                "different kinds, and cannot be netted: name them alike, with `columns`"
            )
            raise InputError(Fault(cause, file))


def _lone_halves(
    signals: Sequence[Signal], groups: Ints, among: Iterable[int]
) -> Iterator[tuple[list[int], list[int]]]:
    """Where a meter's power has no other form than one import and one export, in two groups."""
    places: dict[tuple[object, ...], dict[int, list[int]]] = {}
    for k in among:
        x = signals[k]
        if x.kind in POWERS and not x.is_spare:
            place = places.setdefault((x.site, x.kind, x.leg, x.voltage_phase), {})
            place.setdefault(groups[k], []).append(k)
    for place in places.values():
        by_flow = {frozenset(signals[k].flow for k in own): own for own in place.values()}
        if len(place) == 2 and by_flow.keys() == {frozenset([IMPORT]), frozenset([EXPORT])}:
            yield by_flow[frozenset([IMPORT])], by_flow[frozenset([EXPORT])]


class Netting:
    """Decides which parts make each reading, and clears the rest in `is_used`."""

    def __init__(
        self,
        signals: Sequence[Signal],
        is_used: Bools,
        is_register: Bools,
        survey: Survey,
        file: str,
    ) -> None:
        self._signals, self._survey, self._file = signals, survey, file
        self.notes: list[str] = []
        count = len(signals)
        self._leader = np.full(count, -1)  # the signal that stands for the sum
        self._signs, self._bits = np.ones(count), np.zeros(count, np.int64)
        self._needed, self._active = np.zeros((2, count), np.int64)  # bits, by leader
        self._groups = groups = part_groups(signals)
        members: dict[tuple[int, bool], list[int]] = {}
        for k in np.flatnonzero(is_used).tolist():
            if signals[k].kind in POWERS:
                members.setdefault((groups[k], is_register[k]), []).append(k)
        is_signed = self._signed_kinds(np.flatnonzero(is_used).tolist())
        one_way, spare = [], []
        for (group, counts_on), own in members.items():
            if not any(signals[k].is_energy or signals[k].flow not in ("", NET) for k in own):
                continue
            parts = self._choose(own)
            if twice := [signals[k] for k in parts if survey.has_conflict[k]]:
                cause = (
                    f"{twice[0].name} has two different values of {labels(twice)} at one time: "
                    "leave one out, or give each its own meter, direction or tariff"
                )
                raise InputError(Fault(cause, file))
            spare += [k for k in own if k not in parts]
            self._join(parts, counts_on, bool(survey.is_shared[group]), is_signed)
            if {signals[k].flow for k in parts} == {IMPORT} and signals[own[0]].kind == "p":
                one_way += [
                    signals[k].name for k in parts if survey.sums["zeros"][k] and not counts_on
                ]
        is_used[spare] = False
        if said := labels(signals[k] for k in spare if survey.largest[k]):
            self.notes.append(f"left out where the same power is given in another way: {said}")
        if outward := labels(x for x, sign in zip(signals, self._signs, strict=True) if sign < 0):
            self.notes.append(f"what flows out counts as negative: {outward}")
        if one_way:
            self.notes.append(
                f"only import is read at {listed(one_way)}, so a zero there may hide an export"
            )

    @property
    def has_effect(self) -> bool:
        leaders = self._leader[self._leader >= 0]
        return bool((self._signs < 0).any() or self._survey.is_shared[self._groups[leaders]].any())

    def stands(self, number: int) -> bool:
        """Whether a signal is still there once the parts are summed."""
        return self._leader[number] in (-1, number)

    def net(self, rows: pd.DataFrame, within: Ints) -> pd.DataFrame:
        """`within` gives, for each signal, the ticks by which its parts may lie apart."""
        is_part = self._leader[rows["signal"]] >= 0
        if not is_part.any():
            return rows
        parts = rows[is_part].assign(leader=lambda x: self._leader[x["signal"]])
        parts = parts.sort_values(["leader", "tick", "place"], kind="stable")
        is_first = parts["leader"].diff().ne(0).to_numpy()
        is_first = is_first | (np.diff(parts["tick"], prepend=0) > within[parts["signal"]])
        parts = parts.assign(reading=np.cumsum(is_first))
        parts = parts.drop_duplicates(["reading", "signal"], keep="last")
        starts = np.flatnonzero(np.diff(parts["reading"], prepend=0))
        signal, values = parts["signal"].to_numpy(), parts["value"].to_numpy()
        is_read, leader = np.isfinite(values), parts["leader"].to_numpy()[starts]
        total = np.add.reduceat(np.where(is_read, values * self._signs[signal], 0), starts)
        absent = ~np.bitwise_or.reduceat(self._bits[signal] * is_read, starts)
        is_whole = np.logical_or.reduceat(is_read, starts) & (absent & self._needed[leader] == 0)
        is_whole &= (total != 0) | (absent & self._active[leader] == 0)
        sums = parts.iloc[starts].assign(
            signal=leader,
            place=np.minimum.reduceat(parts["place"].to_numpy(), starts),
            value=np.where(is_whole, total, np.nan),
            sigma=np.fmax.reduceat(parts["sigma"].to_numpy(), starts),  # one sensor feeds them all
            extra=np.add.reduceat(np.nan_to_num(parts["extra"].to_numpy()), starts),
            event=np.bitwise_or.reduceat(parts["event"].to_numpy(), starts),
        )
        return pd.concat([rows[~is_part], sums[rows.columns]])

    def _signed_kinds(self, used: list[int]) -> set[str]:
        """Where the file has written what flows out as negative already."""
        sums, signed = self._survey.sums, set()
        for kind in POWERS:
            own = [k for k in used if self._signals[k].kind == kind]
            out = [k for k in own if FLOW_SIGNS[self._signals[k].flow] < 0]
            is_named = all(self._signals[k].is_directed for k in out)
            if (
                kind in signed
                or not sums["negatives"][out].any()
                or (len(out) == len(own) and not is_named)
            ):
                continue
            label = shown(self._signals[out[0]].label)
            if not sums["positives"][out].any():
                signed |= {"p", "q"} if kind == "p" and is_named else {kind}
                self.notes.append(f"'{label}' is negative already, and keeps its sign")
            elif any(sums["negatives"][k] > 0.02 * sums["values"][k] for k in out):
                cause = f"'{label}' flows out, but has both signs: say what it is with `columns`"
                raise InputError(Fault(cause, self._file))
        return signed

    def _choose(self, own: list[int]) -> list[int]:
        """A whole set of parts, where a meter gives the same power in several ways."""
        signals = self._signals
        totals = {signals[k].flow for k in own if not signals[k].tariff}
        own = [k for k in own if not signals[k].tariff or signals[k].flow not in totals]
        flows = {signals[k].flow for k in own}
        bare = [k for k in own if not signals[k].flow]
        is_net = NET in flows or self._survey.sums["negatives"][bare].any()
        chosen = next((family for family in _FAMILIES if family <= flows), None)
        if chosen is None and EXPORT in flows and bare and not is_net:
            chosen = {"", EXPORT}
        for family in ({NET}, {""}, *_FAMILIES):
            chosen = chosen or family & flows
        parts = [k for k in own if signals[k].flow in (chosen or ())]
        if flows == {"", IMPORT}:  # a net power reaches as high as its import
            sizes = {k: self._survey.largest[k] * signals[k].size for k in own}
            if 2 * max(sizes[k] for k in bare) < max(sizes.values()):
                cause = f"{labels(signals[k] for k in own)} are not one power: say which is export"
                raise InputError(Fault(f"{cause}, with `columns`", self._file))
        seen: dict[tuple[str, str], str] = {}
        for signal in (signals[k] for k in parts):
            if (
                seen.setdefault((signal.flow, signal.tariff), signal.label).lower()
                != signal.label.lower()
            ):
                pair = f"'{shown(seen[signal.flow, signal.tariff])}' and '{shown(signal.label)}'"
                cause = (
                    f'{pair} give the same quantity: leave one out with `columns="HEADER=ignore"`'
                )
                if self._survey.is_shared[self._groups[parts[0]]]:
                    raise InputError(Fault(cause, self._file))
        return parts

    def _join(
        self, parts: list[int], counts_on: bool, is_shared: bool, is_signed: set[str]
    ) -> None:
        """An absent part is zero only where the file leaves its zeros out."""
        sums, leader, slots = self._survey.sums, parts[0], dict[tuple[str, str], int]()
        for k in parts:
            signal = self._signals[k]
            slot = slots.setdefault((signal.flow, signal.tariff * bool(counts_on)), len(slots))
            self._leader[k], self._bits[k] = leader, 1 << min(slot, 62)
            if signal.kind not in is_signed:
                self._signs[k] = FLOW_SIGNS[signal.flow]
            is_active = sums["moved"][k] > 0 if counts_on else self._survey.largest[k] > 0
            if is_active and (is_shared or counts_on):
                self._active[leader] |= self._bits[k]
                if counts_on or sums["zeros"][k]:
                    self._needed[leader] |= self._bits[k]
