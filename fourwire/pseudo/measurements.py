"""Complete a readings table with pseudo-measurements."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fourwire.data_io.customers import read_customers, read_reference
from fourwire.data_io.inputs import Duration, Headers, NetworkSource, ReadingsSource, Sigmas, Time
from fourwire.data_io.keywords import DIALECT, known_keywords, set_keywords
from fourwire.data_io.networks import read_network
from fourwire.data_io.profiles import read_profiles
from fourwire.data_io.readings import read_readings
from fourwire.data_io.tables.reader import TableSource
from fourwire.errors import InputError
from fourwire.grid.elements import Load
from fourwire.grid.network import Network
from fourwire.grid.readings import Readings
from fourwire.options import require_positive
from fourwire.pseudo.accuracy import accuracy_from_error, compare_profiles
from fourwire.pseudo.chain import History, load_totals
from fourwire.pseudo.filling import (
    appended,
    find_coverage,
    name_loads,
    pseudo_rows,
)
from fourwire.pseudo.scaling import HOURS_A_YEAR
from fourwire.pseudo.stations import POOLED, StationModels
from fourwire.wording import some_names

ACCURACY_PERCENT = 150.0  # Groß et al., section V.B
NAMES_SHOWN = 8


@dataclass(frozen=True, eq=False)
class PseudoMeasurements:
    readings: Readings  # the real rows, then the pseudo ones, told apart by the column `pseudo`
    loads: pd.DataFrame  # a row for each load that was filled in: its accuracy, and its origin
    errors: pd.DataFrame  # against `measured`: a row for each load, with the normality check
    notes: tuple[str, ...]


@known_keywords()
def pseudo_measurements(
    network: NetworkSource,
    readings: ReadingsSource | None = None,
    *,
    customers: TableSource | None = None,
    history: TableSource | None = None,
    reference: TableSource | None = None,
    measured: TableSource | None = None,
    times: Iterable[Time] | None = None,
    accuracy_percent: float | None = None,
    floor_kw: float | None = None,
    seed: int | None = None,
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
) -> PseudoMeasurements:
    """Add P and Q for each load that has no reading; see docs/pseudo-measurements.md.

    Parameters
    ----------
    network
        A `Network`, or whatever `read_network` takes.
    readings
        The real ones, at whose times the guesses are made.
    customers
        A table of the customers behind each `load`, with their `type` and `count`.
    history
        Load profiles to learn from.
    reference
        The output of reference plants, for generators.
    measured
        Load profiles to compare the guesses with, which gives their sigmas.
    times
        When to guess, if there are no readings.
    accuracy_percent
        Three sigmas, in percent of a guess. By default 150, or what `measured` shows.
    floor_kw
        The least sigma.
    seed
        Draw one value for each customer, in place of the expected power.
    decimal, date_order, timezone, encoding
        How the files are written, as for `read_readings`.
    meters, columns, align, interval, time_marks, energy, power_factor, default_sigma
        What a metering system's export means, as for `read_readings`.

    Returns
    -------
    PseudoMeasurements
        The `readings` with the guesses among them, and a table of the `loads` that were guessed.

    Examples
    --------
    >>> import fourwire as fw
    >>> network = fw.random_grid(0, buses=5, customers=3)
    >>> fw.pseudo_measurements(network, times=[0, 900]).loads["load"].tolist()
    ['SM1', 'SM2', 'SM3']
    """
    dialect = set_keywords(DIALECT, locals())
    require_positive("accuracy_percent", accuracy_percent)
    require_positive("floor_kw", floor_kw)
    if readings is not None and times is not None:
        raise InputError("give readings or times, not both: the readings have their own times")
    if seed is not None and seed < 0:
        raise InputError(f"the seed must be zero or more, not {seed}")
    network = read_network(network, **dialect)
    real = None if readings is None else read_readings(readings, network=network, **dialect)
    coverage = find_coverage(network, real, times)
    unmetered = coverage.loads(network)
    past = None if history is None else History(read_profiles(history, **dialect))
    table, notes = _customer_table(network, unmetered, customers, past, dialect)
    plants = None if reference is None else read_reference(reference, **dialect)
    stations = StationModels(table, past, plants)

    errors = compare_profiles(pd.DataFrame(), pd.DataFrame())
    accuracy = pd.Series(accuracy_percent or ACCURACY_PERCENT, stations.loads, float)
    if measured is not None:
        errors = _errors(network, stations, read_profiles(measured, **dialect), seed)
        if accuracy_percent is None:
            smape = errors.set_index("load")["smape_percent"]
            accuracy = smape.reindex(stations.loads).fillna(smape.median()).map(accuracy_from_error)
        if odd := errors.loc[~errors["near_normal"], "load"].tolist():
            notes.append(f"the errors are far from normal at {some_names(odd, NAMES_SHOWN)}")
    floor = stations.floor_kw if floor_kw is None else pd.Series(floor_kw, stations.loads, float)
    floor = table.groupby("load")["floor_kw"].max().fillna(floor)

    filled = [load.name for load in unmetered if load.name in stations.loads]
    powers = stations.powers(coverage.times, loads=filled, seed=seed)
    rows = pseudo_rows(network, coverage, powers, accuracy, floor)
    loads = pd.DataFrame(
        {
            "load": filled,
            "mean_kw": powers.p_kw.mean().to_numpy(),
            "accuracy_percent": accuracy[filled].to_numpy(),
            "floor_kw": floor[filled].to_numpy(),
            "synthetic": np.array([name in stations.synthetic for name in filled], bool),
        }
    )
    if real is not None and past is None and customers is None and filled:
        notes.append('`unmetered="pseudo"` would learn the guesses from the readings instead')
    if synthetic := loads.loc[loads["synthetic"], "load"].tolist():
        listed = some_names(synthetic, NAMES_SHOWN)
        notes.append(f"the bundled synthetic profiles stand in for {listed}")
    if filled and coverage.times.dtype.kind in "iufm":
        notes.append("the times have no date: they count as seconds from a Monday's midnight")
    return PseudoMeasurements(appended(real, rows), loads, errors, tuple(notes))


def _customer_table(
    network: Network,
    unmetered: list[Load],
    customers: TableSource | None,
    history: History | None,
    dialect: dict[str, Any],
) -> tuple[pd.DataFrame, list[str]]:
    """The user's rows, and a row for each other unmetered load that allows a guess."""
    empty = pd.DataFrame(columns=["load", "type"])
    table = read_customers(empty if customers is None else customers, **dialect)
    file = table.attrs["file"]
    table = table.assign(load=name_loads(network, table["load"], file)).query("load != ''")
    own = {} if history is None else _by_load(network, history.power_kw.columns)
    rows, unknown, rated = [], [], []
    described = set(table["load"])
    for load in (load for load in unmetered if load.name not in described):
        kw = sum(leg.power.real for leg in load.legs) / 1e3
        if load.name in own:
            rows.append((load.name, own[load.name], np.nan))
        elif load.kind != "load" or kw < 0:
            unknown.append(load.name)
        else:
            kind = "household" if history is None else POOLED
            rows.append((load.name, kind, kw * HOURS_A_YEAR or np.nan))
            rated += [load.name] * (kw > 0)
    guessed = read_customers(pd.DataFrame(rows, columns=["load", "type", "annual_kwh"]))
    table = pd.concat([part for part in (table, guessed) if len(part)] or [table])
    table.attrs["file"] = file
    notes = []
    if rated:
        listed = some_names(rated, NAMES_SHOWN)
        notes.append(f"the network's own power is taken as the mean of {listed}")
    if unknown:
        listed = some_names(unknown, NAMES_SHOWN)
        notes.append(f"no pseudo-measurement for {listed}: list plants as customers")
    return table, notes


def _by_load(network: Network, names: pd.Index) -> dict[str, str]:
    """Those of some names that mean one load of the network, by that load's own name."""
    found = {
        name: [x for x in network.find_elements(name) if isinstance(x, Load)] for name in names
    }
    return {loads[0].name: name for name, loads in found.items() if len(loads) == 1}


def _errors(
    network: Network, stations: StationModels, measured: pd.DataFrame, seed: int | None
) -> pd.DataFrame:
    actual = load_totals(measured)
    names = {name: load for load, name in _by_load(network, actual.columns).items()}
    actual = actual[list(names)].rename(columns=names)
    known = [load for load in actual if load in stations.loads]
    errors = compare_profiles(stations.powers(actual.index, loads=known, seed=seed).p_kw, actual)
    if errors.empty:
        raise InputError("no load with measured powers is unmetered or in the customers table")
    return errors
