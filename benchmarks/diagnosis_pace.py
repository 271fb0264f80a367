"""The time and memory of `diagnose`, beside those of `estimate`."""

import os

import fourwire as fw
from benchmarks import seeding
from benchmarks.faults import Day, Feeder
from benchmarks.measure import command_usage, verdict


def diagnosis(scratch, quick):
    """Wrong records of a public feeder: whole commands, in CPU time."""
    if not os.environ.get("FOURWIRE_DATA"):
        print("  skipped: set FOURWIRE_DATA")
        return
    feeder, used = Feeder(os.environ["FOURWIRE_DATA"], "spain-4" if quick else "enwl-1"), {}
    for count in (8, 80) if quick else (96, 960):
        day, folder = Day(feeder, 0), scratch / f"records_{count}"
        seeding.wrong_records(day)
        fw.write_network(day.network(scratch), folder / "network")
        day.readings(count).drop(columns="true").to_csv(folder / "readings.csv", index=False)
        inputs = folder / "network", folder / "readings.csv"
        for name in ("diagnose",) if used else ("estimate", "diagnose"):
            used[name, count] = usage = command_usage(name, *inputs, "--out", folder / name)
            print(f"  {name}, {count} snapshots: {usage.cpu_s:.1f} s, {usage.peak_mb:.0f} MB")
    estimate, few, many = used.values()
    for what, ratio, most in (
        ("diagnose over estimate", few.cpu_s / estimate.cpu_s, 10),
        ("ten times the snapshots", many.cpu_s / few.cpu_s, 12),
        ("its memory in GB", many.peak_mb / 1e3, 2),
    ):
        print(f"  {what}: {ratio:.2f}; {verdict(ratio, at_most=most)}")
