"""Data of pandapower and power-grid-model, which hold a network and its readings in one."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from fourwire.data_io.pandapower_import import measurements
from fourwire.data_io.pandapower_import.net import IndexedNetwork, Net, table_rows
from fourwire.data_io.pandapower_import.reader import KNOWN, network_of_net
from fourwire.data_io.pgm_import.dataset import Dataset, is_dataset
from fourwire.data_io.pgm_import.reader import network_of_dataset
from fourwire.data_io.pgm_import.sensors import sensor_table
from fourwire.data_io.records import load_json
from fourwire.data_io.sensor_rows import BALANCED_NOTE
from fourwire.errors import Fault, InputError
from fourwire.grid.network import Network


class Converted(NamedTuple):
    """Another program's readings as our table."""

    frame: pd.DataFrame
    file: str
    notes: tuple[str, ...]


def is_program_data(source: Any) -> bool:
    is_net = any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__)
    return is_net or is_dataset(source)


def open_program(source: Mapping[str, Any] | Path) -> Net | Dataset:
    data, path = (load_json(source), source) if isinstance(source, Path) else (source, None)
    return Dataset(data, path) if is_dataset(data) else Net(data, path)


def network_of_program(data: Net | Dataset) -> Network:
    return network_of_net(data) if isinstance(data, Net) else network_of_dataset(data)


def holds_program_readings(source: Any) -> bool:
    if isinstance(source, pd.DataFrame):
        return set(source.columns) >= measurements.COLUMNS
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix.lower() == ".json"
    return is_program_data(source)


def program_readings(source: Any, network: Network | None) -> Converted:
    """`source` is one for which `holds_program_readings` is true."""
    if isinstance(source, pd.DataFrame):
        file = "net.measurement"
        if not isinstance(network, IndexedNetwork):
            cause = "its indices need the pandapower net: give that as the network, or as readings"
            raise InputError(Fault(cause, file))
        rows = table_rows("measurement", source, file)
        frame = measurements.measurement_table(rows, network.indices, network, file)
        return Converted(frame, file, (BALANCED_NOTE,))
    data = open_program(source if isinstance(source, Mapping) else Path(source).expanduser())
    if isinstance(data, Net):
        rows, network = data.rows("measurement"), network or network_of_net(data)
        frame = measurements.measurement_table(rows, data.indices(KNOWN), network, data.file)
        return Converted(frame, data.file, (BALANCED_NOTE,))
    base = _updated_input(data, network) if data.type == "update" else None
    frame, notes = sensor_table(data, network or network_of_dataset(data), base)
    return Converted(frame, data.file, tuple(notes))


def _updated_input(update: Dataset, network: Network | None) -> Dataset:
    files = [file for file in (network.files if network else ()) if file.suffix.lower() == ".json"]
    if files and isinstance(base := open_program(files[0]), Dataset):
        return base
    raise InputError(Fault("update data need their input file as the network", update.file))
