"""Figures of an estimate's readings: residuals, sensitivities, and the fit over time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fourwire.errors import InputError
from fourwire.estimation.result import Result
from fourwire.estimation.sensitivity import sensitivity
from fourwire.grid.elements import PHASES
from fourwire.report.reading_figures import draw_fit, draw_residuals, draw_sensitivities
from fourwire.report.style import add_legend, new_figure, plain, time_axis
from fourwire.report.voltage_figures import chosen_snapshot, phase_voltages


def residual_figure(result: Result, *, time: Any = None) -> Figure:
    """Each reading's normalised residual in one snapshot, and their distribution over all."""
    return draw_residuals(_readings_at(result, chosen_snapshot(result, time)), result.residuals)


def sensitivity_figure(
    result: Result, *, time: Any = None, bus: str | None = None, phase: str | None = None
) -> Figure:
    """How far an error of one sigma in each reading moves a voltage's magnitude and its angle.

    Without a `bus` or a `phase`, they are the lowest magnitude and the least certain angle.
    """
    voltages = chosen_snapshot(result, time)
    rows = voltages if phase not in (None, *PHASES) else phase_voltages(result.network, voltages)
    if bus is not None:
        rows = rows[rows["bus"] == result.network.find_bus(str(bus))]
    if phase is not None:
        rows = rows[rows["phase"] == phase]
    if rows.empty:
        raise InputError(
            f"the estimate has no voltage at bus {bus or 'any'}, phase {phase or 'any'}"
        )
    lowest = rows.iloc[rows["v_pu"].argmin()]
    if "angle_sigma_deg" in rows and rows["angle_sigma_deg"].notna().any():
        weakest = rows.iloc[rows["angle_sigma_deg"].argmax()]
    else:  # phase a holds the reference, so its angles say little
        weakest = rows.iloc[(rows["v_pu"] + (rows["phase"] == "a")).argmin()]
    when = None if pd.isna(lowest["time"]) else lowest["time"]
    m_xz = sensitivity(result, time=when, buses=[lowest["bus"], weakest["bus"]])
    readings = _readings_at(result, voltages)
    panels = {}
    for row, quantity, name, unit in (
        (lowest, "v", "Voltage to earth", "V"),
        (weakest, "angle", "Angle", "°"),
    ):
        moves = (
            m_xz.loc[row["bus"], row["phase"], quantity].to_numpy() * readings["sigma"].to_numpy()
        )
        title = f"{name} at bus {plain(row['bus'])}, phase {row['phase']}"
        spread = f"σ = {np.sqrt(np.nansum(moves**2)):.3g}{' V' if unit == 'V' else unit}"
        panels[f"{title}: {spread}"] = (moves, "V" if unit == "V" else "degrees")
    return draw_sensitivities(readings, panels)


def fit_series(result: Result) -> Figure:
    """The objective over its degrees of freedom at each time: near 1 if the sigmas are right."""
    figure, (axes,) = new_figure(height=2.6)
    draw_fit(axes, time_axis(axes, result.snapshots["time"]), result.snapshots)
    add_legend(figure)
    return figure


def _readings_at(result: Result, voltages: pd.DataFrame) -> pd.DataFrame:
    time, residuals = voltages["time"].iloc[0], result.residuals
    return residuals if pd.isna(time) else residuals[residuals["time"] == time]
