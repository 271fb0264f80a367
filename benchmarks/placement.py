"""How long `fourwire place` takes to choose 10 of 300 candidates, against one `fourwire estimate`.

    FOURWIRE_DATA=/path/to/data python benchmarks/placement.py

The exit status is 1 if a choice takes more than five times as long as the estimate.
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
GOALS = [("voltage", "rms"), ("angle", "rms"), ("current", "rms"), ("current", "worst")]
COMMAND = [sys.executable, "-c", "import sys, fourwire.cli; sys.exit(fourwire.cli.main())"]


def supervisors(network):
    """On lines drawn at random: up to twelve readings each."""
    lines = [branch for branch in network.branches if branch.kind == "line"]
    drawn = [lines[k] for k in np.random.default_rng(0).choice(len(lines), CANDIDATES, False)]
    meters = Meters(network)
    return plan_from_rows(row for x in drawn for row in meters.supervisor(x, x.buses[0], x.name))


def seconds(folder, *arguments):
    """The best wall time of a command, from the start of its process."""
    times = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        subprocess.run(
            [*COMMAND, *map(str, arguments)], cwd=folder, check=True, capture_output=True
        )
        times.append(time.perf_counter() - start)
    return min(times)


def main():
    if not os.environ.get("FOURWIRE_DATA"):
        print("placement: skipped, since FOURWIRE_DATA is not set (docs/data.md)")
        return 0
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
    return int(max(ratios) > LIMIT)


if __name__ == "__main__":
    sys.exit(main())
