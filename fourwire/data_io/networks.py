"""A network from whatever holds one."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from fourwire.data_io.case_names import NETWORKS, bundled_network
from fourwire.data_io.dialect import Dialect
from fourwire.data_io.inputs import NetworkSource
from fourwire.data_io.keywords import OF_FILES, OF_READINGS, known_keywords, set_keywords
from fourwire.data_io.network_tables.files import find_tables, given_tables
from fourwire.data_io.network_tables.reader import network_of_tables
from fourwire.data_io.programs import is_program_data, network_of_program, open_program
from fourwire.errors import Fault, InputError
from fourwire.grid.network import Network


@known_keywords(ignored=OF_READINGS)
def read_network(
    source: NetworkSource,
    *,
    decimal: str | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
) -> Network:
    """Read a network from our tables, OpenDSS, pandapower or power-grid-model.

    Parameters
    ----------
    source
        A folder of tables, a workbook or a dictionary of DataFrames; an OpenDSS master file; a
        pandapower net or power-grid-model's input data, or the JSON file of either; or the name of
        a bundled case.
    decimal, date_order, timezone, encoding
        How the files are written, as for `read_readings`.

    Returns
    -------
    Network
        Its energised part. `notes` lists what was assumed.

    Examples
    --------
    >>> [bus.name for bus in read_network("four-bus").buses]
    ['1', '2', '3', '4']
    """
    settings = Dialect(**set_keywords(OF_FILES, locals()))
    if isinstance(source, Network):
        return source
    if name := bundled_network(source):
        case = NETWORKS[name]
        return replace(read_network(case), name=name) if isinstance(case, Path) else case()
    if isinstance(source, Mapping) and is_program_data(source):
        return network_of_program(open_program(source))
    if isinstance(source, Mapping):
        files = [Path(x).absolute() for x in source.values() if isinstance(x, str | os.PathLike)]
        return network_of_tables("network", given_tables(source, settings), files)
    if not isinstance(source, str | os.PathLike):
        given = type(source).__name__
        raise InputError(f"a network is a path or a dictionary of DataFrames, not a {given}")
    path = Path(source).expanduser()
    try:
        if not path.exists():
            raise InputError(Fault("the network does not exist", str(path)))
        if not path.is_dir():
            if not path.is_file():
                raise InputError(Fault("the network is not a regular file", str(path)))
            if path.suffix.lower() == ".json":
                return network_of_program(open_program(path))
            if path.suffix.lower() in (".dss", ".txt"):
                from fourwire.data_io.opendss.reader import read_opendss

                return read_opendss(path)
        tables, files = find_tables(path, settings)
    except OSError as error:
        raise InputError(Fault(f"cannot be read: {error.strerror or error}", str(path))) from None
    name = path.resolve().name if path.is_dir() else path.stem
    return network_of_tables(name, tables, [file.absolute() for file in files])
