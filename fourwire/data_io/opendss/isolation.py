"""Keep the OpenDSS engine in a Python process of its own.

Some typing errors, such as more phases than a matrix has rows, make the engine overwrite memory
and abort. Its engines also share settings and move the working directory. Out here, none of that
reaches the user's program. The process is started once and serves every later read.
"""

import atexit
import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any, TypeAlias

from fourwire.errors import Fault, InputError

# Keywords of `assemble_network`, and the class.name of each element that is switched off.
Contents: TypeAlias = tuple[dict[str, Any], list[str]]

_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__package__}.server import serve; serve()"
_lock = threading.Lock()
_servers: dict[int, "subprocess.Popen[bytes]"] = {}  # by owner: a forked child starts its own


def read_in_isolation(master: Path) -> Contents:
    place = None
    with _lock:
        # A crash may be an earlier file's doing, so a fresh process tries again, line by line.
        for is_traced in (False, True):
            with tempfile.TemporaryDirectory(
                prefix="fourwire-", ignore_cleanup_errors=True
            ) as work:
                try:
                    server = _server()
                    assert server.stdin and server.stdout
                    pickle.dump((master, Path(work), is_traced), server.stdin)
                    server.stdin.flush()
                    while isinstance(answer := pickle.load(server.stdout), str):
                        place = answer
                except (EOFError, BrokenPipeError, pickle.UnpicklingError):
                    _stop()
                    continue
                except BaseException:
                    _stop()
                    raise
            if isinstance(answer, Exception):
                raise answer
            contents: Contents = answer
            return contents
    cause = (
        "the OpenDSS engine crashed on this line or on an earlier one; look for an element whose "
        "number of phases or windings does not fit its other properties"
    )
    raise InputError(Fault(cause, place or str(master)))


def _server() -> "subprocess.Popen[bytes]":
    if os.getpid() not in _servers:
        _servers[os.getpid()] = subprocess.Popen(
            [sys.executable, "-c", _START, *(str(Path(entry).absolute()) for entry in sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            cwd=tempfile.gettempdir(),
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    return _servers[os.getpid()]


@atexit.register
def _stop() -> None:
    if server := _servers.pop(os.getpid(), None):
        with contextlib.suppress(OSError), server:
            server.kill()
