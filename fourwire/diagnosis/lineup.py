"""Every suspect of a network and its readings."""

from collections import Counter
from collections.abc import Collection

import numpy as np

from fourwire.diagnosis.runs import Runs
from fourwire.diagnosis.suspects.base import Passing, Sized, Suspect
from fourwire.diagnosis.suspects.cables import cable_suspects
from fourwire.diagnosis.suspects.meters import meter_suspects
from fourwire.diagnosis.suspects.phases import phase_suspects
from fourwire.diagnosis.suspects.supply import supply_suspects
from fourwire.diagnosis.suspects.unmetered import unmetered_suspects
from fourwire.diagnosis.trial import Subject
from fourwire.grid.elements import LIVE_PU, NEUTRAL
from fourwire.grid.network import Network
from fourwire.grid.topology import hides_zero_sequence, part_to_estimate


class Lineup:
    """`network` is the subject's, with its switches as they are now believed to stand."""

    def __init__(self, subject: Subject, network: Network, causes: Collection[str]) -> None:
        network, channels = part_to_estimate(network, subject.options.root), subject.channels
        runs = Runs(network, set(channels.bus))
        everyone = [
            *cable_suspects(network, runs),
            *unmetered_suspects(network, channels, runs),
            *phase_suspects(network, channels),
            *supply_suspects(network, runs, *_dark_and_lit(subject, network)),
            *meter_suspects(network, channels),
        ]
        wanted = [x for x in dict.fromkeys(everyone) if x.cause in causes]
        self.passing = tuple(x for x in wanted if isinstance(x, Passing))
        self.steady: tuple[Suspect, ...] = tuple(x for x in wanted if not isinstance(x, Passing))
        self.counts = Counter(type(x) for x in wanted if not x.is_recorded)
        self.source_unknowns = sum(  # that a free source has beyond a balanced one
            2 * (len(x.phases) - 1 - hides_zero_sequence(network, x)) for x in network.sources
        )
        self.crowds: dict[str, list[Sized]] = {}
        for suspect in wanted:
            if isinstance(suspect, Sized) and suspect.crowd:
                self.crowds.setdefault(suspect.crowd, []).append(suspect)


def _dark_and_lit(subject: Subject, network: Network) -> tuple[set[str], set[str]]:
    """The buses at which meters mostly read no voltage, and those at which they read some."""
    channels, lowest = subject.channels, min(network.nominal_volt.values())
    dark, lit = set(), set()
    for k in np.flatnonzero((channels.kind == "v") & ~channels.is_guess):
        volts, bus = subject.values[:, k], channels.bus[k]
        if np.isfinite(volts).any() and channels.phase[k][0] != NEUTRAL:
            is_lit = np.nanmedian(volts) > LIVE_PU * network.nominal_volt.get(bus, lowest)
            (lit if is_lit else dark).add(bus)
    return dark - lit, lit
