# The public API. Every name here keeps working in later releases.

from . import report
from .audit.crosscheck import Crosscheck, crosscheck
from .cases.grids import random_grid
from .data_io.meter_folder import read_meter_folder
from .data_io.network_tables.writer import network_tables, write_network
from .data_io.networks import read_network
from .data_io.profiles import read_profiles
from .data_io.readings import read_plan, read_readings
from .data_io.states import read_state
from .diagnosis.diagnose import diagnose
from .diagnosis.phase_labels import PhaseMatch, match_phases
from .diagnosis.result import Diagnosis
from .diagnosis.screening import Screening, screen_readings
from .diagnosis.taps import Taps, estimate_taps
from .diagnosis.validate import Validation, validate
from .errors import (
    ConvergenceError,
    EstimationError,
    FourwireError,
    FourwireWarning,
    InputError,
    ModelError,
    PoorFitError,
    SolverUnavailableError,
    UnobservableError,
    WorkerError,
)
from .estimation.chi_squared import chi_squared_test
from .estimation.estimate import build_model, estimate, solve
from .estimation.expressions import covariance
from .estimation.result import Result
from .estimation.sensitivity import sensitivity
from .estimation.summary import Summary
from .grid.network import Network
from .grid.readings import Readings
from .grid.state import State
from .long_runs.feeders import estimate_feeders
from .long_runs.to_folder import estimate_to_folder
from .model.additions import add_reading, vary
from .placement.place import place
from .placement.result import Placement
from .pseudo.chain import LoadChain, fit_chain
from .pseudo.defaults import default_chain
from .pseudo.measurements import PseudoMeasurements, pseudo_measurements
from .simulation.plans import default_plan, rewire
from .simulation.plc import simulate_plc
from .simulation.plc_delays import DelayModel, fit_delays
from .simulation.powerflow import powerflow
from .simulation.powerflow_result import PowerFlowResult
from .simulation.simulate import Simulation, simulate
from .tracking.replay import track
from .tracking.tracker import Tracker

__all__ = [
    "ConvergenceError",
    "Crosscheck",
    "DelayModel",
    "Diagnosis",
    "EstimationError",
    "FourwireError",
    "FourwireWarning",
    "InputError",
    "LoadChain",
    "ModelError",
    "Network",
    "PhaseMatch",
    "Placement",
    "PoorFitError",
    "PowerFlowResult",
    "PseudoMeasurements",
    "Readings",
    "Result",
    "Screening",
    "Simulation",
    "SolverUnavailableError",
    "State",
    "Summary",
    "Taps",
    "Tracker",
    "UnobservableError",
    "Validation",
    "WorkerError",
    "add_reading",
    "build_model",
    "chi_squared_test",
    "covariance",
    "crosscheck",
    "default_chain",
    "default_plan",
    "diagnose",
    "estimate",
    "estimate_feeders",
    "estimate_taps",
    "estimate_to_folder",
    "fit_chain",
    "fit_delays",
    "match_phases",
    "network_tables",
    "place",
    "powerflow",
    "pseudo_measurements",
    "random_grid",
    "read_meter_folder",
    "read_network",
    "read_plan",
    "read_profiles",
    "read_readings",
    "read_state",
    "report",
    "rewire",
    "screen_readings",
    "sensitivity",
    "simulate",
    "simulate_plc",
    "solve",
    "track",
    "validate",
    "vary",
    "write_network",
]
