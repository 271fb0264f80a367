"""Snapshots solved under the chosen criterion."""

from fourwire.arrays import Floats
from fourwire.solvers.engine import Engine, Solution


def solve_snapshots(engine: Engine, values: Floats, sigmas: Floats) -> list[Solution]:
    return engine.solve(values, sigmas)
