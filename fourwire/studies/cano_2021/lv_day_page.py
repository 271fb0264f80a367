"""The page of the 24-hour study."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from fourwire.grid.network import Network
from fourwire.report.network_map import network_map
from fourwire.report.page import Page, grouped_columns
from fourwire.studies.cano_2021 import figures, published
from fourwire.studies.cano_2021.comparison import SETS, TITLES, Errors

LOADS = {
    "generated": "generated households",
    "shapes": "the network's own load shapes",
    "rated": "the network's rated powers",
    "table": "the given profiles",
}


def lv_day_page(
    network: Network,
    results: Mapping[str, Any],
    errors: Mapping[str, Errors],
    buses: list[str],
    load_kw: pd.Series,
) -> Page:
    page = Page(
        f"Synthetic measurements over time on {results['network']}",
        f"Cano et al. 2021, case study II, repeated by fourwire (solver: {results['solver']})",
    )
    _add_overview(page, network, results, load_kw)
    figures.add_failures(page, errors)
    _add_statistics(page, results)
    page.heading("Fig. 8: the distribution of the errors")
    bus = results["bus"]
    page.figure(figures.histogram_figure(errors, bus), "The last bar holds all larger errors too.")
    page.figure(
        figures.day_figure(errors, bus, load_kw),
        "Angles are found from currents, so both sets do worst when the load is light.",
    )
    if results["figure_7"]:
        page.heading("Fig. 7: how two angles follow each reading")
        page.figure(
            figures.sensitivity_figure(results["figure_7"], one_scale=False),
            "Absolute entries of M_xz at the true state of the last snapshot, on bases of the "
            "nominal voltage and 10 kVA. The two rows have different scales.",
        )
    _add_table_3(page, results, buses)
    page.heading("The grid")
    marks: dict[str, Any] = {
        "buses of Table 3": {bus: bus for bus in buses},
        "smart meters": [load.bus for load in network.loads],
    }
    page.figure(network_map(network, marks=marks, names=False))
    page.bullets(network.notes)
    return page


def _add_overview(
    page: Page, network: Network, results: Mapping[str, Any], load_kw: pd.Series
) -> None:
    head = f" at bus {results['root']}" if results["root"] else ""
    page.text(
        f"{len(network.loads):,} customers on {len(network.buses):,} buses draw "
        f"{load_kw.mean():,.1f} kW on average, from {LOADS[results['profiles']]}. Each has a smart "
        f"meter, and a supervisor reads the head. The estimator's source{head} is "
        f"{results['source']}. Both sets of readings get the same noise, and differ only in the "
        "supervisor's voltage probes."
    )
    facts = {}
    for phase in "bc":
        before, after = (results[name]["angle_error_deg"][phase]["mean"] for name in SETS)
        facts[f"Mean angle error, phase {phase}"] = f"{before:.2f}° to {after:.2f}°"
    facts["Improvement on b and c"] = " and ".join(
        f"{ratio:.1f}×" for ratio in results["mean_error_ratio"].values()
    )
    solved = sum(results[name]["solved"] for name in SETS)
    facts["Estimates solved"] = f"{solved:,} of {2 * results['snapshots']:,}"
    page.facts(facts)


def _add_statistics(page: Page, results: Mapping[str, Any]) -> None:
    page.heading(f"Angle errors at bus {results['bus']}")
    rows = []
    for phase in "bc":
        for name in SETS:
            ours, paper = results[name]["angle_error_deg"][phase], published.DAY_ERRORS[name][phase]
            rows.append(
                {
                    ("", "phase"): phase,
                    ("", "set"): name,
                    ("Mean", "ours"): ours["mean"],
                    ("Mean", "from our sigmas"): ours["predicted_mean"],
                    ("Mean", "paper"): paper["mean"],
                    ("95th percentile", "ours"): ours["p95"],
                    ("95th percentile", "paper"): paper["p95"],
                    ("Maximum", "ours"): ours["max"],
                    ("Maximum", "paper, b or c"): published.DAY_MAXIMUM[name],
                }
            )
    page.table(
        grouped_columns(rows),
        "Absolute errors in degrees. The paper's are for bus 75 of its own grid, with its own "
        "loads (doi:10.17632/2t5pxcr8m4.1), which we have not run: compare the ratio between the "
        "sets, not the errors' size.",
        formats=".2f",
    )
    b, c = (x["mean"] for x in results["assuming_120_deg"]["angle_error_deg"].values())
    page.text(
        f"With the standard set, assuming ±120° between the phases errs by {b:.2g}° and {c:.2g}° "
        "on average. That error is the source's own unbalance, so rewiring pays only where the "
        "source may be further off than the synthetic set's error."
    )
    page.bullets(
        f"Over all buses, the {name} set is off by {own['mean_grid_angle_error_deg']:.2f}° on "
        f"phases b and c and by {own['mean_grid_v_error_volt']:.3f} V on average. Its objective's "
        f"mean is {own['mean_objective']:.1f} for {own['mean_dof']:.0f} degrees of freedom."
        for name, own in ((name, results[name]) for name in SETS)
    )


def _add_table_3(page: Page, results: Mapping[str, Any], buses: list[str]) -> None:
    page.heading("Table 3: the last snapshot")
    paper = published.published_table(published.TABLE_3)
    is_stand_in = results["network"] == "lv-76" and set(buses) == set(paper.index.unique("bus"))
    tables: dict[str, pd.DataFrame] = {}
    for name, title in TITLES.items():
        ours = results["table_3"][name].set_index(["bus", "phase"])
        beside = {f"{title}, paper": paper[name], f"{title}, ours": ours}
        tables |= beside if is_stand_in else {title: ours}
    caption = f"Voltages to earth at {results['last_time']}."
    if is_stand_in:
        caption += " Our grid is a generated stand-in, so only the pattern of the errors compares."
    figures.add_state_table(page, tables, caption)
