"""An ammeter does not say which way its current flows, so each way may be a local optimum."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fourwire.analysis.kkt import factorize
from fourwire.arrays import Bools, Complexes, Floats, Ints
from fourwire.estimation.bad_data.leverage import state_directions
from fourwire.estimation.verdict.weak_powers import own_readings
from fourwire.grid.readings import row_codes
from fourwire.matrices import dense
from fourwire.solvers.engine import CONVERGED, Engine, Solution
from fourwire.wording import Message

ALIKE = 6.0  # in the objective: the worse of two optima is then a twentieth as likely
SLACK = 10.0  # for the error of the linearised cost of a reversal
DISTINCT_SIGMAS = 10.0  # of the ammeter: a smaller change of its phasor is the same optimum
DISTINCT_SHARE = 0.2  # the same, of the current
FAINT = 1e-6  # the weight of an ammeter while the others are asked, so that the rank stays full
MOST_ROUNDS, MOST_TRIALS = 6, 12


class Directions:
    """Reverses the active flow, the reactive flow or both, wherever the other readings allow it."""

    def __init__(self, engine: Engine) -> None:
        self._engine, problem = engine, engine.problem
        probes, self._table = problem.probes, problem.channels.table
        self._ammeters = np.flatnonzero(probes.kinds == "i")
        if not len(self._ammeters):
            return
        self._currents = sp.csr_array(probes.summation @ probes.current)[self._ammeters]
        network = problem.network
        buses = self._table["bus"].iloc[self._ammeters]
        self._volts = np.array([network.nominal_volt[network.find_bus(x) or x] for x in buses])
        self._places = row_codes(self._table, ["bus", "element"])[self._ammeters]
        flows = row_codes(self._table, ["bus", "element", "phase"])
        is_same = flows[self._ammeters, None] == flows
        self._powers = [sp.csr_array(1.0 * is_same * (probes.kinds == kind)) for kind in "pq"]
        self._angles = sp.csr_array(1.0 * is_same * (probes.kinds == "i_angle"))
        self._voltage_angles = probes.kinds == "v_angle"
        self._own = own_readings(problem)

    @cached_property
    def _no_load(self) -> Complexes:
        return np.asarray(self._currents @ state_directions(self._engine.problem.network))

    def _in_phase(self, state: Complexes) -> Complexes:
        """The direction of each ammeter's active current, in the frame of a state."""
        problem, voltages = self._engine.problem, self._no_load
        if problem.turning_sources:
            voltages = voltages * (problem.origins(self._table["bus"].iloc[self._ammeters]) @ state)
        return np.asarray(np.exp(1j * np.angle(voltages)))

    def open_ammeters(self, values: Floats, sigmas: Floats) -> Bools:
        """For rows of readings: the ammeters whose direction the powers do not plainly give."""
        if not len(self._ammeters):
            return np.zeros((len(values), 0), bool)
        amps, noise = values[:, self._ammeters], sigmas[:, self._ammeters]
        precisions = np.where(np.isfinite(values), sigmas, np.inf).T[: self._own.shape[1]] ** -2.0
        with np.errstate(divide="ignore"):
            own = np.maximum(*((x @ precisions).T ** -0.5 for x in self._powers))
            of_all_loads = np.sqrt((1 / (self._own @ precisions)).sum(axis=0))[:, None]
        is_given = own < self._volts * np.maximum(amps / 4, DISTINCT_SIGMAS * noise)
        is_given |= of_all_loads < self._volts * _least_change(noise, amps) / 4
        if self._angles.nnz:  # its angle gives a current's direction, beside that of a voltage
            has_frame = np.isfinite(values[:, self._voltage_angles]).sum(axis=1) > 0
            is_given |= ((self._angles @ precisions).T > 1) & has_frame[:, None]
        return np.asarray((2 * amps > DISTINCT_SIGMAS * noise) & ~is_given)

    def best(self, solution: Solution, is_open: Bools) -> Solution:
        """The best optimum that was found. Its `doubt` says if another fits about as well."""
        is_open = is_open & (solution.weights[self._ammeters] > 0)
        if solution.status != CONVERGED or not is_open.any():
            return solution
        best, rivals = solution, list[Solution]()
        for _ in range(MOST_ROUNDS):
            starts = self._starts(best, is_open)
            if not len(starts):
                break
            values, sigmas = (np.tile(x, (len(starts), 1)) for x in (best.values, best.sigmas))
            trials = self._engine.solve(values, sigmas, None, starts)
            others = [x for x in trials if x.status == CONVERGED and self._turned(best, x).any()]
            rivals += [best, *others]
            winner = min(others, key=lambda trial: trial.cost, default=best)
            if winner.cost > best.cost - 1e-3:
                break
            best = winner
        return replace(best, doubt=self._doubt(best, rivals))

    def _phasors(self, solution: Solution) -> Complexes:
        """Each ammeter's current, with its active part real."""
        state = self._engine.states(solution.point[None])[0]
        return np.asarray(self._currents @ state / self._in_phase(state))

    def _turned(self, first: Solution, second: Solution) -> Bools:
        before, after = self._phasors(first), self._phasors(second)
        least = _least_change(first.sigmas[self._ammeters], np.abs(before))
        return np.asarray(np.abs(after - before) > least)

    def _starts(self, solution: Solution, is_open: Bools) -> Floats:
        """For the likeliest reversals, the point that the other readings would then prefer."""
        at, channels = self._engine.linearize(solution), self._ammeters[is_open]
        precisions = at.precisions.copy()
        precisions[channels] *= FAINT
        kkt = factorize(replace(at, precisions=precisions))
        if not kkt.is_observable:
            return np.zeros((0, len(solution.point)))
        residuals = np.nan_to_num(solution.values - solution.estimates)
        pull = at.jacobian.T @ ((precisions - at.precisions) * residuals)
        release = kkt.solve(pull)  # where the estimate would go without these ammeters
        relief = pull @ release + (at.precisions * residuals**2)[channels].sum()

        to_state = at.state_slopes()
        turned = dense(self._currents[is_open] @ to_state) / self._in_phase(at.state)[is_open, None]
        slopes = np.vstack([turned.real, turned.imag])
        responses = kkt.solve(slopes.T)
        covariance, drift = slopes @ responses, slopes @ release

        found = []
        for own, change in self._reversals(solution, is_open):
            rows = np.concatenate([own, own + len(channels)])
            gap = np.concatenate([change.real, change.imag]) - drift[rows]
            block = covariance[np.ix_(rows, rows)]
            forces = np.linalg.solve(block + 1e-9 * block.trace() * np.eye(len(rows)), gap)
            if (cost := gap @ forces - relief) < ALIKE + SLACK:
                found.append((cost, solution.point + release + responses[:, rows] @ forces))
        return np.array([start for _, start in sorted(found, key=lambda x: x[0])[:MOST_TRIALS]])

    def _reversals(self, solution: Solution, is_open: Bools) -> Iterator[tuple[Ints, Complexes]]:
        """Some of the open ammeters, and a change of their phasors: all of a place, or one."""
        phasors = self._phasors(solution)
        least = _least_change(solution.sigmas[self._ammeters], np.abs(phasors))[is_open]
        phasors, places = phasors[is_open], self._places[is_open]
        groups = [np.flatnonzero(places == place) for place in np.unique(places)]
        singles = [np.array([k]) for group in groups if len(group) > 1 for k in group]
        for own in groups + singles:
            active, reactive = -2 * phasors[own].real + 0j, -2j * phasors[own].imag
            changes = [x for x in (active, reactive) if (np.abs(x) > least[own]).any()]
            if len(changes) == 2:
                changes.append(active + reactive)
            yield from ((own.astype(np.int64), x.astype(complex)) for x in changes)

    def _doubt(self, best: Solution, rivals: list[Solution]) -> str:
        for rival in sorted(rivals, key=lambda x: x.cost):
            if rival.cost < best.cost + ALIKE and (turned := self._turned(best, rival)).any():
                change = np.abs(self._phasors(rival) - self._phasors(best))
                row = self._table.iloc[self._ammeters[(change * turned).argmax()]]
                through = f" through {row['element']}" if row["element"] else ""
                text = (
                    f"two states fit the readings alike (objectives {best.cost:.3g} and "
                    f"{rival.cost:.3g}), with the active or reactive flow{through} at bus "
                    f"{row['bus']} in opposite directions. The sigmas hold only if the first is "
                    "right: a reading of p and q there would decide"
                )
                return Message(text, "directions")
        return ""


def _least_change(sigmas: Floats, amps: Floats) -> Floats:
    return np.asarray(np.maximum(DISTINCT_SIGMAS * sigmas, DISTINCT_SHARE * amps))
