"""How the readings would change under a small fault, with every unknown of the estimate held.

The network is linear, so each fault is a source in its circuit: a voltage in series with a line,
or a current into a bus.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Complexes, Floats, Ints, Sparse
from fourwire.diagnosis.draft import Draft, return_path
from fourwire.grid.layout import Form
from fourwire.grid.transfer import Transfer


class Response:
    """At some solved snapshots. Arrays have a column for each, and are in SI units.

    `gradients` has each snapshot's matrix G, by which the rows change by Re(G @ Δ seen). The rows
    begin with the estimator's channels, and `row` gives that of each of the draft's, or -1.
    """

    def __init__(
        self,
        transfer: Transfer,
        draft: Draft,
        row: Ints,
        states: Complexes,
        gradients: list[Sparse],
        estimates: Floats,
        values: Floats,
    ) -> None:
        self.transfer, self.draft, self.row, self.states = transfer, draft, row, states
        self.estimates, self.values = estimates, np.where(np.isnan(values), estimates, values)
        self._gradients = sp.block_diag(gradients, format="csr")
        self._shape = (gradients[0].shape[0], len(gradients))

    def zeros(self) -> Floats:
        return np.zeros(self._shape)

    def only(self, channels: Ints, of_rows: Floats | None = None) -> Floats:
        """A column that is zero but in some channels' rows: there it is `of_rows`, or else 1."""
        column, rows = self.zeros(), self.row[channels]
        rows = rows[rows >= 0]
        column[rows] = 1 if of_rows is None else of_rows[rows]
        return column

    def effect(self, change: Complexes) -> Floats:
        """On every row, of a change in what is seen."""
        return np.asarray((self._gradients @ change.T.ravel()).real.reshape(self._shape[::-1]).T)

    def of_shunts(self, names: Iterable[str]) -> Complexes:
        """The change in what is seen, if some branches drew their shunt currents once more."""
        transfer = self.transfer
        change = np.zeros((len(transfer.seen), self._shape[1]), complex)
        for branch in filter(None, map(transfer.branches.get, names)):
            volts = transfer.nodes(branch) @ self.unknowns
            change += transfer.in_terminals(branch, branch.shunt @ volts)
        return change

    def phasor(self, form: Form, change: Complexes | None = None) -> Complexes:
        total = np.zeros(self._shape[1], complex)
        for position, factor in form:
            total += factor * self.states[position]
            if change is not None:
                total += factor * change[self.transfer.place[position]]
        return total

    @cached_property
    def unknowns(self) -> Complexes:
        return self.transfer.unknowns(self.states)

    @cached_property
    def drops(self) -> Complexes:
        """Z j in each row of a branch's law, apart from what a bad joint adds."""
        transfer = self.transfer
        series, drops = transfer.series, np.zeros_like(self.unknowns)
        drops[series] = -transfer.circuit.matrix[series, series] @ self.unknowns[series]
        for name, ohm in self.draft.joints.items():
            if len(rows := transfer.rows([name])):
                path = return_path(transfer.branches[name])
                drops[rows] -= ohm * np.outer(path, path @ self.unknowns[rows])
        return drops
