"""Split an OpenDSS line into parameters, put in its variables, and write values back out.

Safety does not rest on splitting a line as the engine would, since the engine never sees the
line. It rests on `written`, whose text can be read as nothing but one value.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from fourwire.errors import InputError
from fourwire.wording import shown

MAX_VARIABLE_DEPTH = 40
MAX_EXPANDED_CHARACTERS = 10_000_000  # variables that repeat each other grow exponentially

_CLOSERS = {'"': '"', "(": ")", "[": "]", "{": "}", "'": "'"}
_QUOTED = (
    r"""\(\s*\w*file\s*=\s*"[^"]*"[^)]*\)|"""  # a quoted path may hold brackets of its own
    r""""[^"]*+"?+|'[^']*+'?+|\([^)]*+\)?+|\[[^\]]*+\]?+|\{[^}]*+\}?+"""
)
_BARE = r"(?:[^ \t,=!/]++|/(?!/))*+"
_PARAMETER = re.compile(
    rf"(?=[^!])(?!//)(?>({_QUOTED}|{_BARE}))[ \t]*+"
    rf"(?:(=)[ \t]*+(?:({_QUOTED})|({_BARE})[ \t]*+)[,=]?|,?)[ \t]*+"
)
_PLAIN = re.compile(r"[\w.+*%-]+")
_WORD = re.compile(rf"""(?!["'(\[{{]){_BARE}""")
_VARIABLE = re.compile(r"""(?<![^\s,=|."'(\[{])@[^\s,=|"')\]}]+""")


class Parameter(NamedTuple):
    name: str  # in lower case; "" for a value given by position
    value: str  # without its quotes or brackets
    is_quoted: bool = False  # the engine works out a quoted number as a formula: (3 sqrt)
    end: int = 0  # where it ends in the line


def parameters(line: str) -> list[Parameter]:
    """The values and `name=value` pairs of a line, up to its comment."""
    found = []
    position = len(line) - len(line.lstrip(" \t"))
    while match := _PARAMETER.match(line, position):
        first, equals, quoted, bare = match.groups()
        position = match.end()
        name, value = (_unquoted(first).lower(), quoted or bare) if equals else ("", first)
        is_quoted = value[:1] in _CLOSERS
        found.append(Parameter(name, _unquoted(value) if is_quoted else value, is_quoted, position))
    return found


def _unquoted(text: str) -> str:
    closer = _CLOSERS.get(text[:1])
    return text[1:].removesuffix(closer) if closer else text


def written(value: str, is_quoted: bool = False) -> str:
    """A value for the engine. It parses some values again, so none may hold a `name=`."""
    if not is_quoted and _PLAIN.fullmatch(value):
        return value
    if "=" in value:
        raise InputError(
            f"the value '{shown(value)}' holds a '='; is a bracket or quote left open?"
        )
    if any(character in value for character in "\0\r\n"):
        raise InputError(f"the value '{shown(value)}' holds a NUL byte or a line break")
    return value if value and not is_quoted and _WORD.fullmatch(value) else enclosed(value)


def enclosed(text: str) -> str:
    """Between quotes or brackets that the text cannot close."""
    for opener, closer in _CLOSERS.items():
        if closer not in text:
            return f"{opener}{text}{closer}"
    raise InputError(f"the value '{shown(text)}' holds every kind of quote and bracket")


def abbreviations(names: Iterable[str]) -> dict[str, str]:
    """What each word means: the exact name, or else the first that begins with the word."""
    names = list(names)
    starts = {name[:size]: name for name in reversed(names) for size in range(1, len(name))}
    return starts | {name: name for name in names}


class Variables:
    """The `@names` of a script. The engine is told of none."""

    def __init__(self) -> None:
        self._values: dict[str, Parameter] = {}
        self._allowance = MAX_EXPANDED_CHARACTERS

    def define(self, given: Parameter) -> None:
        """`@b=@a` copies the value now; in a formula, `@a` is looked up at each use."""
        if not given.name.startswith("@"):
            raise InputError(f"the variable '{given.name}' must begin with @")
        if _VARIABLE.fullmatch(given.value) and self._leading_name(given.value):
            given = self.resolved(given)
        self._values[given.name] = given

    def resolved(self, given: Parameter, depth: int = 0) -> Parameter:
        """With each variable replaced that begins the value, an entry, or a name after a dot."""
        if "@" not in given.value:
            return given
        if depth > MAX_VARIABLE_DEPTH:
            raise InputError(
                f"the variable in '{shown(given.value)}' is defined by itself, or too deep"
            )
        is_quoted = given.is_quoted

        def replacement(match: re.Match[str]) -> str:
            nonlocal is_quoted
            if not (name := self._leading_name(match[0])):
                raise InputError(f"the variable '{shown(match[0])}' is not defined")
            value = self.resolved(self._values[name.lower()], depth + 1)
            tail = self.resolved(Parameter("", match[0][len(name) :]), depth + 1).value
            self._allowance -= len(value.value) + 1
            if self._allowance < 0:
                raise InputError(f"variables grow past {MAX_EXPANDED_CHARACTERS:,} characters")
            is_quoted |= value.is_quoted
            return value.value + tail

        text = _VARIABLE.sub(replacement, given.value)
        return given._replace(value=text, is_quoted=is_quoted)

    def in_path(self, path: str) -> str:
        """A path may have a variable anywhere, and an @ that is none."""

        def replacement(match: re.Match[str]) -> str:
            known = (name for name in (match[0], match[1]) if name.lower() in self._values)
            name = next(known, "")
            return self.resolved(Parameter("", name)).value + match[0][len(name) :]

        return re.sub(r"(@\w+)[\w-]*", replacement, path)

    def _leading_name(self, word: str) -> str | None:
        """A name ends at a ^, or else at a dot: @bus.1.2. A path's may end at a slash."""
        names = (word.partition(mark)[0] for mark in "^./\\")
        return next((name for name in names if name.lower() in self._values), None)
