"""Transformer taps as unknowns: one Pyomo variable each, shared by many snapshots."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import pyomo.environ as pyo

from fourwire.data_io.dialect import take_dialect
from fourwire.data_io.networks import read_network
from fourwire.data_io.readings import read_readings
from fourwire.diagnosis.draft import with_ratio
from fourwire.diagnosis.hold_out import Stations
from fourwire.diagnosis.sampling import spread_snapshots
from fourwire.errors import Fault, FourwireWarning, InputError
from fourwire.estimation.estimate import build_model, solve
from fourwire.estimation.extension import apply_extension
from fourwire.estimation.runner import Runner
from fourwire.grid.connectivity import Groups, joined_buses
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


def estimate_taps(
    network: Any,
    readings: Any,
    *,
    transformers: Iterable[str] | None = None,
    snapshots: int = 24,
    prior_percent: float = 5.0,
    **options: Any,
) -> Taps:
    """Fit taps that hold still, on some `snapshots` spread over the readings.

    By default, the unknowns are the transformers with a voltage reading behind them. Each has the
    network's tap as a prior, with a sigma of `prior_percent`. `options` are those of `estimate`.
    """
    dialect = take_dialect(options)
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
    levels = Groups(joined_buses(x) for x in network.branches if not x.is_transformer)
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
