"""A generated street of twelve houses on four poles, read by OpenDSS with or without a fault."""

import numpy as np
from support.opendss import Reference

import fourwire as fw

KW = [(1, 2, 1.5), (2, 1, 1), (1, 2, 2), (7, 0.5, 1)]
CABLE = "phases=4 r1=0.32 x1=0.08 r0=0.32 x0=0.08 c1=0 c0=0 units=km"
START = [
    "clear",
    "set defaultbasefrequency=50",
    "new circuit.street basekv=0.4 bus1=b0 isc3=1e5 isc1=1e5",
    "new reactor.earth phases=1 bus1=b0.4 r=0.001 x=0",
]
WRONG_PHASE = ["edit load.h4a bus1=b4.2.4"]
BAD_NEUTRAL = [
    "edit line.l4 bus2=b4.1.2.3.9",
    "new reactor.joint phases=1 bus1=b4.9 bus2=b4.4 r=1 x=0",
]
THEFT = ["new load.theft phases=1 bus1=b3.2.4 kv=0.23 kw=3 pf=1"]


def span(k, km):
    return f"new line.l{k} bus1=b{k - 1}.1.2.3.4 bus2=b{k}.1.2.3.4 {CABLE} length={km}"


def house(name, k, phase, kw):
    limits = "vminpu=0.5 vmaxpu=1.5"
    return f"new load.{name} phases=1 bus1=b{k}.{phase}.4 kv=0.23 kw={kw} pf=0.95 {limits}"


def write_street(folder, *more):
    lines = list(START)
    for k, powers in enumerate(KW, 1):
        lines.append(span(k, 0.08))
        lines += [house(f"h{k}{'abc'[p]}", k, p + 1, kw) for p, kw in enumerate(powers)]
    return write(folder / f"street{len(more) or ''}.dss", [*lines, *more])


def write(path, lines):
    path.write_text("\n".join(lines) + "\n")
    return path


def exact_readings(master, fault=()):
    """Labelled as the records have it, whatever the fault."""
    table = Reference(master).readings()
    if fault:
        true = Reference(master, commands=fault).readings()
        table["value"] = true.loc[true["meter"] != "Load.theft", "value"].to_numpy()
    sigmas = np.where(table["kind"] == "v", 0.35, 0.06)
    return table.assign(meter=table["meter"].str.removeprefix("Load."), sigma=sigmas)


def quick(network, readings, **options):
    return fw.estimate(network, readings, **{"solver": "newton", "tables": "snapshots"} | options)
