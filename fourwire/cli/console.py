"""All that a command prints. Names from users' files are never read as markup."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, TextIO

import typer

from fourwire.cli.flags import Flags
from fourwire.wording import counted

QUIET_SECONDS = 2.0  # shorter work shows no progress
LOG_SECONDS = 10.0  # between lines of progress where there is no terminal

_app: typer.Typer | None = None


def speak_for(app: typer.Typer) -> None:
    """From now on, messages name this program's flags in place of Python's keywords."""
    global _app
    _app = app


def with_flags(text: str) -> str:
    return _flags(_app)(text) if _app is not None and "`" in text else text


@lru_cache(maxsize=1)
def _flags(app: typer.Typer) -> Flags:
    return Flags(typer.main.get_command(app))


def say(text: str = "") -> None:
    _write(sys.stdout, text)


def complain(text: str) -> None:
    _write(sys.stderr, "\n".join(f"error: {line}" for line in text.splitlines()))


def say_size(network: str, buses: int, customers: int) -> None:
    say(f"{network}: {counted(buses, 'bus')}, {counted(customers, 'customer')}")


def say_notes(notes: Iterable[str]) -> None:
    for note in notes:
        say(f"note: {note}")


def say_some(lines: Iterable[str], most: int) -> None:
    """The first few, and how many are left."""
    lines = list(lines)
    for line in lines[:most]:
        say(f"  {line}")
    if len(lines) > most:
        say(f"  and {len(lines) - most:,} more")


def show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    _write(sys.stderr, f"warning: {message}")


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[..., None]]:
    """Yields a callback `(done, total)`: a bar on a terminal, and a line now and then in a log.

    A third argument names a later stage of the work.
    """
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(stderr=True)
    bar = Progress(
        *Progress.get_default_columns(), MofNCompleteColumn(), console=console, transient=True
    )
    task = bar.add_task(description, total=None)
    due = time.monotonic() + QUIET_SECONDS

    def advance(done: int, total: int, stage: str = description) -> None:
        nonlocal due
        bar.update(task, completed=done, total=total or None, description=stage)
        if time.monotonic() < due or done == total:
            return
        if console.is_terminal:
            bar.start()
        else:
            due = time.monotonic() + LOG_SECONDS
            _write(sys.stderr, f"{stage}: {done:,}" + f" of {total:,}" * bool(total))

    try:
        yield advance
    finally:
        if console.is_terminal:
            bar.stop()


def _write(stream: TextIO, text: str) -> None:
    """A console with a legacy code page gets `?` for what it lacks, and no error."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    stream.write(with_flags(text).encode(encoding, "replace").decode(encoding) + "\n")
    stream.flush()
