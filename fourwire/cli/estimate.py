"""`fourwire estimate`"""

from dataclasses import replace
from typing import Any

import typer

from fourwire.cli import common, long_runs
from fourwire.cli.console import progress_bar, say, with_flags
from fourwire.wording import REPORT


@common.shared_options()
def estimate(
    network: common.NetworkArgument,
    readings: common.ReadingsArgument,
    *,
    out: common.Out = common.DEFAULT_OUT,
    tables: common.Tables = None,
    no_uncertainty: common.NoUncertainty = False,
    report: common.Report = False,
    strict: common.Strict = False,
    format: long_runs.Format = "csv",
    resume: long_runs.Resume = False,
    jobs: common.Jobs = 1,
    scheduler: common.Scheduler = None,
    options: dict[str, Any],
    dialect: dict[str, Any],
) -> None:
    """Estimate the state at each time of the readings."""
    from fourwire.cli.summary import exit_status, summarize
    from fourwire.data_io.networks import read_network
    from fourwire.data_io.output.writing import OutputFolder
    from fourwire.long_runs.long_run import LongRun
    from fourwire.solvers.engine import UNOBSERVABLE

    run = LongRun.from_keywords(tables, not no_uncertainty, format, resume, options | dialect)
    grid = read_network(network, **dialect)
    inputs = [grid, readings, run.options.extend]
    folder = OutputFolder(out, inputs=inputs, names=[REPORT] * report)
    with long_runs.resumable(out), progress_bar("reading rows") as progress:
        summary, result = replace(run, keeps_result=report)(
            grid,
            readings,
            out,
            jobs=jobs,
            scheduler=scheduler,
            on_rows=lambda rows: progress(rows, 0),
            progress=lambda done, total: progress(done, total, "snapshots"),
        )
    if report and result is not None:
        common.write_report(folder, result)
    elif report:
        from fourwire.report.saved_run import SavedRun
        from fourwire.report.write import folder_page

        saved = SavedRun.open(folder.folder)
        folder.write_text(REPORT, folder_page(saved, saved.part_of(grid), worded=with_flags))
    summarize(summary)
    is_unobservable = all(f"{UNOBSERVABLE}:" in line for line in summary.failures)
    if summary.snapshots > 1 and not summary.estimated and is_unobservable:
        say("if the meters are read one after another, use `fourwire track`")
    say(f"written to {out}")
    raise typer.Exit(exit_status(summary, strict))
