"""A plan and an offer on a network, linearized once at each operating point."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.linalg as la
import scipy.sparse as sp

from fourwire.analysis.impedances import Impedances
from fourwire.analysis.state_fit import fit_state
from fourwire.arrays import Bools, Complexes, Floats, Sparse
from fourwire.errors import Fault, InputError
from fourwire.estimation.angle_readings import AngleReadings
from fourwire.estimation.estimator import Estimator
from fourwire.grid.meters import is_pseudo
from fourwire.grid.network import Network
from fourwire.grid.probes import SMOOTHING_SIGMAS, Probes
from fourwire.grid.problem import Problem
from fourwire.grid.readings import ANGLES, Readings
from fourwire.matrices import stack
from fourwire.options import Options
from fourwire.placement.candidates import Offer, rows_by_meter
from fourwire.placement.coordinates import Reduced, meeting, reduce
from fourwire.placement.covariance import Information
from fourwire.placement.selection import Choices, over_points
from fourwire.placement.targets import Watch
from fourwire.simulation.simulate import Instruments
from fourwire.solvers.engine import Linearization, Solution
from fourwire.wording import some_names

BROKEN = 1e-5  # per unit
UNREAD_FRAME_RAD = 1.0  # the sigma of a source's angle, if that is unknown and no angle is read
FRAME_NOTE = (
    "angles are on offer to a plan that reads none: sigmas of angles count from the source's"
)
BIAS_NOTE = (
    "the operating point breaks a constraint or an assumption about the source: "
    "the sigmas leave out the bias that this causes"
)
SHIFT_NOTE = "a constraint mentions a reading: the sigmas leave out that reading's noise in it"
WEIGHT_NOTE = (
    "the objective weighs some readings otherwise than by their sigmas, and these sigmas take that "
    "for their true accuracy: `verify` gives the real errors"
)
OTHER_TERMS_NOTE = (
    "the objective is no sum of squares ({}): the sigmas are those of least squares on the same "
    "readings, which `verify` checks by real estimates"
)
PIN_NOTE = (
    "the new plan reads the source's zero sequence, which these sigmas still take as 0 V: "
    "place again from the new plan for its own sigmas"
)


class PlanLinearizer:
    """The estimator's own problem for a plan. Candidates stay outside it: they only add rows."""

    def __init__(self, network: Network, plan: Readings, offer: Offer, options: Options) -> None:
        self._network, self._plan_rows = network, len(plan)
        # A model needs a channel; the one that an empty plan borrows is never read.
        borrowed = np.argsort(offer.readings.table["kind"].isin(ANGLES).to_numpy(), stable=True)[:1]
        self._channels = Instruments(network, plan if len(plan) else offer.readings.take(borrowed))
        self._offer = Instruments(network, offer.readings) if len(offer.readings) else None
        self._options = replace(options, balance_sigma_kw=None)
        self._estimator: Estimator | None = None
        self._notes: dict[str, None] = {}  # an ordered set

    def at(self, state: Complexes, watched: Sequence[Watch]) -> "Linear":
        linearization, solution = self._linearize(state)
        misfit = np.abs(linearization.state - state)[self._network.layout.voltages]
        if (misfit > BROKEN * self._network.node_nominal_volt).any():
            state = linearization.state
            self._notes[BIAS_NOTE] = None
        probes = self._offer.probes if self._offer else Probes(self._network.layout, [])
        gradients = [probes.gradient(state), *(each.gradient(state) for each in watched)]
        reduced = reduce(linearization, self._network, gradients)
        free = reduced.jacobian.shape[1]
        if self.impedances:  # their causes pass for further unknowns, until the end
            reduced = self._with_causes(reduced, linearization, solution, gradients)
        causes = slice(free, reduced.jacobian.shape[1])
        offered, *targets = reduced.gradients
        turns = np.zeros((len(offered), 0))
        if self._offer:
            values, sigmas = _read(self._offer, state)
            # As in the model, the reading of a current near zero has no slope.
            slopes = values / np.hypot(values, SMOOTHING_SIGMAS * sigmas)
            rounded = np.where(probes.kinds == "i", slopes, 1)
            rounded[self._offer_angles.are_faint(values[None], sigmas[None])[0]] = 0
            offered *= (rounded / sigmas)[:, None]
            turns = self._new_frames.T * (rounded / sigmas)[:, None]
        unread = slice(self._plan_rows, len(self._channels.plan))
        installed, latent = _weighted(linearization, reduced, unread, bool(watched))
        offered, *targets = (
            np.pad(x, ((0, 0), (0, latent))) if latent else x for x in (offered, *targets)
        )
        if frames := turns.shape[1]:
            self._notes[FRAME_NOTE] = None
            installed = la.block_diag(installed, np.eye(frames) / UNREAD_FRAME_RAD)
            offered = np.hstack([offered, turns])
            targets = [np.pad(x, ((0, 0), (0, frames))) for x in targets]
        rows = np.vstack([installed, offered])
        return Linear(rows, len(installed), targets, reduced.log_scale, causes)

    @cached_property
    def impedances(self) -> Impedances | None:
        assert self._estimator is not None
        if not self._options.impedance_sigma_percent:
            return None
        impedances = Impedances(self._estimator.engine, self._options)
        return impedances if impedances.errors.lines else None

    @property
    def causes(self) -> Sparse:
        """Of the lines' errors. With no readings to show otherwise, each line has its own."""
        assert self.impedances is not None
        return self.impedances.errors.together(
            self._options.impedance_errors.replace("auto", "line")
        )

    def _with_causes(
        self, reduced: Reduced, at: Linearization, solution: Solution, gradients: list[Sparse]
    ) -> Reduced:
        assert self.impedances is not None
        on_channels, shifts = self.impedances.of_rows(at, solution, self.causes)
        on_others = self.impedances.errors.effects(
            at.state, self.causes, sp.vstack(gradients, "csr")
        )
        if shifts.any():  # the estimate must stray from the true state, to obey what is assumed
            moves = meeting(at.constraints, shifts)
            on_channels -= stack([at.jacobian, *([at.own.jacobian] if at.own else [])]) @ moves
            on_others -= (sp.vstack(gradients, "csr") @ at.to_state(moves)).real
        blocks = [reduced.jacobian, reduced.own, *reduced.gradients]
        ends = np.cumsum([len(block) for block in blocks])[:-1]
        added = np.split(np.vstack([on_channels, on_others]), ends)
        jacobian, own, *others = map(np.hstack, zip(blocks, added, strict=True))
        return Reduced(jacobian, own, others, reduced.log_scale)

    @property
    def has_new_frames(self) -> bool:
        return FRAME_NOTE in self._notes

    def notes_for(self, new_plan: Readings) -> list[str]:
        notes = list(self._notes)
        if self._estimator and (pinned := self._estimator.problem.pinned_sources):
            problem = Estimator(self._network, new_plan, self._options).problem
            notes += [PIN_NOTE] * (problem.pinned_sources != pinned)
        return notes

    @cached_property
    def _offer_problem(self) -> Problem:
        assert self._offer is not None
        return Problem(self._network, self._offer.plan, self._offer.probes, self._options)

    @cached_property
    def _offer_angles(self) -> AngleReadings:
        return AngleReadings(self._offer_problem)

    @cached_property
    def _new_frames(self) -> Bools:
        """For each island whose first angle is on offer, the offer's rows that see it turn.

        That turn is one more unknown, so a single angle tells nothing of the state.
        """
        assert self._estimator is not None
        problem, turning = self._offer_problem, self._estimator.problem.turning_sources
        names = {source.name for source in turning}
        return problem.frame_channels[[x.name not in names for x in problem.turning_sources]]

    def _linearize(self, state: Complexes) -> tuple[Linearization, Solution]:
        values, sigmas = _read(self._channels, state)
        if self._estimator is None:
            read = self._channels.readings(values[None], sigmas[None], pd.Index([None]))
            self._estimator = Estimator(self._network, read, self._options)
            self._notes |= dict.fromkeys(self._estimator.arrangement.notes)
        values[self._plan_rows :] = np.nan
        engine, voltages = self._estimator.engine, state[self._network.layout.voltages]
        values, sigmas = (
            rows[0] for rows in self._estimator.arrangement.angles(values[None], sigmas[None])
        )
        # Without its last angle a plan loses its frame, and nothing else.
        is_idle = self._estimator.problem.is_origin[: len(values)] & np.isnan(values)
        values[is_idle] = self._estimator.problem.probes.evaluate(state)[: len(values)][is_idle]
        sigmas[is_idle] = UNREAD_FRAME_RAD
        if anchors := self._estimator.arrangement.anchors:
            offered = self._offer.probes if self._offer else Probes(self._network.layout, [])
            is_kept = anchors.to_keep(np.isfinite(values), offered)
            values, sigmas = (rows[0] for rows in anchors(values[None], sigmas[None]))
            values[-len(anchors) :][~is_kept] = np.nan
        solution = fit_state(engine, engine.cold_start(values, sigmas), voltages)
        at = engine.linearize(solution)
        if np.abs(at.violations).max(initial=0) > BROKEN:
            self._notes[BIAS_NOTE] = None
        if at.constraint_shift is not None:
            self._notes[SHIFT_NOTE] = None
        weights = at.precisions * at.sigmas**2
        if at.correlation is None and not np.allclose(weights[weights > 0], 1, atol=1e-3):
            self._notes[WEIGHT_NOTE] = None
        if at.other_terms:
            self._notes[OTHER_TERMS_NOTE.format(some_names(at.other_terms, 3))] = None
        return at, solution


