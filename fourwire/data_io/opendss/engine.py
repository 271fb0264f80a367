"""A private OpenDSS engine that leaves the process as it found it."""

import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import opendssdirect

from fourwire.arrays import Complexes
from fourwire.grid.elements import EARTH, Node, conductor_name

Dss: TypeAlias = Any  # an OpenDSSDirect.py context
EngineError = opendssdirect.DSSException

# Every engine of a process shares these switches, so they are restored and held under a lock.
SHARED_SWITCHES = ("AllowChangeDir", "AllowDOScmd", "AllowEditor", "AllowForms", "AdvancedTypes")
_LOCK = threading.RLock()


@contextmanager
def private_engine() -> Iterator[tuple[Dss, Path]]:
    """A new engine, and the temporary folder that is the only one it knows."""
    shared = opendssdirect.dss
    with _LOCK, ExitStack() as undo:
        scratch = undo.enter_context(
            tempfile.TemporaryDirectory(prefix="fourwire-", ignore_cleanup_errors=True)
        )
        undo.callback(os.chdir, Path.cwd())
        wanted = [(getattr(shared.Basic, name), False) for name in SHARED_SWITCHES]
        wanted += [(shared.Error.UseExceptions, True), (shared.Error.ExtendedErrors, True)]
        for switch, value in wanted:
            undo.callback(switch, switch())
            switch(value)
        dss = shared.NewContext()
        undo.callback(dss.Basic.ClearAll)
        dss.Basic.DataPath(scratch)
        yield dss, Path(scratch)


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
