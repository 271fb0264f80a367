"""Whole commands in processes of their own: more jobs, more buses, more snapshots."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import fourwire as fw
from benchmarks.cases import Case
from benchmarks.faults import FEEDERS
from benchmarks.measure import Usage, command, command_usage, verdict
from benchmarks.pace import BARE
from fourwire.data_io.output.writing import write_table

YEAR_MINUTES = 525_600


def jobs(scratch: Path, quick: bool) -> None:
    """Two jobs against one, in wall time from start to end; it needs two idle cores."""
    case, count = Case(scratch), 480 if quick else 8640
    walls, written = [], set()
    for number in (1, 2):
        walls.append(command_usage(*case.estimate(count, *BARE, "--jobs", number)).wall_s)
        written.add((case.out / "snapshots.csv").read_bytes())
    gain = walls[0] / walls[1]
    print(f"  ipopt, {count:,} snapshots: {walls[0]:.1f} s and {walls[1]:.1f} s")
    print(f"  {gain:.2f} times as fast; {verdict(gain, at_least=1.7)}")
    print(f"  the results are {'the same, byte for byte' if len(written) == 1 else 'DIFFERENT'}")


def size(scratch: Path, quick: bool) -> None:
    """Ten times the buses and customers: one estimate with all tables and uncertainty."""
    buses, customers = (76, 54) if quick else (760, 540)
    cases = [Case(scratch, k * buses, k * customers) for k in (1, 10)]
    for solver in ("ipopt", "newton"):
        option = ("--solver", solver)
        idle = command_usage(
            "estimate", "four-bus", "four-bus:standard", "--out", scratch / "idle", *option
        )
        small, large = (command_usage(*case.estimate(1, *option)) for case in cases)
        print(f"  {solver}, {cases[0].name} and {cases[1].name}")
        for field, unit in (("cpu_s", "CPU s"), ("peak_mb", "MB")):
            base, one, ten = (getattr(usage, field) for usage in (idle, small, large))
            print(
                f"    {one:7.1f} and {ten:7.1f} {unit:<6} ratio {ten / one:5.1f}; "
                f"{verdict(ten / one, at_most=15)}; "
                f"less the four-bus case's {base:.1f}: ratio {(ten - base) / (one - base):.1f}"
            )


def feeder(scratch: Path, quick: bool) -> None:
    """The 7,023-bus public feeder: one estimate with all tables and uncertainty."""
    path = Path(os.environ.get("FOURWIRE_DATA", "")) / FEEDERS["enwl-8"]
    if quick or not path.exists():
        print("  skipped: " + ("it is not quick" if quick else "set FOURWIRE_DATA (docs/data.md)"))
        return
    table = fw.simulate(fw.read_network(path), seed=1).readings.table
    readings = write_table(table.reset_index(drop=True), scratch / "feeder.csv")
    for solver in ("ipopt", "newton"):
        usage = command_usage(
            "estimate", path, readings, "--out", scratch / "feeder", "--solver", solver
        )
        print(f"  {solver:<7}{_said(usage)}; {verdict(usage.peak_mb, at_most=2000)}")


def memory(scratch: Path, quick: bool) -> None:
    """Ten times the snapshots: peak memory of newton, writing voltages; 76 buses."""
    case, count = Case(scratch), 288 if quick else 2880
    options = ("--solver", "newton", "--no-uncertainty", "--tables", "voltages")
    usages = []
    for snapshots in (count, 10 * count):
        with _series(case, snapshots, "csv") as readings:
            usages.append(
                command_usage("estimate", case.source, readings, "--out", case.out, *options)
            )
    short, long = usages
    ratio = long.peak_mb / short.peak_mb
    print(
        f"  {count:,} and {10 * count:,} snapshots: {short.peak_mb:.0f} and {long.peak_mb:.0f} MB"
    )
    print(f"  ratio {ratio:.2f}; {verdict(ratio, at_most=1.5)}")


def year(scratch: Path, quick: bool) -> None:
    """A year of minutes on the 76-bus grid, from a Parquet file."""
    case, count = Case(scratch), YEAR_MINUTES // (100 if quick else 1)
    with _series(case, count, "parquet") as readings:
        for solver, number in (("newton", 1), ("ipopt", 2)):
            options = ("--out", case.out, "--solver", solver, "--jobs", number, *BARE)
            usage = command_usage("estimate", case.source, readings, *options)
            print(f"  {solver}, --jobs {number}, {count:,} snapshots: {_said(usage)}", flush=True)


@contextmanager
def _series(case: Case, minutes: int, suffix: str) -> Iterator[Path]:
    """The readings are simulated in parts, and never all in memory."""
    series = ("--profiles", "generated", "--snapshots", minutes, "--no-truth", "--format", suffix)
    command("simulate", case.source, "--out", case.folder / "series", *series)
    readings = case.folder / "series" / f"readings.{suffix}"
    yield readings
    readings.unlink()


def _said(usage: Usage) -> str:
    return f"{usage.cpu_s:.1f} s of CPU, {usage.wall_s:.1f} s in all, {usage.peak_mb:.0f} MB"
