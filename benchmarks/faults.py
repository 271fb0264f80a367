"""Generated days on public feeders, with seeded faults. OpenDSS gives every true value.

Each customer draws one of the IEEE one-minute load shapes, doubled. Every customer and the head
are read, with sigmas of 0.35 V, 20 W and 20 var, and 75 W and var at the head.
"""

import os
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd

import fourwire as fw
from fourwire.grid.topology import feeding_buses, shortest_paths

FEEDERS = {
    "enwl-1": "enwl/network_1_feeder_1/Master.dss",
    "enwl-19": "enwl/network_19_feeder_3/Master.dss",
    "enwl-8": "enwl/network_8_feeder_2/Master.dss",
    "australia": "australia_n/Master_50Hz.dss",
    "ieee": "ieee/LVTestCase/Master.dss",
    **{f"spain-{k}": f"spanish/RF{k}.dss" for k in range(1, 7)},
}
VOLT_SIGMA, POWER_SIGMA, HEAD_SIGMA, MV_SHARE = 0.35, 0.02, 0.075, 0.0015
PREPARE = ["set mode=snapshot controlmode=off", "batchedit load..* vminpu=0.3 vmaxpu=2 vlowpu=0.1"]


class Unsolvable(RuntimeError):
    """A peak of the drawn loads is more than the feeder can carry."""


@cache
def _shapes(data):
    files = sorted((data / "ieee/LVTestCase/Daily_1min_100profiles").iterdir())
    return 2 * np.array([np.loadtxt(file) for file in files])


class Feeder:
    """A public feeder: its layout, as the seeding of faults needs it."""

    def __init__(self, data, name):
        self.data, self.name, self.master = Path(data), name, Path(data) / FEEDERS[name]
        self.network = network = fw.read_network(self.master)
        self.metres, self.feeding = shortest_paths(network)
        self.parent = feeding_buses(network)
        self.loads = {load.name: load for load in network.loads}
        self.transformer = next((x for x in network.branches if x.is_transformer), None)
        self.served = defaultdict(list)  # the customers beyond each line
        for load in network.loads:
            for bus in self.path(load.bus)[:-1]:
                if not self.feeding[bus].is_transformer and network.nominal_volt[bus] < 1000:
                    self.served[self.feeding[bus]].append(load.name)

    def path(self, bus):
        return [bus, *self.path(self.parent[bus])] if bus in self.parent else [bus]

    def distance(self, first, second):
        """Along the cables, in metres."""
        above = set(self.path(first))
        fork = next(bus for bus in self.path(second) if bus in above)
        return self.metres[first] + self.metres[second] - 2 * self.metres[fork]

    def runs(self):
        """Lines by the customers that they serve."""
        runs = defaultdict(list)
        for line, customers in self.served.items():
            runs[tuple(customers)].append(line)
        return runs

    def phases_at(self, bus):
        return [x for x in self.network.layout.conductors[bus] if x in "abc"]


