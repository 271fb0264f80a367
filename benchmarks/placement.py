"""How long `fourwire place` takes to choose 10 meters, against one `fourwire estimate`.

    FOURWIRE_DATA=/path/to/data python benchmarks/placement.py

The exit status is 1 if a choice takes more than five times as long as the estimate on a public
feeder, or more than fifteen times on a generated grid of 1,000 customers.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import fourwire as fw
from fourwire.simulation.plans import Meters, plan_from_rows

FEEDER = "enwl/network_19_feeder_3/Master.dss"
CANDIDATES, BUDGET, LIMIT, REPEATS = 300, 10, 5.0, 2
CUSTOMERS, LARGE_LIMIT = 1000, 15.0
GOALS = [("voltage", "rms"), ("angle", "rms"), ("current", "rms"), ("current", "worst")]
COMMAND = [sys.executable, "-c", "import sys, fourwire.cli; sys.exit(fourwire.cli.main())"]


def supervisors(network):
    """On lines drawn at random: up to twelve readings each."""
    lines = [branch for branch in network.branches if branch.kind == "line"]
    drawn = [lines[k] for k in np.random.default_rng(0).choice(len(lines), CANDIDATES, False)]
    meters = Meters(network)
    return plan_from_rows(row for x in drawn for row in meters.supervisor(x, x.buses[0], x.name))


def seconds(folder, *arguments, repeats=REPEATS):
    """The best wall time of a command, from the start of its process."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        subprocess.run(
            [*COMMAND, *map(str, arguments)], cwd=folder, check=True, capture_output=True
        )
        times.append(time.perf_counter() - start)
    return min(times)


def among_customers():
    """Only the head is metered. Each customer has guesses of P and Q, and a meter on offer."""
    network = fw.random_grid(1, buses=3 * CUSTOMERS // 2, customers=CUSTOMERS)
    readings = fw.simulate(network, seed=1).readings.table
    is_guess = readings["meter"] != "TS"
    plan = readings.assign(pseudo=is_guess, sigma=readings["sigma"].mask(is_guess, 0.5))
    with tempfile.TemporaryDirectory() as folder:
        fw.write_network(network, Path(folder, "grid"))
        readings.to_csv(Path(folder, "readings.csv"), index=False)
        plan[~is_guess | (plan["kind"] != "v")].to_csv(Path(folder, "plan.csv"), index=False)
        once = seconds(folder, "estimate", "grid", "readings.csv")
        ratio = seconds(folder, "place", "grid", "plan.csv", "--budget", BUDGET, repeats=1) / once
    print(f"place {BUDGET} among {CUSTOMERS:,} customers: {ratio:.1f} times {once:.1f} s")
    return ratio


def main():
    is_slow = among_customers() > LARGE_LIMIT
    if not os.environ.get("FOURWIRE_DATA"):
        print("the public feeder is skipped, since FOURWIRE_DATA is not set (docs/data.md)")
        return int(is_slow)
    master = Path(os.environ["FOURWIRE_DATA"], FEEDER).resolve()
    network = fw.read_network(master)
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        fw.simulate(network).readings.table.to_csv(Path(folder, "readings.csv"), index=False)
        supervisors(network).table.to_csv(Path(folder, "candidates.csv"), index=False)
        once = seconds(folder, "estimate", master, "readings.csv")
        print(f"estimate on {len(network.buses):,} buses: {once:.1f} s")
        choice = ["place", master, "readings.csv", "--candidates", "candidates.csv"]
        for target, statistic in GOALS:
            goal = ["--budget", BUDGET, "--target", target, "--statistic", statistic]
            ratios.append(seconds(folder, *choice, *goal) / once)
            print(f"place {BUDGET} of {CANDIDATES}, {target} {statistic}: {ratios[-1]:.2f} times")
    return int(is_slow or max(ratios) > LIMIT)


if __name__ == "__main__":
    sys.exit(main())
