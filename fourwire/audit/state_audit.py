"""Another program's answer, held against the optimum and against the network's laws."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fourwire.analysis.kkt import factorize
from fourwire.analysis.state_fit import fit_state
from fourwire.analysis.uncertainty import Deviations
from fourwire.arrays import Complexes
from fourwire.audit.nodal_form import NodalForm
from fourwire.audit.nodal_matrices import Matrices, constraints, nodal_matrices, unitless_labels
from fourwire.estimation.result import Solved
from fourwire.estimation.sensitivity import given_voltages, reading_labels
from fourwire.grid.quantities import voltage_quantities
from fourwire.grid.state import State

SMALLEST_SIGMA = 1e-9  # volts or degrees; what the model fixes has no standard deviation


@dataclass(frozen=True, eq=False, repr=False)
class Audit:
    """docs/crosscheck.md defines each figure. The tables begin with what is most at odds."""

    is_optimum: bool
    objective: float  # of the state exactly as given
    objective_nearest: float  # of the nearest state that obeys the network
    objective_optimum: float
    violation_volt: float
    stationarity_sigma: float
    distance_sigma: float
    difference_volt: float
    missing_nodes: int
    voltages: pd.DataFrame
    readings: pd.DataFrame
    constraints: pd.DataFrame

    def __repr__(self) -> str:
        verdict = "the optimum" if self.is_optimum else "not the optimum"
        distance = f"{self.difference_volt:.3g} V and {self.distance_sigma:.3g} σ away"
        missing = f", {self.missing_nodes:,} voltages missing" * bool(self.missing_nodes)
        return f"<Audit: {verdict}, {distance}{missing}>"

    def figures(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if not isinstance(x, pd.DataFrame)}


class Island:
    """One island's optimum in one snapshot, and the state to audit there, if there is one."""

    def __init__(self, solved: Solved, snapshot: int, state: State | None) -> None:
        self._engine, self._problem = solved.estimator.engine, solved.estimator.problem
        self._solution = solution = solved.solutions[snapshot]
        self._best = self._nearest = self._engine.linearize(solution)
        self._given = np.full(len(self._problem.network.layout.nodes), np.nan, complex)
        if state is not None:
            self._given = given_voltages(state, self._problem.network)
            self._nearest = self._engine.linearize(fit_state(self._engine, solution, self._given))
        self._form = NodalForm(self._problem)

    @cached_property
    def _unknowns(self) -> Complexes:
        """The voltages as given; what they leave open comes from the nearest state."""
        unknowns = self._form.unknowns(self._nearest.state)
        nodes = np.flatnonzero(np.isfinite(self._given))
        unknowns[nodes] = self._given[nodes]
        return unknowns

    def matrices(self) -> Matrices:
        labels = unitless_labels(self._problem.channels)
        known = self._solution.values, self._best.precisions
        return nodal_matrices(self._problem, self._form, self._unknowns, *known, labels)

    def squared_stationarity(self) -> float:
        """The fall of the objective that one Gauss–Newton step from the nearest state promises."""
        at, kkt = self._nearest, factorize(self._nearest)
        if not kkt.is_observable:
            return np.nan
        gradient = at.jacobian.T @ (
            at.precisions * np.nan_to_num(self._solution.values - at.estimates)
        )
        return float(at.precisions @ (at.jacobian @ kkt.solve(gradient)) ** 2)

    def voltages(self) -> pd.DataFrame:
        table = voltage_quantities(self._problem.network)
        columns = [table["v_volt"], table["angle_deg"]]
        v_sigma, angle_sigma = Deviations(columns)(factorize(self._best))[0]
        given, best = self._given, self._best.state[: len(self._given)]
        turn = np.degrees(np.angle(given * best.conj()))
        return table.labels.assign(
            v_volt=np.abs(given),
            angle_deg=np.degrees(np.angle(given)),
            v_optimum_volt=np.abs(best),
            angle_optimum_deg=columns[1].values(self._best.state[None])[0],
            difference_volt=np.abs(given - best),
            v_error_sigma=(np.abs(given) - np.abs(best))
            / np.where(v_sigma > SMALLEST_SIGMA, v_sigma, np.nan),
            angle_error_sigma=turn / np.where(angle_sigma > SMALLEST_SIGMA, angle_sigma, np.nan),
        )

    def readings(self) -> pd.DataFrame:
        channels, solution = self._problem.channels, self._solution
        at_state = self._problem.probes.evaluate(
            self._form.to_state @ self._unknowns, solution.values
        )
        estimates = {
            "": at_state,
            "_nearest": self._nearest.estimates,
            "_optimum": self._best.estimates,
        }
        table = pd.DataFrame(
            {
                "reading": reading_labels(channels),
                "meter": channels.table["meter"].to_numpy(),
                "value": solution.values / channels.unit_size,
                "sigma": solution.sigmas / channels.unit_size,
                "estimate": at_state / channels.unit_size,
            }
            | {
                f"residual{name}_sigma": (solution.values - h) / solution.sigmas
                for name, h in estimates.items()
            }
        )
        return table[np.isfinite(solution.values)]

    def constraints(self) -> pd.DataFrame:
        held = constraints(self._problem, self._form, self._unknowns)
        table = pd.DataFrame(held.names, columns=["constraint", "where", "unit"])
        table.insert(2, "violation", held.sizes)
        # If every voltage moved by this much, and in the best direction, the constraint would hold.
        reach = abs(held.slopes[:, : len(self._given)]).sum(axis=1)
        return table.assign(violation_volt=held.sizes / np.where(reach > 0, reach, np.inf))


def audit_state(islands: Sequence[Island], tolerance_volt: float) -> Audit:
    voltages = pd.concat([island.voltages() for island in islands])
    readings = pd.concat([island.readings() for island in islands], ignore_index=True)
    held = pd.concat([island.constraints() for island in islands])
    given, nearest, best = (readings[f"residual{x}_sigma"] for x in ("", "_nearest", "_optimum"))
    difference = float(voltages["difference_volt"].max())
    return Audit(
        is_optimum=difference <= tolerance_volt,
        objective=float((given**2).sum()),
        objective_nearest=float((nearest**2).sum()),
        objective_optimum=float((best**2).sum()),
        violation_volt=float(held["violation_volt"].max()),
        stationarity_sigma=float(np.sqrt(sum(x.squared_stationarity() for x in islands))),
        distance_sigma=float(np.linalg.norm(nearest - best)),
        difference_volt=difference,
        missing_nodes=int(voltages["v_volt"].isna().sum()),
        voltages=_largest_first(voltages, voltages["difference_volt"]),
        readings=_largest_first(readings, (given - best).abs()),
        constraints=_largest_first(held, held["violation_volt"]),
    )


def _largest_first(table: pd.DataFrame, sizes: pd.Series) -> pd.DataFrame:
    return table.take(np.argsort(-sizes.to_numpy(), kind="stable")).reset_index(drop=True)
