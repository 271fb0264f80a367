"""A small estate in OpenDSS, to seed faults in: a transformer, two spurs and a tie between them."""

import numpy as np
import pandas as pd
from support.opendss import Reference

import fourwire as fw

LINES = {  # from, to, type, metres
    "m1": ("b0", "b1", "main", 120),
    "m2": ("b1", "b2", "main", 120),
    "e1": ("b1", "e1", "spur", 100),
    "e2": ("e1", "e2", "spur", 50),
    "e3": ("e2", "e3", "spur", 50),
    "w1": ("b2", "w1", "spur", 100),
    "w2": ("w1", "w2", "spur", 100),
    "tie": ("e3", "w2", "spur", 40),
}
HOUSES = {
    f"{bus}{phase}": (bus, k)
    for bus in ("b2", "e1", "e3", "w2")
    for k, phase in enumerate("abc", 1)
}
SCRIPT = [
    "set defaultbasefrequency=50",
    "new circuit.estate basekv=11 bus1=mv mvasc3=200 mvasc1=200",
    "new transformer.t buses=[mv b0.1.2.3.4] conns=[delta wye] kvs=[11 .41] kvas=[400 400] xhl=4",
    "new reactor.earth phases=1 bus1=b0.4 bus2=b0.0 r=2 x=0",
    "new linecode.main nphases=4 r1=0.2 x1=0.08 r0=0.2 x0=0.08 c1=0 c0=0 units=km",
    "new linecode.spur nphases=4 r1=0.6 x1=0.08 r0=0.6 x0=0.08 c1=0 c0=0 units=km",
    *(
        f"new line.{name} phases=4 bus1={a}.1.2.3.4 bus2={b}.1.2.3.4 linecode={code} "
        f"length={m / 1e3}"
        for name, (a, b, code, m) in LINES.items()
    ),
    "open line.tie 1",
    "new line.service phases=2 bus1=w1.2.4 bus2=farm.2.4 r1=1 x1=0.1 r0=1 x0=0.1 length=0.05",
    "new load.farm phases=1 bus1=farm.2.4 kv=0.23 kw=2",
    "new load.shop phases=3 bus1=w1.1.2.3.4 kv=0.4 kw=3",
    *(f"new load.{x} phases=1 bus1={b}.{k}.4 kv=0.23 kw=2" for x, (b, k) in HOUSES.items()),
    "batchedit load..* vminpu=0.3 vmaxpu=2",
]


class Estate:
    """`truth` and `records` are commands that change the grid itself, and what is known of it."""

    def __init__(self, folder, truth=(), records=()):
        for name, commands in (("truth", truth), ("records", records)):
            (folder / f"{name}.dss").write_text("\n".join([*SCRIPT, *commands]))
        self.records = fw.read_network(folder / "records.dss")
        self.reference = Reference(folder / "truth.dss", frequency=50)

    def readings(self, snapshots=12, *, seed=0, noise=1.0, mv_meter=False):
        """Of every customer but `hidden`, and the head. The reference keeps the last snapshot."""
        dss, random, tables = self.reference.dss, np.random.default_rng(seed), []
        dss.Text.Command("set tolerance=1e-6")
        for time in pd.date_range("2026-01-05", periods=snapshots, freq="h"):
            for name in [*HOUSES, "farm", "shop"]:
                kw = random.exponential(2.0) + 0.2
                dss.Text.Command(f"load.{name}.kw={kw} kvar={kw * random.uniform(0.1, 0.4)}")
            dss.Solution.Solve()
            assert dss.Solution.Converged()
            self.reference.update()
            table = self.reference.readings(head=("transformer.t", 2))
            table["sigma"] = np.where(table["kind"] == "v", 0.35, 0.03)
            if mv_meter:
                volt = abs(self.reference.voltages["mv", "a"] - self.reference.voltages["mv", "b"])
                table.loc[len(table)] = ["mv", "v", "mv", "", "ab", volt, 10.0, "V"]
            tables.append(table.assign(time=time))
        table = pd.concat(tables, ignore_index=True)
        table["meter"] = table["meter"].str.lower().str.removeprefix("load.")
        table["value"] += noise * table["sigma"] * random.normal(size=len(table))
        return table[table["meter"] != "hidden"].reset_index(drop=True)

    def error_volt(self, network, readings):
        """The largest error of the last snapshot's estimate, from phase to neutral."""
        voltages = fw.estimate(network, readings, solver="newton", uncertainty=False).voltages
        last = voltages[voltages["time"] == voltages["time"].max()]
        true = self.reference.voltages
        return max(
            abs(row.v_pn_volt - abs(true[row.bus, row.phase] - true[row.bus, "n"]))
            for row in last.itertuples()
            if (row.bus, "n") in true and row.phase != "n"
        )
