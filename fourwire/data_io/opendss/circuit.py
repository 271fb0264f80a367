"""Run a script, then ask the engine for each element of the circuit that it leaves."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from fourwire.data_io.opendss.branches import two_ended
from fourwire.data_io.opendss.buses import dead_buses, read_buses
from fourwire.data_io.opendss.commands import CONTROLS
from fourwire.data_io.opendss.controls import UNTRIED, enabled_controls, pending_actions
from fourwire.data_io.opendss.engine import (
    ActiveElement,
    Dss,
    EngineError,
    each,
    engine_message,
    private_engine,
)
from fourwire.data_io.opendss.injections import GENERATING, SOLVED, Injections, read_source
from fourwire.data_io.opendss.isolation import Contents
from fourwire.data_io.opendss.ratings import (
    cable_type,
    line_rating_amp,
    reactor_rating_amp,
    winding_ratings_va,
)
from fourwire.data_io.opendss.script import Script
from fourwire.data_io.opendss.transformers import read_transformer
from fourwire.errors import Fault, InputError
from fourwire.grid.elements import EARTH, Branch, Bus, Load, Node, Source, conductor_name
from fourwire.grid.equipment import earthing, line, shunt
from fourwire.grid.opening import opened

TRANSFORMERS = ("transformer", "autotrans")
BRANCHES = ("line", "reactor", "capacitor", "fault", *TRANSFORMERS)
INJECTIONS = ("load", *GENERATING, *SOLVED)
CARRYING_CLASSES = ("TPDClass", "TPCClass")  # the engine's classes whose elements carry current
# A class with an interface of its own is walked through it, which makes that interface follow.
INTERFACES = {
    "line": "Lines",
    "transformer": "Transformers",
    "load": "Loads",
    "generator": "Generators",
    "pvsystem": "PVsystems",
    "vsource": "Vsources",
}
# By the engine's number for a unit of length: none, mi, kft, km, m, ft, in, cm, mm.
METRES = (None, 1609.344, 304.8, 1000.0, 1.0, 0.3048, 0.0254, 0.01, 0.001)
SOLID_OHM = 1e-4
HARMONIC = 1.5  # times the fundamental; a higher frequency is a study, not a base


def read_circuit(master: Path, scratch: Path, trace: Callable[[str], None] | None) -> Contents:
    frequency = None
    while True:
        with private_engine(scratch) as dss:
            script = Script(dss, scratch, frequency, trace)
            script.run(master)
            if not dss.Basic.NumCircuits():
                raise InputError(Fault("it leaves no circuit: name the master file", str(master)))
            try:
                if frequency is None and (frequency := _intended_frequency(dss, script)):
                    continue
                circuit = _Circuit(dss, str(master))
                parts, absent = circuit.contents(script, frequency)
                # A trace follows a crash, perhaps of this trial, which must not cost the circuit.
                parts["notes"] += circuit.try_controls(is_safe=trace is None)
                return parts, absent
            except EngineError as error:
                cause = f"OpenDSS says: {engine_message(error)}"
                raise InputError(Fault(cause, str(master))) from None


def _intended_frequency(dss: Dss, script: Script) -> float | None:
    """The frequency to start again with, if the source's is not the solution's.

    OpenDSS switches such a source off, and reports zero volts everywhere as a solution.
    """
    if not dss.Vsources.First():
        return None
    source, solution = dss.Vsources.Frequency(), dss.Solution.Frequency()
    if math.isclose(source, solution):
        return None
    dss.Text.Command("get basefrequency")
    is_harmonic = solution > HARMONIC * float(dss.Text.Result())
    return float(solution if script.sets_frequency and not is_harmonic else source)


class _Circuit:
    """Collects the elements of the engine's circuit, and every fault among them."""

    def __init__(self, dss: Dss, file: str) -> None:
        self._dss, self._file = dss, file
        self._branches: list[Branch] = []
        self._loads: list[Load] = []
        self._sources: list[Source] = []
        self._ratings: list[tuple[int, float, str]] = []  # rank, volts, bus
        self._faults: list[Fault] = []
        self._notes: list[str] = []
        self._absent: dict[str, list[str]] = {}  # buses, by the class.name of what is switched off
        self._open: dict[tuple[str, str], list[int]] = {}

        mode = dss.Solution.ModeID().lower()
        shapes = sorted(("daily", "yearly", "duty"), key=lambda name: not mode.startswith(name))
        self._controls = enabled_controls(dss)
        if not mode.startswith("snap"):
            self._notes.append(
                f"the script ends in mode '{mode}'; it is read as a snapshot, with each load at "
                "its own kW and kvar"
            )
            # A change of mode resets every enabled control, and with it switches and capacitors.
            dss.Text.Commands([*(f"disable {kind}.*" for kind in CONTROLS), "set mode=snapshot"])
        dss.Text.Command("makebuslist")
        dss.Solution.BuildYMatrix(2, True)  # 2: series and shunt parts
        self._element = ActiveElement(dss)
        self._injections = Injections(dss, self._element, tuple(shapes))

    def contents(self, script: Script, frequency: float | None) -> Contents:
        kinds = self._carrying_classes()
        if any(kind in (*GENERATING, *SOLVED) for kind in kinds):
            self._solve()
        for kind in kinds:
            if kind not in BRANCHES:
                self._read_all(kind, self._add_injection)
        dead = dead_buses(self._dss)
        self._close_conductors([kind for kind in kinds if kind in BRANCHES])
        for kind in kinds:
            if kind in BRANCHES:
                self._read_all(kind, self._add_branch)
        if self._faults:
            raise InputError(self._faults)

        ratings = [(bus, volt) for _, volt, bus in sorted(self._ratings, reverse=True)]
        buses, notes = read_buses(self._dss, self._branches, ratings, dead)
        names = {bus.name for bus in buses}
        cut_off = dict.fromkeys(bus for ends in self._absent.values() for bus in ends if bus)
        if self._controls and any(load.shape for load in self._loads):
            notes.append("a simulation by load shapes runs none of the script's controls")
        if frequency:
            notes.append(f"the script's frequencies disagree; it is read at {frequency:g} Hz")
        parts = {
            "name": self._dss.Circuit.Name(),
            "branches": self._branches,
            "loads": self._loads,
            "sources": self._sources,
            "buses": [*buses, *(Bus(name) for name in cut_off if name not in names)],
            "notes": [*script.notes, *self._notes, *self._injections.notes(), *notes],
            "files": list(script.files.read),
            "spare": list(self._disabled_lines()),
        }
        return parts, list(self._absent)

    def try_controls(self, is_safe: bool) -> list[str]:
        """Notes on what they would still do. Nothing can be read from the engine afterwards."""
        if not self._controls and not any(load.kind == "storage" for load in self._loads):
            return []
        if not is_safe:
            return [UNTRIED]
        try:
            for identity, positions in self._open.items():
                self._dss.Circuit.SetActiveElement(".".join(identity))
                self._element.switch(positions, closed=False)
            return pending_actions(self._dss, self._controls)
        except EngineError:
            return [UNTRIED]

    def _carrying_classes(self) -> list[str]:
        kinds = []
        for kind in self._dss.Basic.Classes():
            self._dss.Circuit.SetActiveClass(kind)
            active = self._dss.ActiveClass
            if active.Count() and active.ActiveClassParent() in CARRYING_CLASSES:
                kinds.append(kind.lower())
        return kinds

    def _solve(self) -> None:
        """The engine works out what inverters and voltage-controlling generators deliver."""
        self._dss.Text.Command("set tolerance=1e-9 maxiterations=200")
        try:
            self._dss.Solution.SolveNoControl()
        except EngineError as error:
            self._notes.append(f"OpenDSS cannot solve this circuit: {engine_message(error)}")

    def _enabled(self, kind: str) -> Iterator[None]:
        dss = self._dss
        dss.Circuit.SetActiveClass(kind)
        left = dss.ActiveClass.Count()
        for _ in each(getattr(dss, INTERFACES.get(kind, "ActiveClass"))):
            if dss.CktElement.Enabled():
                left -= 1
                yield
        dss.Circuit.SetActiveClass(kind)
        for _ in each(dss.ActiveClass) if left else ():
            if not dss.CktElement.Enabled():
                self._absent[".".join(self._element.identity())] = self._element.buses()

    def _read_all(self, kind: str, add: Callable[[str], None]) -> None:
        for _ in self._enabled(kind):
            try:
                add(kind)
            except (ValueError, ArithmeticError) as error:
                cause = f"{self._dss.CktElement.Name()} cannot be represented: {error}"
                self._faults.append(Fault(cause, self._file))

    def _close_conductors(self, kinds: list[str]) -> None:
        """Note what is open and close it: the engine hides the impedance of an open conductor."""
        for kind in kinds:
            for _ in self._enabled(kind):
                if positions := self._element.open_terminals():
                    self._open[self._element.identity()] = positions
                    self._element.switch(positions, closed=True)
        if self._open:
            self._dss.Solution.BuildYMatrix(2, False)

    def _add_injection(self, kind: str) -> None:
        self._injections.note_unfollowed_curves(kind)
        if kind == "vsource":
            self._add_source()
        elif kind not in INJECTIONS:
            raise InputError("fourwire has no model of this class; disable it, or replace it")
        elif not (load := self._injections.read()).legs:
            self._absent[f"{kind}.{load.name}"] = [load.bus]
            self._notes.append(f"{kind} {load.name} is open or short-circuited, and left out")
        else:
            self._loads.append(load)
            if kind == "load" and self._dss.Loads.Rneut() >= 0:
                self._earth_star_point(load)

    def _earth_star_point(self, load: Load) -> None:
        """OpenDSS's iteration cancels a load's neutral impedance, unless that is next to zero."""
        star, loads = self._element.terminals()[-1], self._dss.Loads
        if star.phase == EARTH or loads.IsDelta():
            return
        ohm = complex(loads.Rneut(), loads.Xneut())
        if abs(ohm) < SOLID_OHM:
            self._branches.append(earthing(f"{load.name}_neutral", star, ohm or 1e-6))
        else:
            self._notes.append(
                f"the Rneut of load {load.name} carries no current, as in OpenDSS's converged "
                "power flow; earth its neutral with a Reactor"
            )

    def _add_source(self) -> None:
        element, phases = self._element, self._dss.CktElement.NumPhases()
        open_phases = {position % phases for position in element.open_terminals()}
        if len(open_phases) == phases:
            self._absent[".".join(element.identity())] = element.buses()
        elif open_phases:
            raise InputError("only some of its phases are open")
        elif self._dss.Vsources.PU() * self._dss.Vsources.BasekV() == 0:
            self._add_branch("vsource")  # without a voltage it is just its impedance
        else:
            source = read_source(self._dss, element)
            self._sources.append(source)
            self._ratings.append((2, source.nominal_volt, source.bus))

    def _add_branch(self, kind: str) -> None:
        element = self._element
        name = element.identity()[1]
        if kind in TRANSFORMERS:
            branch, ratings = read_transformer(self._dss, element)
            branch = replace(
                branch,
                rating_va=winding_ratings_va(self._dss, element),
                rating_volt=tuple(volt for _, volt in ratings),
            )
            self._ratings += [(min(k, 1), volt, bus) for k, (bus, volt) in enumerate(ratings)]
        elif kind == "line":
            branch = replace(
                two_ended(kind, name, element.terminals(), element.admittance(), self._length()),
                cable_type=cable_type(self._dss, element),
                rating_amp=line_rating_amp(self._dss),
            )
        elif self._dss.CktElement.NumTerminals() == 2:
            branch = two_ended(kind, name, element.terminals(), element.admittance())
            if kind == "reactor":
                branch = replace(branch, rating_amp=reactor_rating_amp(self._dss, element))
        else:
            branch = shunt(name, element.terminals(), element.admittance(), kind)
        positions = self._open.get((kind, name))
        self._branches.append(opened(branch, positions) if positions else branch)

    def _disabled_lines(self) -> Iterator[Branch]:
        """From their own matrices, since the engine gives no admittance of what is disabled."""
        lines = self._dss.Lines
        for name in (x.removeprefix("line.") for x in self._absent if x.startswith("line.")):
            lines.Name(name)
            count, ends = lines.Phases(), []
            for bus, *numbers in (x.lower().split(".") for x in (lines.Bus1(), lines.Bus2())):
                wires = [*numbers, *range(len(numbers) + 1, count + 1)][:count]
                ends.append([Node(bus, conductor_name(wire)) for wire in wires])
            if not lines.Geometry() and not lines.Spacing():
                ohms = (np.array(lines.RMatrix()) + 1j * np.array(lines.XMatrix())) * lines.Length()
                yield line(name, ends[0], ends[1], ohms, length_m=self._length())

    def _length(self) -> float | None:
        """In metres. A length without a unit is in that of its line code."""
        lines, codes = self._dss.Lines, self._dss.LineCodes
        unit = lines.Units()
        if not unit and (code := lines.LineCode()):
            codes.Name(code)
            unit = codes.Units()
        metres = METRES[unit]
        return None if metres is None else float(lines.Length() * metres)
