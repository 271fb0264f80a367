"""Transformer taps as unknowns: one Pyomo variable each, shared by many snapshots."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import pyomo.environ as pyo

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
from fourwire.diagnosis.draft import with_ratio
from fourwire.diagnosis.hold_out import Stations
from fourwire.diagnosis.sampling import spread_snapshots
from fourwire.errors import Fault, FourwireWarning, InputError
from fourwire.estimation.estimate import build_model, solve
from fourwire.estimation.extension import apply_extension
from fourwire.estimation.runner import Runner
from fourwire.grid.connectivity import voltage_levels
from fourwire.grid.elements import Branch
from fourwire.grid.network import Network
from fourwire.grid.readings import Readings
from fourwire.grid.topology import part_to_estimate
from fourwire.options import Options, require_positive
from fourwire.pseudo.unmetered import with_guesses
from fourwire.solvers.engine import CONVERGED


@dataclass(frozen=True, eq=False)
class Taps:
    """`table` has each transformer's `ratio`, a factor on its turns ratio, and `boost_percent`:
    how much higher its second side's voltage is than the given network says.
    `sigma` is that of the ratio."""

    table: pd.DataFrame
    network: Network  # with these ratios
    times: pd.Index  # of the snapshots that were used


@known_keywords()
def estimate_taps(
    network: NetworkSource,
    readings: ReadingsSource,
    *,
    transformers: Iterable[str] | None = None,
    snapshots: int = 24,
    prior_percent: float = 5.0,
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
) -> Taps:
    """Fit transformers' taps that hold still over the readings.

    Parameters
    ----------
    network, readings
        As for `estimate`.
    transformers
        Their names. By default, those with a voltage reading behind them.
    snapshots
        The most that are used, spread over the series.
    prior_percent
        The sigma of each tap's prior, which is the network's own tap.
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
    Taps
        A `table` of the ratios with their sigmas, and the `network` that has them.

    Examples
    --------
    >>> import fourwire as fw
    >>> readings = fw.simulate("mv-43", noise=False).readings
    >>> fw.estimate_taps("mv-43", readings).table["ratio"].round(3).unique().tolist()
    [1.0]
    """
    options, dialect = set_keywords(OPTIONS, locals()), set_keywords(DIALECT, locals())
    chosen = Options.from_keywords(options)
    if chosen.criterion != "wls":
        raise InputError(f"taps are fitted by the criterion wls, not {chosen.criterion}")
    require_positive("prior_percent", prior_percent)
    network = read_network(network, **dialect)
    sample = spread_snapshots(read_readings(readings, network=network, **dialect), snapshots)
    sample, part = with_guesses(network, sample, chosen), part_to_estimate(network, chosen.root)
    names = _seen(part, sample) if transformers is None else _named(part, transformers)
    if not names:
        raise InputError(f"{sample.file}: no transformer has voltage readings on both its sides")

    # One snapshot that is unobservable would make the whole program singular.
    trial = Runner(network, chosen, tables=["snapshots"], uncertainty=False).run(sample)
    times = pd.Index(trial.snapshots.loc[trial.snapshots["status"] == CONVERGED, "time"])
    if times.empty:
        trial.raise_on_failure()
    sample = sample.take(sample.table["time"].isin(times)) if sample.has_time else sample
    # An extension is written for one snapshot, so each block gets it.
    model = build_model(network, sample, joint=True, **{**options, "extend": None})
    if chosen.extend is not None:
        for block in model.at.values():
            apply_extension(block, chosen.extend)
    for name in names:
        model.ratio[name].unfix()
        model.objective.expr += (100 * (model.ratio[name] - 1) / prior_percent) ** 2
    with warnings.catch_warnings(action="ignore", category=FourwireWarning):
        fitted = solve(model, tables=["variables"]).variables.drop_duplicates("name")
    sigmas = fitted.set_index("name")["sigma"]
    ratios = {name: float(pyo.value(model.ratio[name])) for name in names}
    table = pd.DataFrame({"transformer": names, "ratio": list(ratios.values())})
    table["boost_percent"] = 100 * (1 / table["ratio"] - 1)
    table["sigma"] = [sigmas[model.ratio[name].name] for name in names]
    return Taps(table, with_ratios(network, ratios), times)


def with_ratios(network: Network, ratios: Mapping[str, float]) -> Network:
    """The network with the turns ratios of some transformers multiplied by a factor each."""

    branches = [with_ratio(x, ratios[x.name]) if x.name in ratios else x for x in network.branches]
    return replace(network, branches=tuple(branches))


def _seen(network: Network, readings: Readings) -> list[str]:
    """Transformers with a voltage reading on the level of a later winding, and one elsewhere."""
    levels = voltage_levels(network.branches)
    stations = Stations(network, readings)
    read = {levels.find(bus) for bus in set(stations.bus[stations.is_live & (readings.values > 0)])}
    seen = []
    for branch in (x for x in network.branches if x.is_transformer):
        behind = {levels.find(bus) for bus in branch.buses[1:]}
        if read & behind and read - behind:
            seen.append(branch.name)
    return seen


def _named(network: Network, names: Iterable[str]) -> list[str]:
    found = {
        name: [x for x in network.find_elements(name) if isinstance(x, Branch) and x.is_transformer]
        for name in ([names] if isinstance(names, str) else names)
    }
    if unknown := [name for name, branches in found.items() if not branches]:
        raise InputError(Fault(f"no transformer '{name}'", network.name) for name in unknown)
    return list(dict.fromkeys(branches[0].name for branches in found.values()))
