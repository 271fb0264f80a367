"""M_xz = ∂x/∂z from the KKT matrix, in polar coordinates (Cano et al. 2021, section 3)."""

import numpy as np

from fourwire.analysis.kkt import Kkt, chunks
from fourwire.arrays import Complexes, Floats, Ints
from fourwire.grid.quantities import ZERO_PHASOR


def polar_sensitivity(kkt: Kkt, nodes: Ints, count: int | None = None) -> Floats:
    """Nodes by (volts, degrees) by channels, per SI unit. `count` goes beyond the file's channels.

    It is the exact derivative if the linearization has the Lagrangian's Hessian, else Hachtel's.
    """
    at = kkt.linearization
    count = len(at.estimates) if count is None else count
    matrix = np.empty((len(nodes), 2, count))
    for channels in chunks(count):
        matrix[:, :, channels] = polar_changes(
            at.state[nodes], at.to_state(kkt.gain(channels))[nodes]
        )
    return matrix


def polar_changes(voltages: Complexes, changes: Complexes) -> Floats:
    """Nodes by (volts, degrees) by the columns of `changes`; NaN for the angle of a zero phasor."""
    turned = np.exp(-1j * np.angle(voltages))[:, None] * changes
    magnitude = np.where(np.abs(voltages) > ZERO_PHASOR, np.abs(voltages), np.nan)[:, None]
    return np.stack([turned.real, np.degrees(turned.imag / magnitude)], axis=1)
