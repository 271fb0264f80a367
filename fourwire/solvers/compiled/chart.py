"""The unknowns y that IPOPT moves, as a smooth and invertible function of the program's w.

y is zero at the start and counts in about standard deviations, so that one tolerance suits every
grid. It also straightens a valley: turning a phase of a free source together with the currents of
its loads hardly changes a standard reading. In rectangular form that path is a circle, along which
Newton steps crawl for hundreds of iterations. In y it is a straight line.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Floats, Ints, Matrix, Sparse

TURN_SCALE = 100  # an angle is known so much less well than a magnitude


class Turning(NamedTuple):
    """Places in w of the phasors that turn, in groups. Each starts with its source's voltage."""

    re: Ints
    im: Ints
    group: Ints

    @property
    def heads(self) -> Ints:
        return np.flatnonzero(np.diff(self.group, prepend=-1))


class DenseChart:
    """A turning phasor is exp(jθ) · (start + scale · y), and a source voltage moves only radially.

    θ is scale · y in the place of that voltage's imaginary part.
    """

    def __init__(self, turning: Turning, size: int) -> None:
        self._turning, self._heads = turning, turning.heads
        self._re, self._im = turning.re, turning.im
        self._angles = self._im[self._heads][turning.group]  # of each phasor, its θ's place in y
        self.is_linear = not len(self._re)
        # (∂w/∂y)ᵀ. An entry of w depends on three of y: its phasor's own two, and the angle.
        places = np.repeat(np.arange(size)[:, None], 3, axis=1)
        places[self._re] = places[self._im] = np.column_stack([self._re, self._im, self._angles])
        columns = (np.zeros(places.size), places.ravel(), 3 * np.arange(size + 1))
        self._slopes = sp.csc_array(columns, (size, size))
        self._entries = self._slopes.data.reshape(size, 3)

    def centre(self, start: Floats, scale: Floats) -> None:
        self._start, self.scale = start, scale.copy()
        self._origins = start[self._re] + 1j * start[self._im]
        # What one unit of the phasor's own two entries of y adds to it, before the turn.
        self._along = np.minimum(scale[self._re], scale[self._im]).astype(complex)
        self._across = 1j * self._along
        self._along[self._heads] *= np.exp(1j * np.angle(self._origins[self._heads]))
        self._across[self._heads] = 0
        self._turn_scale = TURN_SCALE * np.abs(self._along[self._heads])[self._turning.group]
        self.scale[self._angles] = self._turn_scale
        self._entries[:, 0] = scale

    def move(self, y: Floats) -> Floats:
        """w at y, which is also where `pull` and `bend` then take their derivatives."""
        w = self._start + self.scale * y
        if not self.is_linear:
            self._turns = np.exp(1j * self._turn_scale * y[self._angles])
            moved = self._origins + self._along * y[self._re] + self._across * y[self._im]
            self._phasors = self._turns * moved
            w[self._re], w[self._im] = self._phasors.real, self._phasors.imag
            self._changes = changes = np.empty((len(moved), 3), complex)
            changes[:, 0], changes[:, 1] = self._turns * self._along, self._turns * self._across
            changes[:, 2] = 1j * self._turn_scale * self._phasors
            self._entries[self._re], self._entries[self._im] = changes.real, changes.imag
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

    def pull(self, gradients: Floats) -> Floats:
        """A gradient in w as one in y, or columns of them."""
        return np.asarray(self._slopes @ gradients)

    def bend(self, hessian: Floats, gradient: Floats) -> Floats:
        """Add the chart's own curvature to a Hessian in y, given the gradient in w."""
        slopes = (gradient[self._re] - 1j * gradient[self._im]) * self._turn_scale
        by_re, by_im, by_angle = -(slopes * self._changes.T).imag
        for places, mixed in ((self._re, by_re), (self._im, by_im)):
            hessian[places, self._angles] += mixed
            hessian[self._angles, places] += mixed
        np.add.at(hessian, (self._angles, self._angles), by_angle)
        return hessian


class SparseChart:
    """w = start + scale · y + Σ (exp ζ − 1 − ζ) q, where w still holds the whole state.

    For each group, ζ is the relative change that scale · y makes to its source voltage, and q is
    the state that the group alone produces at the start. So that voltage is start · exp ζ. Any
    complex multiple of q obeys the network's laws, which therefore stay linear in y.
    """

    def __init__(self, turning: Turning) -> None:
        self._re, self._im = turning.re[turning.heads], turning.im[turning.heads]
        self.is_linear = not len(self._re)

    def centre(self, start: Floats, scale: Floats, shares: Sparse) -> None:
        """`shares` has each q as a column, whose real part is its w."""
        self._start, self.scale, self._shares = start, scale, shares
        origins = start[self._re] + 1j * start[self._im]
        self._inverses = np.divide(1, origins, out=np.zeros_like(origins), where=origins != 0)
        self._to_exponents = self._of_heads(
            self._inverses * scale[self._re], 1j * self._inverses * scale[self._im], len(start)
        )

    def move(self, y: Floats) -> Floats:
        """w at y, which is also where `pull` and `bend` then take their derivatives."""
        self._exponents, self._slopes = self._to_exponents @ y, None
        return self._start + self.scale * y + self._detour(self._exponents)

    def locate(self, w: Floats) -> Floats:
        """The y of a point."""
        change = w - self._start
        exponents = np.log(1 + (change[self._re] + 1j * change[self._im]) * self._inverses)
        return (change - self._detour(exponents)) / self.scale

    def pull(self, gradients: Matrix) -> Any:
        """A gradient in w as one in y, or columns of them."""
        if self._slopes is None:
            turned = self._shares @ _diagonal(np.expm1(self._exponents)) @ self._to_exponents
            self._slopes = sp.csr_array((_diagonal(self.scale) + turned.real).T)
        return self._slopes @ gradients

    def bend(self, hessian: Sparse, gradient: Floats) -> Sparse:
        """Add the chart's own curvature to a Hessian in y, given the gradient in w."""
        second = _diagonal(np.exp(self._exponents) * (gradient @ self._shares))
        return hessian + (self._to_exponents.T @ second @ self._to_exponents).real

    def exponent_places(self, size: int) -> Sparse:
        """Ones at the entries of y on which each ζ depends."""
        return self._of_heads(np.ones(len(self._re)), np.ones(len(self._re)), size)

    def _detour(self, exponents: Any) -> Floats:
        return np.asarray((self._shares @ (np.expm1(exponents) - exponents)).real)

    def _of_heads(self, by_re: Any, by_im: Any, size: int) -> Sparse:
        places = (np.tile(np.arange(len(by_re)), 2), np.concatenate([self._re, self._im]))
        return sp.csr_array((np.concatenate([by_re, by_im]), places), (len(by_re), size))


def _diagonal(entries: Any) -> Sparse:
    places = np.arange(len(entries) + 1)
    return sp.csr_array((entries, places[:-1], places), (len(entries),) * 2)
