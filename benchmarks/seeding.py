"""The faults that are seeded into a day. Each function returns the readings and what is true."""

from typing import NamedTuple

import numpy as np

NUMBERS = {"a": 1, "b": 2, "c": 3, "n": 4, "g": 0}


class Truth(NamedTuple):
    cause: str
    names: tuple[str, ...] = ()  # any of which places it
    size: float = np.nan
    bus: str = ""  # for a fault that is placed by distance


def _nodes(bus, phases):
    return ".".join([bus, *(str(NUMBERS[x]) for x in phases)])


def _movable(feeder):
    """Single-phase customers with the bus where they could change phase, and their service line."""
    for load in (x for x in feeder.loads.values() if len(x.legs) == 1):
        bus, line = load.bus, None
        if len(feeder.phases_at(bus)) == 1 and len(feeder.network.branches_at[bus]) <= 2:
            bus, line = feeder.parent[bus], feeder.feeding[bus]
        if len(feeder.phases_at(bus)) == 3 and (not line or len(feeder.served[line]) == 1):
            yield load, line


def _record_phase(day, load, line, phase):
    wires = phase + load.legs[0].returns
    day.labels[load.name] = phase
    day.records.append(f"edit load.{load.name} bus1={_nodes(load.bus, wires)}")
    if line:
        first, second = (_nodes(bus, wires) for bus in line.buses)
        day.records.append(f"edit line.{line.name} bus1={first} bus2={second}")


def _scale(day, lines, factors):
    """OpenDSS keeps the impedance of a line with a geometry until that is named again."""
    again = "geometry={}" * (day.feeder.name == "australia")
    return [
        f"edit line.{x.name} {again.format(x.cable_type)} length={x.length_m * factor:.9g} units=m"
        for x, factor in zip(lines, factors, strict=True)
    ]


def wrong_records(day, share=0.2):
    """Wrong phases, and lengths off by a log-normal 25% for each type and 15% for each run.

    With a share of 1, the records have every single-phase customer on phase a.
    """
    feeder, random = day.feeder, day.random
    movable = list(_movable(feeder))
    for k in random.permutation(len(movable))[: round(share * len(movable))]:
        load, line = movable[k]
        wrong = "a" if share == 1 else day.pick(x for x in "abc" if x != load.legs[0].phase)
        _record_phase(day, load, line, wrong)
    types = {line.cable_type: 0.25 * random.normal() for line in feeder.served}
    for lines in feeder.runs().values():
        own = 0.15 * random.normal()
        day.records += _scale(day, lines, [np.exp(own + types[x.cable_type]) for x in lines])


def sound(day, snapshots):
    return day.readings(snapshots), Truth("")


def phase(day, snapshots):
    load, line = day.pick(_movable(day.feeder))
    _record_phase(day, load, line, day.pick(x for x in "abc" if x != load.legs[0].phase))
    return day.readings(snapshots), Truth("phase", (load.name,))


def phase_order(day, snapshots):
    table = day.readings(snapshots)
    meter = day.pick(["head", *(x.name for x in day.feeder.loads.values() if len(x.legs) == 3)])
    order = day.pick(["bca", "cab", "acb", "bac", "cba"])
    own = table["meter"] == meter
    table.loc[own, "phase"] = table.loc[own, "phase"].map(dict(zip(order, "abc", strict=True)))
    return table, Truth("phase", (meter,))


def impedance(day, snapshots, size=1.3):
    """The type is drawn by the metres of it that each customer's current passes."""
    served = day.feeder.served
    kind = day.pick(served, [x.length_m * len(served[x]) for x in served]).cable_type
    lines = [x for x in day.feeder.network.branches if x.cable_type == kind]
    day.truth += _scale(day, lines, [size] * len(lines))
    return day.readings(snapshots), Truth("impedance", (kind,), size)


def neutral(day, snapshots, size=0.05):
    """At the far end of a line that serves three customers or more, drawn by its length."""
    feeder = day.feeder
    lines = [x for x, served in feeder.served.items() if len(served) >= 3]
    line = day.pick(lines, [x.length_m for x in lines])
    bus = max(line.buses, key=feeder.metres.get)
    side = line.buses.index(bus)
    wires = [x.phase for x, own in zip(line.terminals, line.sides, strict=True) if own == side]
    day.truth.append(f"edit line.{line.name} bus{side + 1}={_nodes(bus, wires[:-1])}.9")
    day.truth.append(f"new reactor.joint phases=1 bus1={bus}.9 bus2={bus}.4 r={min(size, 1e7)} x=0")
    if np.isinf(size):  # constant powers have no stable solution about an open neutral
        day.truth.append("batchedit load..* model=2")
    run = feeder.runs()[tuple(feeder.served[line])]
    return day.readings(snapshots), Truth("neutral", tuple(x.name for x in run), size, bus)


