"""`fourwire study plc`: run every scenario, and say where the paper's findings hold."""

from collections.abc import Sequence
from itertools import product
from typing import Any

from fourwire.errors import InputError
from fourwire.progress import Progress
from fourwire.studies.ahmed_2022 import published
from fourwire.studies.ahmed_2022.delays import (
    METHODS,
    SCENARIOS,
    SOURCE_DRIFT_PERCENT,
    SOURCE_UNBALANCE_DEG,
    Setting,
    delay_facts,
    run_method,
)
from fourwire.studies.ahmed_2022.gross_errors import gross_errors
from fourwire.workers import ordered_map


def plc_study(
    setting: Setting,
    *,
    scenarios: Sequence[str] = tuple(SCENARIOS),
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """The contents of results.json; docs/papers.md describes them."""
    if not scenarios or not set(scenarios) <= set(SCENARIOS):
        raise InputError(f"the scenarios are {', '.join(SCENARIOS)}, not {', '.join(scenarios)}")
    delays = delay_facts(setting)
    tasks = list(product(dict.fromkeys(scenarios), METHODS))
    runs = ordered_map(run_method, tasks, setup=lambda: setting, jobs=jobs, scheduler=scheduler)
    found: dict[str, dict[str, Any]] = {}
    for done, ((scenario, method), run) in enumerate(zip(tasks, runs, strict=True), 1):
        paper = published.ERRORS.get(scenario, {}).get(method)
        found.setdefault(scenario, {})[method] = {"published": paper, **run}
        if progress:
            progress(done * setting.estimates, len(tasks) * setting.estimates)
    return {
        "study": "plc",
        "network": setting.network.name,
        "loads": setting.profiles if isinstance(setting.profiles, str) else "from a file",
        "seed": setting.seed,
        "order": setting.order,
        "estimates": setting.estimates,
        "source": {"drift_percent": SOURCE_DRIFT_PERCENT, "unbalance_deg": SOURCE_UNBALANCE_DEG},
        "delays_s": {"ours": delays, "published": published.DELAYS_S},
        "findings": [line for item in found.items() for line in findings(*item)],
        "scenarios": found,
        "gross_errors": gross_errors(setting.seed),
    }


def findings(scenario: str, runs: dict[str, Any]) -> list[str]:
    def mean(method: str, quantity: str = "phase_magnitude_pu") -> float:
        return float(runs[method]["errors"][quantity]["mean"])

    label, lines = scenario.replace("_", " "), []
    for quantity in published.QUANTITIES if scenario in published.ERRORS else ():
        if runs["wls"]["errors"][quantity] is not None:
            order = sorted(published.METHODS, key=lambda method: -mean(method, quantity))
            if tuple(order) != published.METHODS:
                lines.append(
                    f"{label}: the paper's ranking does not reproduce for the "
                    f"{quantity.rpartition('_')[0].replace('_', ' ')}: from worst to best, ours is "
                    f"{', '.join(order)}, and the paper's {', '.join(published.METHODS)}"
                )
    if scenario in published.ERRORS and not lines:
        lines.append(f"{label}: the paper's ranking reproduces for every average error")

    def lead(quantity: str) -> str:
        gain = 1 - mean("filter", quantity) / mean("deweight", quantity)
        return f"{abs(gain):.0%} {'below' if gain > 0 else 'above'}"

    lines.append(
        f"{label}: the filter's mean magnitude error is {lead('phase_magnitude_pu')} that of "
        f"deweight to earth, and {lead('phase_to_neutral_pu')} it phase to neutral; "
        "mean phase-angle errors are "
        + ", ".join(f"{mean(method, 'phase_angle_deg'):.2f}° ({method})" for method in METHODS)
    )
    if failed := [f"{run['failed']} of {name}" for name, run in runs.items() if run["failed"]]:
        lines.append(f"{label}: failed estimates: {', '.join(failed)}")
    return lines
