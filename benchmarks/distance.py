"""How far the current-based estimator settles from the least-squares optimum."""

import warnings
from pathlib import Path

import numpy as np

import fourwire as fw

CASES = (
    ("lv-76", {"source": "balanced"}),
    ("lv-76", {"angle_reference": "mean"}),
    ("lv-76", {}),
    ("mv-43", {"source": "balanced"}),
    ("four-bus", {"angle_reference": "mean"}),
    ("four-bus", {}),
)


def distance(scratch: Path, quick: bool) -> None:
    """current-based against newton, over a generated day; the four-bus case at its rated loads."""
    count = 8 if quick else 96
    print(f"{'':<36}{'magnitude, %':>17}{'angle, degrees':>17}{'objective':>11}")
    print(f"{'':<36}{'RMS  largest':>17}{'RMS  largest':>17}{'mean rise':>11}")
    for name, options in CASES:
        network = fw.read_network(name)
        profiles = "rated" if name == "four-bus" else "generated"
        run = fw.simulate(
            network, seed=1, profiles=profiles, snapshots=count, step_s=86_400 / count
        )
        asked = {"tables": "voltages", "uncertainty": False, "raise_on_failure": True, **options}
        with warnings.catch_warnings(action="ignore", category=fw.FourwireWarning):
            found, best = (
                fw.estimate(network, run.readings, solver=solver, **asked)
                for solver in ("current-based", "newton")
            )
        phases = best.voltages["phase"] != "n"
        percent = 100 * (found.voltages["v_pu"] - best.voltages["v_pu"])[phases]
        degrees = (found.voltages["angle_deg"] - best.voltages["angle_deg"] + 180) % 360 - 180
        rise = (found.snapshots["objective"] - best.snapshots["objective"]).mean()
        label = " ".join([name, *(f"{key}={value}" for key, value in options.items())])
        print(f"  {label:<34}{_spread(percent)}{_spread(degrees[phases])}{rise:11.2g}")


def _spread(errors: np.ndarray) -> str:
    return f"{np.sqrt(np.mean(errors**2)):8.2g}{np.abs(errors).max():9.2g}"
