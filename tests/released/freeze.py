"""Freeze a release for test_released.py: in its checkout, run `python tests/released/freeze.py`.

The new folder holds the manual's code, the examples, the public surface, and files that the
release wrote from generated readings. Nobody edits it afterwards.
"""

import re
import shlex
import shutil
from contextlib import chdir, suppress
from importlib.metadata import version
from pathlib import Path

import surface

import fourwire as fw
from fourwire.cli import main

ROOT = Path(fw.__file__).parents[1]
BLOCK = re.compile(r"^```(?:python|sh)\n.*?^```\n", re.DOTALL | re.MULTILINE)
FEEDER = """\
Set DefaultBaseFrequency=50
New Circuit.demo basekv=11
New Transformer.t buses=[sourcebus bar.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[250 250]
New Reactor.earth phases=1 bus1=bar.4 r=5 x=0
New Line.cable phases=4 bus1=bar.1.2.3.4 bus2=end.1.2.3.4 r1=0.3 x1=0.08 r0=0.3 x0=0.08
~ length=0.2 units=km
New Capacitor.bank bus1=bar kv=0.4 kvar=5
New Load.house phases=1 bus1=end.1.4 kv=0.23 kw=5 pf=0.95
New Load.pump phases=1 conn=delta bus1=end.2.3 kv=0.4 kw=7 pf=0.9
New Generator.roof phases=1 bus1=end.2.4 kv=0.23 kw=3 pf=1
"""
EXTENSION = """\
import pyomo.environ as pyo

def extend(model):
    model.cap = pyo.Constraint(expr=model.v_pu["3", "b"] <= 0.885)
"""
FEEDERS = "feeder,network,readings\nnorth,tables,one.csv\n"
MAKE_INPUTS = """\
simulate feeder.dss --profiles generated --snapshots 2 --out day
simulate feeder.dss --profiles generated --snapshots 2 --format parquet --no-truth --out day
simulate feeder.dss --plc --snapshots 2 --no-truth --out stream
"""
# The test runs these again, and compares what they write with what they wrote.
COMMANDS = """\
powerflow tables --tables voltages,branches,loads,losses,unbalance --out flow
estimate tables day/readings.csv --out estimated
estimate tables.xlsx day/readings.parquet --solver newton --format parquet --out by_newton
estimate four-bus four-bus:synthetic --extend cap.py --tables voltages,constraints --out capped
estimate feeder.dss estimated/residuals.csv --criterion huber --tables voltages --out again
estimate tables long.csv --tables loads --resume --out stopped
batch feeders.csv --solver newton --tables voltages --resume --out fleet
sensitivity tables one.csv --at flow/voltages.csv --out mxz
track tables stream/readings.csv --method wls --tables voltages --out tracked
place four-bus four-bus:standard --budget 0 --target angle --out placed
simulate four-bus --plan placed/new_plan.csv --seed 3 --out planned
pseudo tables one.csv --out filled
screen tables day/readings.csv --out screened
validate tables one.csv --solver newton --out validated
"""


def freeze(folder):
    (folder / "manual").mkdir(parents=True)
    for page in (ROOT / "README.md", ROOT / "solvers_setup.md", *ROOT.glob("docs/**/*.md")):
        if blocks := BLOCK.findall(page.read_text(encoding="utf-8")):
            (folder / "manual" / page.name).write_text("\n".join(blocks), encoding="utf-8")
    shutil.copytree(ROOT / "examples", folder / "examples", ignore=shutil.ignore_patterns("__*"))
    (folder / "files").mkdir()
    with chdir(folder / "files"):
        _write_files()
    (folder / "surface").mkdir()
    for part in surface.PARTS:
        lines = sorted(surface.describe(part, folder / "files"))
        (folder / "surface" / f"{part}.txt").write_text("\n".join(lines) + "\n", encoding="utf-8")


def _write_files():
    texts = {"feeder.dss": FEEDER, "cap.py": EXTENSION, "feeders.csv": FEEDERS}
    for name, text in (texts | {"commands.txt": COMMANDS}).items():
        Path(name).write_text(text)
    network = fw.read_network("feeder.dss")
    fw.write_network(network, "tables")
    fw.write_network(network, "tables.xlsx")
    fw.simulate(network).readings.table.to_csv("one.csv", index=False)
    long = fw.simulate(network, profiles="generated", snapshots=66).readings.table
    long = long[long["meter"].isin([load.name for load in network.loads])]
    long.round({"value": 3, "sigma": 3}).to_csv("long.csv", index=False)

    def interrupt(*_):
        raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        fw.estimate_to_folder("tables", "long.csv", "stopped", tables="loads", progress=interrupt)
    unfinished = shutil.copytree("stopped", "unfinished")
    for line in (MAKE_INPUTS + COMMANDS).splitlines():
        assert main(shlex.split(line)) == 0, line
    Path("stopped").rename("stopped.expected")
    Path(unfinished).rename("stopped")


if __name__ == "__main__":
    freeze(Path(__file__).resolve().parent / version("fourwire"))
