"""One program for all snapshots, and its optimum told snapshot by snapshot."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from fourwire.analysis.idle_rows import idle_redundancy
from fourwire.analysis.kkt import Kkt
from fourwire.analysis.observability import anchors_in_use
from fourwire.analysis.residuals import ResidualTest, whitened_residuals
from fourwire.arrays import Bools, Floats, Ints
from fourwire.estimation.estimator import Estimator
from fourwire.estimation.result import concatenate
from fourwire.estimation.solution_tables import Analysed, user_tables
from fourwire.estimation.tabulate import Tabulated, Tabulator
from fourwire.solvers.engine import Solution


class JointTabulator(Tabulator):
    """It takes the one solution of a joint model."""

    def __call__(self, solutions: Sequence[Solution], times: pd.Index) -> Tabulated:
        blocks = list(self.estimator.model.at.values())
        solution, kkt = self.estimator.judge(solutions[0], factor=True)
        whole = self.analyse(solution, kkt)
        parts = _split(self.estimator, whole, kkt, blocks)
        size = self.estimator.problem.network.layout.size
        states = np.zeros((0, size), complex) if kkt is None else kkt.linearization.state
        tabulated = self.tabulate(parts, times, states.reshape(-1, size))
        # What the snapshots share is listed once, without a time.
        shared = user_tables(
            [_own_part(whole, blocks, None)], times[:1].where([False]), self._uncertainty
        )
        tables = dict(tabulated.tables)
        for name in shared.keys() & tables.keys():
            if len(shared[name]):
                tables[name] = concatenate([shared[name], tables[name]])
        return tabulated._replace(tables=tables, joint=solution)


def _split(
    estimator: Estimator, whole: Analysed, kkt: Kkt | None, blocks: list[Any]
) -> list[Analysed]:
    solution, count = whole.solution, len(estimator.problem.probes)
    owners = [k for k, block in enumerate(blocks) for _ in block.fourwire.added]
    of_channels = np.concatenate([np.repeat(np.arange(len(blocks)), count), owners]).astype(int)
    dof, squares = np.zeros((2, len(blocks)))
    if kkt is not None:
        dof, squares = _shares(
            kkt, whole, of_channels, len(blocks), anchors_in_use(kkt, estimator.problem)
        )
    parts = []
    for k, block in enumerate(blocks):
        own, rows = _own_part(whole, blocks, block), slice(k * count, (k + 1) * count)
        view = replace(
            own.solution,
            **{x: getattr(solution, x)[rows] for x in ("estimates", "values", "sigmas", "weights")},
            added=tuple(x for x, owner in zip(solution.added, owners, strict=False) if owner == k),
        )
        if kkt is not None:
            free = int(np.count_nonzero(view.weights) - dof[k])
            view = replace(view, free_unknowns=free, chi_squared=float(squares[k]))
        if solution.explained is not None:
            view = replace(view, explained=solution.explained[rows])
        test = whole.test and ResidualTest(*(x[of_channels == k] for x in whole.test))
        sigmas = [x.reshape(len(blocks), -1)[k] for x in whole.sigmas]
        parts.append(
            own._replace(
                solution=view, sigmas=sigmas, test=test, open_cells=whole.open_cells[k : k + 1]
            )
        )
    return parts


def _own_part(whole: Analysed, blocks: list[Any], block: Any) -> Analysed:
    """With the constraints and variables of one block, by their names in it; None: the shared."""
    prefix = "" if block is None else f"{block.name}."
    skipped = f"{blocks[0].parent_component().name}[" if block is None else "\0"

    def is_own(name: str) -> bool:
        return name.startswith(prefix) and not name.startswith(skipped)

    solution = whole.solution
    constraints = tuple(
        replace(x, name=x.name.removeprefix(prefix)) for x in solution.constraints if is_own(x.name)
    )
    variables = {k.removeprefix(prefix): x for k, x in solution.variables.items() if is_own(k)}
    sigmas = whole.variable_sigmas
    return whole._replace(
        solution=replace(solution, constraints=constraints, variables=variables),
        variable_sigmas=None if sigmas is None else sigmas[[*map(is_own, solution.variables)]],
    )


def _shares(
    kkt: Kkt, whole: Analysed, of_channels: Ints, count: int, is_anchor: Bools
) -> tuple[Floats, Floats]:
    """Each snapshot's `dof` and χ². They add up to those of the whole.

    A snapshot's `dof` is the redundancy of its own readings, rounded. A user's square belongs to
    the first snapshot whose state it moves with, or else to the very first.
    """
    at = kkt.linearization
    owners = np.zeros(len(kkt.channels.sigmas), int)
    owners[: len(of_channels)] = of_channels
    if count > 1:
        in_state = abs(kkt.channels.jacobian[len(of_channels) :]) @ abs(at.state_matrix).T
        in_state = sp.csr_array(in_state).sorted_indices()
        firsts = np.append(in_state.indices, 0)[in_state.indptr[:-1]]
        firsts *= np.diff(in_state.indptr) > 0
        owners[len(of_channels) :] = firsts // (at.state_matrix.shape[0] // count)
    counts = ~np.pad(is_anchor, (0, len(owners) - len(is_anchor)))
    redundancy = (1 - kkt.inverse_forms(kkt.rows)) * counts[kkt.row_channels]
    exact = np.bincount(owners[kkt.row_channels], redundancy, count)
    exact -= np.bincount(owners, idle_redundancy(kkt), count)
    dof = np.floor(exact + 1e-6)
    dof[np.argsort(dof - exact, kind="stable")[: max(round(exact.sum() - dof.sum()), 0)]] += 1
    squares = whole.squares
    if squares is None:
        squares = counts * whitened_residuals(kkt, whole.solution) ** 2
    return dof, np.bincount(owners, squares, count).astype(float)
