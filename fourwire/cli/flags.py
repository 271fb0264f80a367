"""Messages in the words of the command line.

The library names an option as Python does, in backticks: `root`, or `source="free"`. The command
line shows the same message with --root, or --source free.
"""

import re
from collections.abc import Iterator
from typing import Any

_OPTION = re.compile(r"`(\w+)(?:=([^`\n]+))?`")
_FUNCTION = re.compile(r"`fw\.(\w+)`")
_COMMANDS = {"pseudo_measurements": "pseudo", "estimate_feeders": "batch"}  # of other names


class Flags:
    """Only what some command takes is rewritten, so a column or a shell command stays as it is."""

    def __init__(self, group: Any) -> None:
        self._commands = set(group.commands)
        self._flags: dict[str, str] = {}
        for option in _options(group):
            for flag in reversed([*option.opts, *option.secondary_opts]):
                self._flags[flag[2:].replace("-", "_")] = flag
            self._flags.setdefault(option.name, option.opts[0])

    def __call__(self, text: str) -> str:
        return _FUNCTION.sub(self._command, _OPTION.sub(self._flag, text))

    def _command(self, match: re.Match[str]) -> str:
        command = _COMMANDS.get(match[1], match[1])
        return f"`fourwire {command}`" if command in self._commands else match[0]

    def _flag(self, match: re.Match[str]) -> str:
        name, value = match[1].removesuffix("_s"), match[2]  # a flag leaves out the unit seconds
        negated = self._flags.get(f"no_{name}")
        flag = negated if value == "False" else self._flags.get(name, None if value else negated)
        if flag is None:
            return match[0]
        if value in (None, "True", "False"):
            return flag
        return f"{flag} " + re.sub(r"""["'()\[\] ]""", "", value)


def _options(command: Any) -> Iterator[Any]:
    yield from (x for x in command.params if x.opts[0].startswith("--"))
    for inner in getattr(command, "commands", {}).values():
        yield from _options(inner)
