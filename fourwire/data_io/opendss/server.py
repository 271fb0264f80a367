"""The process that holds the engine; isolation.py starts it and talks to it."""

import os
import pickle
import sys
import traceback

from fourwire.errors import InputError


def serve() -> None:
    """Answer requests until the pipe closes."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever the engine prints must not get among the answers

    def send(message: object) -> None:
        answers.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
        answers.flush()

    # OpenDSSDirect.py imports pandas if it can, which would double the time to start.
    sys.modules.setdefault("pandas", None)  # type: ignore[arg-type]
    while sys.stdin.buffer.peek():  # type: ignore[union-attr]
        master, work, is_traced = pickle.load(sys.stdin.buffer)
        try:
            from fourwire.data_io.opendss.circuit import read_circuit

            send(read_circuit(master, work, send if is_traced else None))
        except Exception as error:
            if not isinstance(error, InputError):
                error.add_note(traceback.format_exc())
            send(error)
