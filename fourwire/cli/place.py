"""`fourwire place`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fourwire.cli import common
from fourwire.cli.console import progress_bar, say, say_notes, say_some
from fourwire.wording import REPORT, some_names

if TYPE_CHECKING:
    from fourwire.placement.result import Placement

METERS_SHOWN, LOSSES_SHOWN = 20, 3


@common.shared_options("tp", "y", "unmetered")
def place(
    network: common.NetworkArgument,
    plan: Annotated[
        str | None,
        typer.Argument(
            metavar="[PLAN]",
            help="The existing meters: a plan, readings, or four-bus:standard. Default: none.",
        ),
    ] = None,
    *,
    candidates: Annotated[
        Path | None,
        typer.Option(
            metavar="PLAN",
            help="With optional columns cost and replaces. "
            "Default: smart meters, supervisors at junctions, and free rewirings.",
        ),
    ] = None,
    budget: Annotated[
        float | None, typer.Option(metavar="K", help="The most to spend. A meter costs 1.")
    ] = None,
    accuracy: Annotated[
        float | None,
        typer.Option(metavar="SIGMA", help="Reach this at the least cost, in pu, degrees or A."),
    ] = None,
    target: Annotated[
        str, typer.Option(metavar="voltage|angle|current|d-optimal", help="What to make accurate.")
    ] = "voltage",
    statistic: Annotated[
        str, typer.Option(metavar="rms|worst", help="Of the target's sigmas.")
    ] = "rms",
    buses: Annotated[
        str | None, typer.Option(metavar="A,B", help="Judge the target at these buses only.")
    ] = None,
    profiles: Annotated[
        str | None,
        typer.Option(
            metavar="FILE|shapes|generated",
            help="Load profiles for several operating points. Default: the power flow.",
        ),
    ] = None,
    points: Annotated[int, typer.Option(min=1, help="Operating points from the profiles.")] = 8,
    method: Annotated[
        str, typer.Option(metavar="auto|exchange|exact", help="auto is exact on small problems.")
    ] = "auto",
    verify: Annotated[
        int, typer.Option(min=0, metavar="N", help="Test the new plan with N noisy estimations.")
    ] = 0,
    seed: common.Seed = 0,
    jobs: common.Jobs = 1,
    report: common.Report = False,
    out: common.Out = common.DEFAULT_OUT,
    options: dict[str, Any],
    dialect: dict[str, Any],
) -> None:
    """Choose which meters to install or rewire, and say what each one buys."""
    from fourwire.data_io.networks import read_network
    from fourwire.data_io.output.writing import OutputFolder
    from fourwire.data_io.readings import read_plan
    from fourwire.placement.place import existing_plan
    from fourwire.placement.place import place as run
    from fourwire.simulation.scenarios import choose_profiles

    grid = read_network(network, **dialect)
    existing = existing_plan(lambda: read_plan(plan, network=grid, **dialect), plan)
    listed = None if candidates is None else read_plan(candidates, network=grid, **dialect)
    names = ["placement", "new_plan", "meter_losses"]
    names += ["verification"] * bool(verify) + [REPORT] * report
    inputs = [grid, existing, listed, profiles, options.get("extend")]
    folder = OutputFolder(out, inputs=inputs, names=names)
    with progress_bar("placing") as progress:
        placement = run(
            grid,
            existing,
            candidates=listed,
            budget=budget,
            accuracy=accuracy,
            target=target,
            statistic=statistic,
            buses=None if buses is None else common.split_names(buses),
            profiles=None if profiles is None else choose_profiles(profiles, **dialect),
            points=points,
            method=method,
            verify=verify,
            seed=seed,
            jobs=jobs,
            progress=progress,
            **options,
        )
    folder.write("placement", placement.meters)
    folder.write("new_plan", placement.plan)
    folder.write("meter_losses", placement.losses)
    if placement.verification is not None:
        folder.write("verification", placement.verification)
    if report:
        common.write_report(folder, placement)
    _summarize(placement)
    say_notes([*common.network_notes(placement.network, profiles is None), *existing.notes])
    say_notes(placement.notes)
    say(f"written to {out}")
    checked = 0 if placement.verification is None else placement.verification["runs"].iloc[0]
    if not placement.is_observable or checked < verify:
        raise typer.Exit(1)


def _summarize(placement: "Placement") -> None:
    say(placement.summary() + ("; no other choice is better" if placement.is_exact else ""))
    width = max(map(len, placement.meters["meter"].head(METERS_SHOWN)), default=0)
    lines = (
        f"{x.meter:<{width}}  {x.kind:<11}  cost {x.cost:<5g} {placement.shown(x.sigma)}"
        for x in placement.meters.itertuples()
    )
    say_some(lines, METERS_SHOWN)
    losses = placement.losses
    if len(critical := losses["meter"][losses["critical"]]):
        say(f"critical meters: {some_names(critical.tolist(), METERS_SHOWN)}")
    if len(others := losses[~losses["critical"]].head(LOSSES_SHOWN)):
        pairs = zip(others["meter"], others["increase_percent"], strict=True)
        say("costliest to lose: " + ", ".join(f"{name} (+{rise:,.1f}%)" for name, rise in pairs))
    if (table := placement.verification) is not None:
        say(f"errors of {table['runs'].iloc[0]:,} noisy estimations with the new plan:")
        say(f"  {'':<20}{'predicted':>11}{'measured':>11}{'ratio':>7}{'bias':>11}")
        for row in table.itertuples():
            name = f"{row.quantity}, {row.statistic}, {row.unit}"
            sigmas = f"{row.predicted:>11.4g}{row.measured:>11.4g}"
            say(f"  {name:<20}{sigmas}{row.ratio:>7.2f}{row.bias:>11.2g}")
