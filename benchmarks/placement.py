"""How long `fourwire place` takes to choose 10 meters, against one `fourwire estimate`."""

import os
from pathlib import Path

import numpy as np

import fourwire as fw
from benchmarks.faults import FEEDERS
from benchmarks.measure import command_usage, verdict
from fourwire.simulation.plans import Meters, plan_from_rows

BUDGET = 10
GOALS = [("voltage", "rms"), ("angle", "rms"), ("current", "rms"), ("current", "worst")]


def placement(scratch: Path, quick: bool) -> None:
    """Choosing meters against one estimate: whole commands, in wall time."""
    _among_customers(scratch / "customers", 30 if quick else 1000, 1 if quick else 2)
    if not os.environ.get("FOURWIRE_DATA"):
        print("  the public feeder is skipped: set FOURWIRE_DATA (docs/data.md)")
    elif quick:
        _among_lines(scratch / "lines", "spain-4", 20, GOALS[:1], 1)
    else:
        _among_lines(scratch / "lines", "enwl-19", 300, GOALS, 2)


def _among_customers(folder: Path, customers: int, repeats: int) -> None:
    """Only the head is metered. Each customer has guesses of P and Q, and a meter on offer."""
    network = fw.random_grid(1, buses=3 * customers // 2, customers=customers)
    table = fw.simulate(network, seed=1).readings.table
    is_guess = table["meter"] != "TS"
    guessed = table.assign(pseudo=is_guess, sigma=table["sigma"].mask(is_guess, 0.5))
    fw.write_network(network, grid := folder / "grid")
    table.to_csv(readings := folder / "readings.csv", index=False)
    guessed[~is_guess | (table["kind"] != "v")].to_csv(plan := folder / "plan.csv", index=False)
    once = _seconds(folder, repeats, "estimate", grid, readings)
    ratio = _seconds(folder, 1, "place", grid, plan, "--budget", BUDGET) / once
    print(f"  estimate with {customers:,} generated customers: {once:.1f} s")
    print(f"    place {BUDGET} among them: {ratio:.1f} times; {verdict(ratio, at_most=15)}")


def _among_lines(folder: Path, feeder: str, count: int, goals: list, repeats: int) -> None:
    """Supervisors are on offer on lines drawn at random: up to twelve readings each."""
    master = Path(os.environ["FOURWIRE_DATA"], FEEDERS[feeder])
    network = fw.read_network(master)
    lines, meters = [x for x in network.branches if x.kind == "line"], Meters(network)
    drawn = [lines[k] for k in np.random.default_rng(0).choice(len(lines), count, False)]
    offer = plan_from_rows(row for x in drawn for row in meters.supervisor(x, x.buses[0], x.name))
    folder.mkdir()
    fw.simulate(network).readings.table.to_csv(readings := folder / "readings.csv", index=False)
    offer.table.to_csv(candidates := folder / "candidates.csv", index=False)
    once = _seconds(folder, repeats, "estimate", master, readings)
    print(f"  estimate on {feeder}, {len(network.buses):,} buses: {once:.1f} s")
    choice = ["place", master, readings, "--candidates", candidates, "--budget", BUDGET]
    for target, statistic in goals:
        goal = ["--target", target, "--statistic", statistic]
        ratio = _seconds(folder, repeats, *choice, *goal) / once
        label = f"place {BUDGET} of {count}, {target} {statistic}"
        print(f"    {label}: {ratio:.2f} times; {verdict(ratio, at_most=5)}")


def _seconds(folder: Path, repeats: int, *arguments: object) -> float:
    return min(command_usage(*arguments, "--out", folder / "out").wall_s for _ in range(repeats))
