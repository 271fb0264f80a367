"""Coordinates and nominal voltages of buses."""

from collections.abc import Iterable, Sequence

from fourwire.data_io.opendss.engine import Dss
from fourwire.grid.connectivity import Groups
from fourwire.grid.elements import Branch, Bus

# A base may differ from a rating as 400 V does from 433 V, but not as 12.47 kV does from 11 kV.
BASE_MARGIN = 1.12


def dead_buses(dss: Dss) -> set[str]:
    """Those without voltage in the engine's last solution, if it has one."""
    nodes = zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusVMag(), strict=False)
    live = {node.rpartition(".")[0] for node, volt in nodes if volt > 1}
    return set(dss.Circuit.AllBusNames()) - live if live else set()


def read_buses(
    dss: Dss, branches: Iterable[Branch], ratings: Sequence[tuple[str, float]], dead: set[str]
) -> tuple[list[Bus], list[str]]:
    """The buses, and notes. `ratings` pairs buses with nominal volts, the most telling first.

    A bus keeps the script's voltage base if that is near a rating on its level. `CalcVoltageBases`
    picks the nearest of its list however far that is, so any other base gives way to the rating.
    """
    levels = Groups(branch.buses for branch in branches if not branch.is_transformer)
    rated: dict[str, dict[float, None]] = {}
    for name, volt in ratings:
        rated.setdefault(levels.find(name), {})[volt] = None
    buses = []
    replaced: dict[tuple[float, float], str] = {}
    for index, name in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(index)
        base = dss.Bus.kVBase() * 1e3
        known = rated.get(levels.find(name), {})
        if known and not any(1 / BASE_MARGIN < base / volt < BASE_MARGIN for volt in known):
            # A bus without voltage gets the first base of the list, through no fault of the script.
            if base and name not in dead:
                replaced.setdefault((base, next(iter(known))), name)
            base = next(iter(known))
        place = (dss.Bus.X(), dss.Bus.Y()) if dss.Bus.Coorddefined() else (None, None)
        buses.append(Bus(name, base if base > 0 else None, *place))
    notes = [
        f"the script's voltage base of {base:.5g} V to neutral does not fit bus {name} and its "
        f"like; their rated {volt:.5g} V is used"
        for (base, volt), name in replaced.items()
    ]
    return buses, notes
