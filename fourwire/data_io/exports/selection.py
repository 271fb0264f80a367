"""Which signals of a file are used, and as what."""

from collections.abc import Callable, Container, Iterable, Sequence

import numpy as np

from fourwire.arrays import Bools
from fourwire.data_io.dialect import Dialect
from fourwire.data_io.exports import energy
from fourwire.data_io.exports.clock import ExportClock, step_words
from fourwire.data_io.exports.netting import Netting
from fourwire.data_io.exports.signals import POWERS, Signal, labels
from fourwire.data_io.exports.survey import Survey
from fourwire.data_io.exports.vocabulary import AVERAGE
from fourwire.errors import Fault, InputError


class SignalChoice:
    """Each array has an entry for each signal. A meter's power is used in one form only."""

    def __init__(
        self,
        signals: Sequence[Signal],
        survey: Survey,
        clock: ExportClock,
        dialect: Dialect,
        file: str,
    ) -> None:
        self.signals, self.survey = signals, survey
        self.notes: list[str] = []
        self.sizes = np.array([signal.size for signal in signals])
        self.is_used = np.ones(len(signals), bool)
        self.is_energy = np.array([signal.is_energy for signal in signals])
        self.is_mean = self.is_energy | [signal.nature == AVERAGE for signal in signals]
        self._leave_out(self.is_energy, POWERS, "the power is read too")
        given = (signals, self.used(self.is_energy), survey)
        self.steps = energy.interval_seconds(*given, clock, dialect, file)
        self.is_register = energy.find_registers(*given, self.steps, dialect, file)
        if self.is_register.any() and (len(clock.times) < 2 or not clock.is_timed):
            cause = "a register gives a power only between two times: see `energy`"
            raise InputError(Fault(cause, file))
        self._leave_out(self.is_register, POWERS, "each interval is read too")
        self._leave_out(self.is_mean, POWERS, "the instant is read too")
        self.has_means = any(signals[k].kind in POWERS for k in self.used(self.is_mean))
        reason = f"the powers are {'means' if self.has_means else 'instants'}"
        self._leave_out(self.is_mean != self.has_means, ("v", "i", "pf"), reason)
        self.netting = Netting(signals, self.is_used, self.is_register, survey, file)
        self.is_register &= self.is_used
        meter: Callable[[Signal], object] = lambda signal: signal.meter or signal.site  # noqa: E731
        steps = {meter(signals[k]): self.steps[k] for k in self.used(self.is_energy)}
        self.meter_steps = np.array([steps.get(meter(signal), np.nan) for signal in signals])

    def used(self, where: Bools | bool = True) -> list[int]:
        return [int(k) for k in np.flatnonzero(self.is_used & where)]

    def energy_notes(self, marks: str) -> Iterable[str]:
        for is_register, noun in ((False, "the energy of each interval"), (True, "registers")):
            if own := self.used(self.is_energy & (self.is_register == is_register)):
                steps = {step_words(self.steps[k]) for k in own if not self.survey.has_length[k]}
                yield (
                    f"read as {noun}: {labels(self.signals[k] for k in own)}. Each power is the "
                    f"mean over the {' or '.join(sorted(steps)) or 'intervals'} that {marks} at "
                    "its time; see `energy`, `interval` and `time_marks`"
                )
        if self.is_register.any():
            edge = "last" if marks == "start" else "first"
            yield f"the registers' {edge} time has no interval, and is no snapshot"

    def _leave_out(self, is_second: Bools, kinds: Container[str], reason: str) -> None:
        """Where a meter gives one kind in two ways, the second is not needed."""
        keys = {k: (x.site, x.kind) for k in self.used() if (x := self.signals[k]).kind in kinds}
        has_values = self.survey.sums["values"] > 0
        seconds = {keys[k] for k in keys if has_values[k] and is_second[k]}
        seconds -= {keys[k] for k in keys if has_values[k] and not is_second[k]}
        out = [k for k in keys if is_second[k] != (keys[k] in seconds)]
        self.is_used[out] = False
        if listed := labels(self.signals[k] for k in out if has_values[k]):
            self.notes.append(f"left out where {reason}: {listed}")
