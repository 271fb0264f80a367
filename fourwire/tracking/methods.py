"""The ways to estimate from readings of different ages."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from fourwire.arrays import Bools, Floats
from fourwire.errors import InputError, ModelError
from fourwire.estimation.bad_data.deweighting import Deweighting
from fourwire.estimation.bad_data.snapshot import Snapshot
from fourwire.estimation.estimator import Estimator
from fourwire.grid.meters import meter_names
from fourwire.solvers.engine import CONVERGED, ModelEngine, Prior, Solution
from fourwire.tracking.belief import Belief
from fourwire.tracking.coordinates import PowerCoordinates
from fourwire.tracking.load_statistics import LoadStatistics
from fourwire.wording import some_names

SMALLEST_Y = 0.05  # eq. 17 tends to zero while a meter is silent
COLLAPSED = 0.6  # of a voltage's reading
REPLAYED_CYCLES = 4


class Step(NamedTuple):
    """What is new at one time, by the problem's channels, with NaN where there is nothing."""

    seconds: float
    values: Floats
    sigmas: Floats
    read_s: Floats  # when each was read: earlier than `seconds` if it came late
    is_silent: Bools


class LatestReadings:
    """`wls`: the latest reading of each channel, as if all were simultaneous."""

    warnings: Sequence[str] = ()

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self._values, self._sigmas, self._read_s = np.full(
            (3, len(estimator.problem.probes)), np.nan
        )
        self._start: Floats | None = None

    def observe(self, step: Step) -> None:
        """Take in a step that gets no estimate."""
        is_new = np.isfinite(step.values)
        self._values = np.where(is_new, step.values, self._values)
        self._sigmas = np.where(is_new, step.sigmas, self._sigmas)
        self._read_s = np.where(is_new, step.read_s, self._read_s)

    def estimate(self, step: Step) -> Solution:
        solution = self._solve(step)
        self._start = solution.point if solution.status == CONVERGED else None
        return solution

    def _solve(self, step: Step) -> Solution:
        self.observe(step)
        estimator = self._estimator
        if estimator.problem.options.criterion == "wls":
            snapshot = Snapshot(estimator.engine, self._values, self._sigmas, self._start)
            return snapshot.counted(snapshot.solve())
        starts = None if self._start is None else self._start[None]
        return estimator.criterion.solve(self._values[None], self._sigmas[None], starts)[0]


class Deweighted(LatestReadings):
    """`deweight`: the latest readings, trusted less with age (Ahmed et al. 2022, eq. 13 to 17).

    Eq. 14 tests a residual against the sigma that age has inflated, so only gross errors fail it.
    """

    forgives_age = True

    def __init__(self, estimator: Estimator) -> None:
        super().__init__(estimator)
        self.statistics = LoadStatistics(PowerCoordinates(estimator.problem))
        self._deweighting = Deweighting(estimator.engine)
        meters = meter_names(estimator.problem.channels)
        self._is_supervisor = ~np.isin(meters, meters[self.statistics.reads_customers])
        self._is_trusted = np.zeros(len(meters), bool)

    def observe(self, step: Step) -> None:
        self._observe_customers(step)
        self._observe_others(step)

    def _observe_customers(self, step: Step) -> None:
        super().observe(step)
        own = np.where(self.statistics.reads_customers, step.values, np.nan)
        self.statistics.observe(step.read_s, own, step.sigmas)

    def _observe_others(self, step: Step) -> None:
        """A wrong head flow would make all loads look wild, so it must pass an estimate first."""
        is_other = self._is_trusted & ~self.statistics.reads_customers
        self.statistics.observe(step.read_s, np.where(is_other, step.values, np.nan), step.sigmas)

    def _solve(self, step: Step) -> Solution:
        self._observe_customers(step)
        ages = step.seconds - self._read_s
        is_current = self._is_supervisor & ~step.is_silent
        out_of_date = np.where(is_current, 1, np.maximum(ages, 1))  # eq. 15
        variances = self._sigmas**2 + self.statistics.change_variances(ages)  # eq. 13
        known = out_of_date[np.isfinite(self._values)]
        y = max(known.mean() / known.max(), SMALLEST_Y) if len(known) else 1.0  # eq. 17
        sigmas = np.sqrt(variances * out_of_date)  # eq. 16
        omegas = self._deweighting.leverage_weights(self._values, self._sigmas)
        if not self.forgives_age:
            omegas = omegas / np.sqrt(out_of_date)
        problem, tried = self._estimator.problem, list[Snapshot]()
        for start in (self._start, None):
            snapshot = Snapshot(self._estimator.engine, self._values, sigmas, start)
            solution = self._deweighting.deweight(snapshot, omegas, problem.options.y or y)
            solution = snapshot.counted(solution, *tried)
            tried.append(snapshot)
            # An old voltage counts so little that a warm start may end at a power's low root.
            is_low = (problem.probes.kinds == "v") & (solution.estimates < COLLAPSED * self._values)
            if start is None or not (is_low & (self._values > 10 * self._sigmas)).any():
                break
        self._is_trusted = ~np.asarray(solution.flagged, bool) & (solution.status == CONVERGED)
        self._observe_others(step)
        # The same precisions, but OD as a weight: the result's sigmas then follow from eq. 13.
        factors = np.nan_to_num(out_of_date, nan=1)
        own = {"sigmas": solution.sigmas / np.sqrt(factors), "weights": solution.weights / factors}
        return replace(solution, **own)


