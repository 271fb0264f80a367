"""State estimation for unbalanced four-wire distribution grids. docs/python.md is the reference.

Each name loads on first use, so that a program pays for Pyomo and CasADi only if it needs them.
"""

from importlib import import_module
from typing import Any

from fourwire.errors import (
    ConvergenceError,
    EstimationError,
    FourwireError,
    FourwireWarning,
    InputError,
    ModelError,
    SolverUnavailableError,
    UnobservableError,
)

_HOMES = {
    "read_network": "cases.bundled",
    "read_readings": "cases.bundled",
    "read_plan": "cases.bundled",
    "read_state": "data_io.states",
    "read_profiles": "data_io.profiles",
    "write_network": "data_io.network_tables.writer",
    "network_tables": "data_io.network_tables.writer",
    "estimate_to_folder": "estimation.long_run",
    "estimate_feeders": "estimation.feeders",
    "WorkerError": "estimation.workers",
    "Network": "grid.network",
    "Readings": "grid.readings",
    "State": "grid.state",
    "estimate": "estimation.estimate",
    "build_model": "estimation.estimate",
    "solve": "estimation.estimate",
    "Result": "estimation.result",
    "sensitivity": "estimation.sensitivity",
    "crosscheck": "estimation.crosscheck",
    "chi_squared_test": "estimation.bad_data.classical",
    "track": "estimation.tracking.replay",
    "Tracker": "estimation.tracking.tracker",
    "simulate_plc": "simulation.plc",
    "DelayModel": "simulation.plc_delays",
    "fit_delays": "simulation.plc_delays",
    "powerflow": "simulation.powerflow",
    "simulate": "simulation.simulate",
    "default_plan": "simulation.plans",
    "rewire": "simulation.plans",
    "random_grid": "simulation.grids",
    "place": "estimation.placement.place",
    "Placement": "estimation.placement.result",
    "pseudo_measurements": "simulation.pseudo.measurements",
    "fit_chain": "simulation.pseudo.chain",
    "default_chain": "simulation.pseudo.defaults",
    "read_meter_folder": "data_io.meter_folder",
    "screen_readings": "analysis.screening",
    "validate": "estimation.validation.validate",
    "match_phases": "estimation.phase_labels",
    "estimate_taps": "estimation.taps",
}

__all__ = [
    "ConvergenceError",
    "EstimationError",
    "FourwireError",
    "FourwireWarning",
    "InputError",
    "ModelError",
    "SolverUnavailableError",
    "UnobservableError",
    *_HOMES,
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fourwire' has no attribute '{name}'")
    return getattr(import_module(f"fourwire.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
