"""`fourwire study mv-pseudo`"""

from typing import Annotated, Any

import typer

from fourwire.cli import common
from fourwire.cli.console import progress_bar, say
from fourwire.cli.studies.output import study_folder, write_study


@common.shared_options("root", "balance_sigma_kw", "unmetered")
def study_mv_pseudo(
    *,
    out: common.Out = common.DEFAULT_OUT,
    snapshots: Annotated[int, typer.Option(min=1, help="Minutes, spread over the week.")] = 10_080,
    budget: Annotated[int, typer.Option(min=0, help="Meters to add in `placed`.")] = 10,
    seed: common.Seed = 0,
    solver: Annotated[
        str | None, typer.Option(help="Default: current-based, the paper's; ipopt with --extend.")
    ] = None,
    jobs: common.Jobs = 1,
    scheduler: common.Scheduler = None,
    options: dict[str, Any],
) -> None:
    """Groß et al.: a 20 kV feeder with real meters, with pseudo-measurements, and with both."""
    from fourwire.studies.gross_mv.page import mv_report
    from fourwire.studies.gross_mv.study import SCENARIOS, mv_study

    folder = study_folder(out, [options.get("extend")])
    with progress_bar("snapshots") as progress:
        study = mv_study(
            snapshots=snapshots,
            budget=budget,
            seed=seed,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
            **options | ({"solver": solver} if solver else {}),
        )
    results = study.results()
    say(f"{snapshots:,} minutes of a generated week, solver {study.solver}; 99th percentiles:")
    for name in SCENARIOS:
        line = (
            "  {name:<8} {power_meters:>2} power meters: voltage {voltage_error_p99_percent:.2f}% "
            "({voltage_within_1_percent:.2f}% within ±1%), current {current_error_p99_amp:.2f} A"
        )
        failed = results[name]["failed_snapshots"]
        say(line.format(name=name, **results[name]) + f", {failed:,} failed" * bool(failed))
    write_study(folder, results, mv_report(study))
    raise typer.Exit(int(any(outcome.failed for outcome in study.outcomes.values())))
