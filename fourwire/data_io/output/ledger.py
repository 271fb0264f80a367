"""Results are never lost or mixed: a run replaces only what the record shows to be ours."""

import itertools
import json
import os
import shutil
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from fourwire.data_io.output.run_record import RECORD, RunRecord, read_runs, write_runs
from fourwire.data_io.output.whole_files import checksum, output_errors
from fourwire.errors import FourwireWarning, OutputError
from fourwire.wording import some_names

NAMES_SHOWN = 20
_UNRECORDED = ("out", "jobs", "scheduler", "resume")  # they leave no trace in the results
_UNKNOWN = "fourwire has no record of writing it as it is"
_SUCCEEDED = "this run has no estimate to put in its place"

Tell = Callable[[str], object]


def _warn(note: str) -> None:
    warnings.warn(note, FourwireWarning, stacklevel=2)


class Ledger:
    """What one run does to the files of one folder. Names are paths within the folder."""

    def __init__(
        self, folder: Path, command: str, arguments: Mapping[str, Any], tell: Tell = _warn
    ) -> None:
        self._folder, self._tell = folder.absolute(), tell
        self._arguments = {key: x for key, x in arguments.items() if key not in _UNRECORDED}
        self.run = RunRecord(command=command)
        self.usual_names: set[str] = set()  # results of such a run, also with no record of them
        self._taken: dict[str, tuple[int, int] | None] = {}  # with what stood there then
        self.add_inputs(x for x in self._arguments.values() if isinstance(x, Path))

    def add_inputs(self, paths: Iterable[Path]) -> None:
        for path in (os.path.abspath(x.expanduser()) for x in paths):  # noqa: PTH100
            if path not in self.run.inputs and (found := checksum(Path(path))):
                self.run.inputs[path] = found

    def continue_run(self, earlier: RunRecord) -> None:
        """What is written from now on belongs to that run."""
        self.run, self._arguments = replace(earlier, files={}), earlier.arguments

    def make_room(self, name: str) -> None:
        """Call it before writing a file, or filling a folder, of this name."""
        if name in self._taken:
            return
        path = self._folder / name
        if os.path.lexists(path):
            owners = [self._owner(x) for x in self._files(name)]
            if None in owners:
                self._move_aside(name, _UNKNOWN)
            elif self.run.failed and any(run and not run.failed for run in owners):
                self._move_aside(name, _SUCCEEDED)
            elif path.is_dir():
                with output_errors(path):
                    shutil.rmtree(path)
        self._taken[name] = _stamp(path)

    def keep_earlier(self) -> None:
        self.run.failed = True
        for name, stamp in list(self._taken.items()):
            if _stamp(self._folder / name) == stamp:  # not yet replaced
                del self._taken[name]
                self.make_room(name)

    def save(self) -> None:
        """Record the files that have been written since `make_room`."""
        done = [x for x, stamp in self._taken.items() if _stamp(self._folder / x) != stamp]
        if not done:
            return
        written = {x: checksum(self._folder / x) for name in done for x in self._files(name)}
        self._taken = {x: stamp for x, stamp in self._taken.items() if x not in done}
        self.run.arguments = {key: self._plain(x) for key, x in self._arguments.items()}
        earlier = read_runs(self._folder)
        if not earlier and os.path.lexists(self._folder / RECORD):
            self._move_aside(RECORD, "it cannot be read")
        for run in earlier:
            left = {x: was for x, was in run.files.items() if x not in written}
            run.outdated |= len(left) < len(run.files)
            run.files = {x: was for x, was in left.items() if _stamp(self._folder / x)}
            if self.run.repeats(run):
                self.run.files, run.files = run.files | self.run.files, {}
        self.run.files = dict(sorted((x, y) for x, y in (self.run.files | written).items() if y))
        if runs := [run for run in (*earlier, self.run) if run.files]:
            write_runs(runs, self._folder)

    def name_leftovers(self) -> None:
        """Say which files in the folder belong to other inputs or options than this run's."""
        if not self.run.files:
            return
        runs = read_runs(self._folder)
        names = self.usual_names.difference(*(run.files for run in runs))
        names.update(*(run.files for run in runs if not self._matches(run)))
        names = {x for x in names - set(self.run.files) if self._place(x) not in self.run.inputs}
        if left := sorted(name for name in names if _stamp(self._folder / name)):
            listed = some_names(left, NAMES_SHOWN)
            self._tell(f"left from an earlier run, and no longer matching this one: {listed}")

    def _matches(self, earlier: RunRecord) -> bool:
        if any(self._place(name) in self.run.inputs for name in earlier.files):
            return not earlier.outdated  # it made what this run read
        has_lost_input = any(
            earlier.inputs.get(self._place(name), now) != now
            for name, now in self.run.files.items()
        )
        is_other = earlier.outdated or has_lost_input or earlier.command == self.run.command
        return not is_other and self.run.agrees_with(earlier)

    def _owner(self, name: str) -> RunRecord | None:
        path = self._folder / name
        run = next((run for run in read_runs(self._folder) if name in run.files), None)
        return run if run and not path.is_symlink() and checksum(path) == run.files[name] else None

    def _move_aside(self, name: str, reason: str) -> None:
        path = self._folder / name
        places = (path.with_stem(f"{path.stem}.kept-{k}") for k in itertools.count(self._number))
        kept = next(place for place in places if not os.path.lexists(place))
        with output_errors(path):
            path.rename(kept)
        self._tell(f"{name} is kept as {kept.name}: {reason}")

    @cached_property
    def _number(self) -> int:
        """The same for all that this run moves aside, so that they are seen to belong together."""
        return next(k for k in itertools.count(1) if not any(self._folder.glob(f"*.kept-{k}*")))

    def _files(self, name: str) -> list[str]:
        path = self._folder / name
        if path.is_symlink() or not path.is_dir():
            return [name]
        inside = (x for x in path.rglob("*") if x.is_symlink() or not x.is_dir())
        return [x.relative_to(self._folder).as_posix() for x in inside]

    def _place(self, name: str) -> str:
        return os.path.abspath(self._folder / name)  # noqa: PTH100 (it follows no link)

    def _plain(self, argument: Any) -> Any:
        """As JSON gives it back, and with an input's path whole."""
        if isinstance(argument, str | os.PathLike) and str(argument):
            path = Path(os.path.abspath(Path(argument).expanduser()))  # noqa: PTH100
            if any(Path(name).is_relative_to(path) for name in self.run.inputs):
                return str(path)
        return json.loads(json.dumps(argument, default=_described, skipkeys=True))


_ledgers: ContextVar[Callable[[Path], Ledger] | None] = ContextVar("ledgers", default=None)


@contextmanager
def recording(command: str, arguments: Mapping[str, Any], tell: Tell = _warn) -> Iterator[None]:
    """All that any `OutputFolder` writes meanwhile is one run. `tell` gets the notes."""
    opened: list[Ledger] = []

    @cache
    def ledger_of(folder: Path) -> Ledger:
        opened.append(Ledger(folder, command, arguments, tell))
        return opened[-1]

    token = _ledgers.set(ledger_of)
    try:
        yield
    finally:
        _ledgers.reset(token)
        for ledger in opened:
            # Unrecorded files are safe: the next run moves them aside.
            with suppress(OutputError):
                ledger.save()
            ledger.name_leftovers()


def current_ledger(folder: Path) -> Ledger:
    ledger_of = _ledgers.get()
    return ledger_of(folder.absolute()) if ledger_of else Ledger(folder, "", {})


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.lstat()
    except (OSError, ValueError):
        return None
    return status.st_ino, status.st_mtime_ns


def _described(value: object) -> object:
    if isinstance(value, Mapping):
        return dict(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    return str(value) if isinstance(value, os.PathLike) else f"<{type(value).__name__}>"
