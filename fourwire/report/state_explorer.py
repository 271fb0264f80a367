"""A run's voltages, flows and residuals on the map, at as many times as the page has room for."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from fourwire.arrays import Bools, Floats, Ints
from fourwire.grid.assembly import ENERGISED_SHARE
from fourwire.grid.customer_voltages import odd_secondaries
from fourwire.grid.elements import NEUTRAL, PHASES
from fourwire.grid.network import Network
from fourwire.grid.quantities import wrap_degrees
from fourwire.report.charts import time_positions
from fourwire.report.explorer import Explorer, largest, limit_stops, residual_stops, voltage_stops
from fourwire.report.extremes import CURRENT, Extremes
from fourwire.report.subject import Cells, ReportSubject, phasors_of
from fourwire.report.suspect_meters import largest_at_buses, signed_residuals

MOST_FRAMES = 400
MOST_VALUES = 2_000_000  # in all frames; each takes under 3 bytes of the page


def choose_frames(subject: ReportSubject, extremes: Extremes, wanted: Iterable[int]) -> Ints:
    """Every snapshot if they fit; else those wanted, and the most strained of each stretch."""
    network, count = subject.network, len(subject.times)
    size = 4 * (len(network.layout.nodes) + len(network.buses)) + 3 * len(network.branches)
    room = int(np.clip(MOST_VALUES // (size + len(network.layout.legs)), 1, MOST_FRAMES))
    if count <= room:
        return np.arange(count)
    strain = np.full(count, -np.inf)
    for limit in ("undervoltage", "overvoltage", "overload"):
        if limit in extremes.of:
            gauge = extremes.of[limit].gauge
            rest = 0 if limit == "overload" else 1  # the value in an idle grid
            span = max(abs(gauge.threshold - rest), 1e-3)
            strain = np.fmax(strain, gauge.sign * (extremes.of[limit].by_time - rest) / span)
    chosen = {time for time in wanted if time >= 0}
    stretches = np.array_split(np.arange(count), max(room - len(chosen), 1))
    return np.array(sorted(chosen | {int(x[strain[x].argmax()]) for x in stretches}))


def state_explorer(
    subject: ReportSubject, extremes: Extremes, frames: Ints, start: int
) -> Explorer:
    network, limits = subject.network, subject.limits
    explorer = Explorer(network)
    explorer.data |= {
        "times": [subject.time_name(time) for time in frames.tolist()],
        "axis": time_positions(subject.times, frames),
        "positions": frames.tolist(),
        "start": int(np.searchsorted(frames, start)),
    }
    _add_voltages(explorer, subject, frames)
    of_branches = dict.fromkeys(("overload", CURRENT))
    amperes = _cells(subject, "branches", ["i_amp"], frames).get("i_amp")
    if amperes is not None:
        names = pd.Index([branch.name for branch in network.branches])
        owners = names.get_indexer(subject.labels("branches")["element"])
        for name in of_branches.keys() & extremes.of.keys():
            of_branches[name] = largest(amperes * extremes.of[name].gauge.scale, owners, len(names))
    loading, limit = of_branches["overload"], limits.loading_limit
    explorer.add_layer(
        "loading", loading, "%", limit_stops(limit, loading), on="branch", limits=[limit]
    )
    explorer.add_layer(CURRENT, of_branches[CURRENT], "A", on="branch")
    losses = _cells(subject, "losses", ["loss_kw"], frames).get("loss_kw")
    explorer.add_layer("losses", losses, "kW", on="branch")

    skew = _cells(subject, "unbalance", ["negative_percent"], frames).get("negative_percent")
    if skew is not None:
        owners = subject.labels("unbalance")["bus"].map(explorer.bus_index).to_numpy(int)
        skew, limit = largest(skew, owners, len(network.buses)), limits.unbalance_limit
        unit = "%" + " (mostly noise)" * ("unbalance" in extremes.unchecked())
        explorer.add_layer("unbalance", skew, unit, limit_stops(limit, skew), limits=[limit])
    if "residuals" in subject.tables:
        residuals = largest_at_buses(network, _residuals(subject, frames), len(frames))
        explorer.add_layer("residual", residuals, "σ", residual_stops(residuals))
    return explorer


def _add_voltages(explorer: Explorer, subject: ReportSubject, frames: Ints) -> None:
    network, limits, count = subject.network, subject.limits, len(subject.network.buses)
    across = _cells(subject, "loads", ["v_volt"], frames).get("v_volt")
    across = None if across is None else across / network.leg_nominal_volt
    explorer.add_array("leg", across)
    columns = ["v_volt", "v_pn_volt", "v_pn_sigma_volt", "angle_deg", "angle_sigma_deg"]
    if not (cells := _cells(subject, "voltages", columns, frames)):
        return
    buses = np.array([explorer.bus_index[node.bus] for node in network.layout.nodes])
    per_unit, is_live = _add_nodes(explorer, network, cells, buses)

    # On a delta secondary, a phase's voltage to earth says nothing of what customers see.
    is_odd = pd.Index(explorer.bus_index).isin(odd_secondaries(network))
    is_shown = is_live & ~is_odd[buses]
    values, owners = per_unit[:, is_shown], buses[is_shown]
    if across is not None:
        legs = np.array([explorer.bus_index[load.bus] for load, _ in network.layout.legs], int)
        values = np.hstack([values, across[:, is_odd[legs]]])
        owners = np.append(owners, legs[is_odd[legs]])
    high, low = (largest(x * values, owners, count) for x in (1, -1))
    assert high is not None and low is not None
    middle = sum(np.minimum(limits.voltage_limits, 2)) / 2
    furthest = np.where(high - middle > middle + low, high, -low)
    stops = voltage_stops(*limits.voltage_limits, furthest)
    explorer.add_layer("voltage", furthest, "pu", stops, limits=limits.voltage_limits)
    is_neutral, limit = network.is_neutral, limits.neutral_limit
    neutral = largest(cells["v_volt"][:, is_neutral], buses[is_neutral], count)
    explorer.add_layer("neutral", neutral, "V", limit_stops(limit, neutral), limits=[limit])


def _add_nodes(
    explorer: Explorer, network: Network, cells: Cells, buses: Ints
) -> tuple[Floats, Bools]:
    """Returns their voltages to the neutral in per unit, and which are live phases.

    A bus's first neutral is shown as `n`, whatever its number.
    """
    nominal, idle = network.node_nominal_volt, network.no_load[network.layout.voltages]
    phases = np.array([node.phase for node in network.layout.nodes])
    is_live = np.isin(phases, PHASES) & (np.abs(idle) > ENERGISED_SHARE * nominal)
    neutrals, of_bus = np.flatnonzero(network.is_neutral)[::-1], np.full(len(network.buses), -1)
    of_bus[buses[neutrals]] = neutrals
    neutral = of_bus[buses]
    names = np.select([neutral == np.arange(len(buses)), is_live], [NEUTRAL, phases], "")
    explorer.data |= {
        "nodeBuses": buses.tolist(),
        "nodePhases": names.tolist(),
        "nominal": [round(network.nominal_volt[bus.name], 3) for bus in network.buses],
    }
    volts = cells["v_pn_volt"].copy()
    if (is_to_earth := is_live & (neutral >= 0) & (phases[neutral] != NEUTRAL)).any():
        phasors = phasors_of(cells)
        volts[:, is_to_earth] = np.abs(phasors - phasors[:, neutral])[:, is_to_earth]
    explorer.add_array("node", volts / nominal)
    turned = wrap_degrees(cells["angle_deg"] - np.angle(idle, deg=True))
    explorer.add_array("angle", np.where(is_live, turned, np.nan))
    if "v_pn_sigma_volt" in cells:
        sigmas = cells["angle_sigma_deg"].clip(max=90)
        explorer.add_array("nodeSigma", cells["v_pn_sigma_volt"] / nominal)
        explorer.add_array("angleSigma", np.where(is_live, sigmas, np.nan))
    return volts / nominal, is_live


def _cells(subject: ReportSubject, table: str, columns: Sequence[str], frames: Ints) -> Cells:
    """With a row for each frame."""
    whole: Cells = {}
    for times, cells in subject.cells(table, columns, frames):
        for name, values in cells.items():
            if name not in whole:
                whole[name] = np.full((len(frames), values.shape[1]), np.nan)
            whole[name][np.searchsorted(frames, times)] = values
    return whole


def _residuals(subject: ReportSubject, frames: Ints) -> Iterator[tuple[pd.DataFrame, Ints, Floats]]:
    for block in subject.tables["residuals"]():
        times = subject.positions(block["time"])
        shown = block[is_shown := np.isin(times, frames)]
        yield shown, np.searchsorted(frames, times[is_shown]), signed_residuals(shown)
