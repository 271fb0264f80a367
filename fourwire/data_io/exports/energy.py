"""Mean powers from the energy of each interval, and from registers that count on."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from fourwire.arrays import Bools, Floats
from fourwire.data_io.dialect import HOUR_S, Dialect, step_seconds
from fourwire.data_io.exports.clock import NS, ExportClock, step_words
from fourwire.data_io.exports.signals import Signal
from fourwire.data_io.exports.survey import Survey
from fourwire.data_io.exports.vocabulary import CUMULATIVE, INTERVAL, NET
from fourwire.errors import Fault, InputError
from fourwire.wording import shown

LONGEST_GAP = 8  # intervals that may share the energy of a gap
LARGE_WATT = 1e5  # more than a house draws, so more likely a register's count than an interval's
MANY_CHANGES = 12  # so many rises without a fall are no load curve
# What may happen to a row, as bits of its column `event`.
OPENS, FILLED, RESET, ROLLED = 1, 2, 4, 8


def interval_seconds(
    signals: Sequence[Signal],
    used: list[int],
    survey: Survey,
    clock: ExportClock,
    dialect: Dialect,
    file: str,
) -> Floats:
    """The usual length of each signal's interval: the shortest spacing common at its meter."""
    steps = np.full(len(signals), step_seconds(dialect.interval or ""))
    if dialect.interval or not used:
        return steps
    by_site: dict[tuple[str, ...], list[int]] = {}
    for k in used:
        by_site.setdefault(signals[k].site, []).append(k)
    usual = _common(survey.spacings(used)) if clock.is_timed else np.nan
    for own in by_site.values():
        spacings = survey.spacings(own) if clock.is_timed else Counter[float]()
        is_shown = max(survey.spacings([k]).total() for k in own) > 1
        steps[own] = step = _common(spacings) if is_shown else usual
        others = {seconds: count for seconds, count in spacings.items() if seconds != step}
        cause = ""
        if survey.has_length[own].all():
            continue
        if np.isnan(step) or (not clock.is_dated and step % 60):
            cause = "the times do not show how long an energy's interval is"
        elif rivals := [
            seconds
            for seconds, count in others.items()
            if count > max(spacings.total() / 3, 5 * len(own))
            or (seconds <= HOUR_S and survey.lasts(own, seconds))
        ]:
            lengths = f"{step_words(step)} and {step_words(rivals[0])}"
            if all(signals[k].nature != CUMULATIVE for k in own):
                cause = f"the energies of {signals[own[0]].name} are both {lengths} apart"
                cause += ". If the interval changes, split the file there; if it does not"
        if cause:
            raise InputError(Fault(f'{cause}: give its length, such as `interval="15min"`', file))
    return steps


def _common(spacings: Counter[float]) -> float:
    most = max(spacings.values(), default=0)
    return min(
        (seconds for seconds, count in spacings.items() if count >= most / 5), default=np.nan
    )


def find_registers(
    signals: Sequence[Signal],
    used: list[int],
    survey: Survey,
    steps: Floats,
    dialect: Dialect,
    file: str,
) -> Bools:
    """Which energies are cumulative: by the option, or else by their headers and their values."""
    is_register = np.zeros(len(signals), bool)
    if dialect.energy:
        is_register[used] = dialect.energy == CUMULATIVE
        return is_register
    by_label: dict[str, list[int]] = {}
    for k in used:
        by_label.setdefault(signals[k].label, []).append(k)
    verdicts = {label: _verdict(signals, own, survey, steps) for label, own in by_label.items()}
    has_counter = CUMULATIVE in verdicts.values()
    is_settled = has_counter or INTERVAL in verdicts.values() or survey.has_length[used].all()
    is_still = not any(survey.sums["moved"][used])
    for label, own in by_label.items():
        stated, verdict = signals[own[0]].nature, verdicts[label]
        is_counting = stated == CUMULATIVE or (not stated and verdict != INTERVAL and has_counter)
        cause = ""
        if stated == CUMULATIVE and verdict == INTERVAL and survey.sums["falls"][own].sum() > 2:
            cause = "is named like a register, but it often falls"
        elif (
            stated == CUMULATIVE
            and is_still
            and survey.sums["steps"][own].any()
            and survey.largest[own].any()
        ):
            cause = "is named like a register, but no register ever moves"
        elif not stated and verdict == "unclear" and not is_settled:
            cause = "may be the energy of each interval, or a register that counts on"
        if cause:
            advice = 'give `energy="interval"` or `energy="cumulative"`'
            raise InputError(Fault(f"'{shown(label)}' {cause}: {advice}", file))
        is_register[own] = is_counting
    return is_register


def _verdict(signals: Sequence[Signal], own: list[int], survey: Survey, steps: Floats) -> str:
    """What the values of one column look like; empty if they could be either at no great risk."""
    rises, falls, moved = (survey.sums[name][own] for name in ("rises", "falls", "moved"))
    changes, is_moving = rises.sum() + falls.sum(), moved > 0
    if signals[own[0]].nature == INTERVAL:
        return INTERVAL
    sizes = np.array([signals[k].size for k in own])
    watts = survey.largest[own] * sizes * HOUR_S / np.nan_to_num(steps[own], nan=HOUR_S)
    if not changes:
        return ""
    # How many of its usual changes a value amounts to.
    height = np.median((survey.largest[own] * (rises + falls))[is_moving] / moved[is_moving])
    is_high = height > 50 and np.median(watts[is_moving]) > LARGE_WATT
    if falls.sum() >= changes / 5 and falls.sum() > 1:
        return "unclear" if is_high else INTERVAL
    if is_high or (rises.max() >= MANY_CHANGES and falls.sum() < changes / 10):
        return CUMULATIVE
    return (
        ""
        if height > 5 and watts.max() < LARGE_WATT
        else "unclear"
        if not falls.any() or watts.max() > LARGE_WATT
        else INTERVAL
    )


