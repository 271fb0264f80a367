"""A private OpenDSS engine, and what it can say of an element."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import opendssdirect

from fourwire.arrays import Complexes
from fourwire.grid.elements import EARTH, Node, conductor_name

Dss: TypeAlias = Any  # an OpenDSSDirect.py context
EngineError = opendssdirect.DSSException


@contextmanager
def private_engine(scratch: Path) -> Iterator[Dss]:
    """A new engine that starts no program, and knows no folder but `scratch`."""
    for switch in ("AllowChangeDir", "AllowDOScmd", "AllowEditor", "AllowForms"):
        getattr(opendssdirect.Basic, switch)(False)  # these hold for every engine of the process
    dss = opendssdirect.NewContext()
    dss.Basic.DataPath(str(scratch))
    try:
        yield dss
    finally:
        dss.Basic.ClearAll()


def engine_message(error: Exception) -> str:
    """An engine error on one line, without its number."""
    return " ".join(str(error.args[-1]).split())


def each(collection: Any) -> Iterator[None]:
    """Make each enabled element of a class the active one in turn."""
    more = collection.First()
    while more:
        yield
        more = collection.Next()


def complexes(pairs: Any) -> Complexes:
    return np.array(pairs, float).view(complex)


class ActiveElement:
    """Reads whichever circuit element is active, once the engine has numbered its nodes."""

    def __init__(self, dss: Dss) -> None:
        self._dss = dss
        self._element = dss.CktElement
        names = (name.lower().rpartition(".") for name in dss.Circuit.YNodeOrder())
        self._nodes = [Node(bus, conductor_name(number)) for bus, _, number in names]

    def identity(self) -> tuple[str, str]:
        """Its class and name, in lower case."""
        kind, _, name = self._element.Name().lower().partition(".")
        return kind, name

    def terminals(self) -> tuple[Node, ...]:
        """The node of each conductor of each of its ends."""
        numbers = self._element.NodeRef()
        if all(numbers):
            return tuple([self._nodes[number - 1] for number in numbers])
        buses = self.buses()
        width = len(numbers) // len(buses)
        return tuple(
            self._nodes[number - 1] if number else Node(buses[k // width], EARTH)
            for k, number in enumerate(numbers)
        )

    def buses(self) -> list[str]:
        return [name.partition(".")[0].lower() for name in self._element.BusNames()]

    def open_terminals(self) -> list[int]:
        """Positions in `terminals` of the conductors that are open."""
        element = self._element
        ends = [end for end in range(element.NumTerminals()) if element.IsOpen(end + 1, 0)]
        width = element.NumConductors() if ends else 0
        return [
            end * width + k for end in ends for k in range(width) if element.IsOpen(end + 1, k + 1)
        ]

    def switch(self, positions: list[int], *, closed: bool) -> None:
        """Close or open some conductors, by their positions in `terminals`."""
        element = self._element
        for position in positions:
            end, conductor = divmod(position, element.NumConductors())
            (element.Close if closed else element.Open)(end + 1, conductor + 1)

    def admittance(self) -> Complexes:
        """Its primitive admittance matrix in siemens, a row for each terminal."""
        entries = complexes(self._element.YPrim())
        size = round(len(entries) ** 0.5)
        return entries.reshape(size, size).T

    def text(self, name: str) -> str:
        return str(self._dss.Properties.Value(name)).lower()

    def number(self, name: str) -> float:
        return float(self.text(name))

    def words(self, name: str) -> list[str]:
        """The entries of a property that is an array."""
        return self.text(name).strip("[]() ").replace(",", " ").split()
