"""The files that a script names. The engine gets copies, and never learns of the user's folders."""

import re
from collections.abc import Callable
from pathlib import Path

from fourwire.data_io.opendss.paths import Finder, read_bytes, read_lines
from fourwire.data_io.opendss.syntax import Variables
from fourwire.errors import InputError


class Files:
    """Finds files from `folder`, which follows the script, and lists in `read` all that it used."""

    def __init__(self, scratch: Path, variables: Variables, note: Callable[[str], None]) -> None:
        self.folder = Path()
        self.read: dict[Path, None] = {}
        self._scratch, self._variables, self._note = scratch, variables, note
        self._finder = Finder()
        self._copies: dict[tuple[Path, bool], str] = {}

    def find(self, spellings: list[str]) -> Path:
        spellings = [self._variables.in_path(spelling) for spelling in spellings]
        for written in spellings:
            if (path := self._finder.find(written, self.folder)) and not path.is_dir():
                return path
        for written in spellings:
            if (path := self._finder.find_moved(written, self.folder)) and not path.is_dir():
                self._note(f"'{written}' is not on this machine; {path} is read in its place")
                return path
        raise InputError(f"cannot find the file '{spellings[0]}' from the folder {self.folder}")

    def copy(self, path: Path, is_binary: bool = False) -> str:
        """A plain name for a data file in the engine's folder: no quoting suits every path."""
        if (path, is_binary) not in self._copies:
            name = f"data{len(self._copies)}_{re.sub(r'[^A-Za-z0-9.]', '_', path.name)[-80:]}"
            data = read_bytes(path) if is_binary else "\n".join([*read_lines(path), ""]).encode()
            (self._scratch / name).write_bytes(data)
            self._copies[path, is_binary] = name
            self.read[path] = None
        return self._copies[path, is_binary]

    def change_folder(self, written: str) -> None:
        folder = self._finder.find(self._variables.in_path(written), self.folder)
        if folder and folder.is_dir():
            self.folder = folder
        else:
            self._note(f"there is no folder '{written}'; files are looked for in {self.folder}")
