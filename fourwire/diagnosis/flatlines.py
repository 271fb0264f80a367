"""Tell a stuck reading from one that is merely steady.

Many meters report by exception: they repeat a value until it has changed by some deadband. So a
repeated value alone proves nothing.
"""

from collections.abc import Iterator

import numpy as np

from fourwire.arrays import Bools, Floats, Ints

SHORTEST_RUN = 20  # readings
FLOW_SHARE = 0.5  # of the record, for which a power or a current may hold one value
VOLTAGE_MOVE = 0.01  # of the grid's voltage, which every working meter follows


def stuck_voltage(values: Floats, level: Floats) -> Bools:
    """Where a voltage stood still while `level`, the whole grid's in per unit, moved."""
    stuck = np.zeros(len(values), bool)
    known = values[np.isfinite(values)]
    steps = np.abs(np.diff(known) / known[1:])
    deadband = np.median(steps[steps > 0]) if steps.any() else 0
    for run in _runs(values[:, None]):
        moved = np.quantile(np.abs(level[run] - level[run[0]]), 0.9)
        # One or two steps say nothing of a deadband: they may be the ends of the fault itself.
        allowed = max(VOLTAGE_MOVE, 3 * deadband * (np.count_nonzero(steps) > 4))
        stuck[run] = len(run) == len(known) or moved > allowed or _is_restless(values, run)
    return stuck


def stuck_flow(values: Floats) -> Bools:
    """Where a power or a current held one value, other than zero, for too long."""
    stuck = np.zeros(len(values), bool)
    for run in _runs(values[:, None]):
        is_long = len(run) > FLOW_SHARE * np.isfinite(values).sum()
        stuck[run] = values[run[0]] != 0 and (is_long or _is_restless(values, run))
    return stuck


def frozen_together(values: Floats, is_power: Bools) -> Bools:
    """Where all the channels (columns) of a meter stood still at once, with power flowing."""
    frozen = np.zeros(len(values), bool)
    reports = np.isfinite(values).any(axis=0)
    values, is_power = values[:, reports], is_power[reports]
    if is_power.any() and not is_power.all():
        for run in _runs(values):
            frozen[run] = values[run[0], is_power].any()
    return frozen


def _is_restless(values: Floats, run: Ints) -> bool:
    """Whether, outside a run, the channel hardly ever repeats itself: so it has no deadband."""
    others = np.delete(values, run)
    others = others[np.isfinite(others) & (others != 0)]
    return len(others) > SHORTEST_RUN and bool(np.mean(np.diff(others) == 0) < 0.02)


def _runs(values: Floats) -> Iterator[Ints]:
    """The rows of each long stretch in which no column changes. A gap does not end a stretch."""
    rows = np.flatnonzero(np.isfinite(values).all(axis=1))
    changes = np.flatnonzero(np.diff(values[rows], axis=0).any(axis=1)) + 1
    bounds = np.r_[0, changes, len(rows)]
    for k in np.flatnonzero(np.diff(bounds) >= SHORTEST_RUN):
        yield rows[bounds[k] : bounds[k + 1]]
