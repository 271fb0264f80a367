"""The iteration of Cano et al. 2021, eq. 1, with nothing added. All is in per unit and radians."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank

from fourwire.arrays import Bools, Complexes, Floats, Ints, Sparse
from fourwire.audit.nodal_matrices import Matrices
from fourwire.matrices import scale_rows

TOLERANCE = 1e-5  # on the largest entry of a step (Ahmed et al. 2022, section III)
MOST_STEPS = 100
RUNAWAY_PU = 1e6
ROUNDING = 1e-13  # of the terms of a phasor: below it, they have cancelled


@dataclass(frozen=True, eq=False)
class PolarFunctions:
    """Real functions of the node voltages v: each is |a|, Re(a) or Im(a) of a complex a.

    a = linear v + summation ((voltage v) ∘ conj(current v)): a voltage, a current or a power.
    """

    labels: list[str]
    linear: Sparse
    summation: Sparse
    voltage: Sparse
    current: Sparse
    is_magnitude: Bools
    is_imaginary: Bools

    def __call__(self, v: Complexes, dv: Sparse) -> tuple[Floats, Sparse]:
        """Their values and their Jacobian, given dv = ∂v/∂x."""
        u, i = self.voltage @ v, self.current @ v
        a = self.linear @ v + self.summation @ (u * i.conj())  # eq. 2, 3, 6 and 7
        da = self.linear @ dv + self.summation @ (
            scale_rows(i.conj(), self.voltage @ dv) + scale_rows(u, (self.current @ dv).conj())
        )
        # A current of zero, as at a flat start, has no direction. Its row of H is left empty.
        has_direction = np.abs(a) > ROUNDING * (abs(self.linear) @ np.abs(v))
        along = has_direction * np.exp(-1j * np.angle(a))
        turn = np.select([self.is_magnitude, self.is_imaginary], [along, -1j], 1)
        return (turn * a).real, sp.csr_array(scale_rows(turn, da).real)


@dataclass(frozen=True, eq=False)
class PolarProgram:
    """Minimise (z − h(x))ᵀ R⁻¹ (z − h(x)) subject to c(x) = 0.

    `polar` stands for [θ | V] of every node, and x for its entries `unknown`.
    """

    z: Floats
    R: Sparse
    h: PolarFunctions
    c: PolarFunctions
    unknown: Ints
    x_labels: list[str]

    def linearize(self, polar: Floats) -> Matrices:
        v, unit = phasors(polar), np.exp(1j * polar[: len(polar) // 2])
        dv = sp.hstack([sp.diags_array(1j * v), sp.diags_array(unit)], "csr")[:, self.unknown]
        (h, H), (c, C) = self.h(v, dv), self.c(v, dv)
        labels = self.x_labels, self.h.labels, self.c.labels
        return Matrices(polar[self.unknown], self.z, h, c, H, C, self.R, *labels)

    def step(self, polar: Floats, at: Matrices) -> Floats | None:
        """The next iterate by eq. 1, or None if Hachtel's matrix is singular."""
        right = np.concatenate([at.z - at.h, np.zeros(len(at.x)), -at.c])
        hachtel = sp.csc_array(at.KKT)
        hachtel.eliminate_zeros()
        if structural_rank(hachtel) < len(right):  # SuperLU does not always notice
            return None
        try:
            solution = sp.linalg.splu(hachtel).solve(right)
        except RuntimeError:
            return None
        following = polar.copy()
        following[self.unknown] += solution[len(at.z) :][: len(at.x)]
        return following if np.isfinite(following).all() else None

    def iterate(self, start: Floats) -> tuple[list[Floats], str]:
        """The iterates, from the start on, and how they ended."""
        iterates = [start]
        for _ in range(MOST_STEPS):
            following = self.step(iterates[-1], self.linearize(iterates[-1]))
            if following is None:
                return iterates, "singular"
            iterates.append(following)
            if np.abs(following - iterates[-2]).max() <= TOLERANCE:
                return iterates, "converged"
            if np.abs(phasors(following)).max() > RUNAWAY_PU:
                return iterates, "diverged"
        return iterates, "iteration_limit"


def phasors(polar: Floats) -> Complexes:
    angles, magnitudes = np.split(polar, 2)
    return np.asarray(magnitudes * np.exp(1j * angles))
