"""From a batch of solutions to each snapshot's `fit`, and to evidence for the whole series."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fourwire.analysis.residuals import p_values
from fourwire.arrays import Bools, Floats, Ints
from fourwire.estimation.estimator import Estimator
from fourwire.estimation.verdict.evidence import (
    ADDED,
    Channel,
    ChannelSums,
    Counts,
    Evidence,
    SquaresTest,
)
from fourwire.estimation.verdict.impossible import ImpossibleReadings
from fourwire.estimation.verdict.judgement import (
    GOOD,
    POOR,
    SNAPSHOT_LEVEL,
    SOURCE_SHARE,
    UNCHECKED,
    Judgement,
    lie_together,
)
from fourwire.estimation.verdict.neighbours import Neighbours
from fourwire.estimation.verdict.units import UnitCheck
from fourwire.estimation.verdict.weak_powers import WeakPowers
from fourwire.grid.elements import PHASES
from fourwire.grid.meters import is_pseudo
from fourwire.grid.network import Network
from fourwire.grid.readings import IMBALANCES, Readings
from fourwire.solvers.engine import CONVERGED, Solution
from fourwire.wording import topic_of

WILD_RATIO = 5.0  # a power that is so many times its estimate is the meter's own fault
SKEWED_SIGMAS = 5.0
LARGEST = 1e50  # residual, so that its square stays finite


class Reviewed(NamedTuple):
    fit: list[str]  # of each snapshot; "" where it has no estimate
    evidence: Evidence
    warnings: list[str]  # those that do not wait for the verdict


class _Residuals(NamedTuple):
    """Snapshots by the channels of all islands."""

    kept: Floats  # in sigmas, of least squares on the trusted readings; 0 for the others
    removed: Floats  # the same for the readings that were removed
    is_kept: Bools
    is_removed: Bools
    is_unbalanced: Bools
    is_skewed: Bools  # a magnitude near zero, whose residual has a mean even if all is well
    sigmas: Floats
    surplus: Floats  # for each snapshot: the squares of the estimate, less those of `kept`
    surplus_dof: Floats
    relief: Floats  # for each snapshot: how far the removals lowered the squares


class Review:
    """For the estimators of a network's islands, which were all made for the same channels."""

    def __init__(
        self, network: Network, channels: Readings, estimators: Sequence[Estimator]
    ) -> None:
        self._impossible = ImpossibleReadings(network, channels, estimators)
        self._network, self._estimators = network, estimators
        self._problems = [estimator.problem for estimator in estimators]
        self._units = [UnitCheck(problem) for problem in self._problems]

    @cached_property
    def _channels(self) -> tuple[Channel, ...]:
        seen, channels = Counter[tuple[str, ...]](), []
        for problem in self._problems:
            table = problem.channels.table
            is_guess = is_pseudo(table) | table["phase"].isin(IMBALANCES).to_numpy()
            names = zip(*(map(str, table[name]) for name in Channel._fields[:4]), strict=True)
            for key, guess in zip(names, is_guess.tolist(), strict=True):
                channels.append(Channel(*key, guess, seen[key]))  # type: ignore[call-arg]
                seen[key] += 1
        return (*channels, *(Channel(name, ADDED, "", "", False, 0) for name in self._added))

    @cached_property
    def _added(self) -> list[str]:
        engines = filter(None, (x.model_engine for x in self._estimators))
        return list(dict.fromkeys(name for engine in engines for name in engine.added))

    @cached_property
    def _neighbours(self) -> Neighbours:
        return Neighbours(self._network, [x for x in self._channels if x.kind != ADDED])

    @cached_property
    def _weak_powers(self) -> list[WeakPowers]:
        return [WeakPowers(estimator.engine) for estimator in self._estimators]

    def __call__(
        self,
        snapshots: pd.DataFrame,
        solutions: Sequence[Sequence[Solution]],
        values: Floats,
        sigmas: Floats,
    ) -> Reviewed:
        """`solutions` has a list for each island, with one for each row of `snapshots`.

        `values` and `sigmas` are those of the snapshots, over the channels as they were given.
        """
        reviewed = self.test(snapshots, solutions, values, sigmas)
        return self.with_causes(reviewed, solutions)

    def test(
        self,
        snapshots: pd.DataFrame,
        solutions: Sequence[Sequence[Solution]],
        values: Floats,
        sigmas: Floats,
        is_fresh: Bools | None = None,
    ) -> Reviewed:
        """The fit alone. Of estimates that share readings, only the fresh count for the series."""
        is_impossible, warnings = self._impossible(values, sigmas)
        is_done = (snapshots["status"] == CONVERGED).to_numpy()
        done = np.flatnonzero(is_done)
        islands = [[own[k] for k in done.tolist()] for own in solutions]
        residuals = self._residuals(islands)
        squares, dof = (x[done] for x in _squares(snapshots))
        squares, dof = np.maximum(squares - residuals.surplus, 0), dof - residuals.surplus_dof
        before = squares + residuals.relief, dof + residuals.is_removed.sum(axis=1)

        near, by_chance = np.zeros((2, len(done)))
        for k in np.flatnonzero(residuals.is_removed.sum(axis=1) > 1):
            near[k], by_chance[k] = self._neighbours.pairs(residuals.is_removed[k])
        phase_gains, removed_gains = self._phase_gains(residuals)
        removed_squares = (residuals.removed**2).sum(axis=1)
        is_poor = (p_values(squares, dof) < SNAPSHOT_LEVEL) | is_impossible[done]
        # In a series, the other snapshots tell a bad reading from a load that no meter reads.
        is_alone = snapshots["time"].isna().to_numpy()[done]
        may_be_true = lie_together(near, by_chance) | is_alone & residuals.is_unbalanced.any(axis=1)
        may_be_true |= removed_gains > SOURCE_SHARE * removed_squares
        is_poor |= may_be_true & (p_values(*before) < SNAPSHOT_LEVEL)
        fit = np.full(len(snapshots), "", object)
        fit[done] = np.where(is_poor, POOR, np.where(dof > 0, GOOD, UNCHECKED))

        rows = slice(None) if is_fresh is None else is_fresh[done]
        times, kept = snapshots["time"].iloc[done[rows]], residuals.kept[rows]
        sums = ChannelSums(
            kept=residuals.is_kept[rows].sum(axis=0),
            residuals=kept.sum(axis=0, where=~residuals.is_skewed[rows]),
            squares=np.einsum("ij,ij->j", kept, kept),
            when_poor=(kept[is_poor[rows]] ** 2).sum(axis=0),
            removed=residuals.is_removed[rows].sum(axis=0),
            unbalanced=residuals.is_unbalanced[rows].sum(axis=0),
        )
        counts = Counts(
            snapshots=len(snapshots),
            estimated=len(done),
            poor=int(is_poor.sum()),
            impossible=int(is_impossible[done].sum()),
            phase_gain=float(phase_gains[rows].sum()),
            removed_squares=float(removed_squares[rows].sum()),
            removed_phase_gain=float(removed_gains[rows].sum()),
            near_pairs=float(near[rows].sum()),
            near_by_chance=float(by_chance[rows].sum()),
            explained_dof=sum(x.explained_dof for own in islands for x in own),
        )
        evidence = Evidence(
            criterion=self._problems[0].options.criterion,
            counts=counts,
            kept=_test(squares[rows], dof[rows], times),
            before=_test(before[0][rows], before[1][rows], times),
            channels=self._channels,
            table=np.array(sums, float),
        )
        return Reviewed(fit.tolist(), evidence, warnings)

    def with_causes(
        self,
        reviewed: Reviewed,
        solutions: Sequence[Sequence[Solution]],
        latest: Floats | None = None,
    ) -> Reviewed:
        """Also look for mistakes of unit and sign, for weak powers and for open directions.

        `latest` has a stream's values and sigmas, of which its solutions may hold only a few.
        """
        is_in_doubt = Judgement(reviewed.evidence).is_in_doubt
        warnings, mistakes, weak = list(reviewed.warnings), dict[str, str](), dict[str, str]()
        for k, own in enumerate(solutions):
            count = len(self._problems[k].probes)
            values, sigmas = (_rows(own, name, count) for name in ("values", "sigmas"))
            if latest is not None:
                values, sigmas = latest[:, None]
            values = np.where(self._problems[k].is_anchor, np.nan, values)
            warnings += self._units[k].voltage_warnings(values)
            if is_in_doubt:
                found = self._units[k].power_warnings(values, sigmas)
                mistakes = {topic_of(text): str(text) for text in found} | mistakes
            done = [solution for solution in own if solution.status == CONVERGED]
            if done and not self._estimators[k].is_joint:
                weak |= self._weak_powers[k](done)
            warnings += [solution.doubt for solution in done if solution.doubt][:1]
        evidence = replace(reviewed.evidence, mistakes=mistakes, weak_powers=weak)
        return Reviewed(reviewed.fit, evidence, warnings)

    def _residuals(self, islands: Sequence[Sequence[Solution]]) -> _Residuals:
        parts = [
            _island_residuals(own, problem.probes.kinds, problem.is_anchor)
            for own, problem in zip(islands, self._problems, strict=True)
        ]
        if self._added:
            parts.append(_added_residuals(islands[0], self._added))
        if len(parts) == 1:
            return parts[0]
        fields = zip(*parts, strict=True)
        return _Residuals._make(np.hstack(x) if x[0].ndim == 2 else sum(x) for x in fields)

    def _phase_gains(self, residuals: _Residuals) -> tuple[Floats, Floats]:
        """The squares that one factor on the voltages of each phase would take away.

        Of the kept readings; and further with the removed ones, if several are voltages.
        """
        if self._problems[0].has_free_source:
            return np.zeros(len(residuals.kept)), np.zeros(len(residuals.kept))
        columns, volts = self._phase_volts

        def gains(is_used: Bools, misses: Floats) -> Floats:
            slopes = is_used[:, columns] / residuals.sigmas[:, columns]
            pulls, norms = (misses[:, columns] * slopes) @ volts, slopes**2 @ volts**2
            return np.asarray((pulls**2 / np.maximum(norms, 1e-300)).sum(axis=1))

        of_kept = gains(residuals.is_kept, residuals.kept)
        are_several = residuals.is_removed[:, columns].sum(axis=1) > 1
        if not are_several.any():
            return of_kept, np.zeros(len(of_kept))
        of_all = gains(residuals.is_kept | residuals.is_removed, residuals.kept + residuals.removed)
        return of_kept, are_several * (of_all - of_kept)

    @cached_property
    def _phase_volts(self) -> tuple[Ints, Floats]:
        """The voltage channels, and the nominal voltage of each under every phase that it reads."""
        network = self._network
        columns = [k for k, channel in enumerate(self._channels) if channel.kind == "v"]
        volts = [
            network.nominal_volt[network.find_bus(channel.bus) or channel.bus]
            * (phase in channel.phase)
            for channel in (self._channels[k] for k in columns)
            for phase in PHASES
        ]
        return np.array(columns, int), np.reshape(volts, (-1, len(PHASES)))


