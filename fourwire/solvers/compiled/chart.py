"""The unknowns y that IPOPT moves, as a smooth and invertible function of the program's w.

y is zero at the start and counts in about standard deviations, so that one tolerance suits every
grid. It also straightens a valley: turning a phase of a free source together with the currents of
its loads hardly changes a standard reading. In rectangular form that path is a circle, along which
Newton steps crawl for hundreds of iterations. In y, one coordinate is the angle of that turn.
"""

from typing import NamedTuple

import numpy as np

from fourwire.arrays import Floats, Ints

TURN_SCALE = 100  # an angle is known so much less well than a magnitude


class Turning(NamedTuple):
    """Places in w of the phasors that turn, in groups. Each starts with its source's voltage."""

    re: Ints
    im: Ints
    group: Ints

    @property
    def heads(self) -> Ints:
        return np.flatnonzero(np.diff(self.group, prepend=-1))


class Chart:
    """A turning phasor is exp(jθ) · (start + scale · y), and a source voltage moves only radially.

    θ is scale · y in the place of that voltage's imaginary part.
    """

    def __init__(self, start: Floats, scale: Floats, turning: Turning) -> None:
        self._start, self.scale = start, scale.copy()
        self._re, self._im, self._heads = turning.re, turning.im, turning.heads
        self._angles = self._im[self._heads][turning.group]  # of each phasor, its θ's place in y
        self.is_linear = not len(self._re)
        self._origins = start[self._re] + 1j * start[self._im]
        # What one unit of the phasor's own two entries of y adds to it, before the turn.
        self._along = np.minimum(scale[self._re], scale[self._im]).astype(complex)
        self._across = 1j * self._along
        self._along[self._heads] *= np.exp(1j * np.angle(self._origins[self._heads]))
        self._across[self._heads] = 0
        self.scale[self._angles] = TURN_SCALE * np.abs(self._along[self._heads])[turning.group]
        self.move(np.zeros(len(start)))

    def move(self, y: Floats) -> Floats:
        """w at y, which is also where `pull` and `bend` then take their derivatives."""
        w = self._start + self.scale * y
        if not self.is_linear:
            self._turns = np.exp(1j * self.scale[self._angles] * y[self._angles])
            moved = self._origins + self._along * y[self._re] + self._across * y[self._im]
            self._phasors = self._turns * moved
            w[self._re], w[self._im] = self._phasors.real, self._phasors.imag
        return w

    def locate(self, w: Floats) -> Floats:
        """The y of a point."""
        y = (w - self._start) / self.scale
        phasors, heads = w[self._re] + 1j * w[self._im], self._heads
        angles = np.zeros(len(w))
        angles[self._im[heads]] = np.angle(phasors[heads] / self._along[heads])
        moved = (phasors * np.exp(-1j * angles[self._angles]) - self._origins) / self._along
        y[self._re], y[self._im] = moved.real, moved.imag
        y[self._angles] = (angles / self.scale)[self._angles]
        return y

    def pull(self, gradient: Floats) -> Floats:
        """A gradient in w as one in y."""
        pulled = gradient * self.scale
        if not self.is_linear:
            slopes = gradient[self._re] - 1j * gradient[self._im]
            pulled[self._re] = (slopes * self._turns * self._along).real
            pulled[self._im] = (slopes * self._turns * self._across).real
            on_angle = -(slopes * self._phasors).imag * self.scale[self._angles]
            pulled += np.bincount(self._angles, on_angle, len(pulled))
        return pulled

    def pull_rows(self, rows: Floats, *, twice: bool = False) -> Floats:
        """rows @ ∂w/∂y, and with `twice` from the left as well."""
        if self.is_linear:
            return rows * self.scale * self.scale[:, None] if twice else rows * self.scale
        slopes = np.diag(self.scale)
        for columns, change in (
            (self._re, self._turns * self._along),
            (self._im, self._turns * self._across),
            (self._angles, 1j * self._phasors * self.scale[self._angles]),
        ):
            slopes[self._re, columns], slopes[self._im, columns] = change.real, change.imag
        return slopes.T @ rows @ slopes if twice else rows @ slopes

    def bend(self, hessian: Floats, gradient: Floats) -> None:
        """Add the chart's own curvature to a Hessian in y, given the gradient in w."""
        slopes = (gradient[self._re] - 1j * gradient[self._im]) * self.scale[self._angles]
        for places, change in ((self._re, self._along), (self._im, self._across)):
            mixed = -(slopes * self._turns * change).imag
            hessian[places, self._angles] += mixed
            hessian[self._angles, places] += mixed
        twice_turned = -(slopes * self._phasors).real * self.scale[self._angles]
        np.add.at(hessian, (self._angles, self._angles), twice_turned)
