"""The record in a folder of results: which run wrote each file, from what, with which options."""

import json
import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, fields
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fourwire.data_io.output.whole_files import whole_file
from fourwire.options import Options

RECORD = ".fourwire.json"
# These choose what is written, and change no figure in it.
_PRESENTATION = {"tables", "format", "report", "strict", "uncertainty", "no_uncertainty"}
# What means the same to every command.
_PROBLEM = {"network", "readings", *(option.name for option in fields(Options))}


@dataclass(kw_only=True)
class RunRecord:
    """One command's work in one folder. It holds no time, so that equal runs leave equal bytes."""

    command: str  # such as estimate or study four-bus; empty for a program's own `OutputFolder`
    arguments: dict[str, Any] = field(default_factory=dict)  # by keyword; None is the default
    inputs: dict[str, str] = field(default_factory=dict)  # checksums by absolute path
    digests: dict[str, str] = field(default_factory=dict)  # of inputs that need not be files
    files: dict[str, str] = field(default_factory=dict)  # checksums by path within the folder
    outcome: dict[str, Any] = field(default_factory=dict)  # for a report: what no table says
    failed: bool = False  # it has no estimate at all
    outdated: bool = False  # a different run has replaced some of its files
    version: str = field(default_factory=lambda: version("fourwire"))

    def agrees_with(self, other: "RunRecord") -> bool:
        """Whether the two had the same inputs and options, as far as both have them."""
        names = set(self.arguments) - _PRESENTATION if self.command == other.command else _PROBLEM
        chosen = {name: x for name, x in self.arguments.items() if name in names}
        ours = chosen | self.inputs | self.digests
        theirs = other.arguments | other.inputs | other.digests
        return all(theirs.get(key, x) == x for key, x in ours.items())

    def repeats(self, other: "RunRecord") -> bool:
        is_alike = (self.command, self.version) == (other.command, other.version)
        return is_alike and self.failed == other.failed and self.agrees_with(other)


def read_runs(folder: str | os.PathLike[str]) -> list[RunRecord]:
    """The runs that have files in a folder of results.

    Parameters
    ----------
    folder
        What was given as `--out`.

    Returns
    -------
    list of Run
        The latest comes last. A folder with no record that can be read has none.

    Examples
    --------
    >>> read_runs("no-such-folder")
    []
    """
    blank = asdict(RunRecord(command=""))
    try:
        entries = json.loads((Path(folder).expanduser() / RECORD).read_bytes())["runs"]
        known = [{name: entry[name] for name in blank if name in entry} for entry in entries]
        is_sound = all(type(x) is type(blank[name]) for run in known for name, x in run.items())
        return [RunRecord(**entry) for entry in known] if is_sound else []
    except (OSError, ValueError, TypeError, LookupError, RecursionError):
        return []


def write_runs(runs: Iterable[RunRecord], folder: Path) -> None:
    with whole_file(folder / RECORD) as stream:
        stream.write(json.dumps({"runs": [asdict(run) for run in runs]}, indent=1).encode() + b"\n")
