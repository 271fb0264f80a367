"""`python -m benchmarks.diagnosis STUDY`: how well `diagnose` does, with OpenDSS as the truth.

The studies are `records`, `faults`, `sound` and `smallest`. They need FOURWIRE_DATA.
"""

import argparse
import os
import re
import tempfile
import time

import numpy as np
import pandas as pd

import fourwire as fw
from benchmarks import seeding
from benchmarks.faults import Day, Feeder, Unsolvable

NEAR_M = 30.0
FACTORS = ("impedance", "tap", "meter_gain", "noise")  # whose size is judged by its excess over 1
VARIANTS = ("96", "24", "no phases", "half metered", "no head", "averages")
SIZES = {
    "impedance": (1.2, 1.1, 1.05, 1.025),
    "neutral": (0.02, 0.01, 0.005, 0.0025),
    "unmetered_load": (1.0, 0.5, 0.25, 0.125),
    "tap": (1.005, 1.0025, 1.001, 1.0005),
    "source_unbalance": (0.25, 0.1, 0.05, 0.025),
    "meter_gain": (1.1, 1.05, 1.025),
    "meter_voltage": (1.0, 0.5, 0.25, 0.125),
    "noise": (1.5, 1.25, 1.1),
}


def mend_records(feeder, seed, variant="96"):
    """Of the metered single-phase customers, the wrong phases; and the error of a power flow."""
    day = Day(feeder, seed)
    seeding.wrong_records(day, 1 if variant == "no phases" else 0.2)
    table = day.readings(24 if variant == "24" else 96, 3 if variant == "averages" else 1)
    if variant == "no head":
        table = table[table["meter"] != "head"]
    if variant == "half metered":
        table = table[~table["meter"].isin(day.random.permutation(list(feeder.loads))[::2])]
    with tempfile.TemporaryDirectory() as folder:
        records = day.network(folder)
    found = fw.diagnose(records, table.drop(columns="true"))
    read = [x for x in set(table["meter"]) & set(feeder.loads) if len(feeder.loads[x].legs) == 1]

    def wrong(network):
        phases = {load.name: load.legs[0].phase for load in network.loads}
        return sum(phases[name] != feeder.loads[name].legs[0].phase for name in read)

    return {
        "customers": len(read),
        "wrong before": wrong(records),
        "wrong after": wrong(found.network),
        "volt before": day.voltage_error(records),
        "volt after": day.voltage_error(found.network),
        "other causes": " ".join(sorted(set(found.findings["cause"]) - {"phase", "impedance"})),
    }


def find_fault(feeder, seed, fault, snapshots=96, **size):
    day = Day(feeder, seed)
    table, truth = getattr(seeding, fault)(day, snapshots, **size)
    with tempfile.TemporaryDirectory() as folder:
        found = fw.diagnose(day.network(folder), table.drop(columns="true"))
    findings = found.findings
    outcome = {"first": "none", "findings": len(findings), "fit": found.fit["fit"].iloc[-1]}
    outcome |= dict.fromkeys(["right", "sized", "placed", "listed"], False)
    if findings.empty:
        return outcome
    first = findings.iloc[0]
    is_right = first["cause"] == truth.cause
    is_placed = not truth.names or bool(set(truth.names) & set(first[["meter", "element", "bus"]]))
    if is_right and truth.bus:
        buses = (
            [first["bus"]]
            if first["bus"]
            else feeder.network.find_elements(first["element"])[0].buses
        )
        is_placed |= min(feeder.distance(truth.bus, bus) for bus in buses) <= NEAR_M
    base = truth.cause in FACTORS
    is_sized = np.isnan(truth.size) or first["size"] == truth.size
    is_sized = is_sized or abs(first["size"] - truth.size) <= 0.25 * abs(truth.size - base) < np.inf
    is_listed = bool(set(truth.names) & set(re.split("[,; ]+", first["alternatives"])))
    return outcome | {
        "first": first["cause"],
        "right": is_right and len(findings) <= 2,
        "sized": is_right and is_sized,
        "placed": is_right and is_placed,
        "listed": (is_right and is_placed) or is_listed,
        "error in sigmas": (first["size"] - truth.size) / (first["sigma"] or np.nan)
        if is_right and np.isfinite(truth.size)
        else np.nan,
    }


def suits(feeder, fault):
    if fault == "tap":
        return feeder.transformer is not None
    return "neutral" not in fault or any(x.phase == "n" for x in feeder.network.layout.nodes)


def _cases(study, feeder, given):
    if study == "records":
        for variant in given.only or VARIANTS:
            yield {"variant": variant}, mend_records
        return
    faults = {"faults": seeding.FAULTS, "sound": ["sound"], "smallest": SIZES}[study]
    for fault in (x for x in given.only or faults if suits(feeder, x)):
        for size in [{"size": x} for x in SIZES[fault]] if study == "smallest" else [{}]:
            yield {"fault": fault, **size}, find_fault


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.diagnosis", description=__doc__)
    parser.add_argument("study", choices=["records", "faults", "sound", "smallest"])
    parser.add_argument("--feeders", nargs="+", default=["enwl-1", "australia", "spain-1"])
    parser.add_argument("--only", nargs="+", help="some faults, or variants of the records")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    given = parser.parse_args()
    rows = []
    for feeder in (Feeder(os.environ["FOURWIRE_DATA"], name) for name in given.feeders):
        for case, run in _cases(given.study, feeder, given):
            for seed in range(given.first_seed, given.first_seed + given.seeds):
                began = time.process_time()
                try:
                    outcome = run(feeder, seed, **case)
                except Unsolvable as error:
                    print(f"{feeder.name}, seed {seed} is left out: {error}")
                    continue
                rows.append({"feeder": feeder.name, **case, "seed": seed, **outcome})
                shown = (f"{x:.3g}" if isinstance(x, float) else x for x in rows[-1].values())
                print(*shown, f"{time.process_time() - began:.1f} s", sep=" | ", flush=True)
    table = pd.DataFrame(rows)
    if given.study == "records":
        sums = dict.fromkeys(["customers", "wrong before", "wrong after"], "sum")
        print(table.groupby("variant").agg(sums | {"volt after": ["median", "max"]}).round(3))
        return
    groups = table.groupby([x for x in ("fault", "size") if x in table])
    print(groups[["right", "sized", "placed", "listed"]].sum().assign(cases=groups.size()))
    print(pd.crosstab(table["fault"], table["first"]).to_string())


if __name__ == "__main__":
    main()
