"""Which phasors each reading is made of.

Every reading is the magnitude or angle of a phasor, or a sum of products of two, and each phasor is
linear in the state. A synthetic measurement is a power whose voltage probe is on another phase.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Bools, Complexes, Floats, Ints, Sparse
from fourwire.errors import Fault, InputError
from fourwire.grid.layout import Layout
from fourwire.grid.network import Network
from fourwire.grid.quantities import ZERO_PHASOR
from fourwire.grid.readings import ANGLES, QUANTITY, Readings, first_rows, row_codes
from fourwire.grid.terms import Omitted, Term, Unresolved, reading_terms

# A measured magnitude is rounded off within this many sigmas of zero: too little to see, and a
# current of 0 A then has a derivative.
SMOOTHING_SIGMAS = 1e-4
NO_ANGLE_PU = 1e-5  # a smaller phasor fits any reading of its angle


@dataclass(frozen=True)
class Probe:
    """`v` is |voltage| and `i` is |current| of the one term; p + jq = Σ voltage · conj(current).

    `v_angle` is the voltage's angle. `i_angle` is the current's, less the voltage's if it has one.
    """

    kind: str
    terms: tuple[Term, ...]

    @property
    def sets_frame(self) -> bool:
        """Whether it changes when all phasors turn together."""
        return self.kind in ANGLES and bool(self.terms[0][0]) != bool(self.terms[0][1])


class Probes:
    """Many probes as matrices: a row of `voltage` and of `current` for each term."""

    def __init__(self, layout: Layout, probes: Sequence[Probe]) -> None:
        self.probes = tuple(probes)
        self.kinds = np.array([probe.kind for probe in probes], "U7")
        self.is_angle: Bools = np.isin(self.kinds, ANGLES)
        terms = [term for probe in probes for term in probe.terms]
        self.voltage: Sparse = layout.matrix([voltage for voltage, _ in terms])
        self.current: Sparse = layout.matrix([current for _, current in terms])
        self.owner = np.repeat(np.arange(len(probes)), [len(probe.terms) for probe in probes])
        self.summation: Sparse = sp.csr_array(
            (np.ones(len(terms)), (self.owner, np.arange(len(terms)))),
            shape=(len(probes), len(terms)),
        )

    def __len__(self) -> int:
        return len(self.probes)

    def attainable(self, values: Floats) -> Floats:
        """Values of these probes, snapshot after snapshot, with a negative current at zero.

        Noise can make a current read below zero, where the objective would have a kink.
        """
        rows = values.reshape(-1, len(self)) if len(self) else values
        return np.where((self.kinds == "i") & (rows < 0), 0.0, rows).reshape(values.shape)

    def evaluate(self, states: Complexes, near: Floats | None = None) -> Floats:
        """What perfect meters would read, in SI units. Columns of states give columns.

        An angle lies within half a turn of its entry in `near`, or else of zero.
        """
        voltage, current = self.voltage @ states, self.current @ states
        power = self.summation @ (voltage * current.conj())
        kinds = self.kinds.reshape(-1, *[1] * (states.ndim - 1))
        magnitude = np.abs(self.summation @ (voltage + current))  # one of the two is empty
        values = np.select([kinds == "p", kinds == "q"], [power.real, power.imag], magnitude)
        if self.is_angle.any():
            of_voltage, of_current = (self.summation @ np.angle(x) for x in (voltage, current))
            angles = np.where(kinds == "v_angle", of_voltage, of_current - of_voltage)
            centres = 0.0 if near is None else np.nan_to_num(near)
            values[self.is_angle] = (centres + wrap(angles - centres))[self.is_angle]
        return np.asarray(values)

    def gradient(self, state: Complexes) -> Sparse:
        """The matrix D such that a small change of state changes the readings by Re(D @ change).

        A phasor of zero has no direction, so its magnitude and its angle get no slope.
        """
        phasors = np.array([self.voltage @ state, self.current @ state])
        voltage, current = phasors
        inverse = np.divide(1, phasors, 0 * phasors, where=np.abs(phasors) > ZERO_PHASOR)
        by_kind = {
            "p": phasors[::-1].conj(),
            "q": [-1j * current.conj(), 1j * voltage.conj()],
            "v_angle": -1j * inverse,
            "i_angle": [1j * inverse[0], -1j * inverse[1]],
        }
        kinds = self.kinds[self.owner]
        slopes = np.select(
            [kinds == x for x in by_kind], [*by_kind.values()], abs(phasors) * inverse
        )
        terms, columns, factors = self._entries
        places = np.tile(self.owner, 2)[terms], columns
        return sp.csr_array((slopes.ravel()[terms] * factors, places), (len(self), len(state)))

    @cached_property
    def _entries(self) -> tuple[Ints, Ints, Floats]:
        """Of `voltage` above `current`."""
        both = sp.vstack([self.voltage, self.current], format="coo")
        return both.row, both.col, both.data


def wrap(radians: Floats) -> Floats:
    """The same angles, from −π up to π."""
    return (radians + np.pi) % (2 * np.pi) - np.pi


def resolve_probes(network: Network, readings: Readings) -> tuple[Probes, Bools]:
    """Probes for the rows on this network, and which rows those are. Refuses all faults at once."""
    probes, faults = _resolve_rows(network, readings)
    if faults:
        raise InputError(faults)
    inside = np.array([probe is not None for probe in probes], bool)
    return Probes(network.layout, [probe for probe in probes if probe is not None]), inside


def probe_faults(network: Network, readings: Readings) -> list[Fault]:
    """Every row whose bus, element or phase the network does not have."""
    return _resolve_rows(network, readings)[1]


def _resolve_rows(network: Network, readings: Readings) -> tuple[list[Probe | None], list[Fault]]:
    codes = row_codes(readings.table, QUANTITY)
    distinct: list[Probe | None] = []
    causes = {}
    for quantity in readings.table[QUANTITY].iloc[first_rows(codes)].to_numpy(object).tolist():
        try:
            distinct.append(resolve_probe(network, *quantity))
        except InputError as error:
            causes[len(distinct)] = str(error)
            distinct.append(None)
    faults = [
        Fault(causes[codes[k]], readings.file, int(readings.table.index[k]))
        for k in np.flatnonzero(np.isin(codes, list(causes)))
    ]
    return np.array(distinct, object)[codes].tolist(), faults


def resolve_probe(
    network: Network, kind: str, bus: str, element: str, phase: str, voltage_phase: str = ""
) -> Probe | None:
    """The probe of one reading, or None if it lies in a part that the network leaves out."""
    try:
        return Probe(kind, tuple(reading_terms(network, kind, bus, element, phase, voltage_phase)))
    except Omitted:
        return None
    except Unresolved as error:
        if element.lower() in network.omitted_elements and network.find_bus(bus):
            return None
        raise InputError(str(error)) from None
