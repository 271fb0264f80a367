"""The names of the bundled cases. A real file or folder of that name wins."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from fourwire import cases
from fourwire.cases.lv_76 import lv_76
from fourwire.cases.mv_feeder import mv_feeder
from fourwire.errors import InputError
from fourwire.grid.network import Network

# The benchmark of Cano et al. 2021, Table 1, with its misprint corrected.
FOUR_BUS = Path(cases.__file__).parent / "four_bus"

NETWORKS: dict[str, Path | Callable[[], Network]] = {
    "four-bus": FOUR_BUS,
    "lv-76": lv_76,
    "mv-43": mv_feeder,
}
READINGS = {
    "four-bus:standard": FOUR_BUS / "readings_standard.csv",
    "four-bus:synthetic": FOUR_BUS / "readings_synthetic.csv",
}


def bundled_network(source: Any) -> str | None:
    """The key in `NETWORKS` that `source` names; None if it is no name."""
    name = _case_name(source)
    if name is None or not name.replace("-", "").isalnum():
        return None
    if name not in NETWORKS:
        raise InputError(
            f"{source}: no such file or folder, and no such bundled case: "
            f"those are {', '.join(NETWORKS)}"
        )
    return name


def bundled_readings(source: Any) -> Path | None:
    """The file behind the name of a bundled set of readings; None for anything else."""
    name = _case_name(source) or ""
    if name not in READINGS and name.partition(":")[0] in NETWORKS and ":" in name:
        raise InputError(f"{source}: the bundled readings are {' and '.join(READINGS)}")
    return READINGS.get(name)


def is_bundled(source: Any) -> bool:
    return _case_name(source) in (*NETWORKS, *READINGS)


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
