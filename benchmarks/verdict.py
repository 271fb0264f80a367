"""The verdict and `robust` on public feeders, with OpenDSS as the truth and generated loads.

    python benchmarks/verdict.py faults|sound|moderate|three [COUNT] [CRITERION ...]

Only `sound` takes criteria. It needs FOURWIRE_DATA, and prints a table of docs/measurements.md.
"""

import os
import sys
import warnings
from pathlib import Path

import pandas as pd

import fourwire as fw
from fourwire.options import CRITERIA

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import faulty_days as days

MASTERS = {name: Path(os.environ["FOURWIRE_DATA"], path) for name, path in days.FEEDERS.items()}


def faults(seeds=2):
    rows = []
    for number, master in enumerate(MASTERS.values()):
        for fault in days.FAULTS:
            for seed in range(number * seeds, (number + 1) * seeds):
                readings = days.with_noise(days.true_day(master, seed, fault), seed)
                for criterion in CRITERIA:
                    result = days.estimate(master, readings, criterion, uncertainty=True)
                    errors, sigmas = days.customer_errors(result, readings, "v")
                    is_off = not ((errors / sigmas) ** 2).mean() <= 25
                    warned = bool(result.warnings)
                    rows.append((criterion, 1, warned, is_off, is_off and not warned))
    table = pd.DataFrame(rows, columns=["criterion", "days", "warned", "off", "off_in_silence"])
    return table.groupby("criterion", sort=False).sum()


def sound(seeds=25, *criteria):
    warned = dict.fromkeys(criteria or CRITERIA, 0)
    for number, master in enumerate(MASTERS.values()):
        exact = days.true_day(master, number)
        for seed in range(number * seeds, (number + 1) * seeds):
            for criterion in warned:
                result = days.estimate(
                    master, days.with_noise(exact, seed), criterion, tables="snapshots"
                )
                warned[criterion] += bool(result.warnings)
    return pd.Series(warned, name=f"warned of {seeds * len(MASTERS)}")


def moderate(snapshots=200):
    rows = []
    for name, master in MASTERS.items():
        exact = days.true_day(master, 0, snapshots=snapshots)
        for plan in (exact, days.with_head_currents(exact)):
            for share in (0.05, 0.15):
                readings = days.with_noise(plan, 1, share)
                for criterion in ("wls", "robust"):
                    result = days.estimate(master, readings, criterion)
                    kw, volt = (days.customer_errors(result, readings, x)[0] for x in "pv")
                    rows.append((share, criterion, name, kw.abs().max(), (volt**2).mean()))
    table = pd.DataFrame(rows, columns=["share", "criterion", "feeder", "kw", "square"])
    groups = table.groupby(["share", "criterion"])
    return groups.agg(worst_kw=("kw", "max"), rms_volt=("square", lambda x: x.mean() ** 0.5))


def three(snapshots=300):
    exact = days.true_day(MASTERS["enwl"], 0, snapshots=snapshots)
    readings = days.with_noise(days.with_head_currents(exact), 1, 3)
    rows = days.estimate(MASTERS["enwl"], readings, "robust", tables="residuals").residuals
    wrong = rows[rows["is_wrong"]]
    print("all three found:", wrong.groupby("time")["flagged"].all().sum(), "of", snapshots)
    print("good readings removed:", (rows["flagged"] & ~rows["is_wrong"]).sum())
    what = wrong["kind"].where(wrong["kind"] == "v", "flow at a customer")
    what = what.mask((wrong["meter"] == "head") & (wrong["kind"] != "v"), "flow at the head")
    return wrong.groupby(what)["flagged"].agg(found="sum", of="size")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fw.FourwireWarning)
    studies = {study.__name__: study for study in (faults, sound, moderate, three)}
    print(studies[sys.argv[1]](*map(int, sys.argv[2:3]), *sys.argv[3:]).round(3).to_string())