def mean_powers(rows: pd.DataFrame, steps: Floats) -> pd.DataFrame:
    """Of rows that hold the energy of one interval each."""
    hours = rows["length"].fillna(pd.Series(steps[rows["signal"]], rows.index)) / HOUR_S
    return rows.assign(
        value=rows["value"] / hours, sigma=rows["sigma"] / hours, extra=rows["extra"] / hours**2
    )


class Registers:
    """The power between successive readings of each register."""

    def __init__(
        self, signals: Sequence[Signal], survey: Survey, steps: Floats, marks: str
    ) -> None:
        self._steps, self._is_start = steps, marks == "start"
        self._sizes = np.array([signal.size for signal in signals])
        self._is_net = np.array([signal.flow in ("", NET) for signal in signals])
        usual, high = (
            np.array([survey.rate(k, share) for k in range(len(signals))]) * self._sizes
            for share in (0.5, 0.9)
        )
        self._limit = np.maximum(100 * usual, 2 * LARGE_WATT)  # beyond it, the meter was changed
        self._high = np.minimum(high, 10 * usual)

    def powers(self, rows: pd.DataFrame) -> pd.DataFrame:
        rows = rows[np.isfinite(rows["value"])].drop_duplicates(["signal", "tick"], keep="last")
        rows = rows.sort_values(["signal", "tick"], kind="stable")
        rows = rows[~self._is_glitch(rows)]
        signal, ticks, counts = (rows[name].to_numpy() for name in ("signal", "tick", "value"))
        has_next = self._has_next(signal, ticks)
        early = np.flatnonzero(has_next)
        closing = rows.iloc[early + 1]
        span = ticks[early + 1] - ticks[early]
        hours = span / NS / HOUR_S
        power, event = self._rates(signal[early], counts[early], counts[early + 1], hours)
        pieces = np.maximum(np.round(span / NS / self._steps[signal[early]]), 1).astype(int)
        # Of a gap only the sum is known, so each of its intervals may be far from the mean.
        spread = np.maximum(np.abs(np.nan_to_num(power)), self._high[signal[early]]) / 2
        intervals = closing.assign(
            value=power,
            sigma=np.sqrt(2) * closing["sigma"] / hours,
            extra=closing["extra"] / hours**2 + (pieces > 1) * spread**2,
            event=event | np.where((pieces > 1) & (event != RESET), FILLED, 0),
        )
        which = np.repeat(np.arange(len(early)), pieces)
        piece = np.arange(len(which)) - (np.cumsum(pieces) - pieces)[which] + (not self._is_start)
        is_last = piece == pieces[which]
        within = ticks[early][which] + span[which] // pieces[which] * piece
        intervals = intervals.iloc[which].assign(
            tick=np.where(is_last, ticks[early + 1][which], within),
            is_between=(piece > 0) & ~is_last,
        )
        is_alone = ~(has_next if self._is_start else np.roll(has_next, 1))
        return pd.concat([intervals, rows[is_alone].assign(value=np.nan, event=OPENS)])

    def _has_next(self, signal: np.ndarray, ticks: np.ndarray) -> Bools:
        longest = (LONGEST_GAP + 0.5) * self._steps[signal] * NS
        is_same = np.diff(signal, append=-1) == 0
        return np.asarray(is_same & (np.diff(ticks, append=ticks[-1:]) < longest))

    def _is_glitch(self, rows: pd.DataFrame) -> Bools:
        """A reading, often 0, that lies far outside two neighbours which agree with each other."""
        signal, ticks, counts = (rows[name].to_numpy() for name in ("signal", "tick", "value"))
        has_next = self._has_next(signal, ticks)
        before, after = np.roll(counts, 1), np.roll(counts, -1)
        is_outside = (before <= after) & ((counts < before) | (counts > after))
        is_far = (counts < before / 2) | (counts > 2 * after) | ~self._is_net[signal]
        return np.asarray(has_next & np.roll(has_next, 1) & is_outside & is_far)

    def _rates(
        self, signal: np.ndarray, before: Floats, after: Floats, hours: Floats
    ) -> tuple[Floats, np.ndarray]:
        power, limit = (after - before) / hours, self._limit[signal]
        is_backwards = (
            self._is_net[signal] & (-power < limit) & ((after > before / 2) | (after < 0))
        )
        is_fall, event = (power < 0) & ~is_backwards, np.zeros(len(power), int)
        shown_before = np.maximum(before / self._sizes[signal], 1)
        # A display wraps at a power of ten, and a 32-bit counter of Wh at its end.
        for top in (10 ** np.floor(np.log10(shown_before) + 1) * self._sizes[signal], 2.0**32):
            wrapped = (top - before + after) / hours
            is_usual = wrapped < np.where(
                self._high[signal] > 0, 4 * self._high[signal], LARGE_WATT / 2
            )
            is_rolled = is_fall & is_usual & (before < top) & (wrapped * hours < top / 50)
            power, is_fall = np.where(is_rolled, wrapped, power), is_fall & ~is_rolled
            event[is_rolled] = ROLLED
        is_broken = is_fall | (power > limit)
        event[is_broken] = RESET
        return np.where(is_broken, np.nan, power), event
