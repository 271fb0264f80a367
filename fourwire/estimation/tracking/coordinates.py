"""The quantities that change with time, and how readings depend on them."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag, helmert

from fourwire.arrays import Bools, Complexes, Floats, Ints, Sparse
from fourwire.grid.circuit import block_diagonal
from fourwire.grid.elements import Source
from fourwire.grid.problem import Problem
from fourwire.options import Options

COLUMNS_AT_ONCE = 64  # keeps the states of a large grid out of memory


class Coordinates:
    """Real coordinates in which the whole state is linear.

    First come P, then Q, of each load leg: those of its current at the no-load voltage, in W and
    var. Then come the sources' magnitudes and angles, per unit and in radians.
    """

    def __init__(self, problem: Problem) -> None:
        network, probes = problem.network, problem.probes
        layout = network.layout
        self.problem = problem
        self.legs = legs = len(layout.legs)
        parts = [_source_directions(problem, source) for source in network.sources]
        directions = block_diag(*(part[0] for part in parts))
        self.size = 2 * legs + directions.shape[1]
        self.loads, self.sources = slice(0, 2 * legs), slice(2 * legs, self.size)
        self.source_nominal: Floats = np.concatenate([part[1] for part in parts])
        self.is_angle: Bools = np.concatenate([part[2] for part in parts])
        self.is_level: Bools = (self.source_nominal > 0.5) & ~self.is_angle

        self._no_load = layout.leg_voltages @ network.no_load
        per_watt = sp.diags_array(1 / self._no_load.conj(), shape=(legs, legs))
        currents = sp.hstack([per_watt, -1j * per_watt, sp.csr_array((legs, directions.shape[1]))])
        emf = np.hstack([np.zeros((len(directions), 2 * legs)), directions])
        rows = sp.vstack([probes.voltage, probes.current, layout.leg_voltages], "csr")
        spans = [slice(k, k + COLUMNS_AT_ONCE) for k in range(0, self.size, COLUMNS_AT_ONCE)]
        phasors = np.hstack(
            [
                rows @ problem.circuit.solve(emf[:, s], currents.tocsc()[:, s].toarray())
                for s in spans
            ]
        )
        terms = len(probes.owner)
        self._voltage, self._current, self._across = np.split(phasors, [terms, 2 * terms])
        self.forms: Sparse = self._forms(directions)  # coordinates = Re(forms @ state)

    def of_state(self, state: Complexes) -> Floats:
        return np.asarray((self.forms @ state).real)

    def of_powers(self, powers: Floats, point: Floats) -> Floats:
        """The loads' coordinates if they drew these P and Q at the voltages of `point`."""
        ratio = self._across @ point / self._no_load
        ratio = np.where(np.abs(ratio - 1) < 0.5, ratio, 1)
        scaled = (powers[: self.legs] + 1j * powers[self.legs :]) / ratio
        return np.concatenate([scaled.real, scaled.imag])

    def linearize(self, point: Floats, channels: Ints) -> tuple[Floats, Floats]:
        """What some channels, in rising order, would read at a point, and their Jacobian."""
        probes = self.problem.probes
        terms = np.flatnonzero(np.isin(probes.owner, channels))
        kinds = probes.kinds[probes.owner[terms], None]
        on_voltage, on_current = self._voltage[terms], self._current[terms]
        voltage, current = (on_voltage @ point)[:, None], (on_current @ point)[:, None]
        power = on_voltage * current.conj() + voltage * on_current.conj()
        magnitude = (on_voltage + on_current) * np.exp(-1j * np.angle(voltage + current))
        slopes = np.where(
            kinds == "p", power.real, np.where(kinds == "q", power.imag, magnitude.real)
        )
        jacobian = np.add.reduceat(slopes, np.searchsorted(probes.owner[terms], channels))
        degrees = np.where(np.isin(probes.kinds[channels], ["p", "q"]), 2, 1)
        return jacobian @ point / degrees, jacobian  # Euler's rule for homogeneous functions

    def _forms(self, directions: Complexes) -> Sparse:
        network = self.problem.network
        layout = network.layout
        identity = sp.eye_array(layout.size, format="csr")
        scale = sp.diags_array(self._no_load.conj(), shape=(self.legs, self.legs))
        powers = scale @ identity[layout.load_currents]
        emf = layout.feed_voltages
        if not self.problem.has_free_source:
            behind = block_diagonal([source.impedance for source in network.sources])
            emf = emf + behind @ identity[layout.source_currents]
        # The directions are orthogonal, as vectors of real and imaginary parts.
        inverse = (directions.conj() / (np.abs(directions) ** 2).sum(axis=0)).T
        return sp.vstack([powers, 1j * powers, sp.csr_array(inverse) @ emf], "csr")


def _source_directions(problem: Problem, source: Source) -> tuple[Complexes, Floats, Bools]:
    """Columns of source voltages; their nominal coordinates; and which of them are angles.

    The first is the common level. A free source also has differences among its magnitudes.
    """
    count = len(source.phases)
    volts = source.pattern * (source.nominal_volt or problem.network.nominal_volt[source.bus])
    is_reference = source in problem.network.reference_sources
    magnitudes, angles = np.ones((count, 1)), np.ones((count, int(not is_reference)))
    wanted = np.full(count, complex(source.nominal_volt > 0))
    if problem.has_free_source:
        magnitudes = helmert(count, full=True).T * np.sqrt(count)
        angles = np.eye(count)[:, int(is_reference) :]
        reference = problem.options.reference_angles
        if count == 3 and reference != Options().reference_angles:
            wanted *= np.exp(1j * np.radians([0, *reference])) * source.pattern[0] / source.pattern
    shapes = np.hstack([magnitudes, 1j * angles])
    nominal = (shapes.conj().T @ wanted).real / (np.abs(shapes) ** 2).sum(axis=0)
    return volts[:, None] * shapes, nominal, np.arange(len(nominal)) >= magnitudes.shape[1]
