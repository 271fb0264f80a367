"""Files that are whole or absent, and their checksums."""

import secrets
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from fourwire.errors import Fault, OutputError

_READ_BYTES = 2**20


@contextmanager
def whole_file(path: Path) -> Iterator[BinaryIO]:
    """A stream whose file gets its name only once all of it is written."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with output_errors(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("xb") as stream:
                yield stream
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def output_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OutputError(Fault(f"cannot write: {error.strerror or error}", str(path))) from None


def crc_of_start(path: Path, size: int) -> int | None:
    """The CRC-32 of the first `size` bytes; None if there are fewer."""
    crc = 0
    with suppress(OSError), path.open("rb") as stream:
        while size and (data := stream.read(min(size, _READ_BYTES))):
            size, crc = size - len(data), zlib.crc32(data, crc)
    return None if size else crc


def checksum(path: Path) -> str | None:
    """Size and CRC-32; None for all but an ordinary file, so that no pipe is drained."""
    with suppress(OSError, ValueError):
        if path.is_file() and (crc := crc_of_start(path, size := path.stat().st_size)) is not None:
            return f"{size}:{crc:08x}"
    return None
