"""The sigmas of an export: a meter's own, its last digit, and an instant within an interval."""

import numpy as np
import pandas as pd

from fourwire.arrays import Floats
from fourwire.data_io.dialect import Dialect
from fourwire.data_io.exports.selection import SignalChoice
from fourwire.data_io.exports.sigmas import DEFAULTS, DefaultSigma, chosen_sigmas
from fourwire.data_io.exports.signals import Signal
from fourwire.data_io.exports.vocabulary import EXPORT
from fourwire.grid.meters import sigma_from_accuracy
from fourwire.grid.readings import ANGLES, UNITS

TELLING_CHANGES = 20  # so many values all end in a zero only if the meter has no such digit


class Allowances:
    """`variances` are what each signal's rows carry from the start, beside their sigmas."""

    def __init__(self, selection: SignalChoice, dialect: Dialect) -> None:
        self._selection, self._chosen = selection, chosen_sigmas(dialect)
        self._defaults = np.array([self._default(signal) for signal in selection.signals])
        self._defaulted: set[str] = set()
        self._digits = _digit_variances(selection)
        # The mean of a current does not follow from the mean powers either.
        is_current = np.array([signal.kind == "i" for signal in selection.signals])
        self._is_angle = np.array([signal.kind in ANGLES for signal in selection.signals])
        self._is_instant = selection.has_means & (is_current | ~selection.is_mean) & ~self._is_angle
        # Two successive instants each differ from their mean by this much. It is rounded, since
        # the order of a sum must not show in it.
        sums = selection.survey.sums
        swings = [float(f"{x:.3g}") for x in sums["squares"] / np.maximum(2 * sums["steps"], 1)]
        of_instants = np.where(self._is_instant, swings * selection.sizes**2, 0)
        self.variances: Floats = np.where(selection.is_energy, self._digits, of_instants)

    @property
    def notes(self) -> list[str]:
        notes, selection, sigmas = [], self._selection, DEFAULTS | self._chosen
        if kinds := {selection.signals[k].kind for k in selection.used(self._is_instant)}:
            notes.append(
                f"the sigmas of {' and '.join(sorted(kinds))} allow for how they vary within an "
                "interval; a header with 'avg' marks a mean"
            )
        if listed := [sigmas[kind].words(kind) for kind in DEFAULTS if kind in self._defaulted]:
            notes.append(
                f"the file gives no sigma, so these are assumed: {', '.join(listed)}; "
                "see `default_sigma`"
            )
        return notes

    def sigmas(self, rows: pd.DataFrame, frame: pd.DataFrame) -> Floats:
        """Of the rows of snapshots. `frame` has the file's own columns, at each row's `place`."""
        signal, sizes = rows["signal"].to_numpy(), np.abs(rows["value"].to_numpy())
        is_energy = self._selection.is_energy[signal]
        sizes = np.where(self._is_angle[signal] & ~np.isnan(sizes), 1.0, sizes)  # 1% is 0.01 rad
        percent, floor = self._defaults[signal].T
        usual = np.fmax(sizes * percent / 100, floor)
        accuracy, own_floor = (
            frame[name].to_numpy(float)[rows["place"]] if name in frame else np.nan
            for name in ("accuracy_percent", "sigma_floor")
        )
        own_floor = own_floor * self._selection.sizes[signal]
        floor = np.where((own_floor > 0) & ~is_energy, own_floor, floor)
        sigmas = rows["sigma"].to_numpy()
        sigmas = np.where(np.isnan(sigmas), sigma_from_accuracy(sizes, accuracy, floor), sigmas)
        is_default = np.isnan(sigmas) & ~np.isnan(sizes)
        defaulted = (self._selection.signals[k] for k in np.unique(signal[is_default]))
        self._defaulted |= {own.kind for own in defaulted if not own.has_listed_sigma}
        # A stated sigma covers the last digit of a value, but not that of an energy.
        extra = np.nan_to_num(rows["extra"].to_numpy())
        extra = extra + np.where(is_default & ~is_energy, self._digits[signal], 0)
        extra = np.where(self._is_instant[signal], np.fmax(extra, usual**2 / 4), extra)
        return np.asarray(np.hypot(np.where(is_default, usual, sigmas), np.sqrt(extra)))

    def _default(self, signal: Signal) -> DefaultSigma:
        device, usual = signal.device, DEFAULTS.get(signal.kind, DefaultSigma(np.nan, np.nan))
        usual = usual._replace(floor=usual.floor * device.ratio(signal.kind))
        if signal.kind in device.sigmas:
            return DefaultSigma(0, device.sigmas[signal.kind])
        if signal.has_listed_sigma:
            return usual._replace(percent=device.accuracy_percent / 3)
        return self._chosen.get(signal.kind, usual)


def _digit_variances(selection: SignalChoice) -> Floats:
    """A signal with few values has the finest digit of any energy in the file."""
    survey, is_energy = selection.survey, selection.is_energy
    units = np.array([UNITS[signal.unit][1] for signal in selection.signals])
    finest = np.min((survey.digit * units)[selection.used(is_energy)], initial=np.inf) / units
    is_telling = survey.sums["rises"] + survey.sums["falls"] >= TELLING_CHANGES
    digits = np.where(is_telling, survey.digit, np.minimum(finest, 1) * is_energy)
    is_idle = (survey.sums["moved"] == 0) & (selection.is_register | (survey.largest == 0))
    digits[is_idle & [signal.flow == EXPORT for signal in selection.signals]] = 0
    # An interval's energy is the difference of two counts, each cut off within one digit.
    return np.asarray((digits * selection.sizes) ** 2 / np.where(is_energy, 6, 12))
