"""Try the script's controls, to say where OpenDSS's next Solve would leave the circuit as read."""

import contextlib
from collections.abc import Iterator

import numpy as np

from fourwire.arrays import Floats
from fourwire.data_io.opendss.commands import CONTROLS
from fourwire.data_io.opendss.engine import ActiveElement, Dss, EngineError, each
from fourwire.data_io.opendss.injections import GENERATING, NAMES_SHOWN, generated_power
from fourwire.wording import some_names

MAX_CONTROL_ITERATIONS = 200
POWER_MARGIN = 0.02  # of a set point: an inverter's control stops within a tolerance
SWITCHING = ("swtcontrol", "fuse", "relay", "recloser")
UNTRIED = "the controls could not be tried; they stay as the script leaves them"

_Settings = dict[tuple[str, str], object]  # by what a control does, and to which element


def enabled_controls(dss: Dss) -> list[str]:
    """The class.name of each."""
    return [dss.CktElement.Name().lower() for kind in sorted(CONTROLS) for _ in _enabled(dss, kind)]


def pending_actions(dss: Dss, controls: list[str]) -> list[str]:
    """A note, if a snapshot Solve changes any setting. The engine's circuit is left changed."""
    with contextlib.suppress(EngineError):
        dss.Solution.SolveNoControl()
    element = ActiveElement(dss)
    before, volts = _settings(dss, element, controls), np.array(dss.Circuit.AllBusVMag())
    for name in controls:
        dss.Circuit.SetActiveElement(name)
        if not dss.CktElement.Enabled():
            dss.CktElement.Enabled(True)
    limit = min(dss.Solution.MaxControlIterations(), MAX_CONTROL_ITERATIONS)
    dss.Solution.MaxControlIterations(limit)
    has_failed = False
    try:
        dss.Solution.Solve()
    except EngineError:  # controls that have not settled have still moved
        has_failed = True
    moved: dict[str, list[str]] = {}
    for (action, name), setting in _settings(dss, element, controls).items():
        if _differs(before.get((action, name)), setting):
            moved.setdefault(action, []).append(name)
    if not moved:
        return [UNTRIED] if has_failed else []
    actions = [f"{action} {some_names(names, NAMES_SHOWN)}" for action, names in moved.items()]
    after = np.array(dss.Circuit.AllBusVMag())
    if not has_failed and dss.Solution.Converged() and after.shape == volts.shape:
        live = volts > 0.5 * _bus_maxima(dss, volts) + 1  # neutrals have no base to compare with
        if live.any():
            change = np.abs(after[live] / volts[live] - 1).max()
            actions.append(f"so change voltages by up to {change:.1%}")
    return [
        "the script never lets its controls act on the finished circuit, which is read as it "
        f"stands; a snapshot Solve at its end would {', and '.join(actions)}"
    ]


def _enabled(dss: Dss, kind: str) -> Iterator[None]:
    dss.Circuit.SetActiveClass(kind)
    return (None for _ in each(dss.ActiveClass) if dss.CktElement.Enabled())


def _settings(dss: Dss, element: ActiveElement, controls: list[str]) -> _Settings:
    settings: _Settings = {}
    for kind in ("transformer", "autotrans"):
        for _ in _enabled(dss, kind):
            settings["move the taps of the regulator", element.identity()[1]] = element.text("taps")
    for _ in _enabled(dss, "capacitor"):
        settings["switch the capacitor", element.identity()[1]] = element.text("states")
    for kind in GENERATING:
        for _ in _enabled(dss, kind):
            name = element.identity()[1]
            settings["change the power of", f"{kind}.{name}"] = generated_power(dss, element)
    for control in controls:
        if control.partition(".")[0] in SWITCHING:
            dss.Circuit.SetActiveElement(control)
            if dss.Circuit.SetActiveElement(name := element.text("switchedobj")) >= 0:
                settings["open or close", name] = element.open_terminals()
    return settings


def _differs(before: object, after: object) -> bool:
    if isinstance(before, complex) and isinstance(after, complex):
        return abs(after - before) > POWER_MARGIN * max(abs(before), abs(after))
    return before != after


def _bus_maxima(dss: Dss, volts: Floats) -> Floats:
    """For each node, the highest voltage at its bus."""
    buses = [node.rpartition(".")[0] for node in dss.Circuit.AllNodeNames()]
    index = np.unique(buses, return_inverse=True)[1]
    maxima = np.zeros(len(volts))
    np.maximum.at(maxima, index, volts)
    return maxima[index]
