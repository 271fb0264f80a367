"""Errors in the recorded impedances of lines: which go together, and what they do to a state."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import scipy.sparse as sp

from fourwire.arrays import Complexes, Floats, Ints, Sparse
from fourwire.grid.problem import Problem
from fourwire.grid.runs import Runs
from fourwire.grid.transfer import Transfer

ENTRIES_AT_ONCE = 2**18  # bounds the memory of states on a large network
MANY_LINES, WITHIN_RUNS = 200, 32  # see `_bundled`


class LineErrors:
    """An error is a share of a line's whole series impedance, as a wrong length would give.

    It acts as a voltage of that share of the line's drop, with every source's voltage and every
    load's current held. A joint model's states stand in turn, and have the same errors.

    `causes` has, for `line`, `run` and `type`, the lines' errors by independent causes of sigma 1.
    """

    def __init__(self, problem: Problem, sigma_percent: float) -> None:
        network, self._circuit = problem.network, problem.circuit
        self._layout = network.layout
        # Runs leave out the dead ends, which carry no current.
        run_of = {line: k for k, run in enumerate(Runs(network, ()).all) for line in run.lines}
        self.lines = lines = [x for x in run_of if x.kind == "line" and x.impedance.any()]
        runs, types = _codes([run_of[x] for x in lines]), _codes([x.cable_type for x in lines])
        ohms = np.array([np.abs(x.impedance.diagonal()).mean() for x in lines])
        own = _bundled(runs, ohms) if len(lines) > MANY_LINES else _members(np.arange(len(lines)))
        causes = {"line": own, "run": _members(runs), "type": _members(types)}
        self.causes = {name: sp.csc_array(sigma_percent / 100 * x) for name, x in causes.items()}
        transfer = Transfer(network, self._circuit, np.zeros(0, int))
        self._rows = transfer.rows(line.name for line in lines)
        self._owners = np.repeat(np.arange(len(lines)), [len(x.incidence) for x in lines])
        # Drops are taken from the node voltages, so that they follow a user's `impedance_scale`.
        self._across = sp.csr_array(self._circuit.matrix[:, self._layout.voltages])[self._rows]

    def together(self, levels: str) -> Sparse:
        """The causes of such as `run` or `type,run`, whose parts share the variance equally."""
        parts = [self.causes[level] for level in levels.split(",")]
        return sp.hstack(parts, format="csc") / len(parts) ** 0.5

    def changes(self, state: Complexes, errors: Sparse) -> Iterator[tuple[slice, Complexes]]:
        """Of the state under each column of the lines' errors, some columns at a time."""
        shape, places = (self._circuit.matrix.shape[0], len(self.lines)), (self._rows, self._owners)
        voltages = state.reshape(-1, self._layout.size)[:, self._layout.voltages]
        each = [sp.csc_array((self._across @ own, places), shape) @ errors for own in voltages]
        step = max(8, ENTRIES_AT_ONCE // len(state))
        for first in range(0, errors.shape[1], step):
            part = slice(first, first + step)
            solved = (
                self._circuit.factor.solve(x[:, part].toarray("F"), refine=False) for x in each
            )
            yield part, np.vstack([self._circuit.to_state @ x for x in solved])

    def effects(self, state: Complexes, errors: Sparse, gradient: Sparse) -> Floats:
        """Re(gradient @ change of state), for each column of the lines' errors."""
        effects = np.empty((gradient.shape[0], errors.shape[1]))
        for part, changes in self.changes(state, errors):
            effects[:, part] = (gradient @ changes).real
        return effects


def _bundled(runs: Ints, ohms: Floats) -> Sparse:
    """Far fewer causes than lines, with nearly the same effect as one for each.

    Only the sum of a run's errors shows beyond it, and that is one cause. The rest shows within the
    run alone, so all runs can share the causes of it.
    """
    members = _members(runs)
    sums = sp.diags_array(ohms / np.sqrt(members @ (ohms**2 @ members))) @ members
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(runs))
    rest = sp.diags_array(signs) @ _members(np.arange(len(runs)) % WITHIN_RUNS)
    return sp.hstack([sums, rest - sums @ (sums.T @ rest)])


def _codes(labels: Sequence[object]) -> Ints:
    return np.asarray(pd.factorize(pd.Series(labels, dtype=object), use_na_sentinel=False)[0])


def _members(codes: Ints) -> Sparse:
    places = np.arange(len(codes)), codes
    return sp.csc_array((np.ones(len(codes)), places), (len(codes), codes.max(initial=-1) + 1))
