"""The objective's exact gradient for many snapshots at once, a row each, in turning coordinates.

A row is a point of `Unknowns`, except that each source phasor of unknown angle is a magnitude and
an angle, and each load current is relative to the angle of the source phasor that it turns with.
The gain matrix of everything but those angles then hardly differs between snapshots.
"""

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Complexes, Floats, Matrix
from fourwire.solvers.newton.equations import Equations
from fourwire.solvers.newton.meters import TINY, parts


class Polar:
    def __init__(self, equations: Equations) -> None:
        self._equations, meters, unknowns = equations, equations.meters, equations.unknowns
        self._end, self._leaders = 2 * unknowns.pairs, unknowns.leaders
        self.angles = slice(1, 2 * unknowns.free_angles, 2)  # their places in a row
        self._members = 1.0 * (unknowns.leaders[:, None] == np.arange(unknowns.free_angles))

        # The p and the q of one meter share a product. Phasors are listed as often as they are
        # used, so that the iteration needs no indexing.
        factors = np.column_stack([meters.voltage, meters.current])
        distinct, product = np.unique(factors, axis=0, return_inverse=True)
        self._basis = equations.basis[parts(np.concatenate([*distinct.T, meters.magnitude]))]
        places = 2 * product.ravel() + (meters.turn == 1j)
        powers, power = np.unique(meters.product_channel, return_inverse=True)
        self._products, self._powers = len(distinct), len(powers)
        self._summation: Matrix = None  # usually each part of each product is one reading
        if len(powers) == len(places) == len(set(places.tolist())) == 2 * len(distinct):
            powers = meters.product_channel[np.argsort(places)]
        else:
            shape = (len(powers), 2 * len(distinct))
            summation = sp.csr_array((np.ones(len(power)), (power, places)), shape=shape)
            self._summation = summation if sp.issparse(self._basis) else summation.toarray()
        self.channels = np.concatenate([powers, meters.magnitude_channel])  # the order of `values`

    def from_reduced(self, reduced: Floats) -> Floats:
        rows = reduced.copy()
        angles = np.angle(reduced[:, : 2 * self._members.shape[1]].view(complex))
        self._phasors(rows)[:] *= self._rotations(-angles)
        rows[:, self.angles] = angles
        return rows

    def to_reduced(self, rows: Floats) -> Floats:
        return self._turned(rows, self._rotations(rows[:, self.angles]))

    def gradients(self, rows: Floats, values: Floats, precisions: Floats) -> tuple[Floats, Floats]:
        """The objective of each row, and the gradient of half of it."""
        space, count, powers = self._equations.space, self._products, self._powers
        rotations = self._rotations(rows[:, self.angles])
        reduced = self._turned(rows, rotations)
        phasors = np.ascontiguousarray(space.lift(reduced.T).T @ self._basis.T).view(complex)
        voltages, currents = phasors[:, :count], phasors[:, count : 2 * count]
        measured = phasors[:, 2 * count :]
        sizes = np.abs(measured)
        products = (voltages * currents.conj()).view(float)
        summation = self._summation
        errors = np.hstack([products if summation is None else products @ summation.T, sizes])
        errors -= values
        pulls = precisions * errors

        on_parts = pulls[:, :powers]
        if summation is not None:
            on_parts = np.ascontiguousarray(on_parts @ summation)
        on_products = on_parts.view(complex)
        slopes = np.empty_like(phasors)
        np.multiply(on_products, currents, out=slopes[:, :count])
        np.multiply(on_products.conj(), voltages, out=slopes[:, count : 2 * count])
        np.multiply(
            pulls[:, powers:] / np.maximum(sizes, TINY), measured, out=slopes[:, 2 * count :]
        )
        gradients = space.reduce((slopes.view(float) @ self._basis).T).T
        return np.vecdot(pulls, errors), self._turned_back(gradients, reduced, rotations)

    def reference(self, rows: Floats) -> tuple[Floats, Floats]:
        """The angle reference's errors, and their gradients: snapshots by errors by unknowns."""
        space, reference = self._equations.space, self._equations.reference
        basis = self._equations.reference_basis
        rotations = self._rotations(rows[:, self.angles])
        reduced = self._turned(rows, rotations)
        phasors = np.ascontiguousarray(space.lift(reduced.T).T @ basis.T).view(complex)
        slopes = reference.slopes(phasors)
        gradients = [
            self._turned_back(
                space.reduce(((slopes * shares).view(float) @ basis).T).T, reduced, rotations
            )
            for shares in reference.shares
        ]
        return reference.values(phasors), np.stack(gradients, axis=1)

    def _turned(self, rows: Floats, rotations: Complexes) -> Floats:
        reduced = rows.copy()
        reduced[:, self.angles] = 0
        self._phasors(reduced)[:] *= rotations
        return reduced

    def _turned_back(self, gradients: Floats, reduced: Floats, rotations: Complexes) -> Floats:
        """The chain rule through `to_reduced`."""
        gradients = np.ascontiguousarray(gradients)
        slopes = self._phasors(gradients)
        on_angles = (slopes * self._phasors(reduced).conj()).imag @ self._members
        slopes *= rotations.conj()
        gradients[:, self.angles] = on_angles
        return gradients

    def _rotations(self, angles: Floats) -> Complexes:
        units = np.ones((len(angles), angles.shape[1] + 1), complex)
        units[:, :-1] = np.exp(1j * angles)
        return units.take(self._leaders, axis=1)

    def _phasors(self, rows: Floats) -> Complexes:
        return rows[:, : self._end].view(complex)
