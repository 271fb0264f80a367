"""What `estimate` and `batch` share: their flags, and what they say when they are stopped."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from fourwire.cli.console import complain
from fourwire.errors import FourwireError, InputError, OutputError, WorkerError

INTERRUPTED = 130  # 128 + SIGINT, as shells report it

Format = Annotated[str, typer.Option("--format", metavar="csv|parquet", help="Of the tables.")]
Resume = Annotated[bool, typer.Option("--resume", help="Finish a run that was stopped.")]


@contextmanager
def resumable(out: Path) -> Iterator[None]:
    from fourwire.data_io.output.growing_output import JOURNAL, RECEIPT, UNFINISHED

    try:
        yield
    except (KeyboardInterrupt, WorkerError, OutputError) as error:
        complain(str(error) if isinstance(error, FourwireError) else "interrupted")
        records = (f"{UNFINISHED}/{JOURNAL}", f"*/{UNFINISHED}/{JOURNAL}", f"*/{RECEIPT}")
        if any(any(out.glob(pattern)) for pattern in records):
            complain(f"what was finished is kept in {out}: add --resume to go on")
        if isinstance(error, KeyboardInterrupt):
            raise typer.Exit(INTERRUPTED) from None
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
