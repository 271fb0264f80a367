"""The voltage estimation error of Groß et al., eq. 7, at meters that the estimator did not see."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fourwire.data_io.inputs import (
    Duration,
    Extension,
    Headers,
    NetworkSource,
    ReadingsSource,
    Sigmas,
)
from fourwire.data_io.keywords import DIALECT, OPTIONS, known_keywords, set_keywords
from fourwire.data_io.networks import read_network
from fourwire.data_io.readings import read_readings
from fourwire.data_io.tables.reader import TableSource
from fourwire.diagnosis.hold_out import Stations, predict
from fourwire.errors import InputError
from fourwire.estimation.tight_readings import widest_sigmas
from fourwire.grid.meters import meter_labels
from fourwire.grid.readings import group_snapshots
from fourwire.grid.topology import part_to_estimate
from fourwire.options import Options
from fourwire.progress import Progress
from fourwire.pseudo.unmetered import with_guesses

METHODS = ("exact", "linear")
REQUIRED_PERCENT = 99.0  # of the errors must lie within the tolerance (section VI.A)


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """`errors` has a row for each held-out reading; one without a prediction has its `cause`."""

    errors: pd.DataFrame
    tolerance_percent: float

    def __repr__(self) -> str:
        within, unpredicted = (self.summary[x] for x in ("within_percent", "unpredicted"))
        text = f"{within:.2f}% of the voltages within ±{self.tolerance_percent:g}%"
        return (
            f"<Validation: {text}{f', and {unpredicted:,} more unpredicted' * bool(unpredicted)}>"
        )

    @property
    def summary(self) -> dict[str, Any]:
        """The count of the errors, their mean, 99th percentile and worst, and the verdict."""
        return score_errors(self.errors["error_percent"], self.tolerance_percent)

    @property
    def passed(self) -> bool:
        """Whether 99% of the predictions lie within the tolerance."""
        return bool(self.summary["passed"])

    @property
    def by_phase(self) -> pd.DataFrame:
        """The figures of `summary` for each phase."""
        return self._by("phase")

    @property
    def by_station(self) -> pd.DataFrame:
        """The figures of `summary` for each meter."""
        return self._by("bus", "meter")

    def _by(self, *columns: str) -> pd.DataFrame:
        groups = self.errors.groupby(list(columns), observed=True)["error_percent"]
        return pd.DataFrame(
            dict(zip(columns, key, strict=True)) | score_errors(errors, self.tolerance_percent)
            for key, errors in groups
        )


def score_errors(errors_percent: Any, tolerance_percent: float = 1.0) -> dict[str, Any]:
    """Figures for some errors of eq. 7. NaN is a reading that has no prediction."""
    errors = np.asarray(errors_percent, float).ravel()
    known = errors[~np.isnan(errors)]
    size = np.abs(known) if len(known) else np.array([np.nan])
    within = 100 * np.mean(size <= tolerance_percent) if len(known) else math.nan
    return {
        "count": len(known),
        "unpredicted": len(errors) - len(known),
        "mean_percent": float(known.mean()) if len(known) else math.nan,
        "p99_percent": float(np.quantile(size, REQUIRED_PERCENT / 100)),
        "max_percent": float(size.max()),
        "within_percent": float(within),
        "passed": bool(within >= REQUIRED_PERCENT),
    }


@known_keywords()
def validate(
    network: NetworkSource,
    readings: ReadingsSource,
    *,
    hold_out: Iterable[str] | None = None,
    keep: Iterable[str] = (),
    together: bool = False,
    tolerance_percent: float = 1.0,
    method: str = "exact",
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    source: str | None = None,
    root: str | None = None,
    angle_reference: str | None = None,
    reference_angles: tuple[float, float] | None = None,
    band_tolerance: float | None = None,
    criterion: str | None = None,
    tp: float | None = None,
    y: float | None = None,
    balance_sigma_kw: float | None = None,
    unmetered: str | None = None,
    impedance_sigma_percent: float | None = None,
    impedance_errors: str | None = None,
    extend: Extension | None = None,
    base_kva: float | None = None,
    presolve: bool | None = None,
    warm_up: bool | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    meters: TableSource | None = None,
    columns: Headers | None = None,
    align: Duration | None = None,
    interval: Duration | None = None,
    time_marks: str | None = None,
    energy: str | None = None,
    power_factor: str | None = None,
    default_sigma: Sigmas | None = None,
) -> Validation:
    """Hide each station's voltages in turn, and compare their estimates with the readings.

    Parameters
    ----------
    network, readings
        As for `estimate`.
    hold_out
        The meters or buses to hide. By default every station.
    keep
        Meters or buses that are never hidden.
    together
        Hide them all at once.
    tolerance_percent
        The error that 99% of the hidden voltages must stay within.
    method
        `exact` solves anew each time, and `linear` updates the full estimate.
    jobs, scheduler
        Local processes, or the address of a Dask scheduler.
    progress
        Called with the snapshots done, and their number.
    solver, solver_options, presolve, warm_up, base_kva
        How it is solved, as for `estimate`.
    source, root, angle_reference, reference_angles, band_tolerance, extend
        The source and the model, as for `estimate`.
    criterion, tp, y, balance_sigma_kw, unmetered
        What is done about bad and missing readings, as for `estimate`.
    impedance_sigma_percent, impedance_errors
        The errors of the lines' records, as for `estimate`.
    decimal, date_order, timezone, encoding
        How the files are written, as for `read_readings`.
    meters, columns, align, interval, time_marks, energy, power_factor, default_sigma
        What a metering system's export means, as for `read_readings`.

    Returns
    -------
    Validation
        With the `errors` of the hidden readings, and whether the test is `passed`.

    Examples
    --------
    >>> import fourwire as fw
    >>> fw.validate("four-bus", "four-bus:synthetic", method="linear").passed
    True
    """
    options, dialect = set_keywords(OPTIONS, locals()), set_keywords(DIALECT, locals())
    chosen = Options.from_keywords(options)
    if method not in METHODS:
        raise InputError(f"unknown method '{method}': use {' or '.join(METHODS)}")
    if method == "linear" and chosen.criterion != "wls":
        raise InputError(f"the linear update holds for the criterion wls, not {chosen.criterion}")
    if not 0 < tolerance_percent < math.inf:
        raise InputError(f"the tolerance must be a positive number, not {tolerance_percent}")
    network = read_network(network, **dialect)
    readings = with_guesses(network, read_readings(readings, network=network, **dialect), chosen)
    network, chosen = part_to_estimate(network, chosen.root), replace(chosen, root=None)
    snapshots = group_snapshots(readings)
    stations = Stations(network, snapshots.channels)
    kept = stations.find(keep)
    if together and hold_out is None and not kept:
        kept = [source.bus for source in network.sources]  # as in the paper
    buses = stations.buses if hold_out is None else stations.find(hold_out)
    buses = [bus for bus in buses if bus not in kept]
    if not buses or set(stations.buses) <= set(buses if together else buses[:1]):
        raise InputError(
            f"{readings.file}: it takes a voltage to hold out, and one at another bus to keep"
        )
    groups = [stations.channels(group) for group in ([buses] if together else [[x] for x in buses])]
    predictions = predict(
        network,
        snapshots,
        groups,
        chosen,
        is_linear=method == "linear",
        jobs=jobs,
        scheduler=scheduler,
        progress=progress,
    )
    is_scored = stations.is_live & pd.Index(stations.bus).isin(buses)
    rows = np.flatnonzero(is_scored[snapshots.row_channel] & np.isfinite(readings.values))
    rows = rows[readings.sigmas[rows] < widest_sigmas(network, readings.take(rows))]
    if not len(rows):
        raise InputError(f"{readings.file}: the voltages to hold out are all blank")
    cells = (snapshots.row_snapshot[rows], snapshots.row_channel[rows])
    measured, predicted = readings.values[rows], predictions.values[cells]
    table = readings.table.iloc[rows]
    errors = {
        "time": snapshots.times[cells[0]],
        "meter": meter_labels(table).to_numpy(),
        "bus": stations.bus[cells[1]],
        "phase": table["phase"].to_numpy(),
        "measured_volt": measured,
        "estimated_volt": predicted,
        "error_percent": 100 * (predicted / np.where(measured > 0, measured, np.nan) - 1),
        "cause": np.where(measured > 0, predictions.causes[cells], "the meter reads no voltage"),
    }
    return Validation(pd.DataFrame(errors), tolerance_percent)
