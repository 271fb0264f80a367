"""The rows of a result that a figure or a page shows."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fourwire.arrays import Floats
from fourwire.data_io.inputs import HasVoltages
from fourwire.errors import InputError
from fourwire.estimation.result import Result
from fourwire.estimation.sensitivity import sensitivity
from fourwire.grid.assembly import ENERGISED_SHARE
from fourwire.grid.elements import PHASES
from fourwire.grid.network import Network
from fourwire.grid.readings import find_time
from fourwire.report.colours import KIND_COLOURS

USUAL_SIGMAS = 3  # residuals within it are drawn as noise


def phase_voltages(network: Network, voltages: pd.DataFrame) -> pd.DataFrame:
    """The rows of live phases, with `pu`: the phase-to-neutral voltage over the nominal one."""
    rows = voltages[voltages["phase"].isin(PHASES)]
    nominal = rows["bus"].map(network.nominal_volt).astype(float)
    rows = rows.assign(pu=rows["v_pn_volt"] / nominal, nominal=nominal)
    return rows[rows["v_pu"] > ENERGISED_SHARE]


def chosen_snapshot(result: HasVoltages, time: Any = None) -> pd.DataFrame:
    """The voltages at `time`; by default, of the snapshot with the lowest phase voltage."""
    voltages = result.voltages[result.voltages["v_volt"].notna()]
    if voltages.empty:
        raise InputError("there are no voltages to draw: no snapshot was solved")
    if time is None:
        if voltages["time"].isna().all():
            return voltages
        live = phase_voltages(result.network, voltages)
        time = live["time"].iloc[live["pu"].argmin()] if len(live) else voltages["time"].iloc[0]
    elif not voltages["time"].isna().all():
        times = pd.Index(getattr(result, "snapshots", voltages)["time"].unique())
        time = times[find_time(times, time)]
    rows = voltages[voltages["time"] == time]
    if rows.empty:
        raise InputError(f"there is no solved snapshot at time {time}")
    return rows


def reading_names(readings: pd.DataFrame) -> list[str]:
    """Short names, such as `SM2 p a`."""
    columns = ["meter", "element", "bus", "kind", "phase", "voltage_phase"]
    return [
        f"{meter or element or bus} {kind} {phase}" + (f">{probe}" if probe else "")
        for meter, element, bus, kind, phase, probe in readings[columns].to_numpy(object)
    ]


def objective_ratios(snapshots: pd.DataFrame) -> Floats:
    """Each objective over its degrees of freedom."""
    dof = snapshots["dof"].astype(float)
    return np.asarray(snapshots["objective"].astype(float) / dof.where(dof > 0), float)


def kinds_shown(readings: pd.DataFrame) -> NDArray[Any]:
    """Each reading's kind, or `other` where that has no colour."""
    kinds = readings["kind"].to_numpy(object)
    return np.where(np.isin(kinds, list(KIND_COLOURS)), kinds, "other")


def scaled_residuals(residuals: pd.DataFrame) -> tuple[Floats, str]:
    """Normalised residuals where they were computed, else residuals over sigma; and which it is."""
    if "normalized" in residuals and residuals["normalized"].notna().any():
        signed = np.copysign(residuals["normalized"], residuals["residual"])
        return np.asarray(signed, float), "normalised residual"
    return np.asarray(residuals["residual"] / residuals["sigma"], float), "residual / σ"


def readings_at(result: Result, voltages: pd.DataFrame) -> pd.DataFrame:
    time, residuals = voltages["time"].iloc[0], result.residuals
    return residuals if pd.isna(time) else residuals[residuals["time"] == time]


def sigma_moves(
    result: Result, time: Any, bus: str | None = None, phase: str | None = None
) -> tuple[pd.DataFrame, dict[str, tuple[Floats, str]]]:
    """A snapshot's readings, and how far one sigma of each moves a magnitude and an angle.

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
    readings = readings_at(result, voltages)
    panels = {}
    for row, quantity, name, unit in (
        (lowest, "v", "Voltage to earth", "V"),
        (weakest, "angle", "Angle", "°"),
    ):
        slopes = m_xz.loc[row["bus"], row["phase"], quantity].to_numpy()
        moves = slopes * np.nan_to_num(readings["sigma"].to_numpy(float), posinf=0)
        title = f"{name} at bus {row['bus']}, phase {row['phase']}"
        spread = f"σ = {np.sqrt(np.nansum(moves**2)):.3g}{' V' if unit == 'V' else unit}"
        panels[f"{title}: {spread}"] = (moves, "V" if unit == "V" else "degrees")
    return readings, panels
