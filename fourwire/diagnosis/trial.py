"""Solve every snapshot under a case, and gather the evidence for each suspect.

Each snapshot is eliminated by its own KKT matrix. With N a basis of what its unknowns cannot
absorb, r its residuals and D the suspects' columns, it adds DᵀN Nᵀr to the gradient and DᵀN NᵀD
to the information. That is the Schur complement of the joint program, and also the score test.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.linalg as la
import scipy.sparse as sp

from fourwire.analysis.kkt import Kkt, factorize
from fourwire.arrays import Bools, Complexes, Floats, Ints, Sparse
from fourwire.diagnosis.channels import FLOWS, RecordedChannels
from fourwire.diagnosis.response import Response
from fourwire.diagnosis.suspects.base import Case, Passing, Suspect, mend
from fourwire.diagnosis.suspects.phases import Rephase
from fourwire.estimation.estimator import Estimator
from fourwire.grid.meters import is_pseudo
from fourwire.grid.network import Network
from fourwire.grid.transfer import Transfer
from fourwire.matrices import dense
from fourwire.options import Options
from fourwire.solvers.engine import CONVERGED, Linearization, ModelEngine, Solution

SPREADS = 2.0 ** np.arange(-12, 2)  # that a passing fault may have, of what is large for its kind
ENTRIES_AT_ONCE = 12_000_000  # of the suspects' columns
LEAST_PIVOT = 1e-7
WILDEST = 1e6  # sigmas; a snapshot with a larger residual says nothing of any slope


@dataclass(frozen=True, eq=False)
class Subject:
    """What is under diagnosis. Arrays are snapshots by channels, in SI units."""

    network: Network
    channels: RecordedChannels
    times: pd.Index
    values: Floats
    sigmas: Floats
    options: Options


class Request(NamedTuple):
    case: Case
    suspects: tuple[Suspect, ...]
    passing: tuple[Passing, ...]
    snapshots: Ints
    starts: Floats | None = None  # the solver's points under a case with the same unknowns


@dataclass(frozen=True, eq=False)
class TrialSums:
    """The first fields have a row for each snapshot, and the rest are sums over them.

    The channels are the given ones and then any that the case adds.
    """

    residuals: Floats  # in sigmas; 0 where nothing was read
    redundancy: Floats  # the share of each reading's variance that its residual has
    is_observable: Bools
    source_volts: Floats  # by source phase
    points: Floats
    other: Floats  # the squares and the redundancy of assumptions and of a user's own terms
    # What unknowns that are only guessed cost: ln det(1 + prior · information). Without it, a
    # longer cable would win by letting them absorb more of the noise.
    guess_freedom: Floats
    overlap: Floats  # channels by channels: the squared correlations' numerators, Sᵢⱼ²
    gradient: Floats
    information: Floats
    gains: Floats  # `SPREADS` by passing suspects: by how much the squares fall
    freedom: Floats  # the same: what the unknown phasors cost, as ln det(1 + prior · information)
    precision: Floats  # of each passing suspect's phasor, were it constant

    @classmethod
    def join(cls, parts: Sequence["TrialSums"]) -> "TrialSums":
        each = [[getattr(part, field.name) for part in parts] for field in fields(cls)]
        return cls(*map(np.concatenate, each[:5]), *map(sum, each[5:]))


class _Eliminated(NamedTuple):
    """One snapshot: `basis.T @ column` is what its residuals show of a column, in sigmas."""

    snapshot: int
    basis: Floats
    residuals: Floats  # in that basis
    gradient: Sparse

    def padded(self, rows: int) -> "_Eliminated":
        """A user's inequalities are active in some snapshots only."""
        if not (more := rows - len(self.basis)):
            return self
        blank = sp.csr_array((more, self.gradient.shape[1]))
        basis = np.pad(self.basis, ((0, more), (0, 0)))
        return self._replace(basis=basis, gradient=sp.vstack([self.gradient, blank], format="csr"))


class _Posed:
    """What is built once for a case, and serves all its batches of snapshots."""

    def __init__(self, subject: Subject, case: Case) -> None:
        self.case, self.draft = case, mend(subject.network, subject.channels, case)
        self.estimator = Estimator(self.draft.network, self.draft.all_channels, subject.options)
        self.has_model = isinstance(self.estimator.engine, ModelEngine)
        self._transfer: Transfer | None = None
        self._pushes: Complexes | None = None

    def solve(
        self, values: Floats, sigmas: Floats, times: pd.Index, starts: Floats | None
    ) -> list[Solution]:
        estimator = self.estimator
        if starts is None or self.has_model:
            return estimator.solve(values, sigmas, times)
        warm = estimator.engine.solve(*estimator.arrangement(values, sigmas), None, starts)
        return [
            x if x.status == CONVERGED else estimator.solve(values[[k]], sigmas[[k]])[0]
            for k, x in enumerate(warm)
        ]

    @cached_property
    def linearize(self) -> Callable[[Solution], tuple[Linearization, Sparse | None]]:
        """With a Pyomo model, also its rows by the state, so that a user's changes count."""
        engine = self.estimator.engine
        if not self.has_model:
            return lambda solution: (engine.linearize(solution), None)
        return engine.linearize_by_state  # type: ignore[attr-defined, no-any-return]

    def transfer(self, seen: Ints) -> Transfer:
        if self._transfer is None or not np.array_equal(self._transfer.seen, seen):
            problem = self.estimator.problem
            self._transfer, self._pushes = Transfer(problem.network, problem.circuit, seen), None
        return self._transfer

    def pushes(self, transfer: Transfer, passing: Sequence[Passing]) -> Complexes:
        if self._pushes is None:
            self._pushes = np.array([x.push(transfer) for x in passing]).T
        return self._pushes


