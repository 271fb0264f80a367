"""Days on public feeders as OpenDSS solves them, sound or with a fault that the records lack."""

from functools import cache

import numpy as np
import pandas as pd
from support.opendss import Reference

import fourwire as fw

FEEDERS = {
    "enwl": "enwl/network_1_feeder_1/Master.dss",
    "RF1": "spanish/RF1.dss",
    "RF6": "spanish/RF6.dss",
    "australia": "australia_n/Master_50Hz.dss",
}
FAULTS = ("phase", "impedance", "switch", "neutral")
SIGMAS = {"v": 0.35, "p": 0.06, "q": 0.06}  # V, kW, kvar
HEAD_SIGMA = 0.075

read_network = cache(fw.read_network)


def true_day(master, seed, fault=None, snapshots=24):
    """Exact readings of every customer and the head, with generated loads of 1 kW on average."""
    rng = np.random.default_rng(seed)
    # As impedances, the loads have a solution even behind an open neutral.
    reference = Reference(master, commands=["batchedit load..* model=2"])
    dss, names = reference.dss, reference.dss.Loads.AllNames()
    recorded = reference.readings()
    if fault:
        dss.Text.Commands(_seed_fault(dss, read_network(master), fault, rng))
    habits, days = rng.lognormal(-0.2, 0.5, len(names)), []
    for time in range(snapshots):
        level = 1 - 0.5 * np.cos(2 * np.pi * time / snapshots)
        for name, kw in zip(names, habits * level * rng.gamma(2, 0.5, len(names)), strict=True):
            dss.Text.Command(f"edit load.{name} kw={kw} kvar={0.3 * kw}")
        dss.Text.Command("set tolerance=1e-8")
        dss.Solution.Solve()
        if not dss.Solution.Converged():
            return None
        reference.update()
        values = reference.readings()["value"]
        if len(values) != len(recorded):
            return None
        days.append(recorded.assign(time=time, value=values))
    table = pd.concat(days, ignore_index=True)
    is_head_power = (table["meter"] == "head") & (table["kind"] != "v")
    return table.assign(sigma=table["kind"].map(SIGMAS).mask(is_head_power, HEAD_SIGMA))


def with_head_currents(exact):
    """They vouch for the head's powers, so that a mismatch can only be the customers'."""
    v, p, q = (exact[(exact["meter"] == "head") & (exact["kind"] == kind)] for kind in "vpq")
    amps = 1e3 * np.hypot(p["value"].to_numpy(), q["value"].to_numpy()) / v["value"].to_numpy()
    return pd.concat(
        [exact, v.assign(kind="i", value=amps, sigma=0.1, unit="A")], ignore_index=True
    )


def with_noise(exact, seed, wrong=0.0):
    """`wrong` is the share of the readings, or their number, that are off by 5 to 20 sigmas."""
    rng, count = np.random.default_rng(seed), len(exact)
    errors = rng.standard_normal(count)
    if wrong < 1:
        is_wrong = rng.random(count) < wrong
    else:
        order = pd.Series(rng.random(count)).groupby(exact["time"].to_numpy()).rank()
        is_wrong = (order <= wrong).to_numpy()
    errors += is_wrong * rng.uniform(5, 20, count) * rng.choice([-1, 1], count)
    value = exact["value"] + errors * exact["sigma"]
    return exact.assign(value=value, true_value=exact["value"], is_wrong=is_wrong)


def customer_errors(result, readings, kind):
    """For each customer's reading of a kind: the estimate less the truth, and its sigma."""
    column, sigma = {"v": ("v_volt", "v_sigma_volt"), "p": ("p_kw", "p_sigma_kw")}[kind]
    own = readings[(readings["kind"] == kind) & (readings["meter"] != "head")]
    own = own.assign(load=own["element"].str.lower().str.removeprefix("load."))
    loads = result.loads.assign(load=result.loads["load"].str.lower().str.removeprefix("load."))
    both = loads.merge(own, on=["time", "load", "phase"])
    return both[column] - both["true_value"], both.get(sigma)


def _seed_fault(dss, network, fault, rng):
    if fault == "phase":
        single = [load for load in network.loads if len(load.legs) == 1]
        commands = []
        for k in rng.choice(len(single), rng.choice([1, 3]), replace=False):
            name = "load." + single[k].name.removeprefix("load.")
            bus, phase, *rest = _buses(dss, name)[0].split(".")
            moved = (int(phase) + rng.integers(2)) % 3 + 1
            if "abc"[moved - 1] in network.layout.conductors[single[k].bus]:
                commands.append(f"edit {name} bus1={'.'.join([bus, str(moved), *rest])}")
        return commands
    flows = fw.powerflow(network).branches.groupby("element")["i_amp"].max()
    lines = [x for x in network.branches if x.kind == "line" and len(x.terminals) == 8]
    lines = [line for line in lines if flows[line.name] > 0.1]
    line = lines[rng.integers(len(lines))]
    name = "line." + line.name.removeprefix("line.")
    if fault == "impedance":
        factor, share = rng.choice([0.5, 1.3, 2.0]), rng.choice([0.3, 1.0])
        chosen = [x for x in dss.Lines.AllNames() if rng.random() < share]
        return [f"edit line.{x} length={factor * _length(dss, x)}" for x in chosen]
    if fault == "switch":  # a tie that the records have as open
        other = lines[rng.integers(len(lines))].buses[1]
        ends = f"bus1={line.buses[1]}.1.2.3.4 bus2={other}.1.2.3.4"
        return [
            f"new line.tie phases=4 {ends} r1=0.01 x1=0.002 r0=0.01 x0=0.002 c1=0 c0=0 length=1"
        ]
    bus, ohm = line.buses[0], rng.choice([0.05, 0.3, 2.0, 20.0])
    return [
        f"edit {name} bus1={bus}.1.2.3.9",
        f"new reactor.joint phases=1 bus1={bus}.4 bus2={bus}.9 r={ohm} x=0",
    ]


def _buses(dss, name):
    dss.Circuit.SetActiveElement(name)
    return dss.CktElement.BusNames()


def _length(dss, line):
    dss.Lines.Name(line)
    return dss.Lines.Length()


def estimate(master, readings, criterion, **options):
    options = {"solver": "newton", "tables": "loads", "uncertainty": False} | options
    return fw.estimate(read_network(master), readings, criterion=criterion, **options)
