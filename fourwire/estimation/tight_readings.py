"""Sigmas so small that their readings act as constraints, or so large that they are off.

A tight reading leaves a narrow, curved valley in the objective, along which a solver crawls. From
the optimum under a wider sigma, the way is short.
"""

from collections.abc import Callable

import numpy as np

from fourwire.arrays import Floats
from fourwire.grid.network import Network
from fourwire.grid.readings import ANGLES, Readings
from fourwire.solvers.engine import CONVERGED, Solution

COARSEST = 1e-2  # of a channel's usual size; wider sigmas are guesses, and set no standard
FINEST = 1e-20  # the same; far beyond it, a weight overflows
# Floors on a sigma, as shares of the snapshot's widest. A floor f moves the estimate by f² σ.
FLOORS = (1e-3, 1e-4, 1e-5)
OFF_VOLTAGE, OFF_FLOW = 1e3, 1e5  # of a channel's usual size; a feeder carries many typical powers

Solve = Callable[[Floats, Floats, Floats | None], list[Solution]]


def usual_sizes(network: Network, channels: Readings) -> Floats:
    """For each channel, in SI units: a nominal voltage, a typical power, its current, or 1 rad."""
    kinds, buses = channels.table["kind"].to_numpy(str), channels.table["bus"]
    volts = np.array([network.nominal_volt[network.find_bus(bus) or bus] for bus in buses])
    cases = [kinds == "v", kinds == "i", np.isin(kinds, ANGLES)]
    return np.select(cases, [volts, network.typical_va / volts, 1.0], network.typical_va)


def widest_sigmas(network: Network, channels: Readings) -> Floats:
    """For each channel, the sigma from which a reading is switched off."""
    is_bounded = channels.table["kind"].isin(["v", *ANGLES]).to_numpy()
    return usual_sizes(network, channels) * np.where(is_bounded, OFF_VOLTAGE, OFF_FLOW)


def solve_tight(
    solve: Solve,
    confirm: Callable[[Solution], Solution],
    values: Floats,
    sigmas: Floats,
    sizes: Floats,
) -> list[Solution]:
    """Solve each row, and one that fails with tight readings again, tightening them in steps.

    In such a valley a solver may also stop short and claim success, which `confirm` catches. The
    solution has the sigmas of the last step that converged.
    """
    widest = np.max(sigmas / sizes, axis=1, initial=0, where=np.isfinite(values + sigmas))
    standard = np.clip(widest, FINEST, COARSEST)[:, None] * sizes
    sigmas = np.maximum(sigmas, FLOORS[-1] * standard)
    solutions = solve(values, sigmas, None)
    is_tight = (np.isfinite(values) & (sigmas < FLOORS[0] * standard)).any(axis=1)
    for k in np.flatnonzero(is_tight).tolist():
        solutions[k] = solution = confirm(solutions[k])
        if solution.status == CONVERGED:
            continue
        start = None
        for floor in FLOORS:
            [step] = solve(values[[k]], np.maximum(sigmas[[k]], floor * standard[k]), start)
            if confirm(step).status != CONVERGED:
                break
            start, solutions[k] = step.point[None], step.after(solutions[k])
    return solutions
