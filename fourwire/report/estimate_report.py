"""The page that `--report` writes."""

from typing import Any

import numpy as np
import pandas as pd

from fourwire.errors import FourwireError
from fourwire.estimation.result import Result
from fourwire.grid.elements import NEUTRAL
from fourwire.grid.network import Network
from fourwire.report.estimate_figures import fit_series, residual_figure, sensitivity_figure
from fourwire.report.network_map import network_map
from fourwire.report.page import Page
from fourwire.report.reading_figures import scaled_residuals
from fourwire.report.voltage_figures import (
    HasVoltages,
    chosen_snapshot,
    neutral_voltage,
    phase_voltages,
    voltage_map,
    voltage_profile,
    voltage_series,
)
from fourwire.simulation.powerflow import PowerFlowResult
from fourwire.solvers.engine import CONVERGED
from fourwire.wording import counted

ROWS = 10


def estimate_report(result: Result, *, time: Any = None) -> str:
    """One offline HTML page. Of a series it details `time`, or the time of the lowest voltage.

    A part whose table the result lacks is left out.
    """
    network, snapshots = result.network, result.snapshots
    solved = snapshots[snapshots["status"] == CONVERGED]
    is_series = len(snapshots) > 1
    times = snapshots["time"]
    span = f" from {times.iloc[0]} to {times.iloc[-1]}" if is_series else ""
    page = Page(
        f"State estimate of {network.name}",
        f"{_size(network)}, {snapshots['readings'].sum():,} readings{span}",
    )
    has_voltages = len(result.tables.get("voltages", ())) > 0
    facts = {"Snapshots estimated": f"{len(solved):,} of {len(snapshots):,}"} if is_series else {}
    facts |= _voltage_facts(result) if has_voltages else {}
    for warning in result.warnings:
        page.warning(f"{warning[0].upper()}{warning[1:]}.")
    page.facts(({"Fit": result.fit} if result.fit else {}) | facts | _fit_facts(result, solved))
    _add_failures(page, snapshots)
    if not has_voltages:
        page.figure(network_map(network, marks={"customers": [x.bus for x in network.loads]}))
        _add_notes(page, result.notes)
        return page.html()

    why = "" if time is not None else ", the time of the lowest voltage"
    time = chosen_snapshot(result, time)["time"].iloc[0]
    time = None if pd.isna(time) else time
    if is_series:
        page.heading("Over time")
        page.figure(voltage_series(result), "Voltages are from phase to neutral.")
        page.figure(fit_series(result), "It scatters around 1 when the readings fit their sigmas.")
    page.heading("Voltages" + f" at {time}{why}" * is_series)
    _add_voltages(page, result, time)
    if "residuals" in result.tables:
        _add_residuals(page, result, time)
        _add_sensitivities(page, result, time)
    _add_extension(page, result, time)
    _add_notes(page, result.notes)
    return page.html()


def powerflow_report(result: PowerFlowResult) -> str:
    network = result.network
    page = Page(f"Power flow of {network.name}", _size(network))
    totals = {"Load": result.loads["p_kw"].sum(), "Losses": result.losses["loss_kw"].sum()}
    page.facts(_voltage_facts(result) | {name: f"{kw:,.2f} kW" for name, kw in totals.items()})
    page.heading("Voltages")
    _add_voltages(page, result, None)
    _add_notes(page, network.notes)
    return page.html()


def _voltage_facts(result: HasVoltages) -> dict[str, str]:
    voltages = result.voltages
    live = phase_voltages(result.network, voltages)
    facts = {"Phase to neutral": f"{live['pu'].min():.3f} to {live['pu'].max():.3f} pu"}
    neutrals = voltages.loc[voltages["phase"] == NEUTRAL, "v_volt"]
    if len(neutrals):
        facts["Highest neutral"] = f"{neutrals.max():.2f} V"
    if "angle_sigma_deg" in live:
        share = 100 * (live["v_pn_sigma_volt"] / live["nominal"]).max()
        facts["Largest σ"] = f"{share:.2g}%, {live['angle_sigma_deg'].max():.3g}°"
    return facts


def _fit_facts(result: Result, solved: pd.DataFrame) -> dict[str, str]:
    if solved.empty:
        return {"Estimate": "none"}
    name = "Mean objective" if len(solved) > 1 else "Objective"
    facts = {name: f"{solved['objective'].mean():,.1f} for {solved['dof'].mean():,.0f} dof"}
    if "residuals" in result.tables:
        facts["Flagged readings"] = f"{result.residuals['flagged'].sum():,}"
    return facts


