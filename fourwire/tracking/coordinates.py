"""The quantities that change with time, and how readings depend on them."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag, helmert

from fourwire.arrays import Bools, Complexes, Floats, Ints, Sparse
from fourwire.grid.circuit import block_diagonal
from fourwire.grid.elements import Source
from fourwire.grid.problem import Problem

COLUMNS_AT_ONCE = 64  # keeps the states of a large grid out of memory


class PowerCoordinates:
    """A point has P, then Q, of each load leg, and then the sources' magnitudes and angles.

    They are in W, var, per unit and radians. The powers are those of the load currents at the
    voltages that the sources alone would give, so a point gives the state with no power flow.
    With the currents at nominal voltages instead, the state is linear in the coordinates. Those
    would not do for a prior: a source's angle would then soak up any link between P and Q.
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
        self._voltage, self._current, across = np.split(phasors, [terms, 2 * terms])
        self._across = across / self._no_load[:, None]
        self._driving = self._across[:, self.sources]
        self._forms = self._linear_forms(directions)

    def linear(self, state: Complexes) -> Floats:
        """The linear coordinates of a state, or of columns of changes in it."""
        return np.asarray((self._forms @ state).real)

    def to_linear(self, point: Floats) -> Floats:
        return self._scale_loads(point, 1 / self._drive(point))

    def from_linear(self, linear: Floats) -> Floats:
        return self._scale_loads(linear, self._drive(linear))

    def changes(self, linear: Floats, changes: Floats) -> Floats:
        """What columns of small changes in the linear coordinates do to the point."""
        powers = self._drive(linear)[:, None] * self._powers(changes)
        powers += self._powers(linear)[:, None] * (self._driving @ changes[self.sources])
        return np.vstack([powers.real, powers.imag, changes[self.sources]])

    def of_powers(self, powers: Floats, point: Floats) -> Floats:
        """The loads' coordinates if they drew these P and Q at the voltages of `point`."""
        sag = self._across @ self.to_linear(point) / self._drive(point)
        return self._scale_loads(powers, 1 / np.where(np.abs(sag - 1) < 0.5, sag, 1))

    def linearize(self, point: Floats, channels: Ints) -> tuple[Floats, Floats]:
        """What some channels, in rising order, would read at a point, and their Jacobian."""
        probes, linear, drive = self.problem.probes, self.to_linear(point), self._drive(point)
        is_wanted = np.zeros(len(probes), bool)
        is_wanted[channels] = True
        terms = np.flatnonzero(is_wanted[probes.owner])
        kinds = probes.kinds[probes.owner[terms], None]
        on_voltage, on_current = self._voltage[terms], self._current[terms]
        voltage, current = (on_voltage @ linear)[:, None], (on_current @ linear)[:, None]
        power = on_voltage * current.conj() + voltage * on_current.conj()
        size = (on_voltage + on_current) * np.exp(-1j * np.angle(voltage + current))
        slopes = np.where(kinds == "p", power.real, np.where(kinds == "q", power.imag, size.real))
        firsts = np.searchsorted(probes.owner[terms], channels)
        slopes = np.add.reduceat(slopes, firsts)
        is_product = (kinds[firsts, 0] == "p") | (kinds[firsts, 0] == "q")
        estimates = slopes @ linear / (1 + is_product)  # Euler's rule for homogeneous functions
        on_loads = self._powers(slopes.T).T.conj() / drive
        turned = ((on_loads * self._powers(linear)) @ self._driving).real
        return estimates, np.hstack(
            [on_loads.real, -on_loads.imag, slopes[:, self.sources] - turned]
        )

    def _drive(self, point: Floats) -> Complexes:
        """The voltage that the sources alone put across each leg, over its nominal one."""
        drive = self._driving @ point[self.sources]
        return np.asarray(np.where(np.abs(drive) > 1e-3, drive, 1e-3))

    def _powers(self, point: Floats) -> Complexes:
        return np.asarray(point[: self.legs] + 1j * point[self.legs : 2 * self.legs])

    def _scale_loads(self, point: Floats, factors: Complexes | Floats) -> Floats:
        scaled = self._powers(point) * factors
        return np.concatenate([scaled.real, scaled.imag, point[self.sources]])

    def _linear_forms(self, directions: Complexes) -> Sparse:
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
        if count == 3 and problem.options.has_own_angles:
            wanted *= np.exp(1j * np.radians([0, *reference])) * source.pattern[0] / source.pattern
    shapes = np.hstack([magnitudes, 1j * angles])
    nominal = (shapes.conj().T @ wanted).real / (np.abs(shapes) ** 2).sum(axis=0)
    return volts[:, None] * shapes, nominal, np.arange(len(nominal)) >= magnitudes.shape[1]