@dataclass
class Day:
    """The commands that make the true grid and the recorded one from the published feeder."""

    feeder: Feeder
    seed: int
    truth: list[str] = field(default_factory=list)
    records: list[str] = field(default_factory=list)
    labels: dict[str, str] = field(default_factory=dict)  # recorded phases that are wrong
    hidden_kw: np.ndarray | None = None  # of the load `hidden`, in each minute
    has_mv_meter: bool = False

    def __post_init__(self):
        self.random = np.random.default_rng([self.seed, *self.feeder.name.encode()])

    def pick(self, items, weights=None):
        items = list(items)
        chances = None if weights is None else np.divide(weights, np.sum(weights))
        return items[self.random.choice(len(items), p=chances)]

    def network(self, folder):
        """The records, as fourwire reads them."""
        if not self.records:
            return self.feeder.network
        script = Path(folder) / "records.dss"
        script.write_text("\n".join([f'redirect "{self.feeder.master}"', *PREPARE, *self.records]))
        return fw.read_network(script)

    def readings(self, snapshots=96, averaged=1):
        """Each is the mean of `averaged` instants within its interval, plus noise."""
        dss, random, loads = self._solver(), self.random, self.feeder.loads
        shapes = _shapes(self.feeder.data)
        kw = shapes[random.choice(len(shapes), len(loads), replace=len(loads) > len(shapes))]
        tangents = np.tan(np.arccos(random.uniform(0.9, 0.99, len(loads))))
        level, step, values = dss.Vsources.PU(), 1440 / snapshots, []
        for minute in (np.arange(snapshots * averaged) * step / averaged).astype(int):
            for name, power, tangent in zip(loads, kw[:, minute], tangents, strict=True):
                _set_load(dss, name, power, tangent)
            if self.hidden_kw is not None:
                _set_load(dss, "hidden", self.hidden_kw[minute], 0.3)
            dss.Vsources.First()
            dss.Vsources.PU(level * (1.01 + 0.01 * np.sin(minute / 150)))
            dss.Solution.Solve()
            if not dss.Solution.Converged():  # rounding may keep it from so tight a tolerance
                dss.Text.Commands(["set tolerance=1e-4", "solve", "set tolerance=1e-6"])
            if not dss.Solution.Converged():
                raise Unsolvable(f"OpenDSS finds no solution in minute {minute}")
            rows = list(self._meters(dss))
            values.append([row[-2] for row in rows])
        table = pd.DataFrame(
            rows, columns=["meter", "kind", "bus", "element", "phase", "value", "sigma"]
        )
        table["unit"] = table["kind"].map({"v": "V", "p": "kW", "q": "kvar"})
        times = pd.Timestamp("2026-01-05") + pd.to_timedelta(np.arange(snapshots) * step, "min")
        table = pd.DataFrame({"time": times.round("s")}).merge(table, how="cross")
        table["true"] = np.reshape(values, (snapshots, averaged, -1)).mean(axis=1).ravel()
        return table.assign(value=table["true"] + table["sigma"] * random.normal(size=len(table)))

    def voltage_error(self, network):
        """RMS over the customers, by power flow under the feeder's own nominal loads."""
        dss = self._solver()
        dss.Solution.Solve()
        true = defaultdict(list)
        for meter, kind, *_, value, _ in self._meters(dss):
            true[meter] += [value] * (kind == "v")
        flow = fw.powerflow(network).loads.groupby("load", observed=True)["v_volt"]
        errors = [flow.get_group(name).to_numpy() - true[name] for name in self.feeder.loads]
        return float(np.sqrt(np.mean(np.concatenate(errors) ** 2)))

    def _solver(self):
        dss, folder = _engine(), Path.cwd()
        dss.Text.Commands(["clear", "set defaultbasefrequency=50"])
        dss.Text.Command(f'redirect "{self.feeder.master}"')
        os.chdir(folder)
        dss.Text.Commands([*PREPARE, *self.truth, "set tolerance=1e-6 maxiterations=200"])
        return dss

    def _meters(self, dss):
        feeder, transformer = self.feeder, self.feeder.transformer
        for name, load in feeder.loads.items():
            dss.Circuit.SetActiveElement(f"load.{name}")
            volts, amperes = _phasors(dss)
            for k, leg in enumerate(load.legs):
                place = (load.bus, name, self.labels.get(name, leg.phase))
                yield from _meter(name, place, volts[k] - volts[-1], amperes[k], POWER_SIGMA)
        head = transformer or feeder.network.branches_at[feeder.network.sources[0].bus][0]
        dss.Circuit.SetActiveElement(f"{head.kind}.{head.name}")
        volts, amperes = (x.reshape(2, -1) for x in _phasors(dss))
        side = int(head.is_transformer)
        for k, phase in enumerate("abc"):
            place = (head.buses[side], head.name, phase)
            yield from _meter("head", place, volts[side, k] - volts[side, 3], amperes[side, k])
            if self.has_mv_meter:
                volt = abs(volts[0, k] - volts[0, (k + 1) % 3])
                pair = ("ab", "bc", "ca")[k]
                yield "mv", "v", head.buses[0], "", pair, volt, MV_SHARE * volt


@cache
def _engine():
    dss = opendssdirect.NewContext()
    dss.Basic.AllowEditor(False)
    dss.Basic.AllowChangeDir(False)
    return dss


def _set_load(dss, name, kw, tangent):
    dss.Text.Command(f"load.{name}.kw={kw} kvar={kw * tangent}")


def _phasors(dss):
    return (
        np.array(x).view(complex) for x in (dss.CktElement.Voltages(), dss.CktElement.Currents())
    )


def _meter(name, place, volt, ampere, sigma=HEAD_SIGMA):
    bus, _, phase = place
    power = volt * np.conj(ampere) / 1e3
    yield name, "v", bus, "", phase, abs(volt), VOLT_SIGMA
    yield name, "p", *place, power.real, sigma
    yield name, "q", *place, power.imag, sigma
