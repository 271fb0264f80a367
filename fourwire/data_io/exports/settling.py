"""From signals to readings: all that takes more than one row to know.

A `Settler` first surveys the whole file. After that, a snapshot depends only on the rows within
`reach` of it, so a long file gives the same readings piece by piece as it does whole.
"""

from collections import Counter
from collections.abc import Callable, Container, Iterable

import numpy as np
import pandas as pd

from fourwire.arrays import Floats, Ints
from fourwire.data_io.exports import energy
from fourwire.data_io.exports.clock import NS, Clock, step_words
from fourwire.data_io.exports.netting import Netting, part_groups
from fourwire.data_io.exports.reactive import Derivations
from fourwire.data_io.exports.rows import NAMES_SHOWN, SIGNAL, RowReader, coded
from fourwire.data_io.exports.sigmas import DEFAULTS, DefaultSigma, chosen_sigmas
from fourwire.data_io.exports.signals import POWERS
from fourwire.data_io.exports.survey import Survey
from fourwire.data_io.exports.time_columns import LENGTH
from fourwire.data_io.exports.vocabulary import AVERAGE, EXPORT
from fourwire.errors import Fault, InputError
from fourwire.grid.readings import CHANNEL, UNITS
from fourwire.wording import counted, shown, some_names

TELLING_CHANGES = 20  # so many values all end in a zero only if the meter has no such digit
AVERAGED = 16  # a further bit of the column `event`
_EVENTS = {
    energy.OPENS: "no power is known for {} at {}: the register's reading before is too far off",
    energy.FILLED: "the mean over a register's gap stands in, with a wide sigma, for {} at {}",
    energy.RESET: "no power is known for {} at {}: the register was reset or changed",
    energy.ROLLED: "a register rolled over in {} at {}",
    AVERAGED: "several values within one step are averaged for {} at {}",
}


