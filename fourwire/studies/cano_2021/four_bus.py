"""Case study I of Cano et al. 2021: Table 2 and Fig. 5, and many draws of noise."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fourwire.data_io.case_names import FOUR_BUS, READINGS
from fourwire.data_io.networks import read_network
from fourwire.data_io.readings import read_readings
from fourwire.options import Options
from fourwire.progress import Progress
from fourwire.report.page import Page
from fourwire.simulation.powerflow import powerflow
from fourwire.simulation.scenarios import make_scenario
from fourwire.studies.cano_2021 import figures
from fourwire.studies.cano_2021.comparison import (
    SETS,
    TITLES,
    Errors,
    Study,
    angle_sensitivity,
    compare_sets,
    error_statistics,
    quiet_estimate,
    solved_line,
)
from fourwire.studies.cano_2021.published import TABLE_2, published_table

BUS = "4"


def four_bus_study(
    *,
    draws: int = 500,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Study:
    network = replace(read_network(FOUR_BUS), name="four-bus")
    truth = powerflow(network)
    plans = {name: read_readings(READINGS[f"four-bus:{name}"]) for name in SETS}
    estimates = {name: quiet_estimate(network, plan, options) for name, plan in plans.items()}
    for result in estimates.values():
        result.raise_on_failure()
    voltages = {"truth": truth.voltages} | {name: x.voltages for name, x in estimates.items()}
    ours = {k: x.set_index(["bus", "phase"])[["v_pu", "angle_deg"]] for k, x in voltages.items()}
    paper = published_table(TABLE_2)
    rows = {
        phase: {name: angle_sensitivity(x, BUS, phase, truth) for name, x in estimates.items()}
        for phase in "bc"
    }
    errors = compare_sets(
        network,
        plans,
        make_scenario(network, seed=seed, snapshots=draws),
        [BUS],
        seed=seed,
        options=options,
        jobs=jobs,
        scheduler=scheduler,
        progress=progress,
    )
    gap = (ours["truth"] - paper["truth"]).abs().max()
    results = {
        "study": "four-bus",
        "solver": Options.from_keywords(options).solver,
        "seed": seed,
        "snapshots": draws,
        "power_flow_difference": {"v_pu": gap["v_pu"], "angle_deg": gap["angle_deg"]},
        "table_2": {
            name: ours[name].join(paper[name].add_prefix("published_")).reset_index()
            for name in TITLES
        },
        "figure_5": {
            name: {"largest_rad_per_pu": row["rad_per_pu"].abs().max(), "readings": row}
            for name, row in rows["b"].items()
        },
        "monte_carlo": {
            name: {
                **own.overview(),
                "angle_error_deg": {
                    phase: _statistics(own, phase, rows[phase][name], paper, name) for phase in "bc"
                },
            }
            for name, own in errors.items()
        },
    }
    page = Page(
        "Synthetic measurements on the four-bus benchmark",
        f"Cano et al. 2021, case study I, repeated by fourwire (solver: {results['solver']})",
    )
    _describe(page, results)
    _add_table_2(page, results, ours, paper)
    _add_figure_5(page, rows["b"])
    _add_monte_carlo(page, results, errors)
    is_complete = not any(len(own.failures) for own in errors.values())
    return Study(results, page, _summary(results, errors), is_complete)


def _statistics(
    errors: Errors, phase: str, row: pd.DataFrame, paper: pd.DataFrame, name: str
) -> dict[str, float]:
    angles = paper.loc[BUS, phase]
    published = round(abs(angles[name, "angle_deg"] - angles["truth", "angle_deg"]), 2)
    drawn = errors.at(BUS, phase)
    return {
        **error_statistics(drawn),
        "predicted_sigma": float(np.linalg.norm(row["deg_per_sigma"])),
        "published_draw": published,
        "share_below_published": float((drawn["angle_error_deg"].abs() < published).mean()),
    }


def _change(results: dict[str, Any], phase: str, key: str) -> str:
    before, after = (results["monte_carlo"][x]["angle_error_deg"][phase][key] for x in SETS)
    return f"{before:.2f}° to {after:.2f}°"


def _peaks(results: dict[str, Any]) -> str:
    return " to ".join(f"{results['figure_5'][x]['largest_rad_per_pu']:.2f}" for x in SETS)


def _summary(results: dict[str, Any], errors: dict[str, Errors]) -> list[str]:
    gap = results["power_flow_difference"]
    return [
        f"power flow within {gap['v_pu']:.4f} pu and {gap['angle_deg']:.3f}° of Table 2",
        solved_line(errors, "noise draws"),
        "from the standard set to the synthetic one, at bus 4:",
        f"  largest sensitivity of angle b: {_peaks(results)} rad/pu",
        *(
            f"  RMS error of angle {phase}: {_change(results, phase, 'rms')} "
            f"(predicted: {_change(results, phase, 'predicted_sigma')})"
            for phase in "bc"
        ),
    ]


def _describe(page: Page, results: dict[str, Any]) -> None:
    page.text(
        "Three smart meters and a supervisor give 32 readings of a four-wire feeder. In the "
        "standard set, only the neutral's impedance ties the phases together, so the angles of b "
        "and c are hard to estimate. In the synthetic set, the supervisor multiplies each current "
        "by the next phase's voltage. Each pair below goes from the one set to the other."
    )
    page.facts(
        {
            "RMS error of the angle at 4b": _change(results, "b", "rms"),
            "RMS error of the angle at 4c": _change(results, "c", "rms"),
            "Largest sensitivity at 4b, rad/pu": _peaks(results),
            "Noise draws for each set": results["snapshots"],
        }
    )


def _add_table_2(
    page: Page, results: dict[str, Any], ours: dict[str, pd.DataFrame], paper: pd.DataFrame
) -> None:
    gap = results["power_flow_difference"]
    page.heading("Table 2: the true state, and one estimate from each set")
    page.text(
        f"Our power flow is within {gap['v_pu']:.4f} pu and {gap['angle_deg']:.3f}° of the "
        "published one, once a misprint in the paper's Table 1 is corrected: bus 3 draws 6 kW on "
        "phase c, not 8."
    )
    tables: dict[str, pd.DataFrame] = {}
    for name, title in TITLES.items():
        tables |= {f"{title}, paper": paper[name], f"{title}, ours": ours[name]}
    figures.add_state_table(
        page,
        tables,
        "Voltages to earth. The paper's estimates come from one draw of noise that it does not "
        "give, and ours from another (the bundled readings), so their digits differ. A zero has "
        "no angle.",
    )


def _add_figure_5(page: Page, rows: dict[str, pd.DataFrame]) -> None:
    page.heading("Fig. 5: how the angle at bus 4, phase b, follows each reading")
    page.figure(
        figures.sensitivity_figure({"Bus 4, phase b": rows}, one_scale=True),
        "Absolute entries of M_xz at the true state, on the paper's bases of 231 V and 10 kVA. "
        "The paper's figure has an axis up to 18, and it too finds that the voltage readings "
        "dominate. A label like a>b is the current of phase a with the voltage of phase b.",
    )


def _add_monte_carlo(page: Page, results: dict[str, Any], errors: dict[str, Errors]) -> None:
    page.heading("Many draws of noise")
    figures.add_failures(page, errors)
    names = {
        "predicted_sigma": "σ from M_xz",
        "rms": "RMS",
        "mean": "mean",
        "p95": "95th percentile",
        "max": "maximum",
        "published_draw": "the paper's draw",
        "share_below_published": "our draws below it",
    }
    table = pd.DataFrame(
        {"phase": phase, "set": name}
        | {title: own["angle_error_deg"][phase][key] for key, title in names.items()}
        for phase in "bc"
        for name, own in results["monte_carlo"].items()
    )
    page.table(
        table,
        "Absolute angle errors at bus 4, in degrees. Both sets get the same noise in each draw.",
        formats=dict.fromkeys(names.values(), ".2f") | {"our draws below it": ".0%"},
    )
    page.figure(figures.histogram_figure(errors, BUS), "The last bar holds all larger errors too.")
    page.bullets(
        f"With the {name} set, the objective's mean is {own['mean_objective']:.2f} for "
        f"{own['mean_dof']:.0f} degrees of freedom, and the phases' magnitudes are off by "
        f"{own['mean_grid_v_error_volt']:.2f} V on average."
        for name, own in results["monte_carlo"].items()
    )