def open_neutral(day, snapshots):
    return neutral(day, snapshots, np.inf)


def unmetered_load(day, snapshots, size=3.0):
    """For eight hours, at any bus between the head and a customer."""
    feeder = day.feeder
    line = day.pick(feeder.served, [x.length_m for x in feeder.served])
    bus = max(line.buses, key=feeder.metres.get)
    wires = day.pick(feeder.phases_at(bus)) + feeder.network.layout.reference(bus)
    day.truth.append(
        f"new load.hidden phases=1 bus1={_nodes(bus, wires)} kv=0.23 vmaxpu=2 vminpu=.5"
    )
    day.hidden_kw = np.roll(size * (np.arange(1440) < 480), day.random.integers(1440))
    return day.readings(snapshots), Truth("unmetered_load", (bus,), size, bus)


def switch(day, snapshots):
    """A tie of 30 m between the ends of two spurs: closed and recorded as open, or the reverse."""
    feeder = day.feeder
    ends = {x.bus for x in feeder.loads.values()}
    ends = {bus if len(feeder.phases_at(bus)) == 3 else feeder.parent[bus] for bus in ends}
    ends = sorted(bus for bus in ends if len(feeder.phases_at(bus)) == 3)
    first = day.pick(ends)
    apart = [x for x in ends if x not in feeder.path(first) and first not in feeder.path(x)] or ends
    second = day.pick(apart, [feeder.distance(first, x) ** 2 for x in apart])
    wires = "".join(feeder.network.layout.conductors[first])
    tie = f"new line.tie phases={len(wires)} bus1={_nodes(first, wires)} "
    tie += f"bus2={_nodes(second, wires)} r1=0.3 x1=0.08 r0=0.3 x0=0.08 c1=0 c0=0 length=0.03"
    day.truth.append(tie)
    day.records.append(tie)
    (day.records if day.seed % 2 else day.truth).append("open line.tie 1")
    return day.readings(snapshots), Truth("switch", ("tie",))


def tap(day, snapshots, size=1.0125):
    """With a voltmeter on the medium-voltage side, without which no tap can be seen."""
    name, size = day.feeder.transformer.name, size ** day.pick([1, -1])
    day.truth.append(f"edit transformer.{name} wdg=1 tap={size}")
    day.has_mv_meter = True
    return day.readings(snapshots), Truth("tap", (name,), size)


def source_unbalance(day, snapshots, size=0.5):
    """A negative sequence at any angle, from a second source in series with the first."""
    source = day.feeder.network.sources[0]
    kv = abs(source.emf[0]) * 3**0.5 / 1e3 * size / 100
    day.truth.append("edit vsource.source bus2=behind")
    day.truth.append(
        f"new vsource.negative bus1=behind basekv={kv} sequence=negative frequency=50 "
        f"angle={day.random.uniform(0, 360)} r1=1e-6 x1=0 r0=1e-6 x0=0"
    )
    return day.readings(snapshots), Truth("source_unbalance", (source.bus,), size)


def _meter_fault(day, snapshots, cause, kinds, gain, offset=0.0):
    table, meter = day.readings(snapshots), day.pick([*day.feeder.loads, "head"])
    own = (table["meter"] == meter) & table["kind"].isin(list(kinds))
    table.loc[own, "value"] += (gain - 1) * table.loc[own, "true"] + offset
    return table, Truth(cause, (meter,), offset or gain)


def meter_sign(day, snapshots):
    return _meter_fault(day, snapshots, "meter_sign", "pq", -1.0)


def meter_gain(day, snapshots, size=1.2):
    return _meter_fault(day, snapshots, "meter_gain", "pq", 1 + (size - 1) * day.pick([1, -1]))


def meter_voltage(day, snapshots, size=3.0):
    return _meter_fault(day, snapshots, "meter_voltage", "v", 1.0, size * day.pick([1, -1]))


def noise(day, snapshots, size=2.0):
    table = day.readings(snapshots)
    own = table["kind"].isin(list(day.pick(["v", "pq", "vpq"])))
    table.loc[own, "value"] += (size - 1) * (table["value"] - table["true"])[own]
    return table, Truth("noise", (), size)


FAULTS = {
    seed.__name__: seed
    for seed in (
        *(phase, phase_order, impedance, neutral, open_neutral, unmetered_load, switch, tap),
        *(source_unbalance, meter_sign, meter_gain, meter_voltage, noise),
    )
}