@dataclass(frozen=True, eq=False)
class Linear:
    """One operating point. `rows` are the plan's, others that always count, then the offer's."""

    rows: Floats
    installed: int
    targets: list[Floats]
    log_scale: float
    causes: slice  # the columns that are no unknowns, but errors of the impedances

    def information(self, statistic: str, target: int = 0) -> Information:
        if not self.targets:
            return Information(self.rows, self.rows[:0], "volume", self.log_scale)
        both = self.rows, self.targets[target]
        worst = Information(*both, "worst")
        if self.causes.stop > self.causes.start:
            rows, asked = (np.delete(x, self.causes, axis=1) for x in both)
            on_rows, on_asked = (x[:, self.causes].copy() for x in both)
            worst = Information(rows, asked, "worst", row_errors=on_rows, target_errors=on_asked)
        return worst.as_rms() if statistic == "rms" else worst


def loss_table(
    points: Sequence[Information],
    choices: Choices,
    chosen: Sequence[int],
    plan: Readings,
    offer: Offer,
    sigma: float,
) -> pd.DataFrame:
    """The target without each meter of the plan with `chosen`, whose own value is `sigma`."""
    table, rows = offer.applied(plan, chosen)
    rows = np.where(rows < len(plan), rows, rows - len(plan) + choices.installed.sum())
    applied = Readings(table)
    meters = rows_by_meter(applied) if math.isfinite(sigma) else {}
    active, groups = choices.active(chosen), [rows[own] for own in meters.values()]
    values = np.zeros(0)
    if groups:
        each = np.array([point.without_each(active, groups) for point in points])
        values = np.maximum(over_points(each, points[0].statistic), sigma)
    first = [own[0] for own in meters.values()]
    losses = pd.DataFrame(
        {
            "meter": list(meters),
            "sigma": values,
            "increase_percent": 100 * (values / max(sigma, 1e-300) - 1),
            "critical": np.isinf(values),
            "bus": table["bus"].to_numpy(object)[first],
            "pseudo": is_pseudo(table)[first],
        }
    )
    return losses.sort_values("sigma", ascending=False, kind="stable", ignore_index=True)


