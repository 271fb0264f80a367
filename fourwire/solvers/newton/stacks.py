"""Helpers for iterating on many snapshots at once, a row each. No row affects another."""

import numpy as np

from fourwire.arrays import Bools, Floats, Ints

MEMORY = 6  # of past steps


def equal_rows(matrix: Floats) -> list[Ints]:
    """The numbers of the rows, grouped by the rows' contents."""
    groups: dict[bytes, list[int]] = {}
    for number, row in enumerate(matrix):
        groups.setdefault(row.tobytes(), []).append(number)
    return [np.array(group) for group in groups.values()]


class Mixer:
    """Anderson's acceleration of x ← x + step(x). It changes the pace, not the fixed point."""

    def __init__(self) -> None:
        self._steps: list[Floats] = []
        self._targets: list[Floats] = []

    def keep(self, rows: Bools) -> None:
        if not rows.all():
            self._steps = [step[rows] for step in self._steps]
            self._targets = [target[rows] for target in self._targets]

    def advance(self, points: Floats, steps: Floats) -> Floats:
        target = points + steps
        mixed = target
        if self._steps:
            changes = steps[:, None] - np.stack(self._steps, axis=1)
            gram = changes @ changes.mT
            own = np.arange(len(self._steps))
            gram[:, own, own] = gram[:, own, own] * (1 + 1e-9) + 1e-300
            shares = np.linalg.solve(gram, changes @ steps[:, :, None])
            mixed = target - (shares.mT @ (target[:, None] - np.stack(self._targets, axis=1)))[:, 0]
        self._steps = [*self._steps, steps][-MEMORY:]
        self._targets = [*self._targets, target][-MEMORY:]
        return mixed
