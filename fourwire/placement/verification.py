"""The proof of a placement: real estimations from noisy readings, beside what was predicted."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
import scipy.sparse as sp

from fourwire.arrays import Bools, Complexes, Floats
from fourwire.estimation.estimator import Estimator
from fourwire.grid.network import Network
from fourwire.grid.quantities import wrap_degrees
from fourwire.grid.readings import Readings
from fourwire.options import Options
from fourwire.placement.study import PlanLinearizer
from fourwire.placement.targets import QUANTITIES, Watch, watch
from fourwire.simulation.simulate import Instruments
from fourwire.solvers.engine import CONVERGED
from fourwire.workers import ordered_map

RUNS_AT_ONCE = 32
OVER: dict[str, Callable[[Floats], float]] = {"rms": np.mean, "worst": np.max}  # of variances

# An operating point, and rows of true states, of values and of sigmas.
Batch = tuple[int, Complexes, Floats, Floats]


@dataclass(frozen=True, eq=False)
class Trial:
    network: Network
    plan: Readings
    options: Options
    states: Complexes
    buses: tuple[str, ...] | None

    @cached_property
    def _watched(self) -> dict[str, Watch]:
        every = {name: watch(self.network, name, self.buses) for name in QUANTITIES}
        return {name: watched for name, watched in every.items() if len(watched)}

    def predicted(self, linearizer: PlanLinearizer, active: Bools) -> Floats:
        """The variance of every watched quantity: a row for each operating point."""
        rows = []
        for state in self.states:
            linear = linearizer.at(state, list(self._watched.values()))
            each = [linear.information("worst", k) for k in range(len(self._watched))]
            covariances = [information.covariance(active) for information in each]
            rows.append(np.concatenate([c.variances for c in covariances if c is not None]))
        return np.array(rows)

    def run(
        self,
        predicted: Floats,
        linearizer: PlanLinearizer,
        runs: int,
        seed: int,
        jobs: int,
        advance: Callable[[int], None],
    ) -> tuple[pd.DataFrame | None, list[str]]:
        """The comparison, unless no run converged; and notes."""
        instruments = Instruments(self.network, self.plan)
        first = instruments.readings(*instruments.read(self.states[:1], None), pd.Index([None]))
        sums, squares = np.zeros((2, *predicted.shape))
        counts = np.zeros((len(predicted), 1))
        statuses: Counter[str] = Counter()
        for point, errors, own in ordered_map(
            partial(_errors, self._watched),
            self._batches(instruments, linearizer, runs, seed),
            setup=partial(Estimator, self.network, first, self.options),
            jobs=jobs,
        ):
            sums[point] += errors.sum(axis=0)
            squares[point] += (errors**2).sum(axis=0)
            counts[point] += len(errors)
            statuses.update(own)
            advance(len(own))
        notes = [
            f"{count} of the {runs} noisy estimations ended as {status}, and are left out"
            for status, count in statuses.items()
            if status != CONVERGED
        ]
        notes += self._small_current_notes(predicted)
        if not (used := counts[:, 0] > 0).any():
            return None, notes
        moments = {
            "predicted": predicted[used],
            "measured": squares[used] / counts[used],
            "bias": (sums[used] / counts[used]) ** 2,
        }
        return self._table(moments).assign(runs=statuses[CONVERGED]), notes

    def _small_current_notes(self, predicted: Floats) -> list[str]:
        if (currents := self._watched.get("current")) is None:
            return []
        sigmas = np.sqrt(predicted[:, -len(currents) :])
        is_small = (currents.values(self.states) < sigmas) & (sigmas > 0.01 * sigmas.max())
        count = int(is_small.any(axis=0).sum())
        if not count:
            return []
        return [
            f"{count} of {len(currents)} line currents are below their own sigma: a magnitude is "
            "not linear near 0 A, so their real errors differ from the prediction"
        ]

    def _batches(
        self, instruments: Instruments, linearizer: PlanLinearizer, runs: int, seed: int
    ) -> Iterator[Batch]:
        random = np.random.default_rng(seed)
        for point, state in enumerate(self.states):
            own = len(range(point, runs, len(self.states)))
            for done in range(0, own, RUNS_AT_ONCE):
                truths = np.tile(state, (min(RUNS_AT_ONCE, own - done), 1))
                if linearizer.impedances:
                    causes = linearizer.causes
                    drawn = causes @ random.standard_normal((causes.shape[1], len(truths)))
                    errors = linearizer.impedances.errors
                    for part, changes in errors.changes(state, sp.csc_array(drawn)):
                        truths[part] += changes.T
                yield point, truths, *instruments.read(truths, random)

    def _table(self, moments: dict[str, Floats]) -> pd.DataFrame:
        rows, end = [], 0
        for name, watched in self._watched.items():
            own = slice(end, end + len(watched))
            end = own.stop
            for statistic, over in OVER.items():
                figures = {key: np.sqrt(over(value[:, own])) for key, value in moments.items()}
                unit = QUANTITIES[name][1]
                rows.append({"quantity": name, "statistic": statistic, "unit": unit, **figures})
        table = pd.DataFrame(rows)
        table.insert(5, "ratio", table["measured"] / table["predicted"])
        return table


def _errors(
    watched: dict[str, Watch], estimator: Estimator, batch: Batch
) -> tuple[int, Floats, list[str]]:
    """The batch's point, a row of errors for each run that converged, and each run's status."""
    point, truths, values, sigmas = batch
    solutions = estimator.solve(values, sigmas)
    points = np.array([solution.point for solution in solutions])
    statuses = [solution.status for solution in solutions]
    estimates = estimator.engine.states(np.nan_to_num(points))
    errors = []
    for name, each in watched.items():
        error = each.values(estimates) - each.values(truths)
        errors.append(wrap_degrees(error) if name == "angle" else error)
    return point, np.hstack(errors)[np.array(statuses) == CONVERGED], statuses
