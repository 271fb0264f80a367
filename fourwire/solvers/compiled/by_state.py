"""The rows of a model, differentiated by the grid's state with the solver's unknowns held.

A change of the network itself moves the state so. Through these rows it reaches whatever a user
has added: readings, terms and constraints.
"""

from copy import copy
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Matrix, Sparse
from fourwire.solvers.compiled.linearize import Linearizer
from fourwire.solvers.compiled.optimizer import Optimizer
from fourwire.solvers.engine import Engine, Linearization, Solution


class ByState:
    """Each variable that a row holds becomes one more unknown, so one rule gives both parts."""

    def __init__(self, engine: Engine, optimizer: Optimizer) -> None:
        self._engine, optimizer = engine, copy(optimizer)
        program, given = optimizer.program, optimizer.coordinates
        own = given.rows[: given.linear.shape[0]]
        linear = sp.diags_array(1.0 * ~program.is_law[own], shape=(len(own),) * 2)
        linear = sp.csr_array(linear @ program.linear[own])
        held = np.unique(np.concatenate([program.forms.indices, linear.indices]))
        held = held[held < program.phasor_count]
        optimizer.coordinates = replace(
            given,
            forms=_beside(given.forms, program.forms[:, held]),
            linear=_beside(given.linear, linear[:, held]),
        )
        vars(optimizer.coordinates)["redundant"] = given.redundant
        self._linearizer, self._size = Linearizer(optimizer), given.size
        grid, size = program.blocks[0].fourwire.grid, engine.problem.network.layout.size
        parts = sp.kron(grid.from_state[:, :size], np.array([[1], [-1j]]), format="csr")
        parts = sp.block_diag([parts] * len(program.blocks), format="csr")
        self._from_state = sp.csr_array(sp.diags_array(1 / program.sizes[held]) @ parts[held])

    def __call__(self, solution: Solution) -> tuple[Linearization, Sparse]:
        """A linearization in Hachtel's form, and `Engine.by_state`."""
        size, point = self._size, solution.point
        widened = np.concatenate([point, np.zeros(self._from_state.shape[0])])
        wide = self._linearizer(
            replace(solution, point=widened, multipliers=None),
            False,
            find_state=lambda: self._engine.states(point[None])[0],
            to_state=None,
        )
        assert wide.is_assumed is not None
        own = [] if wide.own is None else [wide.own.jacobian]
        blocks = [wide.jacobian, *own, wide.constraints[np.flatnonzero(wide.is_assumed)]]
        rows = sp.vstack([sp.csr_array(block[:, size:]) for block in blocks], format="csr")
        narrow = replace(
            wide,
            jacobian=wide.jacobian[:, :size],
            constraints=wide.constraints[:, :size],
            own=wide.own and wide.own._replace(jacobian=wide.own.jacobian[:, :size]),
            direct=None,
        )
        return narrow, sp.csr_array(rows @ self._from_state)


def _beside(first: Matrix, second: Sparse) -> Matrix:
    if sp.issparse(first):
        return sp.hstack([first, second], format="csr")
    return np.hstack([first, second.toarray()])
