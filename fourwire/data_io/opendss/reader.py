"""Read an OpenDSS circuit as a `Network`."""

from pathlib import Path

from fourwire.data_io.opendss.isolation import read_in_isolation
from fourwire.data_io.opendss.paths import Finder
from fourwire.errors import InputError
from fourwire.grid.assembly import assemble_network
from fourwire.grid.network import Network


def read_opendss(path: str | Path) -> Network:
    """The circuit that a master file leaves behind; see docs/networks.md."""
    master = Finder().find(str(path), Path.cwd())
    if master is None:
        raise InputError(f"there is no file {path}")
    parts, switched_off = read_in_isolation(master)
    spellings = {text for name in switched_off for text in (name, name.partition(".")[2])}
    return assemble_network(**parts, default_source="balanced", omitted=spellings)
