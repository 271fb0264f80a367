"""Predict some voltage channels from all the others."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fourwire.analysis.kkt import Kkt
from fourwire.analysis.observability import Freedom
from fourwire.arrays import Bools, Floats, Ints
from fourwire.errors import Fault, InputError
from fourwire.estimation.estimate import batch_size
from fourwire.estimation.estimator import Estimator
from fourwire.grid.elements import LIVE_PU
from fourwire.grid.meters import is_pseudo
from fourwire.grid.network import Network
from fourwire.grid.probes import resolve_probes
from fourwire.grid.readings import Readings, Snapshots
from fourwire.grid.topology import split_islands
from fourwire.matrices import dense
from fourwire.options import Options
from fourwire.progress import Progress
from fourwire.solvers.engine import CONVERGED, Solution
from fourwire.workers import collected, ordered_map

# Of a station's information, what the other readings must supply for the update to be trusted.
LEAST_REDUNDANCY = 1e-3


class Predictions(NamedTuple):
    """Snapshots by channels. Both are blank for a channel that was never held out."""

    values: Floats
    causes: Any  # text: why there is no prediction


class Stations:
    """The real voltage channels by bus. Those of one bus are held out as one."""

    def __init__(self, network: Network, channels: Readings) -> None:
        table = channels.table
        probes, inside = resolve_probes(network, channels)
        self.bus = np.array([network.find_bus(name) or "" for name in table["bus"]], object)
        self._meter = np.array([name.lower() for name in table["meter"]], object)
        self._network, self._file = network, channels.file
        self.is_voltage: Bools = inside & (table["kind"] == "v").to_numpy() & ~is_pseudo(table)
        self.is_live = self.is_voltage.copy()
        nominal = np.array([network.nominal_volt[bus] for bus in self.bus[inside]])
        self.is_live[inside] &= probes.evaluate(network.no_load) > LIVE_PU * nominal

    @property
    def buses(self) -> list[str]:
        return list(dict.fromkeys(self.bus[self.is_live]))

    def find(self, names: Iterable[str]) -> list[str]:
        """The buses that some names of meters, or else of buses, stand for."""
        found, faults = [], []
        for name in [names] if isinstance(names, str) else map(str, names):
            named = self.is_live & (self._meter == name.lower())
            if not named.any():
                named = self.is_live & (self.bus == self._network.find_bus(name))
            if not named.any():
                faults.append(
                    Fault(f"no voltage is read by a meter or at a bus '{name}'", self._file)
                )
            found += self.bus[named].tolist()
        if faults:
            raise InputError(faults)
        return list(dict.fromkeys(found))

    def channels(self, buses: Iterable[str]) -> Ints:
        return np.flatnonzero(self.is_voltage & pd.Index(self.bus).isin(list(buses)))


def predict(
    network: Network,
    snapshots: Snapshots,
    groups: list[Ints],
    options: Options,
    *,
    is_linear: bool = False,
    jobs: int = 1,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Predictions:
    """Each group of channels as it is estimated while that group is hidden."""
    size = max(batch_size(options) // (4 if is_linear else len(groups)), 8)
    total = len(snapshots.times)
    pieces = (
        tuple(
            x[first : first + size] for x in (snapshots.values, snapshots.sigmas, snapshots.times)
        )
        for first in range(0, total, size)
    )
    setup = partial(_Predictor, network, snapshots.channels, groups, options, is_linear)
    work = ordered_map(_Predictor.run, pieces, setup=setup, jobs=jobs, scheduler=scheduler)
    parts = collected(work, progress, size, total)
    return Predictions(*map(np.vstack, zip(*parts, strict=True)))


class _Predictor:
    def __init__(
        self,
        network: Network,
        channels: Readings,
        groups: list[Ints],
        options: Options,
        is_linear: bool,
    ) -> None:
        # An extension may name any bus, so it gets one model of all the islands.
        parts = split_islands(network) if options.extend is None else [network]
        self._estimators = [Estimator(part, channels, options) for part in parts]
        self._groups, self._is_linear = groups, is_linear
        if options.extend is not None and (engine := self._estimators[0].model_engine):
            held = self._estimators[0].arrangement.position[np.concatenate(groups)]
            if np.isfinite(engine.overrides[0][held[held >= 0]]).any():
                raise InputError(
                    "a voltage whose z is set by `extend` cannot be held out: `keep` it"
                )

    def run(self, piece: tuple[Any, ...]) -> Predictions:
        values, sigmas, times = piece
        found = Predictions(np.full(values.shape, np.nan), np.full(values.shape, "", object))
        for estimator in self._estimators:
            groups = [group[estimator.arrangement.inside[group]] for group in self._groups]
            is_due = np.array([np.isfinite(values[:, group]).any(axis=1) for group in groups]).T
            position = estimator.arrangement.position
            is_partial = estimator.problem.options.unmetered == "partial"
            if self._is_linear and not is_partial:
                rows = np.flatnonzero(is_due.any(axis=1))
                for row, solution in zip(
                    rows, _solve(estimator, values[rows], sigmas[rows], times[rows]), strict=True
                ):
                    solution, kkt = estimator.judge(solution, factor=True)
                    if kkt is None:
                        continue
                    for k in np.flatnonzero(is_due[row]):
                        if (update := _without(kkt, solution, position[groups[k]])) is not None:
                            found.values[row, groups[k]], is_due[row, k] = update, False
            rows, hidden = np.nonzero(is_due)
            shown = values[rows]
            for case, k in enumerate(hidden):
                shown[case, groups[k]] = np.nan
            solutions = _solve(estimator, shown, sigmas[rows], times[rows])
            for row, k, solution in zip(rows, hidden, solutions, strict=True):
                solution, kkt = estimator.judge(solution)
                if solution.status == CONVERGED:
                    found.values[row, groups[k]] = solution.estimates[position[groups[k]]]
                    if kkt and is_partial and (freedom := Freedom.of(kkt, estimator.problem)):
                        slopes = kkt.linearization.jacobian[position[groups[k]]]
                        lost = groups[k][freedom.are_open(slopes @ freedom.moves)]
                        found.values[row, lost] = np.nan
                        found.causes[row, lost] = "the other readings do not determine it"
                else:
                    found.causes[row, groups[k]] = f"{solution.status}: {solution.message}"
        return found


def _solve(estimator: Estimator, values: Floats, sigmas: Floats, times: Any) -> list[Solution]:
    return estimator.solve(values, sigmas, times) if len(values) else []


def _without(kkt: Kkt, solution: Solution, channels: Ints) -> Floats | None:
    """Some channels' estimates had they not been read, to first order; None if they are critical.

    With S = H Σ Hᵀ of those channels, their residuals r become (I − S W)⁻¹ r.
    """
    jacobian = dense(kkt.linearization.jacobian[channels])
    hat = jacobian @ kkt.solve(jacobian.T) * kkt.linearization.precisions[channels]
    if np.linalg.eigvals(hat).real.max() > 1 - LEAST_REDUNDANCY:
        return None
    residuals = np.nan_to_num(solution.values - solution.estimates)[channels]
    held_out = np.linalg.solve(np.eye(len(channels)) - hat, residuals)
    return np.asarray(solution.estimates[channels] - hat @ held_out)
