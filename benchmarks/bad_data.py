"""The criteria on three gross errors at once, and on clean data, over many generated grids.

    python benchmarks/bad_data.py [CASES] [SOLVER] [CRITERION ...]

It prints a table of docs/measurements.md. A case's seed picks a grid, a meter and a head phase.
`informed` is wls that is told which three readings to leave out: what noise alone leaves.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fourwire as fw

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.streams import phase_errors, tampered

CLEAN_DRAWS = 5
CRITERIA = ("wls", "lnr", "wlav", "huber", "ps", "robust", "informed")


def measure(seed: int, synthetic: bool, solver: str, criterion: str) -> dict[str, object]:
    network, readings, rows, truth = tampered(seed, synthetic=synthetic)
    options = {"criterion": criterion, "solver": solver, "uncertainty": False}
    given = readings.table.copy()
    if criterion == "informed":
        options["criterion"] = "wls"
        given.loc[given.index[rows], "value"] = np.nan
    begun = time.process_time()
    result = fw.estimate(network, given, raise_on_failure=False, **options)
    seconds = time.process_time() - begun
    flagged = result.residuals["flagged"].to_numpy()
    simulation = fw.simulate(network, readings, seed=seed, snapshots=CLEAN_DRAWS)
    clean = fw.estimate(network, simulation.readings, tables="voltages", **options)
    return {
        "criterion": criterion,
        "set": "synthetic" if synthetic else "standard",
        "seed": seed,
        "failed": not result.converged,
        "any_volt": (result.voltages["v_volt"] - truth["v_volt"]).abs().max(),
        "phase_volt": phase_errors(result, truth)["volt"].max(),
        "identified": flagged[rows].all() and flagged.sum() <= 6,
        "clean_square": (phase_errors(clean, simulation.truth)["volt"] ** 2).mean(),
        "alarms": (clean.snapshots["p_value"] < 0.05).mean(),
        "seconds": seconds,
    }


def main(cases: str = "150", solver: str = "newton", *criteria: str) -> None:
    warnings.simplefilter("ignore", fw.FourwireWarning)
    runs = pd.DataFrame(
        measure(seed, synthetic, solver, criterion)
        for criterion in criteria or CRITERIA
        for synthetic in (False, True)
        for seed in range(int(cases))
    )
    summary = runs.groupby(["criterion", "set"], sort=False).agg(
        failed=("failed", "sum"),
        median_volt=("any_volt", "median"),
        worst_volt=("any_volt", "max"),
        within_2_5=("any_volt", lambda x: (x < 2.5).sum()),
        within_0_5=("any_volt", lambda x: (x < 0.5).sum()),
        phases_within_0_5=("phase_volt", lambda x: (x < 0.5).sum()),
        identified=("identified", "sum"),
        clean_rms_volt=("clean_square", lambda x: np.sqrt(x.mean())),
        alarms_at_5_percent=("alarms", "mean"),
        seconds=("seconds", "mean"),
    )
    print(summary.round(4).to_string())
    worst = runs.pivot(index=["set", "seed"], columns="criterion", values="any_volt")
    if "robust" in worst:
        print("where robust is over 0.5 V:", worst[worst["robust"] >= 0.5].round(2), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
