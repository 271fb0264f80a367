"""Series made from one snapshot's readings: repeated, noisy, or with each reading moved in turn."""

import numpy as np
import pandas as pd

import fourwire as fw


def repeated(table, times):
    return pd.concat([table.assign(time=time) for time in times], ignore_index=True)


def noisy_series(exact, snapshots, seed=0, noise=1.0):
    table = repeated(exact, range(snapshots))
    errors = noise * np.random.default_rng(seed).standard_normal(len(table))
    return table.assign(value=table["value"] + errors * table["sigma"])


def central_differences(network, table, step, **options):
    """M_xz from solving again, with each reading moved both ways by `step` sigmas."""
    steps = step * table["sigma"].to_numpy()
    moved = [
        table.assign(time=2 * k + side, value=table["value"] + sign * change)
        for k, change in enumerate(np.diag(steps))
        for side, sign in enumerate((1, -1))
    ]
    result = fw.estimate(network, pd.concat(moved), tables="voltages", uncertainty=False, **options)
    polar = result.voltages[["v_volt", "angle_deg"]].to_numpy().reshape(len(table), 2, -1)
    return (polar[:, 0] - polar[:, 1]).T / (2 * steps)
