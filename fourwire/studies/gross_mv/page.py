"""The page of the medium-voltage study."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fourwire.cases.mv_feeder import WIND, inventory, mv_feeder
from fourwire.grid.elements import PHASES
from fourwire.report.colours import COLOURS, FAINT, GREY, PHASE_COLOURS
from fourwire.report.network_map import network_map
from fourwire.report.page import Page
from fourwire.report.style import add_legend, label_axes, new_figure, time_axis
from fourwire.studies.gross_mv.study import SCENARIOS, MvStudy

PAPER = {
    "baseline": "over 99% within ±1%, worst 4.6%",
    "pseudo": "over 99% within ±1%, worst 3.2%",
    "placed": "left open",
}
HEADINGS = {
    "power_meters": ("", "power meters"),
    "voltage_within_1_percent": ("voltage error, %", "within ±1%"),
    "voltage_error_p99_percent": ("voltage error, %", "99th percentile"),
    "mv_voltage_error_p99_percent": ("voltage error, %", "at 20 kV"),
    "lv_voltage_error_p99_percent": ("voltage error, %", "at 400 V"),
    "voltage_error_max_percent": ("voltage error, %", "worst"),
    "current_error_p99_amp": ("current error, A", "99th percentile"),
}


def mv_report(study: MvStudy) -> Page:
    results = study.results()
    page = Page(
        "Pseudo-measurements on a 20 kV feeder",
        f"After Groß et al. {len(study.times):,} minutes of a week, by the solver {study.solver}.",
    )
    page.text(
        "The feeder and its loads are generated to the paper's description: 43 stations, 2.7 MW of "
        "PV and a 1.8 MW wind turbine. Errors are against the true state. Every scenario reads the "
        "voltage at the switching station. Baseline also meters 34 stations and the turbine; "
        "pseudo meters nothing else; placed adds a few meters to pseudo."
    )
    if failed := sum(outcome.failed for outcome in study.outcomes.values()):
        page.warning(f"{failed:,} estimates failed, and are left out of every figure.")
    table = pd.DataFrame(
        {("", "scenario"): SCENARIOS}
        | {label: [results[name][key] for name in SCENARIOS] for key, label in HEADINGS.items()}
        | {("the paper", "voltage error"): [PAPER[name] for name in SCENARIOS]}
    )
    scale = f"The true currents have a 99th percentile of {results['true_current_p99_amp']:.0f} A."
    page.table(table, scale, formats=".2f")

    page.heading("Voltages")
    page.figure(
        _voltage_figure(study),
        "Eq. (7) at every bus, as in the paper's Figures 4 and 5. The grey band is ±1%.",
    )
    page.heading("Line currents")
    page.figure(_current_figure(study), "How often an error is exceeded, and where the errors are.")
    page.heading("Placed meters")
    marks = {
        "placed meter": {bus: str(k + 1) for k, bus in enumerate(study.placement["bus"])},
        "no meter in baseline": sorted(set(inventory().stations) - set(inventory().metered)),
        "wind turbine": [WIND],
    }
    page.figure(network_map(mv_feeder(), marks=marks, names=False), "Numbered in order of choice.")
    page.table(
        study.placement.rename(columns={"sigma_amp": "predicted RMS sigma of the currents, A"}),
        "A meter named l_… reads the flow into that line. Each row counts those above it.",
        formats=".2f",
    )
    page.heading("Pseudo-measurements")
    errors = study.pseudo_errors
    page.text(
        f"On the week before, the symmetric error of the {len(errors)} metered loads ran from "
        f"{errors['smape_percent'].min():.0f}% to {errors['smape_percent'].max():.0f}% (the paper: "
        f"up to 150%), and set their sigmas. The errors were near normal at "
        f"{errors['near_normal'].sum()} of them."
    )
    page.figure(_example_figure(study), "The largest station, as in the paper's Figure 3.")
    return page


def _voltage_figure(study: MvStudy) -> Figure:
    figure, grid = new_figure(1, 3, height=3.2, sharey=True)
    edges = np.linspace(-2, 2, 81)
    for axes, (name, outcome) in zip(grid, study.outcomes.items(), strict=True):
        axes.axvspan(-1, 1, color=FAINT, alpha=0.6, linewidth=0)
        for phase in PHASES:
            errors = outcome.voltage_percent[:, study.nodes["phase"] == phase]
            share = 100 * np.histogram(errors, edges)[0] / errors.size
            axes.stairs(share, edges, color=PHASE_COLOURS[phase], label=f"phase {phase}")
        y = "share of the errors, %" if axes is grid[0] else ""
        label_axes(axes, title=name, x="voltage error, %", y=y)
    add_legend(figure)
    return figure


def _current_figure(study: MvStudy) -> Figure:
    figure, (tail, by_line) = new_figure(1, 2, height=3.4)
    exceeded = np.geomspace(0.001, 1, 60)
    for colour, (name, outcome) in zip(COLOURS, study.outcomes.items(), strict=False):
        size = pd.DataFrame(np.abs(outcome.current_amp)).dropna().to_numpy()
        if not size.size:
            continue
        tail.semilogy(np.quantile(size, 1 - exceeded), 100 * exceeded, color=colour, label=name)
        true, error = (np.quantile(x, 0.99, axis=0) for x in (study.true_amp, size))
        by_line.loglog(true, error, ".", color=colour)
    tail.axhline(1, color=GREY, linewidth=0.8)
    label_axes(tail, title="All lines", x="current error, A", y="share above it, %")
    label_axes(by_line, title="Each conductor's 99th percentiles", x="current, A", y="error, A")
    add_legend(figure)
    return figure


def _example_figure(study: MvStudy) -> Figure:
    figure, (axes,) = new_figure(height=3.0)
    example = study.example
    times = time_axis(axes, example.index)
    axes.plot(times, example["true"], color=COLOURS[0], linewidth=0.9, label="true")
    axes.plot(times, example["pseudo"], color=COLOURS[1], linewidth=0.9, label="pseudo-measurement")
    label_axes(axes, title=f"Station {example.attrs['station']}", y="demand less PV, kW")
    add_legend(figure)
    return figure
