"""Which conductors and buses are joined to which."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Generic, TypeVar

import numpy as np

from fourwire.grid.elements import EARTH, Branch, Node, Source

Item = TypeVar("Item", bound=Hashable)
EARTH_NODE = Node("", EARTH)


class Groups(Generic[Item]):
    """Disjoint sets whose members need not be declared."""

    def __init__(self, links: Iterable[Sequence[Item]] = ()) -> None:
        self._parent: dict[Item, Item] = {}
        for link in links:
            self.join(link)

    def find(self, item: Item) -> Item:
        parent = self._parent
        while (above := parent.get(item, item)) != item:
            parent[item] = parent.get(above, above)
            item = parent[item]
        return item

    def join(self, items: Sequence[Item]) -> None:
        for item in items[1:]:
            self._parent[self.find(item)] = self.find(items[0])

    def joined(self, first: Item, second: Item) -> bool:
        return self.find(first) == self.find(second)


def point(node: Node) -> Node:
    """The node itself, or the one earth."""
    return EARTH_NODE if node.phase == EARTH else node


def galvanic_links(branches: Iterable[Branch]) -> Iterator[list[Node]]:
    """Sets of nodes joined by a conductor or a winding. Shunt admittances do not count."""
    for branch in branches:
        for row in branch.incidence.tolist():
            by_side: dict[int, list[Node]] = {}
            for node, side, entry in zip(branch.terminals, branch.sides, row, strict=True):
                if entry:
                    by_side.setdefault(side * branch.is_transformer, []).append(point(node))
            yield from by_side.values()


def joined_buses(branch: Branch) -> list[str]:
    """The buses between which a branch can carry current: none if it is open."""
    buses = branch.buses
    if len(buses) < 2 or len(branch.incidence) == max(map(branch.sides.count, branch.sides)):
        return list(buses)
    owner = np.array([buses.index(n.bus) if n.bus in buses else -1 for n in branch.terminals])
    crosses = (branch.shunt != 0) & (owner[:, None] != owner[None, :])
    carries = branch.incidence.any(axis=0) | crosses.any(axis=0)
    return [buses[k] for k in dict.fromkeys(owner[carries]) if k >= 0]


def floating_groups(
    nodes: Sequence[Node], branches: Sequence[Branch], sources: Sequence[Source]
) -> list[list[Node]]:
    """Sets of joined conductors whose voltage to earth no branch or source settles."""
    groups = Groups(galvanic_links(branches))
    for source in sources:
        groups.join([point(Node(source.bus, end)) for end in (*source.phases, source.returns)])
    for branch in branches:
        if not branch.shunt.any():
            continue
        points = [point(node) for node in branch.terminals]
        if all(groups.joined(node, EARTH_NODE) for node in points):
            continue
        leaks = np.abs(branch.shunt.sum(axis=1)) > 1e-12 * np.abs(branch.shunt).max(axis=1)
        groups.join([EARTH_NODE, *(node for node, leak in zip(points, leaks, strict=True) if leak)])
        for first, second in zip(*np.nonzero(branch.shunt), strict=True):
            if not branch.is_transformer or branch.sides[first] == branch.sides[second]:
                groups.join([points[first], points[second]])
    floating: dict[Node, list[Node]] = {}
    for node in nodes:
        if not groups.joined(node, EARTH_NODE):
            floating.setdefault(groups.find(node), []).append(node)
    return list(floating.values())


def voltage_levels(branches: Iterable[Branch]) -> Groups[str]:
    """Buses that are joined with no transformer between them."""
    return Groups(joined_buses(branch) for branch in branches if not branch.is_transformer)
