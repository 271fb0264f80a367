"""Case study II of Cano et al. 2021: a day of estimates, with Table 3 and Fig. 7 and 8."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fourwire.cases.lv_76 import lv_76
from fourwire.errors import InputError
from fourwire.grid.elements import PHASES, Branch
from fourwire.grid.network import Network
from fourwire.grid.readings import Readings
from fourwire.grid.topology import feeding_buses, part_to_estimate, shortest_paths
from fourwire.options import Options
from fourwire.progress import Progress
from fourwire.simulation.plans import default_plan, head_places
from fourwire.simulation.scenarios import Scenario, make_scenario
from fourwire.simulation.simulate import Simulator
from fourwire.studies.cano_2021 import published
from fourwire.studies.cano_2021.comparison import (
    SETS,
    Errors,
    Study,
    angle_sensitivity,
    compare_sets,
    error_statistics,
    quiet_estimate,
    solved_line,
)
from fourwire.studies.cano_2021.lv_day_page import lv_day_page

MINUTES_A_DAY = 1440
PAPERS_BUSES = ["18", "37", "50", "75"]


def lv_day_study(
    network: Network | None = None,
    *,
    snapshots: int | None = None,
    profiles: str | pd.DataFrame | None = None,
    load_scale: float | Mapping[str, float] = 1.0,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Study:
    network = network or lv_76()
    options = _as_in_the_paper(network) | options if "source" not in options else options
    chosen = Options.from_keywords(options)
    part = part_to_estimate(network, chosen.root)
    if profiles is None:
        profiles = "shapes" if any(load.shape for load in network.loads) else "generated"
    scenario = _scenario(network, snapshots, profiles=profiles, load_scale=load_scale, seed=seed)
    buses = _watched_buses(part)
    metered = _metered_part(network, part)
    plans = {name: default_plan(metered, synthetic=name == "synthetic") for name in SETS}
    errors = compare_sets(
        network,
        plans,
        scenario,
        buses,
        seed=seed,
        options=options,
        jobs=jobs,
        scheduler=scheduler,
        progress=progress,
    )
    statistics = {
        name: {phase: error_statistics(own.at(buses[-1], phase)) for phase in "bc"}
        for name, own in errors.items()
    }
    # The simplest thing to do instead of rewiring: take the angles between the phases as known.
    assuming = {
        "root": chosen.root,
        "source": "free",
        "angle_reference": "mean",
        "solver": "newton",
    }
    standard = {"standard": plans["standard"]}
    assumed = compare_sets(network, standard, scenario, buses, seed=seed, options=assuming)
    last = replace(scenario, times=scenario.times[-1:], seconds=scenario.seconds[-1:])
    results = {
        "study": "lv-day",
        "network": network.name,
        "root": chosen.root,
        "source": chosen.source or part.default_source,
        "solver": chosen.solver,
        "profiles": profiles if isinstance(profiles, str) else "table",
        "load_scale": load_scale,
        "seed": seed,
        "snapshots": len(scenario),
        "bus": buses[-1],
        **{name: {"angle_error_deg": statistics[name], **errors[name].overview()} for name in SETS},
        "mean_error_ratio": {
            phase: statistics["standard"][phase]["mean"]
            / max(statistics["synthetic"][phase]["mean"], 1e-300)
            for phase in "bc"
        },
        "assuming_120_deg": {
            "angle_error_deg": {
                phase: error_statistics(assumed["standard"].at(buses[-1], phase)) for phase in "bc"
            }
        },
        "published": {
            name: {"angle_error_deg": own, "max_angle_error_deg": published.DAY_MAXIMUM[name]}
            for name, own in published.DAY_ERRORS.items()
        },
        "last_time": scenario.times[-1],
        "table_3": _table_3(errors, scenario.times[-1]),
        "figure_7": _figure_7(network, plans, last, buses, options),
    }
    page = lv_day_page(part, results, errors, buses, _total_load_kw(scenario))
    is_complete = not any(len(own.failures) for own in errors.values())
    return Study(results, page, _summary(results, errors), is_complete)


def _as_in_the_paper(network: Network) -> dict[str, Any]:
    """A free source at the head. A transformer in the model would hand over the angles."""
    heads = {bus for _, bus in head_places(network)} - {source.bus for source in network.sources}
    if len(network.sources) == 1 and heads:
        return {"source": "free", "root": heads.pop()}
    return {"source": "free"}


def _metered_part(network: Network, part: Network) -> Network:
    """Whose default plan to use: the part's if a root lies below the network's own supervisor."""
    has_supervisor = any(part.find_bus(bus) for _, bus in head_places(network))
    has_lines = all(isinstance(element, Branch) for element, _ in head_places(part))
    return part if has_lines and not has_supervisor else network


def _scenario(network: Network, snapshots: int | None, **options: Any) -> Scenario:
    """Fewer snapshots than the profiles have are spread over them, and end on their last."""
    whole = make_scenario(network, **options)
    if whole.times[0] is None or (snapshots or 0) > len(whole):
        return make_scenario(network, snapshots=snapshots or MINUTES_A_DAY, **options)
    count = snapshots or min(len(whole), MINUTES_A_DAY)
    rows = np.arange(1, count + 1) * len(whole) // count - 1
    return replace(whole, times=whole.times[rows], seconds=whole.seconds[rows])


def _watched_buses(network: Network) -> list[str]:
    """The paper's four, or else up to four ends of three-phase runs, with the farthest last."""
    conductors = network.layout.conductors
    buses = [bus for bus in conductors if set(PHASES) <= set(conductors[bus])]
    if network.name == "lv-76" and set(PAPERS_BUSES) <= set(buses):
        return PAPERS_BUSES
    if not buses or not network.loads:
        raise InputError(f"{network.name}: the study needs a three-phase feeder with customers")
    parents, distance = feeding_buses(network), shortest_paths(network)[0]
    order = {bus: k for k, bus in enumerate(distance)}
    ends = sorted(set(buses) - {parents.get(bus) for bus in buses}, key=order.__getitem__)
    return list(dict.fromkeys(ends[(k * len(ends) - 1) // 4] for k in range(1, 5)))


def _table_3(errors: Mapping[str, Errors], time: Any) -> dict[str, pd.DataFrame]:
    labels = ["bus", "phase"]
    last = {name: own.watched[own.watched["time"] == time] for name, own in errors.items()}
    truth = pd.concat(last.values()).drop_duplicates(labels)[
        [*labels, "v_pu_true", "angle_deg_true"]
    ]
    tables = {"truth": truth.set_axis([*labels, "v_pu", "angle_deg"], axis=1)}
    return tables | {name: rows[[*labels, "v_pu", "angle_deg"]] for name, rows in last.items()}


def _figure_7(
    network: Network,
    plans: Mapping[str, Readings],
    last: Scenario,
    buses: list[str],
    options: Mapping[str, Any],
) -> dict[str, dict[str, pd.DataFrame]]:
    """M_xz at the true state, which is the estimate from readings without noise."""
    exact = {
        name: quiet_estimate(
            network, Simulator(network, plan, last, noise=False).run().readings, options
        )
        for name, plan in plans.items()
    }
    if not all(result.converged for result in exact.values()):
        return {}
    return {
        f"Bus {bus}, phase {phase}": {k: angle_sensitivity(x, bus, phase) for k, x in exact.items()}
        for bus, phase in zip((buses * 2)[:2], "bc", strict=True)
    }


def _total_load_kw(scenario: Scenario) -> pd.Series:
    parts = np.array_split(scenario.seconds, -(-len(scenario) // MINUTES_A_DAY))
    watts = np.concatenate([scenario.leg_powers(part).real.sum(axis=1) for part in parts])
    return pd.Series(watts / 1e3, scenario.times)


def _summary(results: Mapping[str, Any], errors: Mapping[str, Errors]) -> list[str]:
    lines = [
        f"{results['network']}, " + solved_line(errors, "snapshots"),
        f"absolute angle error at bus {results['bus']}, in degrees (the paper's in brackets):",
    ]
    for phase in "bc":
        for name in SETS:
            ours, paper = results[name]["angle_error_deg"][phase], published.DAY_ERRORS[name][phase]
            lines.append(
                f"  phase {phase}, {name + ':':<10} "
                f"mean {ours['mean']:5.2f} ({paper['mean']:.2f}), "
                f"95th percentile {ours['p95']:5.2f} ({paper['p95']:.2f}), "
                f"maximum {ours['max']:.2f}"
            )
    ratios = results["mean_error_ratio"]
    b, c = (x["mean"] for x in results["assuming_120_deg"]["angle_error_deg"].values())
    return [
        *lines,
        f"the synthetic set divides the mean error by {ratios['b']:.1f} on phase b "
        f"and by {ratios['c']:.1f} on phase c",
        f"assuming ±120° instead errs by {b:.2g}° and {c:.2g}°, or by as much as the source is off",
    ]
