"""Every suspect of a network and its readings."""

from collections import Counter
from collections.abc import Collection, Iterable

from fourwire.diagnosis.suspects.base import Case, Crowd, Passing, Sized, Suspect, mend
from fourwire.diagnosis.suspects.cables import cable_suspects
from fourwire.diagnosis.suspects.meters import meter_suspects
from fourwire.diagnosis.suspects.outages import Outages
from fourwire.diagnosis.suspects.phases import Rephase, phase_suspects
from fourwire.diagnosis.suspects.supply import supply_suspects
from fourwire.diagnosis.suspects.unmetered import unmetered_suspects
from fourwire.diagnosis.trial import Subject
from fourwire.grid.network import Network
from fourwire.grid.runs import Runs
from fourwire.grid.topology import hides_zero_sequence, part_to_estimate


class Lineup:
    """Of the network with its switches and its single-phase spurs as a case has them."""

    def __init__(self, subject: Subject, case: Case, causes: Collection[str]) -> None:
        def network_with(suspects: Iterable[Suspect]) -> Network:
            draft = mend(subject.network, channels, dict.fromkeys(suspects, 0.0))
            return part_to_estimate(draft.network, subject.options.root)

        channels, changes = subject.channels, layout_changes(case)
        network = network_with(x for x in changes if x.cause == "switch")
        present = network_with(changes) if any(x.cause == "phase" for x in changes) else network
        runs = Runs(network, set(channels.bus))
        outages = Outages(network, channels, subject.values, subject.sigmas)
        everyone = [
            *cable_suspects(network, runs),
            *unmetered_suspects(present, channels, runs),
            *phase_suspects(network, channels, subject.values, subject.sigmas),
            *supply_suspects(network, runs),
            *outages.suspects(runs),
            *meter_suspects(network, channels, outages.is_dark),
        ]
        wanted = [x for x in dict.fromkeys(everyone) if x.cause in causes]
        self.passing = tuple(x for x in wanted if isinstance(x, Passing))
        self.steady: tuple[Suspect, ...] = tuple(x for x in wanted if not isinstance(x, Passing))
        self.counts = Counter(type(x) for x in wanted if not x.is_recorded)
        self.source_unknowns = sum(  # that a free source has beyond a balanced one
            2 * (len(x.phases) - 1 - hides_zero_sequence(network, x)) for x in network.sources
        )
        self.crowds: dict[Crowd, list[Sized]] = {}
        for suspect in wanted:
            if isinstance(suspect, Sized) and isinstance(suspect.crowd, Crowd):
                self.crowds.setdefault(suspect.crowd, []).append(suspect)


def layout_changes(case: Case) -> frozenset[Suspect]:
    return frozenset(
        x for x in case if x.cause == "switch" or (isinstance(x, Rephase) and x.connection.lines)
    )
