"""An estimator's solutions as the result tables."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fourwire.analysis.impedances import Impedances
from fourwire.analysis.kkt import Kkt
from fourwire.analysis.observability import anchors_in_use, unless_open
from fourwire.analysis.residuals import normalize_residuals
from fourwire.analysis.uncertainty import Deviations, variable_sigmas
from fourwire.arrays import Complexes, Floats
from fourwire.estimation.estimator import Estimator
from fourwire.estimation.open_values import OpenValues, with_totals
from fourwire.estimation.result import USERS_TABLES
from fourwire.estimation.solution_tables import (
    Analysed,
    residual_columns,
    snapshot_table,
    user_tables,
)
from fourwire.grid import limits, quantities
from fourwire.grid.meters import is_pseudo
from fourwire.grid.network import Network
from fourwire.grid.problem import Problem
from fourwire.grid.quantities import Quantities
from fourwire.grid.readings import IMBALANCES
from fourwire.matrices import sum_squares
from fourwire.solvers.engine import CONVERGED, Solution
from fourwire.wording import Message, distinct, some_names

QUANTITIES: dict[str, Callable[[Network], Quantities]] = {
    "voltages": quantities.voltage_quantities,
    "branches": quantities.branch_quantities,
    "loads": quantities.load_quantities,
    "losses": quantities.loss_quantities,
    "unbalance": quantities.unbalance_quantities,
}
WEAK_ANGLE_DEG = 1.0


class Tabulated(NamedTuple):
    solutions: list[Solution]  # as judged
    tables: dict[str, pd.DataFrame]  # all but the residuals
    by_channel: dict[str, Any]  # their columns, as snapshots by the problem's channels, in SI
    warnings: list[str]
    added: pd.DataFrame | None = None  # the residuals of `add_reading`
    joint: Solution | None = None
    notes: Sequence[str] = ()


class Tabulator:
    def __init__(
        self,
        estimator: Estimator,
        tables: Sequence[str],
        uncertainty: bool,
        open_trades: Complexes | None = None,
    ) -> None:
        self._trades = open_trades if open_trades is not None and open_trades.size else None
        self.estimator, self._tables, self._uncertainty = estimator, tables, uncertainty

    @cached_property
    def _quantities(self) -> dict[str, Quantities]:
        network = self.estimator.problem.network
        needed = {*self._tables, *(limits.CHECKED_TABLES if "violations" in self._tables else ())}
        return {name: make(network) for name, make in QUANTITIES.items() if name in needed}

    @cached_property
    def _rated_amperes(self) -> Floats:
        labels = self._quantities["branches"].labels
        return limits.rated_amperes(self.estimator.problem.network, labels)

    @cached_property
    def _gauges(self) -> list[limits.Gauge]:
        problem = self.estimator.problem
        labels = {name: table.labels for name, table in self._quantities.items()}
        return list(limits.gauges(problem.network, problem.options, labels))

    @cached_property
    def _uncertain(self) -> list[tuple[str, quantities.Column]]:
        """The columns that get a sigma, each with its table's name."""
        return [
            (name, column)
            for name, table in self._quantities.items()
            for column in table.columns
            if column.sigma_name and self._uncertainty
        ]

    @cached_property
    def _deviations(self) -> Deviations:
        return Deviations([column for _, column in self._uncertain])

    @cached_property
    def _open_values(self) -> OpenValues:
        return OpenValues(self.estimator.problem, self._quantities, self._uncertainty, self._trades)

    @cached_property
    def _impedances(self) -> Impedances | None:
        if not self.estimator.problem.options.impedance_sigma_percent:
            return None
        impedances = Impedances(self.estimator.engine, self.estimator.problem.options)
        return impedances if impedances.errors.lines else None

    def __call__(self, solutions: Sequence[Solution], times: pd.Index) -> Tabulated:
        needs_kkt = bool(self._uncertain or self._impedances) or "residuals" in self._tables
        needs_kkt |= self._trades is not None
        analysed = [self.analyse(*self.estimator.judge(x, factor=needs_kkt)) for x in solutions]
        done = [x.solution for x in analysed if x.solution.status == CONVERGED]
        return self.tabulate(analysed, times, self._states(done))

    def analyse(self, solution: Solution, kkt: Kkt | None) -> Analysed:
        if kkt is None:
            return Analysed(solution)
        analysed, doubt, allowance = Analysed(solution), kkt.doubt, None
        blank = np.nan if doubt else 1.0
        if self._impedances:
            counts = np.ones(len(kkt.channels.sigmas), bool)
            counts[np.flatnonzero(anchors_in_use(kkt, self.estimator.problem))] = False
            allowance = self._impedances(kkt, solution, counts)
            allowed = replace(
                solution,
                chi_squared=float(allowance.squares.sum()),
                explained=allowance.explained[: len(solution.values)],
                explained_dof=allowance.seen_causes,
            )
            analysed = Analysed(allowed, squares=allowance.squares, together=allowance.together)
        if self._uncertain or "residuals" in self._tables:
            sigmas, of_estimates = self._deviations(kkt)
            if allowance:
                more = self._deviations.of_errors(kkt.linearization.state, allowance.state_errors())
                sigmas = list(map(np.hypot, sigmas, more))
            test = normalize_residuals(
                kkt,
                solution,
                blank * of_estimates,
                with_added=True,
                allowance=allowance.variances if allowance else 0.0,
            )
            sigmas = [blank * x for x in sigmas] if doubt else sigmas
            analysed = analysed._replace(sigmas=sigmas, test=test)
        if self._uncertainty and "variables" in self._tables and solution.variables:
            of_variables = variable_sigmas(kkt)
            if allowance:
                moved = sum_squares(kkt.linearization.variables @ allowance.moves)
                of_variables = np.sqrt(of_variables**2 + moved)
            analysed = analysed._replace(variable_sigmas=blank * of_variables)
        if self.estimator.problem.anchors and "variables" in self._tables and solution.variables:
            analysed = _without_open_variables(analysed, kkt, self.estimator.problem)
        if self.estimator.problem.anchors or self._trades is not None:
            analysed = analysed._replace(open_cells=self._open_values.find(kkt))
        if doubt:
            return analysed._replace(doubt=Message(f"the sigmas are left empty: {doubt}", "kink"))
        if terms := kkt.linearization.noiseless_terms if self._uncertainty else ():
            doubt = (
                f"the sigmas hold no noise for {some_names(terms, 3)}, since that is no square: if "
                "it stands for a reading, state it with `fw.add_reading` and change its `loss`"
            )
        return analysed._replace(doubt=doubt)

    def tabulate(self, analysed: list[Analysed], times: pd.Index, states: Complexes) -> Tabulated:
        """`states` has a row for each snapshot that has an estimate."""
        judged = [x.solution for x in analysed]
        done = [k for k, solution in enumerate(judged) if solution.status == CONVERGED]
        sigmas = [analysed[k].sigmas for k in done]
        is_ours = self.estimator.problem.is_anchor | self.estimator.problem.is_origin
        tables = {"snapshots": snapshot_table(judged, times, is_ours)}
        if self.estimator.problem.options.impedance_sigma_percent:
            place = len(tables["snapshots"].columns) - 1
            tables["snapshots"].insert(place, "impedance_errors", [x.together for x in analysed])
        for name, table in self._quantities.items():
            of_table = {
                str(column.sigma_name): np.array([snapshot[k] for snapshot in sigmas])
                for k, (owner, column) in enumerate(self._uncertain)
                if owner == name
            }
            tables[name] = table.frame(states, times[done], of_table)
        if "loads" in tables and "pseudo" in self.estimator.problem.channels.table:
            tables["loads"]["pseudo"] = self._pseudo_legs([judged[k] for k in done])
        cells = [next(iter(analysed[k].open_cells), None) for k in done]
        notes = self._open_values.blank(tables, cells) if any(cells) else []
        if "branches" in self._tables:
            tables["branches"] = limits.with_loading(tables["branches"], self._rated_amperes)
        if "violations" in self._tables:
            tables["violations"] = limits.violation_table(self._gauges, tables, times[done])
        if "loads" in tables:
            tables["loads"] = with_totals(tables["loads"], cells, times[done])
        if set(USERS_TABLES).intersection(self._tables):
            made = user_tables([analysed[k] for k in done], times[done], self._uncertainty)
            tables |= {name: table for name, table in made.items() if name in self._tables}
        by_channel, added = dict[str, Any](), None
        if "residuals" in self._tables:
            by_channel, added = residual_columns(analysed, times)
            by_channel |= self._replaced(judged)
        doubts = distinct(x.doubt for x in analysed if x.doubt)
        own_notes, own_warnings = self.estimator.remarks
        warnings = [*doubts, *own_warnings, *self._weak_angles(tables)]
        return Tabulated(judged, tables, by_channel, warnings, added, notes=[*notes, *own_notes])

    def _replaced(self, solutions: list[Solution]) -> dict[str, Floats]:
        """The values and sigmas that a user has set in the model; NaN for the others."""
        if (engine := self.estimator.model_engine) is None:
            return {}
        count = len(self.estimator.problem.probes)
        used = {"value": [x.values for x in solutions], "sigma": [x.sigmas for x in solutions]}
        return {
            name: np.where(np.isfinite(given).reshape(-1, count), used[name], np.nan)
            for name, given in zip(used, engine.overrides, strict=False)
            if np.isfinite(given).any()
        }

    def _states(self, solutions: list[Solution]) -> Any:
        if not solutions or not self._quantities:
            return np.zeros((0, self.estimator.problem.network.layout.size), complex)
        return self.estimator.engine.states(np.array([solution.point for solution in solutions]))

    def _pseudo_legs(self, solutions: list[Solution]) -> Any:
        """Whether a pseudo-measurement, and no real reading, is on each leg in each snapshot."""
        problem = self.estimator.problem
        probes, table = problem.probes, problem.channels.table
        on_legs = abs(probes.summation @ abs(probes.current))[
            :, problem.network.layout.load_currents
        ]
        is_guess = is_pseudo(table)
        is_real = ~is_guess & ~table["phase"].isin(IMBALANCES).to_numpy() & ~problem.is_anchor
        used = np.array([x.weights > 0 for x in solutions], float).reshape(
            len(solutions), len(table)
        )
        return (((used * is_guess) @ on_legs > 0) & ((used * is_real) @ on_legs == 0)).ravel()

    def _weak_angles(self, tables: dict[str, pd.DataFrame]) -> list[str]:
        voltages = tables.get("voltages")
        if voltages is None or "angle_sigma_deg" not in voltages:
            return []
        sigmas = voltages["angle_sigma_deg"].to_numpy()[voltages["v_pu"].to_numpy() > 0.5]
        sigmas = sigmas[np.isfinite(sigmas)]
        if not self.estimator.problem.has_free_source or sigmas.max(initial=0) < WEAK_ANGLE_DEG:
            return []
        text = (
            f"the phase angles are weakly determined (sigma up to {sigmas.max():.2g}°): synthetic "
            "wiring of a supervisor, or an angle reference (`angle_reference`), would fix them"
        )
        return [Message(text, "weak angles")]


def _without_open_variables(analysed: Analysed, kkt: Kkt, problem: Problem) -> Analysed:
    factors = unless_open(kkt, problem, lambda moves: kkt.linearization.variables @ moves)[:, 0]
    given, sigmas = analysed.solution.variables, analysed.variable_sigmas
    values = dict(zip(given, (factors * list(given.values())).tolist(), strict=True))
    solution = replace(analysed.solution, variables=values)
    return analysed._replace(
        solution=solution, variable_sigmas=None if sigmas is None else factors * sigmas
    )
