"""The readers that also know the bundled cases by name. A real file or folder of that name wins."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from fourwire.data_io import networks, readings
from fourwire.errors import InputError
from fourwire.grid.network import Network
from fourwire.grid.readings import Readings

FOUR_BUS = Path(__file__).parent / "four_bus"


def four_bus() -> Network:
    """The benchmark of Cano et al. 2021, Table 1, with its misprint corrected."""
    return replace(networks.read_network(FOUR_BUS), name="four-bus")


def _lv_76() -> Network:
    from fourwire.cases.lv_76 import lv_76

    return lv_76()


def _mv_43() -> Network:
    from fourwire.cases.mv_feeder import mv_feeder

    return mv_feeder()


NETWORKS: dict[str, Callable[[], Network]] = {
    "four-bus": four_bus,
    "lv-76": _lv_76,
    "mv-43": _mv_43,
}
READINGS = {
    "four-bus:standard": FOUR_BUS / "readings_standard.csv",
    "four-bus:synthetic": FOUR_BUS / "readings_synthetic.csv",
}


def read_network(source: Any, **dialect: Any) -> Network:
    """A network from a file, a folder, DataFrames or pandapower, or a bundled case by its name."""
    name = _case_name(source)
    if name in NETWORKS:
        return NETWORKS[name]()
    if name is not None and name.replace("-", "").isalnum():
        raise InputError(
            f"{source}: no such file or folder, and no such bundled case: "
            f"those are {', '.join(NETWORKS)}"
        )
    return networks.read_network(source, **dialect)


def read_readings(source: Any, *, network: Network | None = None, **dialect: Any) -> Readings:
    """Readings from a file or a DataFrame, or a bundled set by its name."""
    if (path := bundled_readings(source)) is not None:
        return readings.read_readings(path, network=network)
    return readings.read_readings(source, network=network, **dialect)


def read_plan(source: Any, *, network: Network | None = None, **dialect: Any) -> Readings:
    """Like `read_readings`, for a table that needs no values."""
    if (path := bundled_readings(source)) is not None:
        return readings.read_plan(path, network=network)
    return readings.read_plan(source, network=network, **dialect)


def bundled_readings(source: Any) -> Path | None:
    """The file behind the name of a bundled set of readings; None for anything else."""
    name = _case_name(source) or ""
    if name not in READINGS and name.partition(":")[0] in NETWORKS and ":" in name:
        raise InputError(f"{source}: the bundled readings are {' and '.join(READINGS)}")
    return READINGS.get(name)


def _case_name(source: Any) -> str | None:
    """`source` as the name of a case, unless something on disk has that name."""
    if not isinstance(source, str | Path):
        return None
    name = str(source).lower().replace("_", "-")
    try:
        path = Path(source)
        # An earlier `--out four-bus` must not hide the case that it was computed from.
        is_real = path.is_file() or (path.is_dir() and (name not in NETWORKS or _has_network(path)))
    except (OSError, ValueError):
        return None
    return None if is_real else name


def _has_network(folder: Path) -> bool:
    return any(
        item.stem.lower().startswith(("source", "line")) or item.suffix.lower() in (".xlsx", ".dss")
        for item in folder.iterdir()
    )
