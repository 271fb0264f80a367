"""What a whole file shows about each signal. It is gathered piece by piece, in order of time."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from fourwire.arrays import Bools, Floats, Ints
from fourwire.data_io.dialect import HOUR_S
from fourwire.data_io.exports.clock import NS, usual_spacing

_SUMS = ("values", "zeros", "negatives", "positives", "steps", "rises", "falls", "squares", "moved")
LONG_RUN = 8
_DIGITS = 10.0 ** np.arange(-6, 4)


class Survey:
    """Each attribute has an entry for each signal. Sizes are in the file's own units.

    `steps` counts pairs of successive values; `squares` and `moved` sum their differences.
    """

    def __init__(self, groups: Ints) -> None:
        """Signals of one group are parts of one reading."""
        self._groups, self._count = groups, len(groups)
        self.sums = {name: np.zeros(self._count) for name in _SUMS}
        self.largest = np.zeros(self._count)
        self.digit = np.full(self._count, np.inf)  # the last that any value uses
        self.first = np.full(self._count, np.iinfo(np.int64).max)
        self.last = np.full(self._count, np.iinfo(np.int64).min)
        self.is_shared = np.zeros(self._count, bool)  # by group: parts come at one time
        self.has_conflict = np.zeros(self._count, bool)  # two values at one time
        self.has_length = np.ones(self._count, bool)
        self._spacings = [Counter[float]() for _ in groups]
        self._repeats = [Counter[float]() for _ in groups]  # spacings that follow their like
        self._rates = [Counter[float]() for _ in groups]  # of rises, by powers of two
        self._tails: list[pd.DataFrame] = [pd.DataFrame(), pd.DataFrame()]

    def add(self, rows: pd.DataFrame) -> None:
        signal, ticks = rows["signal"].to_numpy(), rows["tick"].to_numpy()
        self.has_length[signal[np.isnan(rows["length"].to_numpy())]] = False
        counted = rows[np.isfinite(rows["value"])].drop_duplicates(["signal", "tick", "value"])
        self.has_conflict[counted["signal"][counted.duplicated(["signal", "tick"])]] = True
        parts = pd.DataFrame({"tick": ticks, "signal": signal}).drop_duplicates()
        parts["signal"] = self._groups[parts["signal"]]
        self.is_shared[parts["signal"][parts.duplicated()]] = True
        signal, seconds, _ = self._steps(rows, 0)
        _tally(self._spacings, signal, spacing := usual_spacing(seconds))
        is_repeat = (np.diff(spacing, prepend=0) == 0) & (np.diff(signal, prepend=-1) == 0)
        _tally(self._repeats, signal[is_repeat], spacing[is_repeat])

        rows = rows[np.isfinite(rows["value"])]
        signal, values = rows["signal"].to_numpy(), rows["value"].to_numpy()
        self._sum(
            signal, values=None, zeros=values == 0, negatives=values < 0, positives=values > 0
        )
        np.maximum.at(self.largest, signal, np.abs(values))
        np.minimum.at(self.digit, signal, _last_digits(values))
        np.minimum.at(self.first, signal, rows["tick"].to_numpy())
        np.maximum.at(self.last, signal, rows["tick"].to_numpy())
        signal, seconds, change = self._steps(rows, 1)
        with np.errstate(over="ignore"):
            self._sum(signal, steps=None, rises=change > 0, falls=change < 0, squares=change**2)
        self._sum(signal, moved=np.abs(change))
        is_rise = change > 0
        rates = change[is_rise] / seconds[is_rise] * HOUR_S
        _tally(self._rates, signal[is_rise], np.exp2(np.round(np.log2(rates))))

    def spacings(self, signals: Iterable[int]) -> Counter[float]:
        """How often each number of seconds lies between two rows of one of some signals."""
        return sum((self._spacings[signal] for signal in signals), Counter())

    def lasts(self, signals: Sequence[int], seconds: float) -> bool:
        """Whether a spacing comes in long runs, as no missed readings do."""
        repeats = sum(self._repeats[signal][seconds] for signal in signals)
        return repeats > max(0.75 * self.spacings(signals)[seconds], LONG_RUN * len(signals))

    def rate(self, signal: int, share: float) -> float:
        """A quantile of a register's rises in an hour, to a factor of 1.4."""
        rates = sorted(self._rates[signal].items())
        below = np.cumsum([count for _, count in rates])
        return rates[int(np.searchsorted(below, share * below[-1]))][0] if rates else 0.0

    def _sum(self, signal: Ints, **weights: Floats | Bools | None) -> None:
        for name, weight in weights.items():
            self.sums[name] += np.bincount(signal, weight, self._count)

    def _steps(self, rows: pd.DataFrame, tail: int) -> tuple[Ints, Floats, Floats]:
        """The signal, the seconds and the change from each row's predecessor, in any piece."""
        rows = rows[["signal", "tick", "value"]]
        rows = pd.concat([self._tails[tail], rows]) if len(self._tails[tail]) else rows
        rows = rows.sort_values(["signal", "tick"], kind="stable")
        rows = rows.drop_duplicates(["signal", "tick"], keep="last")
        self._tails[tail] = rows.drop_duplicates("signal", keep="last")
        signal, ticks, values = (rows[name].to_numpy() for name in rows)
        is_next = signal[1:] == signal[:-1]
        return signal[1:][is_next], np.diff(ticks)[is_next] / NS, np.diff(values)[is_next]


def _tally(counters: list[Counter[float]], signal: Ints, values: Floats) -> None:
    counts = pd.DataFrame({"signal": signal, "value": values}).value_counts()
    for (number, value), count in counts.items():
        counters[number][value] += count


def _last_digits(values: Floats) -> Floats:
    """The greatest power of ten that divides each value: infinite for 0, and 0 if there is none."""
    digits = np.where(values == 0, np.inf, 0.0)
    left = np.flatnonzero(values)
    for digit in _DIGITS[::-1]:
        counts = values[left] / digit
        is_whole = np.abs(counts - np.round(counts)) <= 1e-12 * np.abs(counts)
        digits[left[is_whole]], left = digit, left[~is_whole]
    return digits
