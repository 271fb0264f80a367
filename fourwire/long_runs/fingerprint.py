"""Digests of what a run depends on, so that a resumed run never mixes two problems."""

import hashlib
import marshal
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fourwire.grid.network import Network
from fourwire.options import Options


def network_digest(network: Network) -> str:
    """Of what the estimator sees, wherever its files are."""
    loads = [(x.kind, x.name, x.bus, [leg[:2] for leg in x.legs]) for x in network.loads]
    return _digest(network.buses, network.branches, network.sources, network.default_source, loads)


def option_digests(options: Options) -> dict[str, str]:
    """By flag. An extension counts by its text or its code."""
    values = {item.name: getattr(options, item.name) for item in fields(options)}
    values["extend"] = _extension(options.extend)
    return {f"--{name.replace('_', '-')}": _digest(value) for name, value in values.items()}


def _extension(extend: Any) -> Any:
    if isinstance(extend, str | Path):
        return Path(extend).read_bytes() if Path(extend).is_file() else None
    if not hasattr(extend, "__code__"):
        return repr(extend)
    captured = [cell.cell_contents for cell in extend.__closure__ or ()]
    code = extend.__code__.replace(co_filename="", co_firstlineno=1)
    return marshal.dumps(code, 2), extend.__defaults__, captured


def _digest(*values: Any) -> str:
    digest = hashlib.sha256()
    waiting = list(values)
    while waiting:
        value = waiting.pop()
        if isinstance(value, np.ndarray) and value.dtype != object:
            digest.update(repr(value.shape).encode() + value.tobytes())
        elif is_dataclass(value):
            waiting += [getattr(value, item.name) for item in fields(value)]
        elif isinstance(value, Mapping):
            waiting += sorted(value.items(), key=repr)
        elif type(value) in (list, tuple):
            waiting += [*value, len(value)]
        else:
            digest.update(repr(value).encode() + b"\0")
    return digest.hexdigest()[:32]
