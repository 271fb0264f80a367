"""The network as one sparse linear system: given source voltages and load currents, the state.

The power flow, the starting point and the Newton solvers use this. The Pyomo model does not: it
states the same laws for itself.
"""

from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Complexes, Sparse
from fourwire.errors import InputError
from fourwire.grid.elements import Branch, Node, Source
from fourwire.grid.layout import Layout
from fourwire.matrices import Factorised


class Wiring(Protocol):
    """What a circuit needs of a `Network`."""

    @property
    def name(self) -> str: ...
    @property
    def layout(self) -> Layout: ...
    @property
    def branches(self) -> tuple[Branch, ...]: ...
    @property
    def sources(self) -> tuple[Source, ...]: ...
    @property
    def floating(self) -> tuple[Node, ...]: ...


class Circuit:
    """Unknowns [node voltages, series currents, source currents]; rows [Kirchhoff, Ohm, source].

    `ideal_sources` leaves out the source impedances, so that `emf` is the terminal voltage.
    `leg_admittance` puts an admittance across each load leg, beside the current given to `solve`.
    Without it, a conductor that only loads hold in place (`network.floating`) is set to zero volts.
    """

    def __init__(
        self,
        network: Wiring,
        *,
        ideal_sources: bool = False,
        leg_admittance: Complexes | None = None,
    ) -> None:
        self.layout = layout = network.layout
        nodes, feeds = len(layout.nodes), len(layout.feeds)
        attached = layout.attached
        incidence = block_diagonal([branch.incidence for branch in network.branches])
        impedance = block_diagonal([branch.impedance for branch in network.branches])
        shunt = block_diagonal([branch.shunt for branch in network.branches]) @ attached
        behind = block_diagonal([s.impedance * (not ideal_sources) for s in network.sources])
        legs, fed = layout.leg_voltages[:, :nodes], layout.feed_voltages[:, :nodes]
        series = incidence.shape[0]

        across = np.zeros(len(layout.legs), complex) if leg_admittance is None else leg_admittance
        leg_part = sp.diags_array(across, shape=(len(across),) * 2) @ legs
        is_held = np.zeros(nodes)
        if leg_admittance is None:
            is_held[[layout.node_index[node] for node in network.floating]] = 1
        balanced = sp.diags_array(1 - is_held)
        nodal = balanced @ (attached.T @ shunt + legs.T @ leg_part) + sp.diags_array(is_held)
        self.matrix: Sparse = sp.block_array(
            [
                [nodal, balanced @ (incidence @ attached).T, -balanced @ fed.T],
                [incidence @ attached, -impedance, None],
                [fed, None, behind],
            ],
            format="csc",
            dtype=complex,
        )
        self.matrix.eliminate_zeros()
        # matrix @ unknowns = from_emf @ emf + from_loads @ load currents
        self.from_emf: Sparse = sp.eye_array(
            nodes + series + feeds, feeds, k=-nodes - series
        ).tocsr()
        self.from_loads: Sparse = sp.vstack(
            [-balanced @ legs.T, sp.csr_array((series + feeds, len(across)))], format="csr"
        )
        # state = to_state @ unknowns, plus the load currents in their own places
        self.to_state: Sparse = sp.block_array(
            [
                [sp.eye_array(nodes), None, None],
                [shunt, incidence.T, None],
                [leg_part, None, None],
                [None, None, sp.eye_array(feeds)],
            ],
            format="csr",
            dtype=complex,
        )
        try:
            self.factor = Factorised(self.matrix)
        except RuntimeError as error:
            raise InputError(
                f"{network.name}: the network's equations are singular; look for a short circuit "
                "of zero impedance across a source"
            ) from error

    def solve(self, emf: Complexes, load_currents: Complexes) -> Complexes:
        """The state vector. Columns of the arguments give columns of states."""
        given = np.asarray(self.from_emf @ emf + self.from_loads @ load_currents, complex)
        state: Complexes = self.to_state @ self.factor.solve(given)
        state[self.layout.load_currents] += load_currents
        return state


def block_diagonal(blocks: list[Any]) -> Sparse:
    """Like SciPy's `block_diag`, but quick for thousands of small dense blocks, or none."""
    shapes = np.array([block.shape for block in blocks], int).reshape(-1, 2)
    corners = np.cumsum(shapes, axis=0) - shapes
    sizes = shapes.prod(axis=1)
    owner = np.repeat(np.arange(len(blocks)), sizes)
    within = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    rows, columns = np.divmod(within, shapes[owner, 1])
    values = np.concatenate([np.zeros(0), *(block.ravel() for block in blocks)])
    matrix = sp.csr_array(
        (values, (corners[owner, 0] + rows, corners[owner, 1] + columns)),
        shape=tuple(shapes.sum(axis=0)),
    )
    matrix.eliminate_zeros()
    return matrix
