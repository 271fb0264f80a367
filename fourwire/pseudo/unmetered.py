"""`unmetered="pseudo"`: readings, completed with guesses that are learnt from those readings."""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from fourwire.arrays import Bools
from fourwire.data_io.series import Series
from fourwire.grid.network import Network
from fourwire.grid.readings import Readings, Snapshots, group_snapshots
from fourwire.grid.topology import part_to_estimate
from fourwire.options import Options
from fourwire.pseudo.filling import UNITS, appended, leg_rows
from fourwire.pseudo.learning import Guesser
from fourwire.wording import Message, some_names

NAMES_SHOWN = 5
CHUNK_VALUES = 200_000


def with_guesses(network: Network, readings: Readings, options: Options) -> Readings:
    """The readings, and after them any pseudo-measurements that the options ask for."""
    if options.unmetered != "pseudo" or not network.loads or not len(readings):
        return readings
    snapshots = group_snapshots(readings)
    filler = _Filler(network, snapshots.channels, options)
    filler.guesser.learn(snapshots.values, snapshots.sigmas)
    return filler(readings, snapshots)


def blocks_with_guesses(
    network: Network, series: Series, options: Options
) -> Generator[Readings, None, None]:
    """The same for a series of any length, which is gone through twice."""
    filler = _Filler(network, series.channels, options)
    size, last_row = max(CHUNK_VALUES // (len(series.channels) + len(network.layout.legs)), 1), 0
    for chunk in series.chunks(size):
        snapshots = chunk.snapshots(series.channels)
        filler.guesser.learn(snapshots.values, snapshots.sigmas)
        last_row = max(last_row, int(chunk.readings.table.index.max()))
    for chunk in series.chunks(size):
        block = filler(chunk.readings, chunk.snapshots(series.channels), last_row + 1)
        last_row += len(block) - len(chunk.readings)
        yield block


def guess_notes(network: Network, guesser: Guesser, guessed: dict[str, Bools]) -> list[str]:
    """What was assumed. `guessed` says of each leg whether its P, and its Q, ever was."""
    legs = network.layout.legs
    wholly, in_q = (
        list(dict.fromkeys(legs[k][0].name for k in np.flatnonzero(mask)))
        for mask in (guessed["p"], guessed["q"] & ~guessed["p"])
    )
    notes: list[str] = []
    if wholly:
        basis = "no reading shows what a consumer draws, so the network's own powers stand in"
        if guesser.has_learnt:
            basis = (
                f"by the readings, a consumer draws {guesser.level_kw:.3g} ± "
                f"{guesser.spread_kw:.3g} kW a phase"
            )
        text = (
            f"the power of {len(wholly):,} of {len(network.loads):,} customers is guessed "
            f"({some_names(wholly, NAMES_SHOWN)}): {basis}"
        )
        notes.append(Message(text, "guessed P"))
    if in_q or (guessed["q"].any() and not guesser.has_learnt_q):
        whose = f" of {some_names(in_q, NAMES_SHOWN)}" * (not wholly)
        origin = "as the readings show" if guesser.has_learnt_q else "since no reading shows one"
        text = f"the missing Q{whose} is guessed at a power factor of {guesser.power_factor:.2f}"
        notes.append(Message(f"{text}, {origin}", "guessed Q"))
    return notes


class _Filler:
    def __init__(self, network: Network, channels: Readings, options: Options) -> None:
        self._network = part_to_estimate(network, options.root)
        is_balanced = options.balance_sigma_kw is not None
        self.guesser = Guesser(self._network, channels, is_balanced=is_balanced)
        self._guessed = {kind: np.zeros(len(self._network.layout.legs), bool) for kind in UNITS}

    def __call__(
        self, readings: Readings, snapshots: Snapshots, first_row: int | None = None
    ) -> Readings:
        """Its notes are of all calls so far."""
        guesses = self.guesser(snapshots.values, snapshots.sigmas)
        for kind, guess in guesses.items():
            self._guessed[kind] |= guess.is_needed.any(axis=0)
        whole = appended(readings, leg_rows(self._network, snapshots.times, guesses), first_row)
        notes = guess_notes(self._network, self.guesser, self._guessed)
        return replace(whole, notes=(*whole.notes, *notes))
