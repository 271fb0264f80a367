"""The linear network's response to a voltage in series with a line, or a current into a bus."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from fourwire.arrays import Complexes, Ints, Sparse
from fourwire.grid.circuit import Circuit
from fourwire.grid.elements import EARTH, Branch, Node
from fourwire.grid.network import Network

SOLVES_AT_ONCE = 32
MOST_DOUBLES = 20_000_000  # a larger transfer matrix is kept in single precision


class Transfer:
    """From a source in any row of the circuit's equations to the `seen` entries of the state."""

    def __init__(self, network: Network, circuit: Circuit, seen: Ints) -> None:
        self.network, self.circuit = network, circuit
        self.layout, self.seen = self.network.layout, seen
        self.branches = {branch.name: branch for branch in self.network.branches}
        self.loads = {load.name: load for load in self.network.loads}
        self.place = np.full(self.layout.size, -1)
        self.place[seen] = np.arange(len(seen))
        counts = [len(self.layout.nodes), *(len(x.incidence) for x in self.network.branches)]
        ends = np.cumsum(counts).tolist()
        self._spans = dict(zip(self.branches, map(range, ends, ends[1:]), strict=True))
        self.series = slice(ends[0], ends[-1])

    def rows(self, names: Iterable[str]) -> Ints:
        """Of the laws of some branches, which are also the places of their series currents."""
        return np.array([row for name in names for row in self._spans.get(name, ())], int)

    def nodes(self, branch: Branch) -> Sparse:
        """From the circuit's unknowns to the voltages of a branch's terminals."""
        voltages = self.layout.to_earth(branch.terminals)
        return voltages @ sp.eye_array(voltages.shape[1], self.circuit.matrix.shape[0])

    def of_rows(self, rows: Ints, sources: Complexes) -> Complexes:
        return np.asarray(self._matrix[rows].T @ sources)

    def of_load(self, bus: str, first: str, second: str) -> Complexes:
        """Of one ampere that is drawn from one conductor and returned to another."""
        change = np.zeros(len(self.seen), complex)
        for phase, sign in ((first, -1), (second, 1)):
            if (row := self.layout.node_index.get(Node(bus, phase))) is not None:
                change += sign * self._matrix[row]
        return change

    def in_terminals(self, branch: Branch, currents: Complexes) -> Complexes:
        """Of currents into a branch that its series currents do not account for."""
        change = np.zeros((len(self.seen), currents.shape[1]), complex)
        if (first := self.layout.first_current.get(branch.name)) is not None:
            places = self.place[first : first + len(currents)]
            change[places[places >= 0]] = currents[places >= 0]
        for node, current in zip(branch.terminals, currents, strict=True):
            change += np.outer(self.of_load(*node, EARTH), current)
        return change

    def unknowns(self, states: Complexes) -> Complexes:
        """The circuit's, for columns of states: node voltages, series and source currents."""
        layout = self.layout
        terminals = self.circuit.to_state[layout.terminal_currents]
        voltages, incidence = states[layout.voltages], terminals[:, self.series].T
        through = states[layout.terminal_currents] - terminals[:, layout.voltages] @ voltages
        series = splu(sp.csc_array(incidence @ incidence.T)).solve(incidence @ through)
        return np.vstack([voltages, series, states[layout.source_currents]])

    @cached_property
    def _matrix(self) -> Complexes:
        forms = self.circuit.to_state[self.seen]
        is_large = forms.shape[0] * forms.shape[1] > MOST_DOUBLES
        matrix = np.zeros(forms.shape[::-1], np.complex64 if is_large else complex)
        used = np.flatnonzero(np.diff(forms.indptr))
        for chunk in np.array_split(used, 1 + len(used) // SOLVES_AT_ONCE):
            matrix[:, chunk] = self.circuit.factor.solve(forms[chunk].toarray().T, transposed=True)
        return matrix
