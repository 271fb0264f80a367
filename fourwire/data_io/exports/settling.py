"""From signals to readings: all that takes more than one row to know.

A `Settler` first surveys the whole file. After that, a snapshot depends only on the rows within
`reach` of it, so a long file gives the same readings piece by piece as it does whole.

The steps pass on rows with these columns, in SI units: `signal`, `tick`, `value`, `sigma`, `extra`
(a variance beside the sigma), `place` (the position of the file's row) and `event` (for the notes).
"""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from fourwire.arrays import Bools, Ints
from fourwire.data_io.exports import energy
from fourwire.data_io.exports.allowances import Allowances
from fourwire.data_io.exports.clock import NS, ExportClock, step_words
from fourwire.data_io.exports.netting import part_groups, require_paired, with_halves_alike
from fourwire.data_io.exports.reactive import Derivations
from fourwire.data_io.exports.rows import SIGNAL, RowReader
from fourwire.data_io.exports.selection import SignalChoice
from fourwire.data_io.exports.signals import coded, listed
from fourwire.data_io.exports.survey import Survey
from fourwire.data_io.exports.time_columns import LENGTH
from fourwire.data_io.exports.vocabulary import FLOW_SIGNS
from fourwire.grid.probes import wrap
from fourwire.grid.readings import ANGLES, CHANNEL, UNITS
from fourwire.wording import counted

