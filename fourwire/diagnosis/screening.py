"""Find faulty meters in a series of readings, before any estimate is made.

The network says only what each meter is on: the nominal voltage, and whether it feeds a consumer.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fourwire.arrays import Bools, Floats, Ints
from fourwire.data_io.inputs import Duration, Headers, NetworkSource, ReadingsSource, Sigmas
from fourwire.data_io.keywords import DIALECT, known_keywords, set_keywords
from fourwire.data_io.networks import read_network
from fourwire.data_io.readings import read_readings
from fourwire.data_io.tables.reader import TableSource
from fourwire.diagnosis.flatlines import frozen_together, stuck_flow, stuck_voltage
from fourwire.errors import InputError
from fourwire.grid.elements import LIVE_PU, PHASES, Load
from fourwire.grid.meters import is_pseudo, meter_labels
from fourwire.grid.network import Network
from fourwire.grid.probes import resolve_probes
from fourwire.grid.readings import IMBALANCES, Readings, group_snapshots
from fourwire.grid.terms import parse_conductors

COLUMNS = ["meter", "fault", "channels", "readings", "first", "last", "detail", "action"]
PLAUSIBLE_VOLTAGE = (0.7, 1.3)  # of the no-load voltage
VOLTAGE_SLIPS = {1e3: "1000", 1e-3: "1/1000", math.sqrt(3): "√3", 1 / math.sqrt(3): "1/√3"}
POWER_SLIPS = {1e3: "1000", 1e-3: "1/1000", 1e6: "1,000,000", 1e-6: "1/1,000,000"}
# |P + jQ| over V·I. It falls below 1 with harmonics and with phases that differ in power factor.
PLAUSIBLE_POWER = (0.7, 1.3)
SUSTAINED = 21  # readings over which a disagreement must hold
REVERSED_SHARE, FEWEST_REVERSED = 0.9, 6


@dataclass(frozen=True, eq=False)
class Screening:
    """`readings` has every row of the input: repaired, or blank where it cannot be trusted."""

    findings: pd.DataFrame
    readings: Readings


@known_keywords()
def screen_readings(
    network: NetworkSource,
    readings: ReadingsSource,
    *,
    two_way: Collection[str] = (),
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
) -> Screening:
    """Look for dead, stuck and reversed meters, wrong units, and powers that disagree with V·I.

    Parameters
    ----------
    network, readings
        As for `estimate`.
    two_way
        Meters whose power may have either sign all day, such as a battery's.
    decimal, date_order, timezone, encoding
        How the files are written, as for `read_readings`.
    meters, columns, align, interval, time_marks, energy, power_factor, default_sigma
        What a metering system's export means, as for `read_readings`.

    Returns
    -------
    Screening
        The `findings`, and the `readings`: repaired, or blank where they cannot be trusted.

    Examples
    --------
    >>> import fourwire as fw
    >>> len(fw.screen_readings("four-bus", "four-bus:synthetic").findings)
    0
    """
    dialect = set_keywords(DIALECT, locals())
    network = read_network(network, **dialect)
    readings = read_readings(readings, network=network, **dialect)
    record = _Record(network, readings)
    known = set(record.channels["meter"].str.lower())
    if unknown := [name for name in two_way if name.lower() not in known]:
        raise InputError(f"{readings.file} has no meter {', '.join(unknown)}")
    _find_dead(record)
    _find_switched_off(record)
    _check_voltages(record)
    _find_stuck(record)
    _check_powers(record)
    _find_reversed(record, {name.lower() for name in two_way})
    return Screening(record.findings(), record.repaired())


class _Record:
    """The real readings as snapshots by channels, and what has been found in them so far."""

    def __init__(self, network: Network, readings: Readings) -> None:
        self.network, self._readings = network, readings
        self._real = np.flatnonzero(~is_pseudo(readings.table))
        self._snapshots = snapshots = group_snapshots(readings.take(self._real))
        self.times, self.values = snapshots.times, snapshots.values.copy()
        table = snapshots.channels.table.reset_index(drop=True)
        probes, inside = resolve_probes(network, snapshots.channels)
        self.no_load = np.zeros(len(table))
        self.no_load[inside] = probes.evaluate(network.no_load)
        self.channels = table.assign(meter=meter_labels(table))[inside]
        self.has_row, self.dropped = np.zeros((2, *self.values.shape), bool)
        self.has_row[snapshots.row_snapshot, snapshots.row_channel] = True
        self._factors = np.ones(len(table))
        self._labels = (table["kind"].astype(str) + " " + table["phase"].astype(str)).to_numpy()
        self._found: dict[tuple[str, str, str, str], Bools] = {}

    def of_kind(self, kinds: str, among: pd.DataFrame | None = None) -> Ints:
        channels = self.channels if among is None else among
        return np.asarray(channels.index[channels["kind"].isin(list(kinds))], np.int64)

    def live_voltages(self, among: pd.DataFrame | None = None) -> Ints:
        """The voltage channels that should read a live conductor, unlike a neutral's."""
        voltages = self.of_kind("v", among)
        nominal = [self.nominal_volt(bus) for bus in self.channels.loc[voltages, "bus"]]
        return np.asarray(voltages[self.no_load[voltages] > LIVE_PU * np.array(nominal)])

    def nominal_volt(self, bus: str) -> float:
        return self.network.nominal_volt[self.network.find_bus(bus) or ""]

    def trusted(self, channels: Any) -> Floats:
        return np.where(self.dropped[:, channels], np.nan, self.values[:, channels])

    def places(self) -> Iterator[pd.DataFrame]:
        """The channels of each meter on each element."""
        direct = self.channels[self.channels["voltage_phase"] == ""]
        for _, channels in direct.groupby(["meter", "bus", "element"], sort=False, observed=True):
            yield channels

    def report(self, channel: int, when: Bools, fault: str, detail: str, action: str) -> None:
        if when.any():
            key = (self.channels.at[channel, "meter"], fault, detail, action)
            self._found.setdefault(key, np.zeros_like(self.dropped))[:, channel] |= when

    def drop(self, channel: int, when: Any, fault: str, detail: str) -> None:
        when = when & np.isfinite(self.trusted(channel))
        self.dropped[:, channel] |= when
        self.report(channel, when, fault, detail, "left out")

    def multiply(self, channel: int, factor: float, fault: str, detail: str) -> None:
        self.values[:, channel] *= factor
        self._factors[channel] *= factor
        when = np.isfinite(self.values[:, channel])
        self.report(channel, when, fault, detail, f"multiplied by {factor:.4g}")

    def findings(self) -> pd.DataFrame:
        rows = []
        for (meter, fault, detail, action), cells in self._found.items():
            labels = ", ".join(dict.fromkeys(self._labels[cells.any(axis=0)]))
            first, last = self.times[cells.any(axis=1)][[0, -1]]
            rows.append((meter, fault, labels, int(cells.sum()), first, last, detail, action))
        table = pd.DataFrame(rows, columns=COLUMNS)
        return table.sort_values("meter", kind="stable", ignore_index=True)

    def repaired(self) -> Readings:
        table, channel = self._readings.table, self._snapshots.row_channel
        factors, kept = np.ones(len(table)), np.ones(len(table), bool)
        factors[self._real] = self._factors[channel]
        kept[self._real] = ~self.dropped[self._snapshots.row_snapshot, channel]
        changed = table.assign(
            value=(table["value"] * factors).where(kept), sigma=table["sigma"] * np.abs(factors)
        )
        return replace(self._readings, table=changed)


