"""Which device each channel comes from, so that a fault can be laid on a whole meter."""

from collections import defaultdict

import numpy as np

from fourwire.arrays import Bools, Ints
from fourwire.grid.elements import PHASES, Load
from fourwire.grid.meters import is_pseudo
from fourwire.grid.network import Network
from fourwire.grid.readings import Readings
from fourwire.grid.terms import PLUS

POWERS = ("p", "q")
FLOWS = (*POWERS, "i")
ROTATIONS, SWAPS = ("bca", "cab"), ("acb", "bac", "cba")  # the likelier kind first
_CYCLIC = {"ba": "ab", "cb": "bc", "ac": "ca"}


def relabelled(phase: str, order: str) -> str:
    """A label whose a, b and c become the letters of `order`."""
    if len(phase) > 2:  # a sum over the phases
        return phase
    moved = phase.translate(str.maketrans("abc", order))
    return _CYCLIC.get(moved, moved)


class RecordedChannels:
    """The channels as the records label them.

    A row that names no meter belongs to its element, or else to the only customer on its phase, or
    else to the one line that is metered at its bus. Guesses never share a device with readings.
    """

    def __init__(self, network: Network, readings: Readings) -> None:
        self.readings, table = readings, readings.table
        self.kind, self.phase = (table[name].to_numpy(object) for name in ("kind", "phase"))
        self.bus = np.array([network.find_bus(bus) or bus for bus in table["bus"]], object)
        self.is_guess: Bools = is_pseudo(table)
        named = [
            self._own_spelling(network, bus, name)
            for bus, name in zip(self.bus, table["element"], strict=True)
        ]
        self.loads = [
            self._loads(network, *place) for place in zip(self.bus, named, self.phase, strict=True)
        ]
        self.is_on_branch = np.array([bool(x) for x in named]) & [not x for x in self.loads]
        lines = defaultdict(set)
        for k in np.flatnonzero(self.is_on_branch & (table["meter"] == "").to_numpy()).tolist():
            lines[self.bus[k]].add(named[k])
        self.device = np.array(table["meter"], object)
        self._members: dict[str, list[int]] = defaultdict(list)
        for k, bus in enumerate(self.bus):
            if self.is_guess[k] or not self.device[k]:
                owners = self.loads[k] or sorted(lines[bus])
                owner = named[k] or (owners[0] if len(owners) == 1 else bus)
                self.device[k] = f"guess of {owner}" if self.is_guess[k] else owner
            self._members[self.device[k]].append(k)

    def __len__(self) -> int:
        return len(self.kind)

    @property
    def meters(self) -> list[str]:
        return list(dict.fromkeys(self.device[~self.is_guess]))

    def of(self, device: str, kinds: tuple[str, ...] = (), phase: str = "", bus: str = "") -> Ints:
        """The channels of a device; an argument that is empty stands for all."""
        return np.array(
            [
                k
                for k in self._members.get(device, ())
                if (not kinds or self.kind[k] in kinds)
                and phase in ("", self.phase[k])
                and bus in ("", self.bus[k])
            ],
            int,
        )

    @staticmethod
    def _own_spelling(network: Network, bus: str, name: str) -> str:
        found = network.find_elements(name)
        here = [x for x in found if getattr(x, "bus", bus) == bus]
        return (here or found)[0].name if found else name

    @staticmethod
    def _loads(network: Network, bus: str, element: str, phase: str) -> tuple[str, ...]:
        """The customers whose terminals a channel is on."""
        if element:
            parts = [element] if network.find_elements(element) else element.split(PLUS)
            found = [x for part in parts for x in network.find_elements(part)[:1]]
            return tuple(x.name for x in found if isinstance(x, Load))
        wanted = set(phase) & set(PHASES)
        return tuple(
            load.name
            for load in network.loads_at.get(bus, ())
            if len(phase) > 2 or any(wanted and wanted <= set(leg[:2]) for leg in load.legs)
        )
