"""Run an OpenDSS script a line at a time, so that the engine sees only what builds the circuit.

The engine parses every element. This module follows includes and finds files itself: that is how
Windows paths work, errors get their line, and the engine never learns of the user's folders.
"""

import re
from collections.abc import Callable, Iterable
from pathlib import Path

from fourwire.data_io.opendss import commands
from fourwire.data_io.opendss.commands import Parameter, full_name, parameters, unquoted
from fourwire.data_io.opendss.engine import Dss, EngineError, engine_message, private_engine
from fourwire.data_io.opendss.paths import Finder, read_bytes, read_lines
from fourwire.errors import Fault, InputError

MAX_INCLUDE_DEPTH = 40
MAX_INCLUDES = 20_000
MAX_NODE_STEPS = 10_000_000  # of one time series: a few seconds, where a year may take hours
REDEFINED = 266  # the engine's warning that `New` names an element that exists


class Script:
    """`frequency` overrules the script's own; `trace` hears of each line before it runs."""

    def __init__(
        self, dss: Dss, scratch: Path, frequency: float | None, trace: Callable[[str], None] | None
    ) -> None:
        self.files: dict[Path, None] = {}
        self.notes: list[str] = []
        self.sets_frequency = False
        self._dss, self._scratch, self._frequency = dss, scratch, frequency
        self._trace = trace
        self._properties: dict[str, list[str]] = {}
        self._send = dss.Text.Command
        names = dss.Executive
        self._commands = [names.Command(k + 1).lower() for k in range(names.NumCommands())]
        self._options = [names.Option(k + 1).lower() for k in range(names.NumOptions())]
        self._finder = Finder()
        self._folder = Path()
        self._open_files: list[Path] = []
        self._includes = 0
        self._place = ""
        self._copies: dict[tuple[Path, bool], str] = {}
        self._variables: dict[str, str] = {}
        self._has_controls = False
        self._is_power_flow = True
        self._clear()

    def run(self, path: Path) -> None:
        lines = read_lines(path)
        self.files[path] = None
        self._folder = path.parent
        self._open_files.append(path)
        in_comment = False
        for number, line in enumerate(lines, 1):
            line = line.strip()
            if in_comment or line.startswith("/*"):
                in_comment = "*/" not in line
                continue
            self._place = f"{path.name}, line {number}"
            if self._trace and line:
                self._trace(f"{path}, line {number}")
            try:
                self._run_line(line)
            except EngineError as error:
                cause = f"OpenDSS says: {engine_message(error)}"
                raise InputError(Fault(cause, f"{path}, line {number}")) from None
            except InputError as error:
                if error.faults[0].file:
                    raise
                raise InputError(Fault(str(error), f"{path}, line {number}")) from None
        self._open_files.pop()

    def _run_line(self, line: str) -> None:
        if line.startswith("~"):
            line = f"~ {line[1:]}"
        first = next(parameters(line), None)
        if first is None:
            return
        if first.name:  # Class.name.property=value, or more properties of the last element
            target, _, name = first.name.rpartition(".")
            rest = f"{name}={first.written}{line[first.end :]}"
            self._edit("edit" if target else "~", f"{target} {rest}")
            return
        command, rest = full_name(first.value.lower(), self._commands), line[first.end :]
        if command is None:
            raise InputError(f"unknown command '{first.value[:40]}'")
        if command in commands.EDITS:
            self._edit(command, rest)
        elif command in ("redirect", "compile"):
            self._include(rest, returns=command == "redirect")
        elif command in ("set", "solve", "solveall"):
            self._set(rest)
            if command != "set":
                self._solve()
        elif command in ("buscoords", "latlongcoords"):
            self._coordinates(command, rest)
        elif command in ("clear", "clearall"):
            self._clear()
        elif command == "cd":
            self._change_folder(next(parameters(rest), Parameter("", ".", 0)).value)
        elif command == "var":
            self._variables |= {x.name: x.value for x in parameters(rest) if x.name}
            self._send(f"var {rest}")
        elif command in commands.SOLUTION_STEPS:
            self._attempt(f"{command} {rest}")
        elif command in commands.OTHER_CHANGES:
            self._send(f"{command} {rest}")

    def _clear(self) -> None:
        self._send("clear")
        self._has_controls, self._is_power_flow = False, True
        if self._frequency:
            self._send(f"set defaultbasefrequency={self._frequency}")

    def _edit(self, command: str, rest: str) -> None:
        given = parameters(rest)
        target = next(given, None) if command in ("new", "edit", "batchedit") else None
        kind, dot, _ = self._expanded(target.value).lower().partition(".") if target else ("",) * 3
        if not dot:
            kind = self._dss.ActiveClass.ActiveClassName().lower() if self._has_circuit() else ""
        self._has_controls |= kind in commands.CHANGED_BY_SOLVING
        self._refuse_libraries(kind, given)
        if commands.FILE_PROPERTY.search(rest):
            end = max(parameter.end for parameter in parameters(rest))
            rest = commands.FILE_PROPERTY.sub(self._file_property, rest[:end])
        try:
            self._send(f"{command} {rest}")
        except EngineError as error:
            if error.args[0] != REDEFINED or target is None:
                raise
            self._send(f"edit {rest}")
            self._note(f"{target.value} is defined again; the later values hold")

    def _has_circuit(self) -> bool:
        return bool(self._dss.Basic.NumCircuits())

    def _refuse_libraries(self, kind: str, given: Iterable[Parameter]) -> None:
        if kind not in commands.LIBRARY_CLASSES:
            return
        self._properties = self._properties or _property_names(self._scratch)
        names = self._properties[kind]
        position = -1
        for parameter in given:
            name = full_name(parameter.name, names)
            position = names.index(name) if name else position + 1
            is_library = position < len(names) and names[position] in commands.LIBRARY_PROPERTIES
            if is_library and parameter.value.lower() not in ("", "none"):
                raise InputError(
                    f"the {kind}'s {names[position]} '{parameter.value}' is a program, and reading "
                    "a circuit runs none: remove that property"
                )

    def _file_property(self, match: re.Match[str]) -> str:
        is_binary = match[1].lower().startswith(("sng", "dbl"))
        return f"{match[1]}={self._copy(self._find([unquoted(match[2])]), is_binary)}"

    def _copy(self, path: Path, is_binary: bool = False) -> str:
        """A plain name for a data file in the engine's folder: no quoting suits every path."""
        if (path, is_binary) not in self._copies:
            name = f"data{len(self._copies)}_{re.sub(r'[^A-Za-z0-9.]', '_', path.name)[-80:]}"
            data = read_bytes(path) if is_binary else "\n".join([*read_lines(path), ""]).encode()
            (self._scratch / name).write_bytes(data)
            self._copies[path, is_binary] = name
            self.files[path] = None
        return self._copies[path, is_binary]

    def _find(self, spellings: list[str]) -> Path:
        spellings = [self._expanded(spelling) for spelling in spellings]
        for written in spellings:
            if (path := self._finder.find(written, self._folder)) and not path.is_dir():
                return path
        for written in spellings:
            if (path := self._finder.find_moved(written, self._folder)) and not path.is_dir():
                self._note(f"'{written}' is not on this machine; {path} is read in its place")
                return path
        raise InputError(f"cannot find the file '{spellings[0]}' from the folder {self._folder}")

    def _named_file(self, rest: str) -> Path:
        given = list(parameters(rest))
        if not given:
            raise InputError("this command needs the name of a file")
        with_spaces = rest[: given[-1].end].strip()
        return self._find([given[0].value, with_spaces, f"{given[0].value}.dss"])

    def _expanded(self, text: str) -> str:
        if "@" not in text:
            return text
        return re.sub(r"@\w+", lambda match: self._variables.get(match[0].lower(), match[0]), text)

    def _include(self, rest: str, returns: bool) -> None:
        path, folder = self._named_file(rest), self._folder
        self._includes += 1
        if path in self._open_files:
            chain = [*self._open_files[self._open_files.index(path) :], path]
            raise InputError(f"circular Redirect: {' -> '.join(file.name for file in chain)}")
        if len(self._open_files) > MAX_INCLUDE_DEPTH:
            raise InputError(f"includes are nested past the limit of {MAX_INCLUDE_DEPTH}")
        if self._includes > MAX_INCLUDES:
            raise InputError(f"the number of includes is past the limit of {MAX_INCLUDES:,}")
        self.run(path)
        self._folder = folder if returns else path.parent

    def _change_folder(self, written: str) -> None:
        folder = self._finder.find(self._expanded(written), self._folder)
        if folder and folder.is_dir():
            self._folder = folder
        else:
            self._note(f"there is no folder '{written}'; files are looked for in {self._folder}")

    def _coordinates(self, command: str, rest: str) -> None:
        try:
            name = self._copy(self._named_file(rest))
        except InputError as error:
            self._note(f"no coordinates: {error}")
        else:
            self._send("makebuslist")
            self._attempt(f"{command} {name}")

    def _set(self, rest: str) -> None:
        position = -1
        for parameter in parameters(rest):
            following = self._options[(position + 1) % len(self._options)]
            option = full_name(parameter.name or following, self._options)
            if option is None:
                raise InputError(f"unknown option '{parameter.name}'")
            position = self._options.index(option)
            if option == "datapath":
                self._change_folder(parameter.value)
            elif option == "mode":
                mode = self._expanded(parameter.value).lower()
                self._is_power_flow = mode.startswith(commands.POWER_FLOW_MODES)
                if self._is_power_flow:
                    self._send(f"set mode={parameter.written}")
                else:
                    self._note(f"the study in mode '{mode}' is not run")
            elif option in commands.FREQUENCY_OPTIONS:
                self.sets_frequency = True
                if not self._frequency:
                    self._send(f"set {option}={parameter.written}")
            elif option in commands.CIRCUIT_OPTIONS:
                value = commands.FILE_PROPERTY.sub(self._file_property, parameter.written)
                self._send(f"set {option}={value}")

    def _solve(self) -> None:
        """Controls move taps and switches in a solution; without them it only lists the buses."""
        self._send("makebuslist")
        if not (self._has_controls and self._is_power_flow):
            return
        solution = self._dss.Solution
        steps, affordable = solution.Number(), MAX_NODE_STEPS // (self._dss.Circuit.NumNodes() or 1)
        if solution.ModeID().lower().startswith(commands.SERIES_MODES) and steps > affordable:
            solution.DblHour(solution.DblHour() + (steps - affordable) * solution.StepSize() / 3600)
            solution.Number(affordable)
            self._note(f"the controls act over only the last {affordable:,} of {steps:,} steps")
        self._attempt("solve")
        solution.Number(steps)

    def _attempt(self, line: str) -> None:
        try:
            self._send(line)
        except EngineError as error:
            self._note(f"OpenDSS says: {engine_message(error)}")

    def _note(self, text: str) -> None:
        self.notes.append(f"{self._place}: {text}")


def _property_names(scratch: Path) -> dict[str, list[str]]:
    """The properties, in order, of each class that can load a library."""
    names = {}
    with private_engine(scratch) as dss:
        dss.Text.Commands(["new circuit.c", "new capacitor.c bus1=sourcebus"])
        for kind in commands.LIBRARY_CLASSES:
            needs = "capacitor=c element=capacitor.c" if kind == "capcontrol" else ""
            dss.Text.Command(f"new {kind}.x {needs}")
            names[kind] = [name.lower() for name in dss.Element.AllPropertyNames()]
    return names
