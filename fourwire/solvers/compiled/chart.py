"""The unknowns y that IPOPT moves, as a smooth and invertible function of the program's w.

y is zero at the start and counts in about standard deviations, so that one tolerance suits every
grid. It also straightens a valley: turning a phase of a free source together with the currents of
its loads hardly changes a standard reading. In rectangular form that path is a circle, along which
Newton steps crawl for hundreds of iterations. In y, one coordinate is the angle of that turn.
"""

from typing import NamedTuple

import numpy as np

from fourwire.arrays import Floats, Ints, Matrix

TURN_SCALE = 100  # an angle is known so much less well than a magnitude


class Turning(NamedTuple):
    """Places in w of phasors that turn together. The first is the source's voltage."""

    re: Ints
    im: Ints


class Chart:
    """For each group, phasors = exp(jθ) · (start + scale · y), where the source's moves radially.

    θ is scale · y in the place of the source's imaginary part.
    """

    def __init__(self, start: Floats, scale: Floats, groups: list[Turning]) -> None:
        self._start, self.scale = start, scale.copy()
        self._groups = [group for group in groups if start[group.re[0]] or start[group.im[0]]]
        self._directions = []
        for re, im in self._groups:
            self.scale[re] = self.scale[im] = np.minimum(scale[re], scale[im])
            self.scale[im[0]] *= TURN_SCALE
            self._directions.append(np.exp(1j * np.arctan2(start[im[0]], start[re[0]])))
        self.move(np.zeros(len(start)))

    @property
    def is_linear(self) -> bool:
        return not self._groups

    def move(self, y: Floats) -> Floats:
        """w at y, which is also where `pull` and `bend` then take their derivatives."""
        step = self.scale * y
        self._w = w = self._start + step
        self._turns = []
        for (re, im), direction in zip(self._groups, self._directions, strict=True):
            phasors = w[re] + 1j * w[im]
            phasors[0] = complex(self._start[re[0]], self._start[im[0]]) + direction * step[re[0]]
            turns = np.full(len(re), np.exp(1j * step[im[0]]))
            phasors *= turns
            w[re], w[im] = phasors.real, phasors.imag
            turns[0] *= direction
            self._turns.append(turns)
        return w

    def locate(self, w: Floats) -> Floats:
        """The y of a point."""
        step = w - self._start
        for (re, im), direction in zip(self._groups, self._directions, strict=True):
            phasors = w[re] + 1j * w[im]
            angle = np.angle(phasors[0] / direction)
            moved = phasors * np.exp(-1j * angle) - (self._start[re] + 1j * self._start[im])
            step[re], step[im] = moved.real, moved.imag
            step[re[0]], step[im[0]] = (moved[0] / direction).real, angle
        return step / self.scale

    def pull(self, slopes: Matrix) -> Floats:
        """Derivatives in w, which run along the first axis, as derivatives in y."""
        pulled = np.array(slopes)
        for (re, im), turns in zip(self._groups, self._turns, strict=True):
            of_re, of_im = slopes[re].T, slopes[im].T
            pulled[re] = (of_re * turns.real + of_im * turns.imag).T
            pulled[im] = (of_im * turns.real - of_re * turns.imag).T
            pulled[im[0]] = of_im @ self._w[re] - of_re @ self._w[im]
        return np.asarray((pulled.T * self.scale).T)

    def bend(self, hessian: Floats, gradient: Floats) -> None:
        """Add the chart's own curvature to a Hessian in y, given the gradient in w."""
        for (re, im), turns in zip(self._groups, self._turns, strict=True):
            slopes, angle = gradient[re] - 1j * gradient[im], im[0]
            mixed = np.zeros(len(gradient))
            mixed[re], mixed[im] = -(slopes * turns).imag, -(slopes * turns).real
            mixed[angle] = -(gradient[re] @ self._w[re] + gradient[im] @ self._w[im]) / 2
            mixed *= self.scale * self.scale[angle]
            hessian[angle] += mixed
            hessian[:, angle] += mixed
