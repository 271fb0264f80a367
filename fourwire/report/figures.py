"""The figures of `--report`, for use from Python. Each function returns a Matplotlib `Figure`."""

from fourwire.report.estimate_figures import fit_series, residual_figure, sensitivity_figure
from fourwire.report.network_map import network_map
from fourwire.report.voltage_figures import (
    neutral_voltage,
    voltage_map,
    voltage_profile,
    voltage_series,
)

__all__ = [
    "fit_series",
    "network_map",
    "neutral_voltage",
    "residual_figure",
    "sensitivity_figure",
    "voltage_map",
    "voltage_profile",
    "voltage_series",
]
