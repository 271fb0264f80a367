import pytest

from fourwire.data_io.opendss import circuit, reader, script


@pytest.fixture
def set_limit(monkeypatch, tmp_path_factory):
    """Lowers a limit of the script runner, which then runs in this process."""

    def read_here(master):
        return circuit.read_circuit(master, tmp_path_factory.mktemp("scratch"), None)

    def set_limit(name, value):
        monkeypatch.setattr(reader, "read_in_isolation", read_here)
        monkeypatch.setattr(script, name, value)

    return set_limit
