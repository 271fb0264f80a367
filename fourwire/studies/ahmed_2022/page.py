"""The study's results as a page."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fourwire.report.colours import COLOURS, FAINT, GREY, INK
from fourwire.report.page import Page, grouped_columns
from fourwire.report.style import add_legend, label_axes, new_figure, plain
from fourwire.solvers.engine import CONVERGED
from fourwire.studies.ahmed_2022.delays import QUANTITIES
from fourwire.wording import sentence

NAMES = {
    "wls": "Classic WLS",
    "synthetic": "Synthetic WLS",
    "deweight": "Paper's method",
    "filter": "Filter",
    "ps": "Paper's method (ps)",
    "lnr": "Classic WLS with LNR",
    "synthetic_lnr": "Synthetic WLS with LNR",
    "robust": "robust",
    "synthetic_robust": "robust, synthetic set",
}
TITLES = {
    "typical": "Typical loads (Table IV, Fig. 6 to 8)",
    "scaled": "Loads scaled by 3.5, 4.5 and 2 (Table V, Fig. 9 to 11)",
    "scaled_short_delays": "Scaled loads, delays 50% shorter",
    "scaled_long_delays": "Scaled loads, delays 50% longer",
}
HEADINGS = (
    "Phase magnitude, pu",
    "Neutral magnitude, pu",
    "Phase angle, °",
    "Neutral angle, °",
    "Phase to neutral, pu",
)
ZOOM = 40  # estimates
PANELS = {
    "magnitude_pu": "Magnitudes, pu",
    "angle_deg": "Angles with the neutrals', °",
    "phase_angle_deg": "Phase angles, °",
}
GROSS_HEADINGS = ("Customer's P, kW", "Head flow, kW", "Customer's V")


def study_page(results: dict[str, Any]) -> Page:
    page = Page(
        "Smart meters read in turn over power-line communication",
        f"Ahmed et al. 2022, repeated on {results['network']} with {results['loads']} loads",
    )
    delays, source = results["delays_s"]["ours"], results["source"]
    runs = [run for scenario in results["scenarios"].values() for run in scenario.values()]
    page.facts(
        {
            "Estimates by each method": f"{results['estimates']:,}",
            "Failed, in all": f"{sum(run['failed'] for run in runs):,}",
            "Delays (paper: 21 to 141 s)": f"{delays['min']:.0f} to {delays['max']:.0f} s",
            "Mean delay (paper: 45.6 s)": f"{delays['mean']:.1f} s",
        }
    )
    page.text(
        "We have not run the paper's grid and loads, so compare rankings and orders of magnitude "
        "with it, not digits. All methods get the same noise. The source's magnitude drifts by "
        f"{source['drift_percent']}% and its angles by {source['unbalance_deg']}° (RMS). A failed "
        "estimate is counted, and enters the errors with the last estimate before it."
    )
    page.bullets(map(sentence, results["findings"]))
    for name, scenario in results["scenarios"].items():
        page.heading(TITLES[name])
        caption = "The maximum (MAE) and average (AAE) absolute errors. The paper's are to earth."
        if (within := scenario["filter"]["within_two_sigmas"]) is not None:
            caption += f" Of the filter's phase magnitudes, {within:.1%} are within two sigmas."
        table = _error_table(scenario)
        formats = {column: ".4f" if "pu" in column[0] else ".2f" for column in table.columns[1:-1]}
        page.table(table, caption, formats=formats)
        page.figure(
            _rmse_figure(scenario),
            "The RMSE over all nodes at each estimate (eq. 20). In the phase angles the filter "
            "covers the paper's method: both assume the source's angles, and err by its unbalance.",
        )
        page.figure(
            _trace_figure(scenario),
            "What one customer sees, from phase to neutral, as in Fig. 8 and 11. The right side "
            "enlarges the shaded span, around the lowest true voltage.",
        )
    _add_gross_errors(page, results["gross_errors"])
    return page


def _error_table(scenario: dict[str, Any]) -> pd.DataFrame:
    rows = []
    for method, run in scenario.items():
        sources = [(NAMES[method], run["errors"], str(run["failed"]))]
        sources += [("… published", run["published"], "")] * bool(run["published"])
        for label, errors, failed in sources:
            cells = {
                (heading, name): (errors.get(quantity) or {}).get(key, np.nan)
                for heading, quantity in zip(HEADINGS, QUANTITIES, strict=True)
                for name, key in (("MAE", "max"), ("AAE", "mean"))
            }
            rows.append({("", "Method"): label, **cells, (" ", "Failed"): failed})
    return grouped_columns(rows)


def _rmse_figure(scenario: dict[str, Any]) -> Figure:
    figure, panels = new_figure(len(PANELS), height=6.6, sharex=True)
    for axes, (name, title) in zip(panels, PANELS.items(), strict=True):
        for colour, (method, run) in zip(COLOURS, scenario.items(), strict=False):
            series = run["rmse"]
            axes.plot(series["hour"], series[name], color=colour, lw=0.7, label=NAMES[method])
        axes.set_yscale("log")
        label_axes(axes, title=title, x="Hours from the first reading" * (axes is panels[-1]))
    add_legend(figure)
    return figure


def _trace_figure(scenario: dict[str, Any]) -> Figure:
    figure, (whole, zoom, errors, zoom_errors) = new_figure(
        2, 2, height=6.0, sharex="col", width_ratios=[3, 2]
    )
    first = next(iter(scenario.values()))
    trace, hours = first["trace"], np.array(first["rmse"]["hour"])
    true, read = (np.array(trace[name], float) for name in ("true_volt", "latest_reading_volt"))
    begin = int(np.clip(true.argmin() - ZOOM // 2, 0, max(len(true) - ZOOM, 0)))
    near = slice(begin, begin + ZOOM)
    for top, bottom, span, width in (
        (whole, errors, slice(None), 0.6),
        (zoom, zoom_errors, near, 1.2),
    ):
        x = hours[span]
        top.step(x, read[span], where="post", color=GREY, lw=width, ls="--", label="Latest reading")
        for colour, (method, run) in zip(COLOURS, scenario.items(), strict=False):
            own = np.array(run["trace"]["estimate_volt"])
            top.plot(x, own[span], color=colour, lw=width, label=NAMES[method])
            bottom.plot(x, (own - true)[span], color=colour, lw=width)
        top.plot(x, true[span], color=INK, lw=width, label="True")
        label_axes(bottom, title="Estimate less truth, V", x="Hours from the first reading")
    for axes in (whole, errors):
        axes.axvspan(hours[near][0], hours[near][-1], color=FAINT, zorder=0)
    label_axes(whole, title=f"Bus {plain(trace['bus'])}, phase {trace['phase']}, V")
    label_axes(zoom, title="Enlarged")
    add_legend(figure)
    return figure


def _add_gross_errors(page: Page, gross: dict[str, Any]) -> None:
    page.heading("Three gross errors at once (Tables II and III)")
    page.text(
        "In one synchronous snapshot of lv-76, a customer's P and V are divided by 20 and a head "
        f"flow is multiplied by 20. Projection statistics class them as {', '.join(gross['types'])}"
        f"; the paper has {', '.join(gross['published_types'])}."
    )
    rows = []
    for method, run in gross["methods"].items():
        paper = gross["published_actual"]["synthetic" if "synthetic" in method else "standard"]
        outcome = {
            ("All voltages", "Largest error, V"): run["largest_voltage_error_volt"],
            ("Flagged", "Of the three"): str(run["found"]),
            ("Flagged", "Others"): str(run["others_flagged"]),
        }
        label = NAMES[method] + f" ({run['status']})" * (run["status"] != CONVERGED)
        rows.append({**_gross_cells(label, run["actual"], run["estimate"]), **outcome})
        if run["published_estimate"]:
            blank = dict(zip(outcome, (np.nan, "", ""), strict=True))
            rows.append({**_gross_cells("… published", paper, run["published_estimate"]), **blank})
    page.table(grouped_columns(rows), "Consumption is positive.", formats=".2f")


def _gross_cells(label: str, actual: Any, estimates: Any) -> dict[tuple[str, str], Any]:
    cells = {("", "Method"): label}
    for heading, *pair in zip(GROSS_HEADINGS, actual, estimates, strict=True):
        cells[heading, "Actual"], cells[heading, "Estimate"] = pair
    return cells
