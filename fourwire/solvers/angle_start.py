"""A starting point in the frame of the angles that are read, which may be turned by any angle."""

from functools import cached_property

import numpy as np

from fourwire.arrays import Bools, Complexes, Floats
from fourwire.grid.elements import LIVE_PU
from fourwire.grid.probes import wrap
from fourwire.grid.problem import Problem

AT_ONCE = 32  # bounds the memory of solves on a large network
FAINTEST = 1e-3  # of the strongest pattern of load currents; the readings hardly see a weaker one


class AngleStart:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._probes = problem, problem.probes
        network, probes = problem.network, problem.probes
        layout, join = network.layout, network.islands.joined
        buses = [x.bus for x, _ in layout.feeds] + [x.bus for x, _ in layout.legs]
        self._members = [[join(bus, x.bus) for bus in buses] for x in problem.turning_sources]
        no_load = probes.summation @ np.abs(probes.voltage @ network.no_load)
        self._is_steady = no_load > LIVE_PU * network.node_nominal_volt.min()
        self._angles = np.flatnonzero(probes.kinds == "i_angle")
        ammeters = {x.terms[0][1]: k for k, x in enumerate(probes.probes) if x.kind == "i"}
        forms = [probes.probes[k].terms[0][1] for k in self._angles]
        self._ammeters = np.array([ammeters.get(form, -1) for form in forms], int)
        self._currents = layout.matrix(forms)

    def __call__(
        self, values: Floats, emf: Complexes, currents: Complexes, is_guess: Bools
    ) -> tuple[Complexes, Complexes]:
        """Rows of source voltages and load currents, turned; the guessed currents also aimed."""
        starts = np.hstack([emf, currents])
        for start, read, guessed in zip(starts, values, is_guess, strict=True):
            misses = read - self._probes.evaluate(self._state(start))
            for members, is_own in zip(self._members, self._problem.frame_channels, strict=True):
                is_read = is_own & np.isfinite(misses)
                is_steady = is_read & self._is_steady
                start[members] *= np.exp(
                    1j * _medoid(misses[is_steady if is_steady.any() else is_read])
                )
            if guessed.any() and np.isfinite(read[self._angles]).any():
                start[emf.shape[1] :][guessed] += self._aim(self._state(start), read, guessed)
        return starts[:, : emf.shape[1]], starts[:, emf.shape[1] :]

    def _aim(self, state: Complexes, read: Floats, legs: Bools) -> Complexes:
        """The least change of some load currents that gives the currents whose angles are read."""
        now, turns = self._currents @ state, (read - self._probes.evaluate(state))[self._angles]
        sizes = np.append(read, np.nan)[self._ammeters]
        wanted = np.where(np.isnan(sizes), np.abs(now), sizes) * np.exp(
            1j * (np.angle(now) + turns)
        )
        rows = np.isfinite(wanted)
        # An ammeter that hardly sees these legs must not be explained by them.
        shares = self._transfer / np.maximum(np.abs(self._transfer).max(axis=1), 1e-30)[:, None]
        rows &= np.abs(shares[:, legs]).max(axis=1) > 0.1
        change = np.linalg.lstsq(self._transfer[rows][:, legs], (wanted - now)[rows], FAINTEST)[0]
        return np.asarray(change)

    def _state(self, start: Complexes) -> Complexes:
        feeds = len(self._problem.network.layout.feeds)
        return self._problem.circuit.solve(start[:feeds], start[feeds:])

    @cached_property
    def _transfer(self) -> Complexes:
        """From the load currents to the currents whose angles are read."""
        layout = self._problem.network.layout
        feeds, size = len(layout.feeds), len(layout.feeds) + len(layout.legs)
        units = (
            np.eye(size, min(AT_ONCE, size - first), -first, complex)
            for first in range(feeds, size, AT_ONCE)
        )
        return np.hstack([self._currents @ self._state(unit) for unit in units])


def _medoid(angles: Floats) -> float:
    """The one nearest to all the others, which a wrong reading does not move; or else 0."""
    distances = np.abs(wrap(angles[:, None] - angles)).sum(axis=1)
    return float(angles[distances.argmin()]) if len(angles) else 0.0