def _find_dead(record: _Record) -> None:
    for channel in record.channels.index:
        blank = record.has_row[:, channel] & np.isnan(record.values[:, channel])
        if np.isnan(record.values[:, channel]).all():
            record.report(channel, blank, "dead", "no value at any time", "none")
        else:
            record.report(channel, blank, "gaps", "blank values", "none")
    for place in record.places():
        currents = record.of_kind("i", place[place["phase"].isin(PHASES)])
        flows = (np.abs(record.values[:, currents]) > 0).any(axis=0)
        powered = (np.abs(record.values[:, record.of_kind("pq", place)]) > 0).any(axis=0)
        phases = set(place.loc[record.of_kind("pq", place)[powered], "phase"])
        for channel in currents[~flows]:
            if phases & {place.at[channel, "phase"], "abc"}:
                record.drop(channel, True, "dead", "always zero, while power flows")


def _find_switched_off(record: _Record) -> None:
    """Zeros from a meter that sees no voltage on a live grid are no readings either."""
    for _, meter in record.channels.groupby("meter", sort=False):
        volts = record.values[:, record.live_voltages(meter)]
        is_off = (volts == 0).any(axis=1) & ~(volts > 0).any(axis=1)
        for channel in record.of_kind("ipq", meter):
            record.drop(channel, is_off & (record.values[:, channel] == 0), "dead", "no voltage")


def _check_voltages(record: _Record) -> None:
    low, high = PLAUSIBLE_VOLTAGE
    for channel in record.live_voltages():
        ratios = record.values[:, channel] / record.no_load[channel]
        usual = _median(ratios[ratios > 0])
        for factor, name in VOLTAGE_SLIPS.items():
            if abs(usual / factor - 1) < 0.15:
                record.multiply(channel, 1 / factor, "scale", f"{name} times the nominal voltage")
                ratios = ratios / factor
        record.drop(channel, np.abs(ratios) < 0.05, "dead", "no voltage")
        record.drop(channel, (ratios < low) | (ratios > high), "range", "far from nominal voltage")


def _find_stuck(record: _Record) -> None:
    voltages = record.live_voltages()
    volts = pd.DataFrame(record.trusted(voltages))
    level = (volts / volts.median()).median(axis=1).to_numpy()
    for _, meter in record.channels.groupby("meter", sort=False):
        is_power = meter["kind"].isin(["p", "q"]).to_numpy()
        frozen = frozen_together(record.trusted(meter.index), is_power)
        for channel, kind in meter["kind"].items():
            values = record.trusted(channel)
            if channel in voltages:
                stuck = frozen | stuck_voltage(values, level)
            else:
                stuck = frozen | (stuck_flow(values) & (kind != "v"))
            record.drop(channel, stuck, "stuck", "repeats one value")


