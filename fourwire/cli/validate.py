"""`fourwire validate`"""

from typing import Annotated, Any

import typer

from fourwire.cli import common
from fourwire.cli.console import progress_bar, say, say_notes

STATIONS_SHOWN = 5


@common.shared_options()
def validate(
    network: common.NetworkArgument,
    readings: common.ReadingsArgument,
    *,
    out: common.Out = common.DEFAULT_OUT,
    hold_out: Annotated[
        str, typer.Option(metavar="A,B", help="Meters or buses. Default: all.")
    ] = "",
    keep: Annotated[str, typer.Option(metavar="A,B", help="Meters or buses never held out.")] = "",
    together: Annotated[
        bool, typer.Option("--together", help="Hold them out all at once, not in turn.")
    ] = False,
    tolerance: Annotated[float, typer.Option(help="In percent, for 99% of the errors.")] = 1.0,
    method: Annotated[
        str, typer.Option(metavar="exact|linear", help="linear updates one solve a snapshot.")
    ] = "exact",
    jobs: common.Jobs = 1,
    scheduler: common.Scheduler = None,
    options: dict[str, Any],
    dialect: dict[str, Any],
) -> None:
    """Hide each station's voltage readings, and see how well the others predict them."""
    from fourwire.data_io.output.writing import OutputFolder
    from fourwire.diagnosis.validate import validate as run

    grid, table = common.read_inputs(network, readings, dialect)
    tables = ["errors", "by_phase", "by_station"]
    inputs = [grid, table, options.get("extend")]
    folder = OutputFolder(out, inputs=inputs, names=[*tables, "summary.json"])
    with progress_bar("snapshots") as progress:
        validation = run(
            grid,
            table,
            hold_out=common.split_names(hold_out) or None,
            keep=common.split_names(keep),
            together=together,
            tolerance_percent=tolerance,
            method=method,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
            **options,
        )
    if not validation.summary["count"]:
        folder.keep_earlier()
    for name in tables:
        folder.write(name, getattr(validation, name))
    summary = validation.summary
    folder.write_json("summary.json", summary | {"tolerance_percent": tolerance})
    if summary["count"]:
        verdict = "met" if validation.passed else "not met"
        say(
            f"{summary['within_percent']:.2f}% of {summary['count']:,} held-out voltages lie "
            f"within ±{tolerance:g}%: the 99% criterion is {verdict}"
        )
        say(f"99th percentile {summary['p99_percent']:.3f}%, worst {summary['max_percent']:.3f}%")
        for row in (
            validation.by_station.nlargest(STATIONS_SHOWN, "p99_percent").dropna().itertuples()
        ):
            say(
                f"  {row.meter} at {row.bus}: {row.p99_percent:.3f}%, mean {row.mean_percent:+.3f}%"
            )
    if summary["unpredicted"]:
        cause = validation.errors.query("cause != ''")["cause"].mode()[0]
        say(f"{summary['unpredicted']:,} voltages have no prediction; most often, {cause}")
    say_notes(table.notes)
    say(f"written to {out}")
    raise typer.Exit(1 if summary["unpredicted"] else 0)