AVERAGED = 16  # a further bit of the column `event`
_EVENTS = {
    energy.OPENS: "no power is known for {} at {}: the register has no other reading near enough",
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
        signals, dialect = with_halves_alike(reader.signals), reader.dialect
        self._marks, self._has_interval = reader.marks, bool(dialect.interval)
        self.clock = ExportClock(times, dialect, file)
        survey = Survey(part_groups(signals))
        for frame in pieces:
            survey.add(self._rows(frame))
        require_paired(signals, survey, file)
        self._chosen = chosen = SignalChoice(signals, survey, self.clock, dialect, file)
        self._allowances = Allowances(chosen, dialect)
        self._registers = energy.Registers(signals, survey, chosen.steps, self._marks)
        is_read = (survey.sums["values"] > 0) | [x.kind in ("s", "pf") for x in signals]
        standing = [k for k in chosen.used(is_read) if chosen.netting.stands(k)]
        self._derivations = Derivations(list(signals), standing, dialect.power_factor)
        self._signs = np.array([x.device.sign if x.kind in ("p", "q") else 1 for x in signals])
        self._pf_signs = np.array(
            [FLOW_SIGNS[x.flow] * bool(x.kind == "pf" and x.flow) for x in signals]
        )
        # A direction that was applied must not be applied again by whoever reads the result.
        self._spent = [SIGNAL, LENGTH, *(reader.directions if chosen.netting.has_effect else ())]
        self._events: dict[int, Counter[str]] = {event: Counter() for event in _EVENTS}
        longest = np.max(chosen.steps[chosen.is_register], initial=0)
        self.reach = int((2 * energy.LONGEST_GAP + 3) * longest * NS) + 3 * self.clock.step

    @property
    def notes(self) -> list[str]:
        """Whole once every piece is settled."""
        chosen, clock = self._chosen, self.clock
        notes = [*chosen.notes, *chosen.energy_notes(self._marks), *chosen.netting.notes]
        if clock.step:
            moved = np.abs(clock.aligned(clock.ticks) - clock.ticks).max() / NS
            step = step_words(clock.step / NS)
            notes.append(f"times are aligned to steps of {step}, by up to {moved:g} s")
        notes += [
            _EVENTS[event].format(counted(counts.total(), "reading"), listed(counts))
            for event, counts in self._events.items()
            if counts
        ]
        return [*notes, *self._derivations.notes, *self._allowances.notes]

    def settle(
        self, frame: pd.DataFrame, span: tuple[float, float] = (-np.inf, np.inf)
    ) -> pd.DataFrame:
        """The readings whose ticks lie in `span`, from all rows within `reach` of it."""
        rows = self._snapshots(self._powers(self._rows(frame)), span)
        if self.clock.step:
            rows = _averaged(rows, np.isin([x.kind for x in self._derivations.signals], ANGLES))
        signal, values = rows["signal"].to_numpy(), rows["value"].to_numpy()
        stated = self._pf_signs[signal]
        rows = rows.assign(
            value=np.where(stated, stated * np.abs(values), values * self._signs[signal]),
            sigma=self._allowances.sigmas(rows, frame),
        )
        for event, counts in self._events.items():
            for number, count in rows["signal"][rows["event"] & event > 0].value_counts().items():
                counts[self._chosen.signals[number].name] += count
        return self._readings(self._derivations.apply(rows), frame)

    def _rows(self, frame: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "place": np.arange(len(frame)),
                "signal": frame[SIGNAL].to_numpy(),
                "tick": self.clock.ticks_of(frame),
                "length": np.nan if self._has_interval else frame[LENGTH].to_numpy(float),
                **{name: frame[name].to_numpy(float) for name in ("value", "sigma")},
            }
        )

    def _powers(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The used rows in SI units, with energies as powers and their parts summed."""
        chosen = self._chosen
        rows = rows[chosen.is_used[rows["signal"]]]
        signal = rows["signal"].to_numpy()
        rows = rows.assign(
            **{name: rows[name] * chosen.sizes[signal] for name in ("value", "sigma")},
            extra=self._allowances.variances[signal],
            event=0,
            is_between=False,
            is_guess=False,
        )
        is_energy, is_register = chosen.is_energy[signal], chosen.is_register[signal]
        parts = [rows[~is_energy], energy.mean_powers(rows[is_energy & ~is_register], chosen.steps)]
        if is_register.any():
            parts.append(self._registers.powers(rows[is_register]))
        rows = pd.concat([part for part in parts if len(part)] or parts[:1])
        within = np.nan_to_num(np.minimum(chosen.meter_steps * NS, self.clock.step) / 4)
        return chosen.netting.net(rows, within.astype(np.int64)).reset_index(drop=True)

    def _snapshots(self, rows: pd.DataFrame, span: tuple[float, float]) -> pd.DataFrame:
        """Rows at the times of their snapshots. Neither a gap nor an opening count makes one."""
        chosen, is_start = self._chosen, self._marks == "start"
        rows = rows.assign(tick=self._ticks(rows["tick"].to_numpy(), rows["signal"].to_numpy()))
        rows = rows[(rows["tick"] >= span[0]) & (rows["tick"] < span[1])]
        rows = rows[rows["tick"].isin(rows["tick"][~rows["is_between"]])]
        own = np.flatnonzero(chosen.is_register & (chosen.survey.sums["values"] > 0))
        if not len(own):
            return rows
        edges = self._ticks((chosen.survey.last if is_start else chosen.survey.first)[own], own)
        is_edge = rows["tick"] == (edges.max() if is_start else edges.min())
        is_empty = rows["value"][is_edge & chosen.is_register[rows["signal"]]].isna().all()
        return rows[~is_edge] if is_empty else rows

    def _ticks(self, ticks: Ints, signal: Ints) -> Ints:
        """An interval that ends within a longer step belongs to that step's end."""
        if self.clock.step and self._marks == "end":
            rest = np.nan_to_num(self.clock.step - self._chosen.meter_steps[signal] * NS)
            ticks = ticks + np.maximum(rest, 0).astype(np.int64)
        return self.clock.aligned(ticks)

    def _readings(self, rows: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
        rows = rows.assign(row=frame.index.to_numpy()[rows["place"]])
        rows = rows.sort_values(["row", "tick", "place"], kind="stable")
        codes, present = pd.factorize(rows["signal"])
        signals = [self._derivations.signals[number] for number in present]
        sizes = np.array([UNITS[signal.unit][1] for signal in signals], float)[codes]
        values = rows["value"].to_numpy()
        is_counted = self._chosen.is_energy.any() & (np.abs(values) < 1e12)
        values = np.where(is_counted, np.round(values * is_counted, 6), values) + 0.0  # never -0
        table = frame.drop(columns=self._spent).iloc[rows["place"]]
        table = table.assign(
            **{name: coded(signals, name, codes) for name in (*CHANNEL, "unit")},
            value=values / sizes,
            sigma=rows["sigma"].to_numpy() / sizes,
        )
        if "time" in table:
            table["time"] = self.clock.times_of(rows["tick"].to_numpy())
        if self._derivations.has_guesses:
            table["pseudo"] = np.asarray(table.get("pseudo", False)) | rows["is_guess"].to_numpy()
        return table


def _averaged(rows: pd.DataFrame, is_angle: Bools) -> pd.DataFrame:
    """One row for each signal in each snapshot."""
    keys = ["signal", "tick"]
    if not (is_repeat := rows.duplicated(keys, keep=False)).any():
        return rows
    repeats = rows[is_repeat].sort_values("place", kind="stable")
    is_read = repeats["value"].notna() & ~np.isinf(repeats["sigma"])
    read = {name: repeats[name].where(is_read) for name in ("value", "sigma", "extra")}
    first = repeats.assign(**read).groupby(keys, sort=False)["value"].transform("first")
    nearest = first + wrap(
        (read["value"] - first).to_numpy()
    )  # the mean of 179° and −179° is not 0
    read["value"] = read["value"].mask(is_angle[repeats["signal"]], nearest)
    groups = repeats.assign(**read).groupby(keys, sort=False)
    means = repeats.drop_duplicates(keys).set_index(keys)
    means = means.assign(
        value=groups["value"].mean(),
        sigma=groups["sigma"].mean(),  # a meter's error does not average out
        extra=groups["extra"].mean() / groups["value"].count().clip(lower=1),
        event=AVERAGED | (groups["event"].max() & ~energy.OPENS),
    )
    return pd.concat([rows[~is_repeat], means.reset_index()], ignore_index=True)
