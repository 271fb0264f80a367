"""Runs: the chains of lines between junctions, customers and meters.

One current flows through a whole run, so no reading can tell its lines apart.
"""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import accumulate

from fourwire.grid.connectivity import Groups, joined_buses
from fourwire.grid.elements import Branch
from fourwire.grid.network import Network
from fourwire.grid.topology import shortest_paths


@dataclass(frozen=True, eq=False)
class Run:
    lines: tuple[Branch, ...]  # from the end nearer the source
    buses: tuple[str, ...]  # one more than the lines

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(line.name for line in self.lines)

    @property
    def middle(self) -> Branch:
        """The line halfway along, which stands for the run."""
        ends = list(accumulate(line.length_m or 1e-6 for line in self.lines))
        return next(x for x, end in zip(self.lines, ends, strict=True) if 2 * end >= ends[-1])


class Runs:
    """`dead_ends` gives, for a bus on a run, those beyond it to which no known current flows."""

    def __init__(self, network: Network, metered: Collection[str]) -> None:
        self._network = network
        lines = [x for x in network.branches if is_line(x)]
        self._at: dict[str, list[Branch]] = {bus.name: [] for bus in network.buses}
        for line in lines:
            for bus in line.buses:
                self._at[bus].append(line)
        self.stops = {*metered, *(x.bus for x in network.loads), *(x.bus for x in network.sources)}
        others = [x for x in network.dormant if isinstance(x, Branch)]
        others += set(network.branches).difference(lines)
        self.stops.update(bus for branch in others for bus in branch.buses)
        self.dead_ends: dict[str, list[str]] = {}
        self._prune()
        self.stops.update(bus for bus, own in self._at.items() if len(own) != 2)
        self.stops.intersection_update(self._at)
        self.all = self._trace()

    def on_loops(self) -> list[Run]:
        """Those that can be opened with no bus losing its supply."""
        fixed = [joined_buses(x) for x in self._network.branches if not is_line(x)]
        fixed.append([source.bus for source in self._network.sources])
        ends = [(run.buses[0], run.buses[-1]) for run in self.all]
        groups, has_loop = Groups(fixed), False
        for pair in ends:
            has_loop |= groups.joined(*pair)
            groups.join(pair)
        return [
            run
            for k, run in enumerate(self.all if has_loop else ())
            if Groups([*fixed, *ends[:k], *ends[k + 1 :]]).joined(*ends[k])
        ]

    def _prune(self) -> None:
        leaves = list(self._at)
        while leaves:
            bus = leaves.pop()
            if bus in self.stops or len(self._at.get(bus, ())) != 1:
                continue
            (line,) = self._at.pop(bus)
            inner = _far_end(line, bus)
            self._at[inner].remove(line)
            self.dead_ends.setdefault(inner, []).extend([bus, *self.dead_ends.pop(bus, ())])
            leaves.append(inner)

    def _trace(self) -> list[Run]:
        runs, done = [], set()
        for start in (bus for bus in shortest_paths(self._network)[0] if bus in self.stops):
            for first in self._at[start]:
                if first in done:
                    continue
                lines, buses = [first], [start, _far_end(first, start)]
                while buses[-1] not in self.stops:
                    lines += [x for x in self._at[buses[-1]] if x is not lines[-1]]
                    buses.append(_far_end(lines[-1], buses[-1]))
                done.update(lines)
                runs.append(Run(tuple(lines), tuple(buses)))
        return runs


def is_line(branch: Branch) -> bool:
    """A closed line or switch."""
    is_plain = not branch.is_transformer and branch.kind not in ("capacitor", "reactor")
    return is_plain and len(branch.buses) == 2 == len(joined_buses(branch))


def _far_end(line: Branch, bus: str) -> str:
    first, second = line.buses
    return second if bus == first else first
