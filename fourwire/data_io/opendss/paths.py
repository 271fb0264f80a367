"""Find the file that a script written on Windows means, and read it as text."""

import codecs
import re
from pathlib import Path

from fourwire.data_io.limits import MAX_SCRIPT_BYTES
from fourwire.errors import InputError


class Finder:
    """Resolves paths with backslashes and in any letter case."""

    def __init__(self) -> None:
        self._listings: dict[Path, dict[str, str]] = {}

    def find(self, written: str, folder: Path) -> Path | None:
        """The file or folder that exists under this name, relative to `folder`."""
        written = written.strip().replace("\\", "/")
        try:
            if (folder / written).exists():
                return (folder / written).resolve()
            path = Path("/") if written.startswith("/") else folder
            for part in filter(None, written.split("/")):
                if not (path / part).exists():
                    part = self._listing(path)[part.lower()]
                path = path / part
            return path.resolve()
        except (OSError, KeyError, ValueError):
            return None

    def find_moved(self, written: str, folder: Path) -> Path | None:
        """For an absolute path of the author's machine: its longest tail that is in `folder`."""
        if not re.match(r"[A-Za-z]:|[\\/]", written):
            return None
        parts = re.split(r"[\\/]+", written.rstrip("\\/"))
        tails = (self.find("/".join(parts[k:]), folder) for k in range(1, len(parts)))
        return next(filter(None, tails), None)

    def _listing(self, folder: Path) -> dict[str, str]:
        if folder not in self._listings:
            self._listings[folder] = {x.name.lower(): x.name for x in sorted(folder.iterdir())}
        return self._listings[folder]


def read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"there is no file {path}")
        if (size := path.stat().st_size) > MAX_SCRIPT_BYTES:
            raise InputError(f"{path} has {size:,} bytes, past the limit of {MAX_SCRIPT_BYTES:,}")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def read_lines(path: Path) -> list[str]:
    """The lines of a file in UTF-8, UTF-16 or Windows-1252, with any line ending."""
    data = read_bytes(path)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", "replace")
    elif unmarked := re.match(rb"(?:[^\0]\0){8}|(\0[^\0]){8}", data):
        text = data.decode("utf-16-be" if unmarked[1] else "utf-16-le", "replace")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = data.decode("cp1252", "replace")
    text = text.rstrip("\x1a\0\r\n")  # old editors end a file with Ctrl-Z
    if "\0" in text:
        if re.search(r"[\x01-\x08]", text):
            raise InputError(f"{path} is not a text file")
        # Stray NUL bytes are padding. One inside a word stays, and is refused if that is used.
        text = re.sub(r"(?<![^\s])\0+|(?<!\0)\0++(?!\S)", "", text)
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
