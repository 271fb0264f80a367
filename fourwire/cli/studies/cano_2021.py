"""`fourwire study four-bus` and `fourwire study lv-day`"""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from fourwire.cli import common
from fourwire.cli.console import progress_bar, say
from fourwire.cli.studies.output import study_folder, write_study

if TYPE_CHECKING:
    from fourwire.data_io.output.writing import OutputFolder
    from fourwire.studies.cano_2021.comparison import Study

FIXED_BY_THE_PAPER = ("balance_sigma_kw", "base_kva", "tp", "y", "unmetered")


@common.shared_options("root", "source", *FIXED_BY_THE_PAPER)
def study_four_bus(
    *,
    out: common.Out = common.DEFAULT_OUT,
    snapshots: Annotated[int, typer.Option(min=1, help="Noise draws for each set.")] = 500,
    seed: common.Seed = 0,
    jobs: common.Jobs = 1,
    scheduler: common.Scheduler = None,
    options: dict[str, Any],
) -> None:
    """Cano et al. 2021, case I: standard and synthetic readings on the four-bus benchmark."""
    from fourwire.studies.cano_2021.four_bus import four_bus_study

    folder = study_folder(out, [options.get("extend")])
    with progress_bar("estimates") as progress:
        study = four_bus_study(
            draws=snapshots, seed=seed, jobs=jobs, scheduler=scheduler, progress=progress, **options
        )
    _finish(study, folder)


@common.shared_options(*FIXED_BY_THE_PAPER)
def study_lv_day(
    *,
    out: common.Out = common.DEFAULT_OUT,
    network: Annotated[str, typer.Option(help="Your own feeder, in any format.")] = "lv-76",
    snapshots: Annotated[
        int | None,
        typer.Option(min=1, help="Spread evenly over the profiles. Default: all, up to 1,440."),
    ] = None,
    profiles: Annotated[
        str | None,
        typer.Option(
            metavar="shapes|generated|rated|FILE",
            help="Default: the network's load shapes if it has any, else generated households.",
        ),
    ] = None,
    load_scale: common.LoadScale = "1",
    seed: common.Seed = 0,
    jobs: common.Jobs = 1,
    scheduler: common.Scheduler = None,
    options: dict[str, Any],
    dialect: dict[str, Any],
) -> None:
    """Cano et al. 2021, case II: standard and synthetic readings over a day, on the same noise."""
    from fourwire.data_io.networks import read_network
    from fourwire.simulation.scenarios import choose_profiles
    from fourwire.studies.cano_2021.lv_day import lv_day_study

    grid = read_network(network, **dialect)
    folder = study_folder(out, [grid, profiles, options.get("extend")])
    with progress_bar("estimates") as progress:
        study = lv_day_study(
            grid,
            snapshots=snapshots,
            profiles=None if profiles is None else choose_profiles(profiles, **dialect),
            load_scale=common.parse_load_scale(load_scale),
            seed=seed,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
            **options,
        )
    _finish(study, folder)


def _finish(study: "Study", folder: "OutputFolder") -> None:
    for line in study.summary:
        say(line)
    write_study(folder, study.results, study.page)
    raise typer.Exit(0 if study.is_complete else 1)
