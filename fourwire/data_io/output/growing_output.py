"""Result tables that grow in a folder of their own, and get their names only when all are whole."""

import json
import os
import sys
import warnings
import zlib
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fourwire.data_io.output.pieces import Piece, finish_pieces
from fourwire.data_io.output.whole_files import crc_of_start, output_errors, whole_file
from fourwire.data_io.output.writing import OutputFolder, write_text
from fourwire.errors import Fault, FourwireWarning, InputError

UNFINISHED = "fourwire-unfinished"
JOURNAL = "progress.json"
RECEIPT = "run.json"


@dataclass
class Journal:
    """Saved after each chunk. Bytes past those that it counts do not exist for a resumed run."""

    inputs: dict[str, str]  # what the run depends on, by the name to use in a message
    chunks: int = 0
    files: dict[str, list[int]] = field(default_factory=dict)  # rows, bytes and CRC-32 by table
    summary: Any = None
    is_complete: bool = False  # only the renaming is left
    release: str = ""  # that began the run; 0.1.0 did not say


class GrowingOutput:
    """`encoded` are the tables that come as Arrow pieces. Nothing is written before `append`."""

    def __init__(
        self,
        folder: OutputFolder,
        inputs: Mapping[str, str],
        *,
        encoded: Collection[str],
        resume: bool,
    ) -> None:
        self._folder, self._encoded = folder, encoded
        self._work = folder.folder / UNFINISHED
        self._lock: int | None = None
        self.journal = Journal(dict(inputs), release=version("fourwire"))
        records = [x for x in (self._work / JOURNAL, folder.folder / RECEIPT) if x.is_file()]
        try:
            if self._work.is_dir():
                self._take_lock()
            if resume and records:
                self._resume(records[0])
            elif (self._work / JOURNAL).is_file():
                note = "starts afresh; `resume=True` would have continued the unfinished run there"
                warnings.warn(f"{folder.folder}: this run {note}", FourwireWarning, stacklevel=2)
        except BaseException:
            self._release()
            raise

    def __enter__(self) -> "GrowingOutput":
        return self

    def __exit__(self, *_: object) -> None:
        """After a failure, cut off the half of a chunk that may have been written."""
        if not self.journal.is_complete:
            for name, (_rows, size, _crc) in self.journal.files.items():
                with suppress(OSError):
                    os.truncate(self._partial(name), size)
        self._release()

    def append(self, pieces: Mapping[str, Piece], summary: Any) -> None:
        old, files = self.journal, {}
        if not old.chunks:
            self._clear()
        for name, piece in pieces.items():
            rows, size, crc = old.files.get(name, (0, 0, 0))
            with output_errors(self._partial(name)), self._partial(name).open("ab") as stream:
                stream.truncate(size)
                for data in (piece.body,) if old.chunks else (piece.header, piece.body):
                    size, crc = size + stream.write(data), zlib.crc32(data, crc)
            files[name] = [rows + piece.rows, size, crc]
        self._save(replace(old, chunks=old.chunks + 1, files=files, summary=summary))

    def finish(self, *, only_with_rows: Collection[str] = (), receipt: bool = False) -> None:
        """Give the tables their names. With a `receipt`, a resumed run knows that it is done."""
        journal = self.journal
        if not journal.is_complete:
            for name in self._encoded:
                with whole_file(self._ready(name)) as stream:
                    finish_pieces(self._partial(name), stream, self._folder.format)
            self._save(journal := replace(journal, is_complete=True))
        with output_errors(self._folder.folder):
            ready = [name for name in journal.files if self._ready(name).exists()]
            for name in ready:  # first, so that no table of an earlier run stands beside a new one
                self._folder.path(name).unlink(missing_ok=True)
            for name in sorted(ready, key=lambda name: name == "snapshots"):
                if journal.files[name][0] or name not in only_with_rows:
                    self._ready(name).replace(self._folder.place(name))
            self._folder.ledger.save()
            if receipt:
                self._folder.write_text(RECEIPT, json.dumps(asdict(journal)))
            self._remove_own_files()
            with suppress(OSError):
                self._work.rmdir()

    def _partial(self, name: str) -> Path:
        return self._work / f"{name}.{'arrow' if name in self._encoded else 'csv'}.partial"

    def _ready(self, name: str) -> Path:
        is_encoded = name in self._encoded
        return self._work / f"{name}.ready.partial" if is_encoded else self._partial(name)

    def _save(self, journal: Journal) -> None:
        # Taken on first: an interrupt here must not cut the files back behind the saved journal.
        self.journal, before = journal, self.journal
        try:
            write_text(json.dumps(asdict(journal)), self._work / JOURNAL)
        except InputError:
            self.journal = before
            raise

    def _clear(self) -> None:
        with output_errors(self._work):
            self._work.mkdir(parents=True, exist_ok=True)
            self._take_lock()
            self._remove_own_files()
            with suppress(InputError):  # a file of that name that is no receipt stays
                if _load(self._folder.place(RECEIPT)).is_complete:
                    self._folder.place(RECEIPT).unlink()

    def _remove_own_files(self) -> None:
        for path in (self._work / JOURNAL, *self._work.glob("*.partial")):
            path.unlink(missing_ok=True)

    def _resume(self, record: Path) -> None:
        saved, now = _load(record), self.journal.inputs
        if saved.release != self.journal.release:  # its tables may have other columns
            note = "starts afresh, because another release of fourwire began it"
            warnings.warn(f"{self._folder.folder}: this run {note}", FourwireWarning, stacklevel=3)
            return
        if changed := [name for name in now if saved.inputs.get(name) != now[name]]:
            cause = f"cannot resume, because of a change in {', '.join(map(_as_keyword, changed))}"
            hint = "run as before, or leave out `resume` to start afresh"
            raise InputError(Fault(f"{cause}: {hint}", str(self._folder.folder)))
        for name, (rows, size, crc) in saved.files.items():
            if saved.is_complete:
                if rows and not (self._ready(name).exists() or self._folder.place(name).exists()):
                    return  # a result was deleted since: make them all again
            elif crc_of_start(self._partial(name), size) != crc:
                cause = "cannot resume, because this file has changed: leave out `resume`"
                raise InputError(Fault(cause, str(self._partial(name))))
        self.journal = saved

    def _take_lock(self) -> None:
        if self._lock is not None or sys.platform == "win32":
            return
        import fcntl

        self._lock = os.open(self._work, os.O_RDONLY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            cause = "another run is writing here: wait for it, or choose another `out`"
            raise InputError(Fault(cause, str(self._folder.folder))) from None
        except OSError:
            pass  # some network file systems have no locks

    def _release(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None


def _as_keyword(name: str) -> str:
    """A journal stores each option under its flag."""
    keyword = name.removeprefix("--").removeprefix("no-").replace("-", "_")
    return f"`{keyword}`" if name.startswith("--") else name


def _load(record: Path) -> Journal:
    try:
        return Journal(**json.loads(record.read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        cause = "cannot resume, because this file is damaged: leave out `resume`"
        raise InputError(Fault(cause, str(record))) from None
