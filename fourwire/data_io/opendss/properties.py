"""Write out a command's parameters: each under its full name from an allow-list, with one value."""

import re
import tomllib
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path

from fourwire.data_io.opendss import commands
from fourwire.data_io.opendss.files import Files
from fourwire.data_io.opendss.syntax import (
    Parameter,
    Variables,
    abbreviations,
    enclosed,
    parameters,
    written,
)
from fourwire.errors import InputError
from fourwire.wording import shown

_TABLE = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
PROPERTIES: dict[str, tuple[str, ...]] = {kind: tuple(x.split()) for kind, x in _TABLE.items()}

LIBRARIES = frozenset({"usermodel", "shaftmodel", "dynadll"})
FILES = {"csvfile": False, "pqcsvfile": False, "sngfile": True, "dblfile": True}  # is it binary?
LEFT_OUT = frozenset(
    {
        "debugtrace",  # writes a file
        "memorymapping",  # the engine reports such a shape's values from unset memory
        *("userdata", "shaftdata", "dynadata"),  # for libraries
        *("dynamiceq", "dynout", "expression"),  # for dynamic studies
    }
)
# The classes whose Action can save a file, and the actions of theirs that do not.
ACTIONS = {
    "loadshape": ("normalize",),
    "tshape": (),
    "priceshape": (),
    "monitor": (),
    "energymeter": ("allocate", "clear", "reduce", "take"),
}
WITH_DYNAMICS = ("generator", "pvsystem", "storage")
BUSES = frozenset({"bus", "bus1", "bus2", "buses", "bush", "busx", "busnh", "busnx"})
_SPECIAL = LIBRARIES | LEFT_OUT | {*FILES, "action", "varnames"}
_SEVERAL_WORDS = re.compile(r"""[ \t,"]|^['(\[{]""")
_abbreviations = cache(abbreviations)


