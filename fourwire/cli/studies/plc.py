"""`fourwire study plc`"""

from typing import Annotated, Any

import typer

from fourwire.cli import common
from fourwire.cli.console import progress_bar, say
from fourwire.cli.studies.output import study_folder, write_study

FIXED = ("root", "source", "angle_reference", "criterion", "balance_sigma_kw", "base_kva")


@common.shared_options(
    *FIXED, "reference_angles", "band_tolerance", "presolve", "warm_up", "unmetered"
)
def study_plc(
    *,
    out: common.Out = common.DEFAULT_OUT,
    snapshots: Annotated[
        int, typer.Option(min=1, help="Estimates by each method in each scenario.")
    ] = 1000,
    scenarios: Annotated[
        str, typer.Option(metavar="A,B", help="Run only some of these.")
    ] = "typical,scaled,scaled_short_delays,scaled_long_delays",
    network: Annotated[str, typer.Option(help="Your own feeder, in any format.")] = "lv-76",
    profiles: Annotated[
        str, typer.Option(metavar="generated|shapes|FILE", help="The loads over time.")
    ] = "generated",
    order: Annotated[
        str, typer.Option(help="In which the meters are read, as for simulate --plc.")
    ] = "random",
    seed: common.Seed = 0,
    jobs: common.Jobs = 1,
    scheduler: common.Scheduler = None,
    options: dict[str, Any],
    dialect: dict[str, Any],
) -> None:
    """Ahmed et al. 2022: delayed smart-meter readings and gross errors, with our filter too."""
    from fourwire.data_io.networks import read_network
    from fourwire.simulation.scenarios import choose_profiles
    from fourwire.studies.ahmed_2022.delays import Setting
    from fourwire.studies.ahmed_2022.page import study_page
    from fourwire.studies.ahmed_2022.study import plc_study

    grid = read_network(network, **dialect)
    folder = study_folder(out, [grid, profiles, options.get("extend")])
    turns = common.split_names(order) if "," in order else order
    setting = Setting(grid, snapshots, seed, choose_profiles(profiles, **dialect), options, turns)
    names = common.split_names(scenarios)
    with progress_bar("estimates") as progress:
        results = plc_study(
            setting, scenarios=names, jobs=jobs, scheduler=scheduler, progress=progress
        )
    for line in results["findings"]:
        say(line)
    write_study(folder, results, study_page(results))
    runs = [run for scenario in results["scenarios"].values() for run in scenario.values()]
    raise typer.Exit(int(any(run["failed"] for run in runs)))