class StrictlyDeweighted(Deweighted):
    """`deweight-ps`: eq. 14 tests against the sigma of eq. 13, so stale readings fail it too."""

    forgives_age = False


class Filter:
    """`filter`: the new readings against a prior, in the same nonlinear program.

    The program's optimum becomes the next prior's mean, so a user's constraints carry forward.
    """

    def __init__(self, estimator: Estimator) -> None:
        problem = estimator.problem
        if problem.network.floating:
            bus, phase = problem.network.floating[0]
            raise InputError(
                f"the filter cannot carry conductor {phase} of bus {bus}, which only loads hold "
                "in place: use the method deweight"
            )
        assert isinstance(estimator.engine, ModelEngine)
        self._engine = estimator.engine
        self._coordinates = PowerCoordinates(problem)
        self.statistics = LoadStatistics(self._coordinates)
        meters = len(set(meter_names(problem.channels)))
        self._early: deque[Step] = deque(maxlen=REPLAYED_CYCLES * meters)
        self._belief: Belief | None = None
        self._seconds = np.nan
        self._start: Floats | None = None
        self._was_flagged = np.zeros(len(problem.probes), bool)
        blank = np.full(len(problem.probes), np.nan)
        start = self._engine.cold_start(blank, blank)
        self._to_linear = self._coordinate_map(start)
        self.warnings = self._doubt_edits(start)

    def observe(self, step: Step) -> None:
        """Early steps wait until the first cycle has shown what the loads are like."""
        if self._belief is not None:
            self._advance(self._belief, step, is_early=False, solve=False)
            return
        own = np.where(self.statistics.reads_customers, step.values, np.nan)
        self.statistics.observe(step.read_s, own, step.sigmas)
        self._early.append(step)

    def estimate(self, step: Step) -> Solution:
        is_first = self._belief is None
        if self._belief is None:
            self.observe(step)
            self._belief = Belief(self._coordinates, self.statistics)
            self._seconds = self._early[0].seconds
            self._early.pop()
            while self._early:
                self._advance(self._belief, self._early.popleft(), is_early=True, solve=False)
        solution = self._advance(self._belief, step, is_early=is_first, solve=True)
        assert solution is not None
        return solution

    def _advance(self, belief: Belief, step: Step, is_early: bool, solve: bool) -> Solution | None:
        belief.wait(step.seconds - self._seconds)
        self._seconds, sigmas = step.seconds, step.sigmas
        if (ages := step.seconds - step.read_s)[np.isfinite(step.values)].any():
            sigmas = np.sqrt(sigmas**2 + self.statistics.change_variances(ages))
        flagged = belief.screen(step.values, sigmas)
        trusted = np.where(flagged, np.nan, step.values)
        fitted, solution = belief.fit(trusted, sigmas), None
        if solve:
            solution = self._solve(step.values, sigmas, flagged, self._prior(belief, fitted))
        if solution is not None and solution.status == CONVERGED:
            slopes, origin = self._to_linear
            # A user's extension may have changed a reading, its sigma or its weight.
            weights = np.where(solution.weights > 0, solution.weights, np.nan)
            used = solution.values + 0 * weights, solution.sigmas / np.sqrt(weights)
            belief.absorb(self._coordinates.from_linear(slopes @ solution.point + origin), *used)
        else:
            belief.absorb(fitted, trusted, sigmas)
        self._learn(step, flagged, is_early)
        return solution

    def _prior(self, belief: Belief, near: Floats) -> Prior:
        """The belief in the engine's unknowns, exact to first order about a point."""
        slopes, origin = self._to_linear
        linear = self._coordinates.to_linear(near)
        given = self._coordinates.changes(linear, np.column_stack([slopes, linear - origin]))
        given[:, -1] += belief.mean - near
        root = la.cholesky(belief.covariance, lower=True, check_finite=False)
        whitened = la.solve_triangular(root, given, lower=True, check_finite=False)
        return Prior(whitened[:, :-1], whitened[:, -1])

    def _solve(self, values: Floats, sigmas: Floats, flagged: Bools, prior: Prior) -> Solution:
        snapshot = (values[None], sigmas[None], (~flagged[None]).astype(float))
        starts = None if self._start is None else self._start[None]
        solution = self._engine.solve(*snapshot, starts, prior=prior)[0]
        if solution.status != CONVERGED and starts is not None:
            solution = self._engine.solve(*snapshot, prior=prior)[0]
        self._start = solution.point if solution.status == CONVERGED else None
        return replace(solution, flagged=flagged)

    def _learn(self, step: Step, flagged: Bools, is_early: bool) -> None:
        """A customer's power that is flagged twice running is taken for a new habit."""
        is_own = self.statistics.reads_customers
        is_ignored = (flagged & ~(is_own & self._was_flagged)) | (is_own & is_early)
        self._was_flagged = np.where(np.isfinite(step.values), flagged, self._was_flagged)
        self.statistics.observe(step.read_s, np.where(is_ignored, np.nan, step.values), step.sigmas)

    def _doubt_edits(self, start: Solution) -> list[str]:
        """The belief knows the network's own laws and meters, and no others."""
        engine, problem = self._engine, self._engine.problem
        plain = problem.probes.evaluate(engine.states(start.point[None])[0])
        is_edited = ~np.isclose(start.estimates, plain, rtol=1e-4, atol=1e-2)
        names = [*engine.idle_laws, *(f"h[{k}]" for k in np.flatnonzero(is_edited))]
        return [
            f"the filter's prior does not follow the change to {some_names(names, 3)}, so neither "
            'its estimates nor its sigmas hold: use `method="deweight"`'
        ] * bool(names)

    def _coordinate_map(self, start: Solution) -> tuple[Floats, Floats]:
        """The linear coordinates, as a matrix times the engine's unknowns plus a constant."""
        at = self._engine.linearize(start)
        if at.is_sparse:
            raise ModelError(
                "the filter needs the network's laws to be linear and fixed, so that the presolve "
                "can eliminate them: an unknown turns ratio, say, rules that out"
            )
        columns = np.array_split(np.eye(len(start.point)), 1 + len(start.point) // 64, axis=1)
        slopes = np.hstack([self._coordinates.linear(at.to_state(x)) for x in columns])
        return slopes, self._coordinates.linear(at.state) - slopes @ start.point
