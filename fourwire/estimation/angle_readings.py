"""Which readings of angles count in a snapshot, and the origin of angles where none does."""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from fourwire.arrays import Bools, Floats
from fourwire.estimation.tight_readings import usual_sizes
from fourwire.grid.elements import Source
from fourwire.grid.problem import Problem
from fourwire.grid.terms import EMF

ORIGIN = "origin"  # the meter of the pseudo-readings
ORIGIN_SIGMA = 1e-6  # radians. The reading is critical, so it is met exactly whatever its sigma.
# A phasor that is read below both of these may be zero, and its angle is then noise.
FAINT_SIGMAS, FAINT_SHARE = 4.0, 0.02


class AngleReadings:
    """A source is free to turn wherever its island has a channel for an angle.

    So each such source gets a pseudo-reading of its given angle: these follow the others in
    `channels`, and are blank unless a snapshot has no other angle.
    """

    def __init__(self, problem: Problem) -> None:
        probes, channels = problem.probes, problem.channels
        self._angles = np.flatnonzero(probes.is_angle)
        if not len(self._angles):
            return
        self._sizes, self._in_frame = usual_sizes(problem.network, channels), problem.frame_channels
        sources = problem.turning_sources
        self._given = np.array([np.angle(source.pattern[0]) for source in sources])
        phasors: dict[object, int] = {}
        codes = np.array(
            [
                phasors.setdefault(x.terms[0][1] or x.terms[0][0], len(phasors))
                if len(x.terms) == 1
                else -1
                for x in probes.probes
            ]
        )
        self._is_void = codes[self._angles] == phasors.get(())
        is_same = codes[self._angles, None] == codes
        self._witnesses = [
            sp.csr_array(1.0 * (is_same & np.isin(probes.kinds, kinds))).T
            for kinds in (["v", "i"], ["p"], ["q"])
        ]
        values = self(channels.values[None], channels.sigmas[None])[0][0]
        rows = [_origin_row(source, problem.has_free_source) for source in sources]
        table = pd.DataFrame(rows, np.zeros(len(rows), int), ["bus", "element", "phase"])
        table = table.assign(meter=ORIGIN, kind="v_angle", voltage_phase="", unit="rad")
        table = table.assign(value=values[len(channels) :], sigma=ORIGIN_SIGMA)
        given = channels.table.assign(
            value=channels.table["value"].mask(np.isnan(values[: len(channels)]))
        )
        self.channels = replace(channels, table=pd.concat([given, table]) if rows else given)

    def __call__(self, values: Floats, sigmas: Floats) -> tuple[Floats, Floats]:
        """Rows over the problem's channels: without the faint angles, and with the origins."""
        if not len(self._angles):
            return values, sigmas
        values = np.where(self.are_faint(values, sigmas), np.nan, values)
        is_read = np.isfinite(values)
        is_needed = ~(is_read @ self._in_frame.T) & is_read.any(axis=1, keepdims=True)
        origins = np.where(is_needed, self._given, np.nan)
        return np.hstack([values, origins]), np.hstack(
            [sigmas, np.full_like(origins, ORIGIN_SIGMA)]
        )

    def are_faint(self, values: Floats, sigmas: Floats) -> Bools:
        """The angles of phasors that are zero for all that their magnitudes, or p and q, say."""
        is_faint = np.zeros(values.shape, bool)
        if len(self._angles):
            is_clear = np.abs(values) > np.minimum(FAINT_SIGMAS * sigmas, FAINT_SHARE * self._sizes)
            has_size, has_p, has_q = (np.isfinite(values) @ x > 0 for x in self._witnesses)
            is_seen = is_clear @ sum(self._witnesses) > 0
            is_faint[:, self._angles] = self._is_void | ((has_size | has_p & has_q) & ~is_seen)
        return is_faint


def _origin_row(source: Source, is_free: bool) -> tuple[str, str, str]:
    terminal = f"{source.phases[0]}-{source.returns}"
    return source.bus, source.name, terminal if is_free or not source.impedance.any() else EMF