class Writer:
    """Turns the parameters of a script into text for the engine, or refuses them."""

    def __init__(self, variables: Variables, files: Files, note: Callable[[str], None]) -> None:
        self._variables, self._files, self._note = variables, files, note
        self._states: set[str] = set()  # of DynamicExp; a generator sets them like properties
        self._odd_name = ""  # one that is several values to the engine, unless it is quoted

    def target(self, given: Parameter) -> tuple[str, str]:
        """The class, if it has one, and the name in `Class.name`."""
        if given.name and not "object".startswith(given.name[:6]):
            raise InputError(f"an element's Class.name must come before '{given.name}'")
        kind, dot, name = self._variables.resolved(given).value.partition(".")
        if not dot:
            return "", kind
        if kind.lower() not in PROPERTIES and kind.lower() != "circuit":
            raise InputError(f"unknown class '{shown(kind)}'")
        return kind.lower(), name

    def properties(self, kind: str, given: Sequence[Parameter], position: int = 0) -> str:
        """`position` counts the properties that come before a first value without a name."""
        if kind not in PROPERTIES:
            raise InputError("these properties follow no element that they could belong to")
        pairs = []
        for name, parameter in self._named(kind, PROPERTIES[kind], given, position):
            if name in BUSES:
                buses = self._variables.resolved(parameter)
                for bus in parameters(buses.value) if name == "buses" else [buses]:
                    self.watch(bus.value)
            if name == "points" and "=" not in parameter.value:
                pairs.append(self._points(parameter))
            elif name not in _SPECIAL:
                pairs.append(f"{name}={self.value(parameter)}")
            elif text := self._special(kind, name, parameter):
                pairs.append(f"{name}={text}")
        return " ".join(pairs)

    def arguments(self, command: str, given: Sequence[Parameter]) -> str:
        """Those of a command that is no edit."""
        if command in commands.REBUILDING:
            self._refuse_odd_names(command)
        if command not in commands.SIGNATURES:
            # SetkVBase takes any other name for kVLL.
            return " ".join(
                ("kvln=" if x.name == "kvln" else "") + self._word(x) for x in self._heeded(given)
            )
        pairs = []
        for name, parameter in self._named(command, commands.SIGNATURES[command], given, 0):
            if name == "editstring":
                edits = parameters(self._variables.resolved(parameter).value)
                if text := self.properties(commands.EDITED_CLASS[command], edits):
                    pairs.append(f"{name}={enclosed(text)}")
            else:
                pairs.append(f"{name}={self._word(parameter)}")
        return " ".join(pairs)

    def value(self, given: Parameter) -> str:
        """A number, a name or an array, which may be in a file: (file=day.csv column=2)."""
        if "@" in given.value and "=" not in given.value:
            given = self._variables.resolved(given)
        if "=" in given.value and (entries := parameters(given.value)):
            if entries[0].name:
                return self._array_file(given, entries)
            self._note(
                f"a bracket or quote seems left open in '{shown(given.value)}'; as in OpenDSS, "
                "the properties within it are not set"
            )
            return written(" ".join(self._word(x) for x in entries if x.value), True)
        return written(given.value, given.is_quoted)

    def watch(self, name: str) -> None:
        """Hear of the name of a new element or bus."""
        if _SEVERAL_WORDS.search(name):
            self._odd_name = name

    def _refuse_odd_names(self, command: str) -> None:
        if self._odd_name:
            raise InputError(
                f"'{command}' would read the name '{shown(self._odd_name)}' as several properties: "
                "take the spaces, commas and quotes out of it"
            )

    def _word(self, given: Parameter) -> str:
        given = self._variables.resolved(given)
        return written(given.value, given.is_quoted)

    def _heeded(self, given: Sequence[Parameter]) -> Sequence[Parameter]:
        """OpenDSS drops the rest of a line at an empty value, or at a comma after a bracket."""
        for k, parameter in enumerate(given):
            if not parameter.value:
                if lost := next((x for x in given[k:] if x.value), None):
                    self._note(
                        f"as in OpenDSS, the line is ignored from '{lost.name or lost.value}' on, "
                        "which follows an empty value or a stray comma"
                    )
                return given[:k]
        return given

    def _named(
        self, owner: str, names: tuple[str, ...], given: Sequence[Parameter], position: int
    ) -> Iterator[tuple[str, Parameter]]:
        """A value without a name is for the property after the last."""
        meanings = _abbreviations(names)
        name = names[position - 1] if position else ""
        for parameter in self._heeded(given):
            if not parameter.name:
                position = names.index(name) + 1 if name else 0
                if position == len(names):
                    raise InputError(f"{owner} has no property for '{shown(parameter.value)}'")
                name = names[position]
            elif parameter.name in meanings:
                name = meanings[parameter.name]
            elif owner in WITH_DYNAMICS and parameter.name in self._states:
                continue
            else:
                raise InputError(f"{owner} has no property '{shown(parameter.name)}'")
            yield name, parameter

    def _special(self, kind: str, name: str, given: Parameter) -> str | None:
        if name in LEFT_OUT:
            return None
        if name in FILES:
            return self._files.copy(self._files.find([given.value]), FILES[name])
        value = self._variables.resolved(given).value
        if name in LIBRARIES:
            if value.strip().lower() in ("", "none"):
                return None
            raise InputError(
                f"the {kind}'s {name} '{value}' is a program, and reading a circuit runs none: "
                "remove that property"
            )
        if name == "varnames":
            self._states |= {x.value.lower() for x in parameters(value)}
        elif kind in ACTIONS:  # OpenDSS goes by an action's first letter
            action = next((x for x in ACTIONS[kind] if x[0] == value[:1].lower()), None)
            if action in commands.REBUILDING:
                self._refuse_odd_names(action)
            return action
        return self._word(given)

    def _points(self, given: Parameter) -> str:
        """An XYCurve's Points crash the engine, but the same numbers as two arrays do not."""
        entries = parameters(self._variables.resolved(given).value)
        numbers = [self._word(entry) for entry in entries if entry.value]
        if not numbers or len(numbers) % 2:
            raise InputError("an XYCurve's points must be pairs of x and y")
        x, y = (written(" ".join(numbers[k::2]), True) for k in (0, 1))
        return f"npts={len(numbers) // 2} xarray={x} yarray={y}"

    def _array_file(self, given: Parameter, entries: list[Parameter]) -> str:
        first = entries[0]
        forms = (x for x in ("sngfile", "dblfile") if x.startswith(first.name[:7]))
        form = "file" if first.name == "file" else next(forms, None)
        if form is None:
            return written(given.value)  # which refuses it
        pairs = [f"{form}={self._files.copy(self._files.find([first.value]), form != 'file')}"]
        for entry in self._heeded(entries[1:]):
            for option in ("column", "header"):
                if option.startswith(entry.name[:6]):
                    pairs.append(f"{option}={self._word(entry)}")
        return enclosed(" ".join(pairs))
