"""Run an OpenDSS script a line at a time, without showing the engine any line of it.

Each line is parsed here. If it builds the circuit, a command with the same meaning is written for
the engine, from listed commands, classes, properties and options alone.
"""

import re
from collections.abc import Callable
from pathlib import Path

from fourwire.data_io.opendss import commands
from fourwire.data_io.opendss.engine import Dss, EngineError, engine_message
from fourwire.data_io.opendss.files import Files
from fourwire.data_io.opendss.paths import read_lines
from fourwire.data_io.opendss.properties import Writer
from fourwire.data_io.opendss.ratings import UNRATED
from fourwire.data_io.opendss.syntax import Parameter, Variables, abbreviations, parameters, written
from fourwire.errors import Fault, InputError
from fourwire.wording import shown

MAX_INCLUDE_DEPTH = 40
MAX_INCLUDES = 20_000
MAX_NODE_STEPS = 10_000_000  # of one time series: a few seconds, where a year may take hours
REDEFINED = 266  # the engine's warning that `New` names an element that exists


class Script:
    """`frequency` overrules the script's own; `trace` hears of each line before it runs."""

    def __init__(
        self, dss: Dss, scratch: Path, frequency: float | None, trace: Callable[[str], None] | None
    ) -> None:
        self.notes: list[str] = []
        self.sets_frequency = False
        self._dss, self._frequency, self._trace = dss, frequency, trace
        self._send = dss.Text.Command
        self._variables = Variables()
        self.files = Files(scratch, self._variables, self._note)
        self._write = Writer(self._variables, self.files, self._note)
        # The engine's own lists serve only to tell a report from a typing error.
        names = dss.Executive
        self._commands = abbreviations(
            names.Command(k + 1).lower() for k in range(names.NumCommands())
        )
        self._options = [names.Option(k + 1).lower() for k in range(names.NumOptions())]
        self._option_names = abbreviations(self._options)
        self._open_files: list[Path] = []
        self._includes = 0
        self._place = ""
        self._owes_solution = False  # the last Solve was skipped
        self._clear()

    def run(self, path: Path) -> None:
        lines = read_lines(path)
        self.files.read[path] = None
        self.files.folder = path.parent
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
        line = f"~ {line[1:]}" if line.startswith("~") else line.lstrip(", \t")
        if not line.isascii():  # a pasted no-break space after a command is a space
            line = re.sub(r"^(\w+)\s", r"\1 ", line)
        if not (given := parameters(line)):
            return
        first, *rest = given
        if first.name:
            self._assign(first, rest)
            return
        word = self._variables.resolved(first).value
        command = self._commands.get(word.lower())
        if command is None:
            raise InputError(f"unknown command '{shown(word)}'")
        if command in commands.EDITS:
            self._edit(command, rest)
        elif command in commands.CONTINUATIONS:
            self._continue(rest)
        elif command in ("redirect", "compile"):
            self._include(self._named_file(line, given), returns=command == "redirect")
        elif command in ("set", "solve", "solveall"):
            self._set(parameters(re.sub(r"\s", " ", line[first.end :])))
            if command != "set":
                self._solve()
        elif command in ("buscoords", "latlongcoords"):
            self._coordinates(command, line, given)
        elif command in ("clear", "clearall"):
            self._clear()
        elif command == "cd":
            self.files.change_folder(rest[0].value if rest else ".")
        elif command == "var":
            for parameter in rest:
                if parameter.name:
                    self._variables.define(parameter)
        elif command in commands.ON_ELEMENTS and rest:
            target = written(".".join(filter(None, self._write.target(rest[0]))))
            self._send(f"{command} {target} {self._write.arguments(command, rest[1:])}")
        elif command in commands.SOLUTION_STEPS:
            self._attempt(f"{command} {self._write.arguments(command, rest)}")
        elif command == "estimate":  # it allocates the loads, and exports how well that went
            self._attempt("allocateloads")
        elif command in commands.OTHER_CHANGES:
            arguments = self._write.arguments(command, rest)
            if command in commands.ON_SOLUTION and self._owes_solution:
                self._owes_solution = False
                self._attempt("_solvenocontrol")
            self._send(f"{command} {arguments}")
        elif command in commands.NOT_RUN:
            self._note(f"the command '{command}' is not run")

    def _clear(self) -> None:
        self._send("clear")
        self._has_controls, self._is_power_flow = False, True
        self._owes_solution = False
        self._defined: set[str] = set()  # New of a line code that exists is an Edit
        if self._frequency:
            self._send(f"set defaultbasefrequency={self._frequency}")

    def _assign(self, first: Parameter, rest: list[Parameter]) -> None:
        """Class.name.property=value, or more properties of the last element."""
        target, _, name = first.name.rpartition(".")
        given = [first._replace(name=name), *rest]
        if not target:
            self._continue(given)
            return
        if "." not in target and not target.startswith("@"):
            target = f"{self._active_class()}.{target}"
        self._edit("edit", [Parameter("", target), *given])

    def _edit(self, command: str, given: list[Parameter]) -> None:
        kind, name = self._write.target(given[0]) if given else ("", "")
        if not kind:
            raise InputError(f"'{command} {shown(name)}' needs an element's Class.name")
        target = written(f"{kind}.{name}")
        if kind != "circuit":
            if command == "new":
                self._write.watch(name)
            properties = self._write.properties(kind, given[1:])
        elif command == "new":  # it defines the source, from the property after Bus1
            properties = self._write.properties("vsource", given[1:], 1)
        else:
            self._note("as in OpenDSS, an Edit of the circuit does nothing; edit Vsource.source")
            return
        self._has_controls |= kind in commands.CHANGED_BY_SOLVING
        start = ""
        if command == "new" and kind in UNRATED and target.lower() not in self._defined:
            self._defined.add(target.lower())
            start = UNRATED[kind]
        try:
            self._send(f"{command} {target} {start} {properties}")
        except EngineError as error:
            if error.args[0] != REDEFINED or kind == "circuit":
                raise
            self._send(f"edit {target} {properties}")
            self._note(f"{kind}.{name} is defined again; the later values hold")

    def _continue(self, given: list[Parameter]) -> None:
        self._send(f"more {self._write.properties(self._active_class(), given)}")

    def _active_class(self) -> str:
        """The class that the engine would apply `More` to; many commands change it."""
        if not self._dss.Basic.NumCircuits():
            return ""
        return str(self._dss.ActiveClass.ActiveClassName()).lower()

    def _named_file(self, line: str, given: list[Parameter]) -> Path:
        if len(given) < 2:
            raise InputError("this command needs the name of a file")
        with_spaces = line[given[0].end : given[-1].end].strip()
        return self.files.find([given[1].value, with_spaces, f"{given[1].value}.dss"])

    def _include(self, path: Path, returns: bool) -> None:
        folder = self.files.folder
        self._includes += 1
        if path in self._open_files:
            chain = [*self._open_files[self._open_files.index(path) :], path]
            raise InputError(f"circular Redirect: {' -> '.join(file.name for file in chain)}")
        if len(self._open_files) > MAX_INCLUDE_DEPTH:
            raise InputError(f"includes are nested past the limit of {MAX_INCLUDE_DEPTH}")
        if self._includes > MAX_INCLUDES:
            raise InputError(f"the number of includes is past the limit of {MAX_INCLUDES:,}")
        self.run(path)
        self.files.folder = folder if returns else path.parent

    def _coordinates(self, command: str, line: str, given: list[Parameter]) -> None:
        try:
            name = self.files.copy(self._named_file(line, given))
        except InputError as error:
            self._note(f"no coordinates: {error}")
        else:
            self._send("makebuslist")
            self._attempt(f"{command} {name}")

    def _set(self, given: list[Parameter]) -> None:
        position = -1
        for parameter in given:
            if not (parameter.name or parameter.value):
                continue
            following = self._options[(position + 1) % len(self._options)]
            option = self._option_names.get(parameter.name or following)
            if option is None:
                raise InputError(f"unknown option '{parameter.name}'")
            position = self._options.index(option)
            if option == "datapath":
                self.files.change_folder(parameter.value)
            elif option in commands.CIRCUIT_OPTIONS and self._admits(option, parameter):
                self._send(f"set {option}={self._write.value(parameter)}")
            elif option in commands.NOT_RUN:
                self._note(f"the option '{option}' is not applied")

    def _admits(self, option: str, given: Parameter) -> bool:
        if option == "mode":
            mode = self._variables.resolved(given).value.lower()
            self._is_power_flow = mode.isalpha() and mode.startswith(commands.POWER_FLOW_MODES)
            if not self._is_power_flow:
                self._note(f"the study in mode '{mode}' is not run")
            return self._is_power_flow
        if option in commands.FREQUENCY_OPTIONS:
            self.sets_frequency = True
            return not self._frequency
        return True

    def _solve(self) -> None:
        """Controls move taps and switches in a solution; without them it only lists the buses."""
        self._send("makebuslist")
        self._owes_solution = not (self._has_controls and self._is_power_flow)
        if self._owes_solution:
            return
        solution = self._dss.Solution
        steps, affordable = solution.Number(), MAX_NODE_STEPS // (self._dss.Circuit.NumNodes() or 1)
        if solution.ModeID().lower().startswith(commands.SERIES_MODES) and steps > affordable:
            solution.DblHour(solution.DblHour() + (steps - affordable) * solution.StepSize() / 3600)
            solution.Number(affordable)
            self._note(f"the controls act over only the last {affordable:,} of {steps:,} steps")
        self._attempt("solve")
        if not solution.Converged():
            self._note("OpenDSS's Solve does not converge; the controls stay where it stopped")
        solution.Number(steps)

    def _attempt(self, line: str) -> None:
        try:
            self._send(line)
        except EngineError as error:
            self._note(f"OpenDSS says: {engine_message(error)}")

    def _note(self, text: str) -> None:
        self.notes.append(f"{self._place}: {text}")
