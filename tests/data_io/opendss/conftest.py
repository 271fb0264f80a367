from contextlib import contextmanager

import pytest

from fourwire.data_io.opendss import circuit, isolation, reader, script


@pytest.fixture
def set_limit(monkeypatch, tmp_path_factory):
    """Lowers a limit of the script runner, which then runs in this process."""

    def read_here(master):
        return circuit.read_circuit(master, tmp_path_factory.mktemp("scratch"), None)

    def set_limit(name, value):
        monkeypatch.setattr(reader, "read_in_isolation", read_here)
        monkeypatch.setattr(script, name, value)

    return set_limit


@pytest.fixture
def crashing(monkeypatch):
    """Within it, the engine's process dies in the function that is named.

    The engine's own crashes depend on the state of its heap, so one is staged.
    """

    @contextmanager
    def crashing(module, function):
        staged = (
            f"import os; from fourwire.data_io.opendss import {module}; "
            f"{module}.{function} = lambda *_: os._exit(134); serve()"
        )
        with monkeypatch.context() as patch:
            patch.setattr(isolation, "_START", isolation._START.replace("serve()", staged))
            isolation._stop()
            yield

    yield crashing
    isolation._stop()