class Examiner:
    """A worker's context."""

    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self._posed: _Posed | None = None

    def examine(self, request: Request) -> TrialSums:
        subject, posed = self._subject, self._posed
        if posed is None or posed.case != request.case:
            self._posed = posed = _Posed(subject, request.case)
        given = subject.values[request.snapshots], subject.sigmas[request.snapshots]
        values, sigmas = posed.draft.arrays(*given)
        for snapshot, channel in posed.draft.set_aside:
            values[request.snapshots == snapshot, channel] = np.nan
        solutions = posed.solve(values, sigmas, subject.times[request.snapshots], request.starts)
        tally = _Tally(posed, request, values, sigmas, np.array([x.point for x in solutions]))
        entries = len(solutions[0].values) * (len(request.suspects) + values.shape[1])
        size = max(ENTRIES_AT_ONCE // max(entries, 1), 1)
        for first in range(0, len(solutions), size):
            tally.add(first, solutions[first : first + size])
        return tally.evidence


class _Tally:
    def __init__(
        self, posed: _Posed, request: Request, values: Floats, sigmas: Floats, points: Floats
    ) -> None:
        self._posed, estimator, draft = posed, posed.estimator, posed.draft
        self._estimator, self._draft, self._request = estimator, draft, request
        self._inside = np.flatnonzero(estimator.arrangement.inside)
        count, (times, channels) = len(request.suspects), values.shape
        network = estimator.problem.network
        # A meter on a dead bus should read nothing.
        is_dead = np.zeros(channels, bool)
        given, dead = draft.channels, {bus.lower() for bus in network.dead_buses}
        is_dead[: len(given)] = [bus.lower() in dead for bus in given.bus]
        is_dead[: len(given)] &= np.isin(given.kind, ("v", *FLOWS)) & ~given.is_guess
        should_be_zero = is_dead & ~estimator.arrangement.inside & np.isfinite(values + sigmas)
        self._is_guess = is_pseudo(draft.all_channels.table)
        self.evidence = TrialSums(
            np.where(should_be_zero, values / sigmas, 0),
            should_be_zero.astype(float),
            np.zeros(times, bool),
            np.zeros((times, len(network.layout.feeds))),
            points,
            np.zeros(2),
            np.zeros(1),
            np.diag(1.0 * should_be_zero.sum(axis=0)),
            np.zeros(count),
            np.zeros((count, count)),
            np.zeros((len(SPREADS), len(request.passing))),
            np.zeros((len(SPREADS), len(request.passing))),
            np.zeros(len(request.passing)),
        )

    def add(self, first: int, solutions: Sequence[Solution]) -> None:
        engine, request, evidence = self._estimator.engine, self._request, self.evidence
        states = engine.states(np.array([x.point for x in solutions])).T
        feeds = engine.problem.network.layout.feed_voltages
        evidence.source_volts[first : first + len(solutions)] = np.abs(feeds @ states).T
        kept = []
        for k, solution in enumerate(solutions):
            if not np.isfinite(solution.objective + solution.point.sum()):
                continue
            at, gradient = self._posed.linearize(solution)
            if (kkt := factorize(at)).is_observable:
                if gradient is None:
                    gradient = engine.problem.probes.gradient(states[:, k])
                kept.append(
                    _Eliminated(first + k, *self._eliminate(first + k, solution, kkt), gradient)
                )
        if not kept or not (request.suspects or request.passing):
            return
        kept = [x.padded(max(len(x.basis) for x in kept)) for x in kept]
        transfer = self._transfer_for([x.gradient for x in kept])
        gradients = [x.gradient[:, transfer.seen] for x in kept]
        own = [x.snapshot - first for x in kept]
        read = (
            np.array([getattr(solutions[k], x) for k in own]).T for x in ("estimates", "values")
        )
        response = Response(
            transfer,
            self._draft,
            self._estimator.arrangement.position,
            states[:, own],
            gradients,
            *read,
        )
        if request.suspects:
            columns = np.empty((len(kept), len(request.suspects), gradients[0].shape[0]))
            for k, suspect in enumerate(request.suspects):
                columns[:, k] = suspect.column(response).T
            shown = np.hstack([own @ x.basis for own, x in zip(columns, kept, strict=True)])
            evidence.gradient[:] += shown @ np.concatenate([x.residuals for x in kept])
            evidence.information[:] += shown @ shown.T
        if request.passing:
            self._add_passing(kept, gradients, self._posed.pushes(transfer, request.passing))

    def _eliminate(self, k: int, solution: Solution, kkt: Kkt) -> tuple[Floats, Floats]:
        """The basis for its rows by the state, and its residuals in that basis."""
        at, evidence, count = kkt.linearization, self.evidence, len(self._inside)
        errors = np.nan_to_num(solution.values - solution.estimates)
        errors = errors if at.own is None else np.append(errors, at.own.residuals)
        used, rows = kkt.row_channels, dense(kkt.rows)
        roots = np.sqrt(kkt.channels.precisions)
        weighting = sp.csr_array((roots, np.arange(len(roots)), np.arange(len(roots) + 1)))
        if kkt.correlation is not None:
            weighting = kkt.correlation.mixing @ weighting
        weighting = weighting if len(used) == len(roots) else weighting[used]
        errors = weighting @ errors
        projector = np.eye(len(used)) - rows @ kkt.solve(rows.T)
        factor, order, rank, _ = la.lapack.dpstrf(projector, LEAST_PIVOT, lower=1)
        is_wild = np.abs(errors).max(initial=0) > WILDEST
        rank = 0 if is_wild else min(rank, kkt.dof)
        basis, errors = np.tril(factor[:, :rank])[np.argsort(order)], errors.clip(-WILDEST, WILDEST)
        shares, given = np.maximum(np.diagonal(projector), 0), np.searchsorted(used, count)
        channels = self._inside[used[:given]]
        evidence.is_observable[k] = True
        evidence.residuals[k, channels] = errors[:given]
        evidence.redundancy[k, channels] = shares[:given]
        evidence.other[:] += errors[given:] @ errors[given:], shares[given:].sum()
        evidence.overlap[np.ix_(channels, channels)] += projector[:given, :given] ** 2
        if len(own := np.flatnonzero(self._is_guess[channels])):
            left = (1 + 1e-10) * np.eye(len(own)) - projector[np.ix_(own, own)]
            evidence.guess_freedom[:] -= np.linalg.slogdet(left)[1]
        by_rows = [weighting.T @ basis]
        if self._posed.has_model and np.any(at.is_assumed):
            # What moves a constraint's row moves the unknowns that must make up for it.
            shifts = np.eye(len(at.violations))[:, at.is_assumed]
            moves = kkt.solve(np.zeros((rows.shape[1], shifts.shape[1])), shifts)
            by_rows.append(-(rows @ moves).T @ basis)
        return np.vstack(by_rows), basis.T @ errors

    def _transfer_for(self, gradients: list[Sparse]) -> Transfer:
        layout = self._estimator.problem.network.layout
        buses = {x.connection.bus for x in self._request.suspects if isinstance(x, Rephase)}
        nodes = np.flatnonzero([node.bus in buses for node in layout.nodes])
        seen = np.unique(np.concatenate([nodes, *(x.indices for x in gradients)]))
        return self._posed.transfer(seen)

    def _add_passing(
        self, kept: list[_Eliminated], gradients: list[Sparse], pushes: Complexes
    ) -> None:
        """A Gaussian prior on two unknowns in each snapshot, integrated out."""
        shares = np.array([x.imaginary_share for x in self._request.passing])
        is_felt = pushes.any(axis=1) & np.isin(
            np.arange(len(pushes)), np.concatenate([x.indices for x in gradients])
        )
        pushes, sums = np.ascontiguousarray(pushes[is_felt]), []
        for snapshot, gradient in zip(kept, gradients, strict=True):
            shown = (gradient.T @ snapshot.basis)[is_felt].T @ pushes
            x, y = shown.real, shown.imag * shares
            squares = [np.einsum("ij,ij->j", *pair) for pair in ((x, x), (y, y), (x, y))]
            sums.append([snapshot.residuals @ x, snapshot.residuals @ y, *squares])
        along, across, xx, yy, xy = np.array(sums).transpose(1, 0, 2)
        self.evidence.precision[:] += (xx + yy).sum(axis=0) / 2
        area = np.maximum(xx * yy - xy**2, 0)
        first = along**2 + across**2
        second = np.maximum(along**2 * yy - 2 * along * across * xy + across**2 * xx, 0)
        for k, variance in enumerate(SPREADS**2):
            determinant = 1 + variance * (xx + yy) + variance**2 * area
            gains = variance * (first + variance * second) / determinant
            self.evidence.gains[k] += gains.sum(axis=0)
            self.evidence.freedom[k] += np.log(determinant).sum(axis=0)