def _add_failures(page: Page, snapshots: pd.DataFrame) -> None:
    failed = snapshots.loc[snapshots["status"] != CONVERGED, ["time", "status", "message"]]
    if len(snapshots) == 1 and len(failed):
        page.warning("There is no estimate ({1}): {2}.".format(*failed.iloc[0]))
    elif len(failed):
        page.warning(f"{len(failed):,} of {len(snapshots):,} snapshots have no estimate.")
        page.table(failed, max_rows=ROWS)


def _add_voltages(page: Page, result: HasVoltages, time: Any) -> None:
    voltages = chosen_snapshot(result, time)
    bands = " Bands reach two standard deviations to each side." * ("v_sigma_volt" in voltages)
    page.figure(voltage_map(result, time=time), "Each bus's voltage from phase to neutral.")
    page.figure(
        voltage_profile(result, time=time), f"Lines join the buses as the grid does.{bands}"
    )
    if (voltages["phase"] == NEUTRAL).any():
        page.figure(neutral_voltage(result, time=time), bands.strip())
    names = {
        "bus": "bus",
        "phase": "phase",
        "pu": "pu",
        "v_pn_volt": "to neutral (V)",
        "v_pn_sigma_volt": "σ (V)",
        "angle_deg": "angle (°)",
        "angle_sigma_deg": "σ (°)",
    }
    live = phase_voltages(result.network, voltages).sort_values("pu", kind="stable")
    loaded = {(load.bus, leg.phase) for load, leg in result.network.layout.legs}
    served = live[[node in loaded for node in zip(live["bus"], live["phase"], strict=True)]]
    if len(served):
        shown = served[[name for name in names if name in served]].head(ROWS).rename(columns=names)
        formats = dict.fromkeys(names.values(), ".2f") | {"pu": ".4f"}
        page.table(shown, "The lowest voltages at customers.", formats=formats)


def _add_residuals(page: Page, result: Result, time: Any) -> None:
    page.heading("Residuals")
    page.figure(
        residual_figure(result, time=time),
        "A reading less its estimate, over the standard deviation of that difference. Sound "
        "readings rarely leave the grey band. Without redundancy a reading has no mark.",
    )
    residuals = result.residuals
    size = np.nan_to_num(np.abs(scaled_residuals(residuals)[0]), nan=-1)
    order = np.lexsort((-size, ~residuals["flagged"].to_numpy(bool)))[:ROWS]
    columns = ["time", "row", "meter", "kind", "bus", "element", "phase", "voltage_phase"]
    columns += ["value", "estimate", "sigma", "unit", "normalized", "flagged"]
    worst = residuals.iloc[order[size[order] >= 0]][columns]
    is_filled = (worst.notna() & (worst.astype(str) != "")).any()
    if len(worst):
        page.table(
            worst.loc[:, is_filled].astype({"row": str}),
            "The readings that fit worst, flagged ones first.",
            formats={"value": ".6g", "estimate": ".6g", "normalized": ".2f"},
        )
    if critical := int(residuals["critical"].sum()):
        page.text(f"{critical:,} readings are critical: nothing else checks them.")


def _add_sensitivities(page: Page, result: Result, time: Any) -> None:
    page.heading("Sensitivities")
    try:
        figure = sensitivity_figure(result, time=time)
    except FourwireError as error:
        page.text(f"M_xz is not available: {error}.")
        return
    page.figure(
        figure,
        "Two rows of M_xz, times each reading's sigma: how far a typical error in that reading "
        "moves the lowest voltage, and the least certain angle.",
    )


def _add_extension(page: Page, result: Result, time: Any) -> None:
    for name, title in (("constraints", "Added constraints"), ("variables", "Added variables")):
        table = result.tables.get(name)
        if table is None or table.empty:
            continue
        table = table if time is None else table[table["time"] == time]
        if "active" in table:
            table = table.sort_values("active", ascending=False, kind="stable")
        page.heading(title)
        page.table(table.drop(columns="time"), formats=".6g", max_rows=5 * ROWS)


def _add_notes(page: Page, notes: tuple[str, ...]) -> None:
    if notes:
        page.heading("Notes")
        page.bullets(notes)


def _size(network: Network) -> str:
    return f"{counted(len(network.buses), 'bus')}, {counted(len(network.loads), 'customer')}"