def _weighted(
    at: Linearization, reduced: Reduced, unread: slice, has_target: bool
) -> tuple[Floats, int]:
    """The plan's rows and then those that always count; and how many unknowns they add.

    Correlated errors become independent ones and common causes. Those are further unknowns, so
    that each row stays one reading, which a plan can lose. A volume has no place for them.
    """
    precisions = np.concatenate([at.precisions, [] if at.own is None else at.own.precisions])
    rows = np.vstack([reduced.jacobian, reduced.own]) * np.sqrt(precisions)[:, None]
    causes = 0
    if at.correlation is not None and not has_target:
        rows[: at.correlation.mixing.shape[0]] = (
            at.correlation.mixing @ rows[: at.correlation.mixing.shape[0]]
        )
    elif at.correlation is not None:
        mixing = at.correlation.mixing
        tied = np.flatnonzero(np.diff((mixing.T @ mixing).tocsr().indptr) > 1)
        variances = np.linalg.pinv((mixing.T @ mixing)[tied][:, tied].toarray(), hermitian=True)
        sizes, directions = np.linalg.eigh(variances)
        apart = max(sizes[0], 1e-12 * sizes[-1])
        common = (directions * np.sqrt(np.maximum(sizes - apart, 0)))[:, sizes > (1 + 1e-9) * apart]
        causes, free = common.shape[1], rows.shape[1]
        rows = np.pad(rows, ((0, causes), (0, causes)))
        rows[tied, free:] = common
        rows[tied] /= np.sqrt(apart)
        rows[len(rows) - causes :, free:] = np.eye(causes)
    return np.delete(rows, unread, axis=0), causes


def _read(instruments: Instruments, state: Complexes) -> tuple[Floats, Floats]:
    values, sigmas = instruments.read(state[None], None)
    if not (is_given := sigmas[0] > 0).all():
        plan = instruments.plan
        rows = plan.table.index[~is_given]
        raise InputError(Fault("sigma is missing", plan.file, int(row)) for row in rows)
    return values[0], np.array(sigmas[0])
