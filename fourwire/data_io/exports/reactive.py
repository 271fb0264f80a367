"""Reactive power from a power factor or an apparent power, and the legs of a split-phase meter."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fourwire.arrays import Floats, Ints
from fourwire.data_io.exports.signals import Signal, derived, listed
from fourwire.data_io.exports.vocabulary import EXPORT, FLOW_SIGNS

LEAST_PF = 0.02  # below it, P says nothing of Q
SHARED_PF_SIGMA = 0.05  # how far a phase's power factor may be from that of all three
LEG_SHARE_SIGMA = 0.25  # of the apparent power; a share that is anywhere from 0 to 1 has 0.29
LEG_FLOOR_VA = 100.0
_SIGNS = {
    "lagging": "lagging (Q > 0), unless a power factor is negative while P is not",
    "leading": "leading (Q < 0)",
    "signed": "with the sign of the power factor",
}


class _Pair(NamedTuple):
    """The two inputs of a formula, row by row."""

    first: Floats
    first_sigma: Floats
    second: Floats
    second_sigma: Floats
    stated: Floats  # the result's sign, where a column beside the first says it; or else 0
    wiring: Floats  # −1 for a meter that is reversed


class Derivations:
    """Decides what follows from which signals, and adds signals for the results to `signals`."""

    def __init__(self, signals: list[Signal], used: Sequence[int], convention: str | None) -> None:
        self.signals, self._convention = signals, convention or "lagging"
        if any(signals[k].kind == "pf" and signals[k].flow for k in used):
            self._convention = "signed"  # the file says which factors lead
        # Then the sign of a power factor does not say which way P flows.
        self._has_directed_s = any(x.kind == "s" and x.flow == EXPORT for x in signals)
        self._at: dict[tuple[object, ...], int] = {}
        self._firsts: dict[int, int] = {}  # of the signals that read the same, as in W and in kW
        for k in used:
            x = signals[k]
            if not x.voltage_phase:
                key = x.kind, x.site[: 2 if x.kind == "v" else 3], x.leg
                self._firsts[k] = self._at.setdefault(key, k)
        self._said: dict[str, list[str]] = {}
        self._steps: list[tuple[str, int, int, int]] = []  # a formula, its inputs and its result
        self._spent = [k for k in used if signals[k].kind in ("s", "pf")]
        places = {(signals[k].site, signals[k].leg): signals[k] for k in self._spent}
        for signal in places.values():
            self._plan_reactive(signal)
        for k in list(self._at.values()):
            self._plan_leg(signals[k])

    @property
    def notes(self) -> list[str]:
        return [note.format(listed(names)) for note, names in self._said.items()]

    @property
    def has_guesses(self) -> bool:
        return any(step[0] == "_leg" for step in self._steps)

    def apply(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Each formula pairs the rows of its two inputs by time."""
        for formula in (
            _apparent,
            self._active,
            _current,
            self._of_factor,
            self._of_apparent,
            self._of_total,
            _leg,
        ):
            steps = [step[1:] for step in self._steps if step[0] == formula.__name__]
            if not steps:
                continue
            firsts = np.array([self._firsts.get(k, k) for k in range(len(self.signals))])
            stated = [
                FLOW_SIGNS.get(x.partner_flow, 0) * bool(x.partner_flow) for x in self.signals
            ]
            single = rows.assign(
                signal=firsts[rows["signal"]],
                stated=np.array(stated)[rows["signal"]],
                wiring=np.array([x.device.sign for x in self.signals])[rows["signal"]],
            )
            single = single.sort_values("value", key=np.isnan, kind="stable")
            single = single.drop_duplicates(["signal", "tick"])
            pairs = single.merge(pd.DataFrame(steps, columns=["signal", "other", "result"]))
            others = single[["signal", "tick", "value", "sigma"]]
            pairs = pairs.merge(others.set_axis(["other", "tick", "second", "its_sigma"], axis=1))
            with np.errstate(all="ignore"):
                columns = ("value", "sigma", "second", "its_sigma", "stated", "wiring")
                value, sigma = formula(_Pair(*(pairs[x].to_numpy() for x in columns)))
            sigma = np.where(np.isnan(sigma) & ~np.isnan(value), np.inf, sigma)
            made = pairs.assign(signal=pairs["result"], value=value, sigma=sigma, event=0)
            rows = pd.concat([rows, made.assign(is_guess=formula is _leg)[rows.columns]])
        return rows[~rows["signal"].isin(self._spent)]

    def _find(self, kind: str, signal: Signal, leg: str = "") -> int | None:
        return self._at.get((kind, signal.site[: 2 if kind == "v" else 3], leg or signal.leg))

    def _make(
        self, formula: str, first: int, second: int, kind: str, like: int, phase: str = ""
    ) -> int:
        signal = derived(self.signals[like], kind, phase)
        self.signals.append(signal)
        self._steps.append((formula, first, second, number := len(self.signals) - 1))
        if formula != "_leg":
            self._at[kind, signal.site, signal.leg] = number
        self._spent += [number] * (kind == "s")
        return number

    def _say(self, note: str, signal: Signal) -> None:
        self._said.setdefault(note, []).append(signal.name)

    def _plan_reactive(self, signal: Signal) -> None:
        v, i, p, q, s, pf = (self._find(kind, signal) for kind in ("v", "i", "p", "q", "s", "pf"))
        sign = f"{_SIGNS[self._convention]}; see `power_factor`"
        if p is None and q is None and pf is not None:
            if s is None and v is not None and i is not None:
                s = self._make("_apparent", i, v, "s", i)
                self._spent.append(i)
            if s is not None:
                p = self._make("_active", pf, s, "p", s)
                self._say(
                    "P at {} is the apparent power times the power factor. It is an export where "
                    "a column or S says so, or a negative factor that does not mean leading",
                    signal,
                )
        phases = [
            k
            for leg in "abc" * (signal.leg == "abc" and pf is not None)
            if (k := self._find("p", signal, leg)) is not None
            and all(self._find(kind, signal, leg) is None for kind in ("q", "s", "pf"))
        ]
        if q is None and pf is not None and (p is not None or phases):
            for k in phases:
                self._make("_of_total", pf, k, "q", k)
            if p is not None:
                self._make("_of_factor", pf, p, "q", p)
            self._say(
                "Q at {} follows from P and the power factor, and is taken as " + sign, signal
            )
        elif q is None and s is not None and p is not None:
            self._make("_of_apparent", s, p, "q", p)
            sign = _SIGNS["leading"] if self._convention == "leading" else "lagging (Q > 0)"
            sign = "its column says" if self.signals[s].partner_flow else sign
            self._say(
                "Q at {} follows from P and S, and is taken as " + sign + "; see `power_factor`",
                signal,
            )
        elif p is None and i is None and s is not None and v is not None:
            self._make("_current", s, v, "i", s, signal.leg)
            self._say(
                "the apparent power at {} is read as a current, at the meter's voltage", signal
            )
        elif q is not None and p is not None:
            self._say(
                "S and the power factor at {} are left out, since P and Q say as much", signal
            )
        else:
            self._say("S or the power factor at {} is left out: no P is read on its phase", signal)

    def _plan_leg(self, signal: Signal) -> None:
        """With its total, one leg's share fixes the other's."""
        if signal.kind not in ("p", "q") or not signal.halves:
            return
        read = {
            x for x in "vipq" for leg in signal.halves if self._find(x, signal, leg) is not None
        }
        own, other = (self._find(kind, signal) for kind in (signal.kind, "pq".strip(signal.kind)))
        if own is not None and signal.kind not in read and not {"v", "i"} <= read:
            self._make(
                "_leg", own, own if other is None else other, signal.kind, own, signal.halves[0]
            )
            self._say(
                "each leg of the split-phase customer at {} is guessed to draw half of its total, "
                f"give or take {LEG_SHARE_SIGMA:.0%} of it",
                signal,
            )

    def _active(self, pair: _Pair) -> tuple[Floats, Floats]:
        pf, pf_sigma, s, s_sigma, stated, wiring = pair
        is_free = self._convention != "signed" and not self._has_directed_s
        signs = np.where(stated, stated, np.where((s < 0) | (is_free & (pf < 0)), -1, 1))
        return wiring * signs * np.abs(s * pf), np.hypot(s_sigma, s * pf_sigma)

    def _of_factor(self, pair: _Pair) -> tuple[Floats, Floats]:
        def tangent(factor: Floats) -> Floats:
            return np.asarray(np.tan(np.arccos(np.clip(factor, LEAST_PF, 1))))

        pf, pf_sigma, p, p_sigma, _, wiring = pair
        size = np.abs(pf)
        # The wider side of the range, since the slope is infinite at a power factor of 1.
        low, middle, high = (tangent(size + shift) for shift in (pf_sigma, 0, -pf_sigma))
        spread = np.maximum(high - middle, middle - low)
        signs: dict[str, Floats | Ints | int] = {
            "lagging": np.where((pf < 0) & (wiring * p >= 0), -1, 1),
            "leading": -1,
            "signed": np.where(pf < 0, -1, 1),
        }
        q = signs[self._convention] * np.abs(p) * tangent(size)
        sigma = np.hypot(np.hypot(p, p_sigma) * spread, tangent(size) * p_sigma)
        is_blind = size < LEAST_PF  # as an idle meter writes it
        widest = np.hypot(p, p_sigma) / LEAST_PF
        return np.where(is_blind, 0 * p, q), np.where(is_blind, widest, sigma)

    def _of_total(self, pair: _Pair) -> tuple[Floats, Floats]:
        return self._of_factor(
            pair._replace(first_sigma=np.hypot(pair.first_sigma, SHARED_PF_SIGMA))
        )

    def _of_apparent(self, pair: _Pair) -> tuple[Floats, Floats]:
        s, s_sigma, p, p_sigma, stated, _ = pair
        square = np.maximum(s**2 - p**2, 0)
        error = 2 * np.hypot(np.hypot(s, s_sigma) * s_sigma, p * p_sigma)
        q = np.sqrt(square)
        sigma = np.maximum(np.sqrt(square + error) - q, q - np.sqrt(np.maximum(square - error, 0)))
        return np.where(stated, stated, -1 if self._convention == "leading" else 1) * q, sigma


def _apparent(pair: _Pair) -> tuple[Floats, Floats]:
    i, i_sigma, v, v_sigma, *_ = pair
    return v * i, np.hypot(v * i_sigma, i * v_sigma)


def _current(pair: _Pair) -> tuple[Floats, Floats]:
    s, s_sigma, v, v_sigma, *_ = pair
    v = np.where(v > 0, v, np.nan)
    return np.abs(s) / v, np.hypot(s_sigma, s * v_sigma / v) / v


def _leg(pair: _Pair) -> tuple[Floats, Floats]:
    own, own_sigma, other, *_ = pair
    size = np.hypot(own, np.nan_to_num(other))
    return own / 2, np.maximum(np.hypot(LEG_SHARE_SIGMA * size, own_sigma), LEG_FLOOR_VA)