def _check_powers(record: _Record) -> None:
    low, high = PLAUSIBLE_POWER
    for place in record.places():
        for phase, channels in place[place["kind"].isin(["p", "q"])].groupby(
            "phase", observed=True
        ):
            ratios = _power_over_volt_amperes(record, place, channels, phase)
            usual = _median(ratios)
            if "q" not in set(channels["kind"]) and 0.01 < usual < high:
                continue  # without Q, a low ratio may be a low power factor
            for factor, name in POWER_SLIPS.items():
                if 0.1 < usual / factor < 10:
                    for channel in channels.index:
                        record.multiply(channel, 1 / factor, "scale", f"about {name} times V·I")
                    ratios = ratios / factor
            judged = pd.Series(ratios).dropna()
            span = min(SUSTAINED, max(len(judged), 1))
            judged = judged.rolling(span, center=True).median().dropna()
            # A current that is missing has been guessed from the other phases.
            slack = 1.5 if record.dropped[:, record.of_kind("i", place)].all(axis=0).any() else 1
            wrong = (judged < low / slack) | (judged > high * slack)
            when = wrong.astype(float).reindex(range(len(ratios))).ffill().bfill().to_numpy() > 0
            detail = f"|P + jQ| is {_median(judged[wrong].to_numpy()):.2f} of V·I"
            for channel in channels.index:
                record.drop(channel, when, "mismatch", detail)


def _power_over_volt_amperes(
    record: _Record, place: pd.DataFrame, powers: pd.DataFrame, phase: str
) -> Floats:
    """NaN where the current is unknown, or too small for the meter to resolve."""
    currents = record.of_kind(
        "i", place[place["phase"].isin(PHASES if phase == "abc" else [phase])]
    )
    currents = currents[(record.values[:, currents] > 0).any(axis=0)]
    active, reactive = (record.of_kind(kind, powers)[:1] for kind in "pq")
    if not len(currents) or not len(active):
        return np.full(len(record.times), np.nan)
    amperes = record.trusted(currents)
    if np.isnan(amperes).any(axis=1).all():  # a meter that reports only large changes
        amperes = record.values[:, currents]
    amperes = np.where(amperes > 0, amperes, np.nan).mean(axis=1)
    amperes[amperes < 0.2 * pd.Series(amperes).quantile(0.95)] = np.nan
    same_meter = record.channels["meter"] == place["meter"].iloc[0]
    voltages = record.live_voltages(record.channels[same_meter])
    level = pd.DataFrame(record.trusted(voltages) / record.no_load[voltages]).mean(axis=1).fillna(1)
    is_pair = set(parse_conductors(phase) or ()) in ({"a", "b"}, {"b", "c"}, {"c", "a"})
    volts = level.to_numpy() * record.nominal_volt(place["bus"].iloc[0])
    volts = volts * (3 if phase == "abc" else math.sqrt(3) if is_pair else 1)
    reactive_part = np.nansum(record.values[:, reactive], axis=1)
    return np.asarray(np.hypot(record.trusted(active[0]), reactive_part) / (volts * amperes))


def _find_reversed(record: _Record, two_way: set[str]) -> None:
    # By day, PV behind a consumer's meter may well export without a break.
    hours = record.times.hour if isinstance(record.times, pd.DatetimeIndex) else None
    is_dark = np.ones(len(record.times), bool) if hours is None else (hours < 4) | (hours >= 22)
    for place in record.places():
        meter, bus, element = place[["meter", "bus", "element"]].iloc[0]
        rated = _rated_watt(record.network, bus, element)
        if rated is None or meter.lower() in two_way:
            continue
        for channel in record.of_kind("p", place[~place["phase"].isin(IMBALANCES)]):
            power = record.values[:, channel]
            if rated >= 0:
                against, detail = power[is_dark & (power**2 > 0)] < 0, "exports at night"
            else:  # an idle plant draws a little, so only its larger powers tell
                against, detail = power[np.abs(power) > -0.05 * rated] > 0, "a plant that consumes"
            if against.sum() < max(REVERSED_SHARE * len(against), FEWEST_REVERSED):
                continue
            phase = place.at[channel, "phase"]
            for flipped in record.of_kind("pq", place[place["phase"] == phase]):
                record.multiply(flipped, -1, "reversed", detail)


def _rated_watt(network: Network, bus_name: str, element: str) -> float | None:
    """What the metered customers draw, negative for plants; None if power may flow either way."""
    bus = network.find_bus(bus_name) or ""
    named = network.find_elements(element) if element else network.loads_at[bus]
    loads = [x for x in named if isinstance(x, Load) and x.bus == bus]
    powers = [sum(leg.power.real for leg in load.legs) for load in loads]
    if not loads or any(load.kind == "storage" for load in loads):
        return None
    if all(power < 0 for power in powers):
        return sum(powers)
    consume = all(x.kind == "load" and power >= 0 for x, power in zip(loads, powers, strict=True))
    return sum(powers) if consume else None


def _median(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else math.nan
