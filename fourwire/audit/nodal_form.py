"""The problem as a textbook Newton code states it: node voltages are the unknowns.

Line currents follow from Ohm's law, and the currents of loads and sources from Kirchhoff's. What
remains of Kirchhoff's law are the virtual measurements of Cano et al. 2021, section 3: zero
injections and current balances. A current that the voltages leave open, such as that of a second
customer on one node, is an unknown of its own.
"""

from collections import deque

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Complexes, Sparse
from fourwire.grid.circuit import block_diagonal
from fourwire.grid.elements import Branch
from fourwire.grid.problem import Problem

STIFF_OHM = 1e-5  # below it, the voltages across a branch cannot tell its current


class NodalForm:
    """The unknowns are phasors: each node's voltage, then the `open_currents`.

    `to_state` gives the state from them, and `laws @ unknowns` is zero if they obey the network.
    """

    def __init__(self, problem: Problem, stiff_ohm: float = STIFF_OHM) -> None:
        network, circuit = problem.network, problem.circuit
        self._layout = layout = network.layout
        nodes = len(layout.nodes)
        series = [(b, k) for b in network.branches for k in range(len(b.incidence))]
        stiffness = {branch.name: is_stiff(branch, stiff_ohm) for branch in network.branches}
        stiff = np.flatnonzero([stiffness[branch.name] for branch, _ in series])
        stiff_names = [_conductor(*series[k]) for k in stiff]
        names = stiff_names + [f"{source.name}:{phase}" for source, phase in layout.feeds]
        names += [f"{load.name}:{leg.label}" for load, leg in layout.legs]

        # The state from the voltages and from the free currents, which no admittance gives.
        ohm = circuit.matrix.tocsr()[nodes : nodes + len(series)]
        admittance = block_diagonal(
            [
                0 * b.impedance if stiffness[b.name] else np.linalg.inv(b.impedance)
                for b in network.branches
            ]
        )
        inner = circuit.to_state.tocsc()
        from_voltages = inner[:, :nodes] + inner[:, nodes : nodes + len(series)] @ (
            admittance @ ohm[:, :nodes]
        )
        legs = sp.eye_array(layout.size, len(layout.legs), k=-layout.load_currents.start)
        from_free = sp.hstack(
            [inner[:, nodes + stiff], inner[:, nodes + len(series) :], legs], format="csr"
        )

        injecting = sp.vstack([layout.leg_voltages, -layout.feed_voltages], format="csc")
        ends = sp.vstack([layout.attached, injecting[:, :nodes]], format="csc")
        leaving = sp.hstack([sp.csr_array((nodes, nodes)), ends.T], format="csr")
        edges = sp.csc_array((leaving @ from_free).real)
        parents, roots = _forest(edges)
        chords = np.setdiff1d(np.arange(len(names)), list(parents.values()))
        self.open_currents = [names[k] for k in chords]

        voltages = sp.eye_array(nodes, nodes + len(chords), format="csr")
        free = sp.csr_array(
            (np.ones(len(chords)), (chords, nodes + np.arange(len(chords)))),
            shape=(len(names), voltages.shape[1]),
        )
        free = free + _tree_currents(
            edges, parents, leaving @ from_voltages @ voltages + edges @ free
        )
        self.to_state: Sparse = sp.csr_array(from_voltages @ voltages + from_free @ free)
        self._from_free, self._chords = from_free, chords
        self._from_voltages = from_voltages

        drops = ohm[stiff][:, :nodes] @ voltages + ohm[stiff][:, nodes + stiff] @ free[: len(stiff)]
        self.laws: Sparse = sp.vstack([leaving[roots] @ self.to_state, drops], format="csr")
        is_alone = np.diff(edges.tocsr().indptr) == 0
        self.law_names = [
            ("zero_injection" if is_alone[k] else "current_balance", ":".join(layout.nodes[k]), "A")
            for k in roots
        ] + [("ohms_law", name, "V") for name in stiff_names]

    def unknowns(self, state: Complexes) -> Complexes:
        """From a state that obeys the network."""
        voltages = state[self._layout.voltages]
        if not len(self._chords):
            return voltages.copy()
        # A state holds terminal currents, and a stiff branch needs its series currents.
        rest = self._from_free.T @ (state - self._from_voltages @ voltages)
        free = sp.linalg.spsolve(sp.csc_array(self._from_free.T @ self._from_free), rest)
        return np.concatenate([voltages, free[self._chords]])


def is_stiff(branch: Branch, stiff_ohm: float = STIFF_OHM) -> bool:
    if not len(branch.impedance):
        return False
    smallest = np.linalg.svd(branch.impedance, compute_uv=False)[-1]
    return bool(smallest < stiff_ohm * np.abs(branch.incidence).max() ** 2)


def _conductor(branch: Branch, row: int) -> str:
    first = branch.terminals[int(np.argmax(branch.incidence[row] != 0))]
    return f"{branch.name}:{row + 1 if branch.is_transformer else first.phase}"


def _forest(edges: Sparse) -> tuple[dict[int, int], list[int]]:
    """For each node the free current that leads toward its root; and the roots other than earth.

    A root is the last of its nodes, which at a bus with customers is the neutral.
    """
    earth = edges.shape[0]
    neighbours: dict[int, list[tuple[int, int]]] = {}
    for edge, (start, stop) in enumerate(zip(edges.indptr[:-1], edges.indptr[1:], strict=True)):
        ends, signs = edges.indices[start:stop].tolist(), edges.data[start:stop].tolist()
        if sorted(signs) in ([-1], [1], [-1, 1]):  # a winding's current stays open
            first, second = [*ends, earth][:2]
            neighbours.setdefault(first, []).append((second, edge))
            neighbours.setdefault(second, []).append((first, edge))
    parents: dict[int, int] = {}
    roots = []
    for root in range(earth, -1, -1):
        if root in parents:
            continue
        roots.append(root)
        waiting = deque([root])
        while waiting:
            for node, edge in neighbours.get(waiting.popleft(), []):
                if node != root and node not in parents:
                    parents[node] = edge
                    waiting.append(node)
    return parents, sorted(roots[1:])


def _tree_currents(edges: Sparse, parents: dict[int, int], leaving: Sparse) -> Sparse:
    """The free currents that carry what leaves each node to its root, one level at a time."""
    nodes, own = np.array(list(parents.items()), np.int64).reshape(-1, 2).T
    chosen = sp.csr_array((np.ones(len(own)), (own, nodes)), shape=edges.shape[::-1])
    onward = sp.csr_array(-chosen.multiply(edges.T))
    handed_on = sp.eye_array(edges.shape[1]) + onward @ edges
    level = total = onward @ leaving
    while level.nnz:
        level = handed_on @ level
        total = total + level
    return total
