"""Find meters whose phases are labelled in another order than the network's.

A grid's unbalance reaches every station, so the three voltages of a meter show which is which.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fourwire.arrays import Floats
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
from fourwire.diagnosis.channels import ROTATIONS, SWAPS, relabelled
from fourwire.diagnosis.hold_out import Stations, predict
from fourwire.diagnosis.sampling import spread_snapshots
from fourwire.errors import InputError
from fourwire.grid.meters import meter_labels
from fourwire.grid.readings import Readings, group_snapshots
from fourwire.grid.topology import part_to_estimate
from fourwire.options import Options
from fourwire.pseudo.unmetered import with_guesses

CLEAR_GAIN = 0.8  # a new order must cut the misfit to this share or less
LEAST_GAIN_PERCENT = 0.05


@dataclass(frozen=True, eq=False)
class PhaseMatch:
    """`table` has, for each meter, the network's phases that its own a, b and c are on."""

    table: pd.DataFrame

    def relabel(self, readings: Any) -> Readings:
        """Any readings of the same meters, in the network's labels."""
        given = read_readings(readings)
        table = given.table
        meters = meter_labels(table).to_numpy()
        columns = {name: np.array(table[name], object) for name in ("phase", "voltage_phase")}
        moved = self.table[self.table["order"] != "abc"]
        for meter, order in zip(moved["meter"], moved["order"], strict=True):
            rows = np.flatnonzero(meters == meter)
            for column in columns.values():
                codes, labels = pd.factorize(column[rows])
                column[rows] = np.array([relabelled(x, order) for x in labels], object)[codes]
        return replace(given, table=table.assign(**columns))


@known_keywords()
def match_phases(
    network: NetworkSource,
    readings: ReadingsSource,
    *,
    reference: Iterable[str],
    snapshots: int = 48,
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
) -> PhaseMatch:
    """Compare each meter's voltages with those that follow from the `reference` meters' alone.

    A factor common to a meter's phases, such as a wrong tap, does not count. Only a free source
    passes on the unbalance of the grid above it.

    Parameters
    ----------
    network, readings
        As for `estimate`.
    reference
        The meters or buses whose phases are known to be right.
    snapshots
        The most that are used, spread over the series.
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
    PhaseMatch
        Its `table` has the network's phases that each meter's own a, b and c are on.

    Examples
    --------
    >>> import fourwire as fw
    >>> match = fw.match_phases("four-bus", "four-bus:synthetic", reference=["1"])
    >>> set(match.table["order"])
    {'abc'}
    """
    options, dialect = set_keywords(OPTIONS, locals()), set_keywords(DIALECT, locals())
    chosen = Options.from_keywords(options)
    network = read_network(network, **dialect)
    sample = spread_snapshots(read_readings(readings, network=network, **dialect), snapshots)
    grouped = group_snapshots(with_guesses(network, sample, chosen))
    network, chosen = part_to_estimate(network, chosen.root), replace(chosen, root=None)
    stations = Stations(network, grouped.channels)
    hidden = stations.channels(set(stations.buses) - set(stations.find(reference)))
    predicted = predict(network, grouped, [hidden], chosen)
    if np.isnan(predicted.values).all():
        cause = max(predicted.causes.ravel()) or "no other meter reads a voltage"
        raise InputError(f"no voltage can be predicted from the reference meters: {cause}")
    channels = grouped.channels.table.reset_index(drop=True).iloc[hidden[stations.is_live[hidden]]]
    rows = []
    for meter, own in channels.groupby(meter_labels(channels), sort=False):
        column = {relabelled(phase, "abc"): k for k, phase in own["phase"].items()}
        misfits = {
            x: _misfit(grouped.values, predicted.values, column, x)
            for x in ("abc", *ROTATIONS, *SWAPS)
        }
        if np.isfinite(given := misfits["abc"]):
            order = "abc"
            for orders in (ROTATIONS, SWAPS):
                best, held = min(orders, key=misfits.__getitem__), misfits[order]
                if misfits[best] < min(CLEAR_GAIN * held, held - LEAST_GAIN_PERCENT):
                    order = best
            rows.append((meter, order, given, misfits[order]))
    return PhaseMatch(
        pd.DataFrame(rows, columns=["meter", "order", "before_percent", "after_percent"])
    )


def _misfit(measured: Floats, predicted: Floats, column: Mapping[str, int], order: str) -> float:
    """The RMS difference among a meter's errors at one time, in percent; infinite if unknown."""
    moved = [column.get(relabelled(label, order)) for label in column]
    if None in moved:
        return np.inf
    errors = pd.DataFrame(100 * measured[:, list(column.values())] / predicted[:, np.array(moved)])
    variance = errors.var(axis=1).mean()
    return float(np.sqrt(variance)) if np.isfinite(variance) else np.inf
