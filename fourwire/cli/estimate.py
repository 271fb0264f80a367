"""`fourwire estimate`"""

from typing import Any

import typer

from fourwire.cli import common
from fourwire.cli.console import progress_bar, say


@common.shared_options()
def estimate(
    network: common.NetworkArgument,
    readings: common.ReadingsArgument,
    *,
    out: common.Out = common.DEFAULT_OUT,
    tables: common.Tables = None,
    no_uncertainty: common.NoUncertainty = False,
    report: common.Report = False,
    jobs: common.Jobs = 1,
    scheduler: common.Scheduler = None,
    options: dict[str, Any],
    dialect: dict[str, Any],
) -> None:
    """Estimate the state at each time of the readings."""
    from fourwire.cases.bundled import read_network, read_readings
    from fourwire.cli.summary import summarize
    from fourwire.data_io.writing import OutputFolder
    from fourwire.estimation.estimate import estimate as run
    from fourwire.estimation.result import choose_tables

    names = choose_tables(tables)
    grid = read_network(network, **dialect)
    table = read_readings(readings, network=grid, **dialect)
    inputs = [grid, table, options.get("extend")]
    folder = OutputFolder(out, inputs=inputs, names=[*names, *["report.html"] * report])
    with progress_bar("snapshots") as progress:
        result = run(
            grid,
            table,
            tables=None if report else {*names, "constraints"},
            uncertainty=not no_uncertainty,
            raise_on_failure=False,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
            **options,
        )
    for name in names:
        folder.write(name, result.tables[name])
    if report:
        from fourwire.report.estimate_report import estimate_report

        folder.write_text("report.html", estimate_report(result))
    summarize(result)
    say(f"written to {out}")
    raise typer.Exit(0 if result.converged else 1)