class Settler:
    def __init__(
        self, reader: RowReader, times: pd.Index, pieces: Iterable[pd.DataFrame], file: str
    ) -> None:
        """`times` are the file's distinct ones and `pieces` all its rows, in order of time."""
        self._dialect, self._signals = reader.dialect, list(reader.signals)
        self.clock = Clock(times, self._dialect, file)
        self._survey = survey = Survey(part_groups(self._signals))
        for frame in pieces:
            survey.add(self._rows(frame))
        self._notes: list[str] = []
        self._events: dict[int, Counter[str]] = {event: Counter() for event in _EVENTS}
        self._defaulted: set[str] = set()
        self._is_used = np.ones(len(self._signals), bool)
        self._is_energy = np.array([signal.is_energy for signal in self._signals])
        self._sizes = np.array([signal.size for signal in self._signals])
        self._leave_out(lambda k: int(self._is_energy[k]), POWERS, "the power is read too")
        used = np.flatnonzero(self._is_used & self._is_energy).tolist()
        given = (self._signals, used, survey)
        self._steps = energy.interval_seconds(*given, self.clock, self._dialect, file)
        self._is_register = energy.find_registers(*given, self._steps, self._dialect, file)
        if self._is_register.any() and (len(times) < 2 or not self.clock.is_timed):
            cause = "a register gives a power only between two times: see `energy`"
            raise InputError(Fault(cause, file))
        self._leave_out(lambda k: int(self._is_register[k]), POWERS, "each interval is read too")
        self._is_mean = self._is_energy | [signal.nature == AVERAGE for signal in self._signals]
        self._leave_out(lambda k: int(self._is_mean[k]), POWERS, "the instant is read too")
        is_power = np.array([signal.kind in POWERS for signal in self._signals])
        self._has_means = bool((self._is_used & self._is_mean & is_power).any())
        self._leave_out(lambda k: int(self._is_mean[k] != self._has_means), ("v", "i", "pf"), "")
        self._netting = Netting(self._signals, self._is_used, self._is_register, survey, file)
        self._is_register &= self._is_used
        self._marks = reader.marks
        self._registers = energy.Registers(self._signals, survey, self._steps, self._marks)
        self._site_steps = self._steps_by_site()
        self._variances = self._find_variances()
        self._chosen = chosen_sigmas(self._dialect)
        self._defaults = np.array([self._default(k) for k in range(len(self._signals))])
        self._describe()
        leaders = [k for k in np.flatnonzero(self._is_used).tolist() if self._netting.stands(k)]
        valued = [
            k for k in leaders if survey.sums["values"][k] or self._signals[k].kind in ("s", "pf")
        ]
        self._derivations = Derivations(list(self._signals), valued, self._dialect.power_factor)
        longest = np.max(self._steps[self._is_register], initial=0)
        self.reach = int((2 * energy.LONGEST_GAP + 3) * longest * NS) + 3 * self.clock.step

    @property
    def notes(self) -> list[str]:
        """Whole once every piece is settled."""
        notes = [*self._notes, *self._netting.notes, *self._derivations.notes]
        for event, counts in self._events.items():
            if counts:
                names = some_names(sorted(counts), NAMES_SHOWN)
                notes.append(_EVENTS[event].format(counted(counts.total(), "reading"), names))
        sigmas = DEFAULTS | self._chosen
        if listed := [sigmas[kind].words(kind) for kind in DEFAULTS if kind in self._defaulted]:
            notes.append(
                f"the file gives no sigma, so these are assumed: {', '.join(listed)}; "
                "see `default_sigma`"
            )
        return notes

    def settle(
        self, frame: pd.DataFrame, span: tuple[float, float] = (-np.inf, np.inf)
    ) -> pd.DataFrame:
        """The readings whose ticks lie in `span`, from all rows within `reach` of it."""
        rows = self._rows(frame)
        rows = rows[self._is_used[rows["signal"]]]
        signal, sizes = rows["signal"].to_numpy(), self._sizes[rows["signal"]]
        rows = rows.assign(
            value=rows["value"] * sizes, sigma=rows["sigma"] * sizes, extra=self._variances[signal]
        ).assign(event=0, is_between=False, is_guess=False)
        is_energy, is_register = self._is_energy[signal], self._is_register[signal]
        parts = [rows[~is_energy], energy.mean_powers(rows[is_energy & ~is_register], self._steps)]
        if is_register.any():
            counts = rows[is_register].drop_duplicates(["signal", "tick"], keep="last")
            parts.append(self._registers.powers(counts))
        within = np.nan_to_num(np.minimum(self._site_steps * NS, self.clock.step) / 4)
        rows = self._netting.net(
            pd.concat([x for x in parts if len(x)] or parts[:1]), within.astype(int)
        )
        rows = self._snapshots(rows.reset_index(drop=True), span)
        rows = self._with_sigmas(rows, frame)
        for event, counts_by_name in self._events.items():
            for number, count in rows["signal"][rows["event"] & event > 0].value_counts().items():
                counts_by_name[self._signals[number].name] += count
        return self._readings(self._derivations.apply(rows), frame)

    def _rows(self, frame: pd.DataFrame) -> pd.DataFrame:
        numbers = {name: frame[name].to_numpy(float) for name in ("value", "sigma")}
        return pd.DataFrame(
            {
                "place": np.arange(len(frame)),
                "signal": frame[SIGNAL].to_numpy(),
                "tick": self.clock.ticks_of(frame),
                "length": np.nan if self._dialect.interval else frame[LENGTH].to_numpy(float),
                **numbers,
            }
        )

    def _leave_out(self, rank: Callable[[int], int], kinds: Container[str], reason: str) -> None:
        """Of the ways in which one meter gives one kind, keep that of the lowest rank."""
        own = [k for k in np.flatnonzero(self._is_used).tolist() if self._signals[k].kind in kinds]
        best: dict[tuple[object, ...], int] = {}
        keys = {k: (self._signals[k].site, self._signals[k].kind) for k in own}
        for k in own:
            if self._survey.sums["values"][k]:
                best[keys[k]] = min(rank(k), best.get(keys[k], rank(k)))
        out = [k for k in own if rank(k) != best.get(keys[k], 0)]
        self._is_used[out] = False
        labels = {
            f"'{shown(self._signals[k].label)}'" for k in out if self._survey.sums["values"][k]
        }
        if labels:
            reason = reason or f"the powers are {'means' if self._has_means else 'instants'}"
            self._notes.append(
                f"left out where {reason}: {some_names(sorted(labels), NAMES_SHOWN)}"
            )

    def _steps_by_site(self) -> Floats:
        """For each signal, the interval of its meter's energies."""
        own = np.flatnonzero(self._is_used & self._is_energy)
        steps = {self._signals[k].meter or self._signals[k].site: self._steps[k] for k in own}
        return np.array([steps.get(x.meter or x.site, np.nan) for x in self._signals])

    def _find_variances(self) -> Floats:
        """Of each signal's last digit and, where a snapshot is an interval, of an instant in it."""
        sums, digits = self._survey.sums, self._survey.digit
        is_telling = sums["rises"] + sums["falls"] >= TELLING_CHANGES
        units = np.array([UNITS[signal.unit][1] for signal in self._signals])
        finest = np.min((digits * units)[self._is_energy & self._is_used], initial=np.inf) / units
        digits = np.where(is_telling, digits, np.minimum(finest, 1) * self._is_energy)
        is_idle = (sums["moved"] == 0) & [signal.flow == EXPORT for signal in self._signals]
        is_idle &= self._is_register | (self._survey.largest == 0)
        # An interval's energy is the difference of two counts, each cut off within one digit.
        self._digits = np.where(is_idle, 0, digits * self._sizes) ** 2 / np.where(
            self._is_energy, 6, 12
        )
        self._is_instant = (
            self._has_means
            & self._is_used
            & np.array(
                [
                    x.kind in DEFAULTS and (x.kind == "i" or not mean)
                    for x, mean in zip(self._signals, self._is_mean, strict=True)
                ]
            )
        )
        # Two successive instants each differ from the mean by that much.
        swings = np.array(
            [float(f"{x:.3g}") for x in sums["squares"] / np.maximum(2 * sums["steps"], 1)]
        )
        swings = np.where(self._is_instant, swings * self._sizes**2, 0)
        return np.asarray(np.where(self._is_energy, self._digits, swings))

    def _default(self, number: int) -> DefaultSigma:
        signal = self._signals[number]
        usual = DEFAULTS.get(signal.kind, DefaultSigma(np.nan, np.nan))
        usual = usual._replace(floor=usual.floor * signal.device.ratio(signal.kind))
        if signal.kind in signal.device.sigmas:
            return DefaultSigma(0, signal.device.sigmas[signal.kind])
        if signal.device.accuracy_percent > 0 and signal.kind != "pf":
            return usual._replace(percent=signal.device.accuracy_percent / 3)
        return self._chosen.get(signal.kind, usual)

    def _describe(self) -> None:
        for is_register, noun in ((False, "the energy of each interval"), (True, "registers")):
            own = np.flatnonzero(
                self._is_used & self._is_energy & (self._is_register == is_register)
            )
            if not len(own):
                continue
            labels = some_names(
                sorted({f"'{shown(self._signals[k].label)}'" for k in own}), NAMES_SHOWN
            )
            steps = {step_words(x) for x in self._steps[own[~self._survey.has_length[own]]]}
            lengths = " or ".join(sorted(steps)) or "intervals"
            self._notes.append(
                f"read as {noun}: {labels}. Each power is the mean over the {lengths} that "
                f"{self._marks} at its time; see `energy`, `interval` and `time_marks`"
            )
        if self._is_register.any():
            edge = "last" if self._marks == "start" else "first"
            self._notes.append(f"the registers' {edge} time has no interval, and is no snapshot")
        if self._is_instant.any():
            kinds = sorted({self._signals[k].kind for k in np.flatnonzero(self._is_instant)})
            self._notes.append(
                f"the sigmas of {' and '.join(kinds)} allow for how they vary within an interval; "
                "a header with 'avg' marks a mean"
            )
        if self.clock.step:
            moved = np.abs(self.clock.aligned(self.clock.ticks) - self.clock.ticks).max() / NS
            step = step_words(self.clock.step / NS)
            self._notes.append(f"times are aligned to steps of {step}, by up to {moved:g} s")

    def _snapshots(self, rows: pd.DataFrame, span: tuple[float, float]) -> pd.DataFrame:
        """Rows at the times of their snapshots, and there one for each signal."""
        rows = rows.assign(
            tick=self._snapshot_ticks(rows["tick"].to_numpy(), rows["signal"].to_numpy())
        )
        rows = rows[(rows["tick"] >= span[0]) & (rows["tick"] < span[1])]
        rows = rows[rows["tick"].isin(rows["tick"][~rows["is_between"]])]
        if len(own := np.flatnonzero(self._is_register & (self._survey.sums["values"] > 0))):
            ends = self._survey.last if self._marks == "start" else self._survey.first
            edges = self._snapshot_ticks(ends[own], own)
            is_edge = rows["tick"] == (edges.max() if self._marks == "start" else edges.min())
            if rows["value"][is_edge & self._is_register[rows["signal"]]].isna().all():
                rows = rows[~is_edge]
        is_repeat = rows.duplicated(["signal", "tick"], keep=False)
        if not self.clock.step or not is_repeat.any():
            return rows
        repeats = rows[is_repeat].sort_values(["place"], kind="stable")
        repeats = repeats.assign(value=repeats["value"].mask(np.isinf(repeats["sigma"])))
        counted_only = {x: repeats[x].where(repeats["value"].notna()) for x in ("sigma", "extra")}
        groups = repeats.assign(**counted_only).groupby(["signal", "tick"], sort=False)
        means = groups.first(skipna=False).assign(
            value=groups["value"].mean(),
            sigma=groups["sigma"].mean(),  # a meter's error does not average out
            extra=groups["extra"].mean() / groups["value"].count().clip(lower=1),
            event=AVERAGED | (groups["event"].max() & ~energy.OPENS),
        )
        return pd.concat([rows[~is_repeat], means.reset_index()], ignore_index=True)

    def _snapshot_ticks(self, ticks: Ints, signal: Ints) -> Ints:
        """An interval that ends within a longer step belongs to that step's end."""
        if self.clock.step and self._marks == "end":
            rest = np.nan_to_num(self.clock.step - self._site_steps[signal] * NS)
            ticks = ticks + np.maximum(rest, 0).astype(np.int64)
        return self.clock.aligned(ticks)

    def _with_sigmas(self, rows: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
        signal, values = rows["signal"].to_numpy(), rows["value"].to_numpy()
        sigmas, extra = rows["sigma"].to_numpy(), np.nan_to_num(rows["extra"].to_numpy())
        percent, floor = self._defaults[signal].T
        usual = np.fmax(np.abs(values) * percent / 100, floor)
        accuracy, own_floor = (
            frame[name].to_numpy(float)[rows["place"]] if name in frame else np.nan
            for name in ("accuracy_percent", "sigma_floor")
        )
        own_floor = np.where(self._is_energy[signal], np.nan, own_floor * self._sizes[signal])
        of_accuracy = np.maximum(
            np.abs(values) * accuracy / 300, np.where(own_floor > 0, own_floor, floor)
        )
        sigmas = np.where(np.isnan(sigmas), of_accuracy, sigmas)
        is_default = np.isnan(sigmas) & ~np.isnan(values)
        for own in (self._signals[k] for k in np.unique(signal[is_default])):
            is_listed = own.kind in own.device.sigmas or own.device.accuracy_percent > 0
            self._defaulted |= set() if is_listed and own.kind != "pf" else {own.kind}
        # A stated sigma covers the last digit of a value, but not that of an energy.
        extra = extra + np.where(is_default & ~self._is_energy[signal], self._digits[signal], 0)
        extra = np.where(self._is_instant[signal], np.maximum(extra, usual**2 / 4), extra)
        sigmas = np.where(is_default, usual, sigmas)
        signs = np.array([x.device.sign if x.kind in ("p", "q") else 1 for x in self._signals])
        flips = np.array([x.kind == "pf" and x.flow == "leading" for x in self._signals])
        values = np.where(flips[signal], -np.abs(values), values * signs[signal])
        return rows.assign(value=values, sigma=np.hypot(sigmas, np.sqrt(extra)))

    def _readings(self, rows: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
        rows = rows.assign(row=frame.index.to_numpy()[rows["place"]])
        rows = rows.sort_values(["row", "tick", "place"], kind="stable")
        codes, present = pd.factorize(rows["signal"])
        signals = [self._derivations.signals[number] for number in present]
        sizes = np.array([UNITS[signal.unit][1] for signal in signals], float)[codes]
        table = frame.drop(columns=[SIGNAL, LENGTH]).iloc[rows["place"]]
        columns = {name: coded(signals, name, codes) for name in (*CHANNEL, "unit")}
        table = table.assign(
            **columns,
            value=np.round(rows["value"].to_numpy(), 9) / sizes + 0.0,
            sigma=rows["sigma"].to_numpy() / sizes,
        )
        if "time" in table:
            table["time"] = self.clock.times_of(rows["tick"].to_numpy())
        if self._derivations.has_guesses:
            table["pseudo"] = np.asarray(table.get("pseudo", False)) | rows["is_guess"].to_numpy()
        return table
