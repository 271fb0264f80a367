"""An estimator's solutions as the result tables."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fourwire.analysis.residuals import ResidualTest, normalize_residuals, p_values
from fourwire.analysis.uncertainty import Deviations
from fourwire.estimation.estimator import Estimator
from fourwire.grid import quantities
from fourwire.grid.meters import is_pseudo
from fourwire.grid.network import Network
from fourwire.grid.quantities import Quantities
from fourwire.solvers.engine import CONVERGED, ConstraintReport, Solution
from fourwire.wording import Message

QUANTITIES: dict[str, Callable[[Network], Quantities]] = {
    "voltages": quantities.voltage_quantities,
    "branches": quantities.branch_quantities,
    "loads": quantities.load_quantities,
    "losses": quantities.loss_quantities,
    "unbalance": quantities.unbalance_quantities,
}
FALSE_ALARM = 0.01  # the chance that a clean snapshot has a reading flagged by its residual
WEAK_ANGLE_DEG = 1.0


class Tabulated(NamedTuple):
    solutions: list[Solution]  # as judged
    tables: dict[str, pd.DataFrame]  # all but the residuals
    by_channel: dict[str, Any]  # their columns, as snapshots by the problem's channels, in SI
    warnings: list[str]


class Tabulator:
    def __init__(self, estimator: Estimator, tables: Sequence[str], uncertainty: bool) -> None:
        self.estimator, self._tables, self._uncertainty = estimator, tables, uncertainty

    @cached_property
    def _quantities(self) -> dict[str, Quantities]:
        network = self.estimator.problem.network
        return {name: make(network) for name, make in QUANTITIES.items() if name in self._tables}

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

    def __call__(self, solutions: Sequence[Solution], times: pd.Index) -> Tabulated:
        needs_kkt = bool(self._uncertain) or "residuals" in self._tables
        judged, sigmas, tests = [], [], {}
        for k, solution in enumerate(solutions):
            solution, kkt = self.estimator.judge(solution, factor=needs_kkt)
            judged.append(solution)
            if kkt is not None and needs_kkt:
                of_columns, of_estimates = self._deviations(kkt)
                tests[k] = normalize_residuals(kkt, solution, of_estimates)
                sigmas.append(of_columns)

        done = [k for k, solution in enumerate(judged) if solution.status == CONVERGED]
        tables = {"snapshots": _snapshot_table(judged, times)}
        states = self._states([judged[k] for k in done])
        for name, table in self._quantities.items():
            of_table = {
                str(column.sigma_name): np.array([snapshot[k] for snapshot in sigmas])
                for k, (owner, column) in enumerate(self._uncertain)
                if owner == name
            }
            tables[name] = table.frame(states, times[done], of_table)
        if "loads" in tables and "pseudo" in self.estimator.problem.channels.table:
            tables["loads"]["pseudo"] = self._pseudo_legs([judged[k] for k in done])
        if "constraints" in self._tables:
            rows = [(times[k], *astuple(x)) for k in done for x in judged[k].constraints]
            names = [item.name for item in fields(ConstraintReport)]
            tables["constraints"] = pd.DataFrame(rows, columns=["time", *names])
        if "variables" in self._tables:
            rows = [(times[k], *item) for k in done for item in judged[k].variables.items()]
            tables["variables"] = pd.DataFrame(rows, columns=["time", "name", "value"])
        by_channel = _residual_columns(judged, tests) if "residuals" in self._tables else {}
        return Tabulated(judged, tables, by_channel, self._weak_angles(tables))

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
        is_real = ~is_guess & ~table["phase"].isin(["alpha", "beta"]).to_numpy()
        used = np.array([x.weights > 0 for x in solutions], float).reshape(-1, len(table))
        return (((used * is_guess) @ on_legs > 0) & ((used * is_real) @ on_legs == 0)).ravel()

    def _weak_angles(self, tables: dict[str, pd.DataFrame]) -> list[str]:
        voltages = tables.get("voltages")
        if voltages is None or "angle_sigma_deg" not in voltages:
            return []
        sigmas = voltages["angle_sigma_deg"].to_numpy()[voltages["v_pu"].to_numpy() > 0.5]
        if not self.estimator.problem.has_free_source or sigmas.max(initial=0) < WEAK_ANGLE_DEG:
            return []
        text = (
            f"the phase angles are weakly determined (sigma up to {sigmas.max():.2g}°): synthetic "
            "wiring of a supervisor, or an angle reference (`angle_reference`), would fix them"
        )
        return [Message(text, "weak angles")]


def _snapshot_table(solutions: Sequence[Solution], times: pd.Index) -> pd.DataFrame:
    values, estimates, sigmas, weights = (
        np.array([getattr(solution, name) for solution in solutions])
        for name in ("values", "estimates", "sigmas", "weights")
    )
    is_done = np.array([solution.status == CONVERGED for solution in solutions], bool)
    with np.errstate(all="ignore"):  # the last iterate of a failed solve may be anything
        squares = np.where(weights > 0, (values - estimates) / sigmas, 0) ** 2
        objective = np.where(is_done, np.nansum(squares, axis=1), np.nan)
    free = np.array([solution.free_unknowns or 0 for solution in solutions])
    dof = np.count_nonzero(weights, axis=1) - free
    return pd.DataFrame(
        {
            "time": times,
            "status": [solution.status for solution in solutions],
            "objective": objective,
            "dof": pd.arrays.IntegerArray(dof.astype(np.int64), ~is_done),
            "iterations": [solution.iterations for solution in solutions],
            "p_value": p_values(objective, dof),
            "readings": np.isfinite(values).sum(axis=1),
            "message": ["" if x.status == CONVERGED else x.message for x in solutions],
        }
    )


def _residual_columns(solutions: list[Solution], tests: dict[int, ResidualTest]) -> dict[str, Any]:
    shape = (len(solutions), len(solutions[0].values))
    estimate, normalized = np.full((2, *shape), np.nan)
    flagged, critical = np.zeros((2, *shape), bool)
    for k, test in tests.items():
        solution = solutions[k]
        estimate[k], normalized[k], critical[k] = solution.estimates, test.normalized, test.critical
        tested = max(np.isfinite(test.normalized).sum(), 1)
        outlying = np.abs(test.normalized) > -ndtri(FALSE_ALARM / 2 / tested)
        flagged[k] = outlying if solution.flagged is None else solution.flagged
    return {
        "estimate": estimate,
        "normalized": normalized,
        "flagged": flagged,
        "critical": critical,
    }