def _squares(snapshots: pd.DataFrame) -> tuple[Floats, Floats]:
    """The sum of squares that is χ² in each snapshot, and its degrees of freedom."""
    dof = snapshots["dof"].to_numpy(float, na_value=np.nan)
    return snapshots["chi_squared"].to_numpy(float), dof


def _test(squares: Floats, dof: Floats, times: pd.Series) -> SquaresTest:
    rows = np.flatnonzero(dof > 0)
    if not len(rows):
        return SquaresTest()
    chances = p_values(squares[rows], dof[rows])
    worst = np.lexsort((dof[rows] - squares[rows], chances))[0]
    time = times.iloc[rows[worst]]
    return SquaresTest(
        snapshots=len(rows),
        squares=float(squares[rows].sum()),
        dof=int(dof[rows].sum()),
        lowest_p=float(chances[worst]),
        worst_excess=float(squares[rows[worst]] - dof[rows[worst]]),
        worst_time="" if pd.isna(time) else str(time),
    )


def _rows(solutions: Sequence[Solution], name: str, count: int) -> Floats:
    rows = [getattr(solution, name)[:count] for solution in solutions]
    return np.array(rows, float).reshape(len(solutions), count)


def _island_residuals(
    solutions: Sequence[Solution], kinds: NDArray[np.str_], is_anchor: Bools
) -> _Residuals:
    count = len(kinds)
    values, estimates, sigmas, weights = (
        _rows(solutions, name, count) for name in ("values", "estimates", "sigmas", "weights")
    )
    for k, solution in enumerate(solutions):
        if solution.explained is not None:
            values[k] -= solution.explained
    is_kept = (weights > 0) & np.isfinite(values) & ~is_anchor
    sigmas[~np.isfinite(values)] = 1
    kept = np.where(is_kept, np.clip((values - estimates) / sigmas, -LARGEST, LARGEST), 0)
    removed = np.zeros(values.shape)
    is_removed, is_unbalanced = np.zeros((2, *values.shape), bool)
    surplus, surplus_dof, relief = np.zeros((3, len(solutions)))
    for k, solution in enumerate(solutions):
        if solution.flagged is None:
            continue
        is_removed[k] = solution.flagged[:count] & ~is_anchor
        plain = estimates[k] if solution.plain is None else solution.plain[:count]
        own = np.clip(np.nan_to_num((values[k] - plain) / sigmas[k]), -LARGEST, LARGEST)
        surplus_dof[k] = np.count_nonzero(is_kept[k] & is_removed[k])
        is_kept[k] &= ~is_removed[k]
        surplus[k] = kept[k] @ kept[k] - own**2 @ is_kept[k]
        kept[k], removed[k] = own * is_kept[k], own * is_removed[k]
        # Where least squares was not solved, or failed, this estimate bounds its squares.
        relief[k] = np.fmin(solution.squares_before - kept[k] @ kept[k], own**2 @ is_removed[k])
        is_tame = (values[k] * plain >= 0) & (np.abs(values[k]) < WILD_RATIO * np.abs(plain))
        is_unbalanced[k] = is_removed[k] & (kinds == "p") & is_tame
    is_skewed = np.isin(kinds, ("v", "i")) & (estimates < SKEWED_SIGMAS * sigmas)
    marks = is_kept, is_removed, is_unbalanced, is_skewed
    return _Residuals(kept, removed, *marks, sigmas, surplus, surplus_dof, relief)


def _added_residuals(solutions: Sequence[Solution], names: list[str]) -> _Residuals:
    scaled, sigmas = np.zeros((len(solutions), len(names))), np.ones((len(solutions), len(names)))
    is_kept, is_removed, never = np.zeros((3, *scaled.shape), bool)
    column = {name: k for k, name in enumerate(names)}
    for row, solution in enumerate(solutions):
        for x in (x for x in solution.added if x.is_used or x.is_removed):
            at = row, column[x.name]
            scaled[at], sigmas[at] = (
                np.clip((x.value - x.estimate) / x.sigma, -LARGEST, LARGEST),
                x.sigma,
            )
            is_kept[at], is_removed[at] = x.is_used, x.is_removed
    removed, nothing = scaled * is_removed, np.zeros(len(solutions))
    marks = is_kept, is_removed, never, never
    return _Residuals(
        scaled * is_kept, removed, *marks, sigmas, nothing, nothing, (removed**2).sum(axis=1)
    )
