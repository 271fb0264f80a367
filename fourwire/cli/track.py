"""`fourwire track`"""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fourwire.cli import common
from fourwire.cli.console import progress_bar, say
from fourwire.errors import FourwireWarning
from fourwire.wording import REPORT, some_names

if TYPE_CHECKING:
    from fourwire.data_io.output.writing import OutputFolder
    from fourwire.estimation.result import Result
    from fourwire.estimation.summary import Summary

METERS_SHOWN = 5


def _seconds(text: str) -> Any:
    return typer.Option(min=0, metavar="SECONDS", help=text)


@common.shared_options()
def track(
    network: common.NetworkArgument,
    readings: common.ReadingsArgument,
    *,
    out: common.Out = common.DEFAULT_OUT,
    method: Annotated[
        str,
        typer.Option(
            metavar="wls|deweight|deweight-ps|filter",
            help="The latest readings as they are; the 2022 paper; or each reading at its time.",
        ),
    ] = "filter",
    history: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Earlier readings or load profiles to learn from."),
    ] = None,
    lateness: Annotated[
        float | None,
        _seconds("Take the rows in file order, and wait this long for those out of order."),
    ] = None,
    wait: Annotated[
        float | None, _seconds("Start after this long, even if a meter has yet to report.")
    ] = None,
    trigger: Annotated[
        str | None, typer.Option(metavar="METER", help="Estimate only when this meter reports.")
    ] = None,
    tables: common.Tables = None,
    no_uncertainty: common.NoUncertainty = False,
    report: common.Report = False,
    strict: common.Strict = False,
    options: dict[str, Any],
    dialect: dict[str, Any],
) -> None:
    """Follow a stream of readings that are taken one after another."""
    from fourwire.cli.summary import exit_status, summarize
    from fourwire.data_io.output.writing import OutputFolder
    from fourwire.estimation.result import USERS_TABLES, choose_tables, join_times
    from fourwire.tracking.history import read_history
    from fourwire.tracking.replay import Replay

    names = [*choose_tables(tables), "events"]
    grid, table = common.read_inputs(network, readings, dialect)
    inputs = [grid, table, history, options.get("extend")]
    folder = OutputFolder(out, inputs=inputs, names=[*names, *[REPORT] * report])
    replay = Replay(
        grid,
        table,
        method=method,
        history=None if history is None else read_history(history, grid, **dialect),
        lateness_s=lateness,
        wait_s=wait,
        trigger=trigger,
        tables=None if report else {*names[:-1], "constraints"},
        uncertainty=not no_uncertainty,
        **options,
    )
    with progress_bar("readings") as progress:
        kept = list(replay.parts(progress)) if report else []
        only_with_rows = USERS_TABLES if tables is None else ()
        summary = _write_parts(kept or replay.parts(progress), folder, names, only_with_rows)
    folder.ledger.run.outcome = summary.outcome()
    closing = replay.closing_tables()
    for name in set(closing).intersection(names):
        folder.write(name, closing[name])
    if report:
        result = join_times(kept)
        result = replace(result, tables={**result.tables, **closing})
        common.write_report(folder, result)

    for warning in summary.warnings:
        warnings.warn(warning, FourwireWarning, stacklevel=1)
    flagged = int(closing["residuals"]["flagged"].sum()) if "residuals" in closing else 0
    summarize(replace(summary, readings=replay.used, skipped=replay.skipped, flagged=flagged))
    for event, meters in closing["events"].groupby("event")["meter"]:
        listed = some_names(list(meters.unique()), METERS_SHOWN)
        say(f"{event.replace('_', ' ')}: {len(meters):,} in events.csv ({listed})")
    say(f"written to {out}")
    raise typer.Exit(exit_status(summary, strict))


def _write_parts(
    parts: Iterable["Result"],
    folder: "OutputFolder",
    names: Sequence[str],
    only_with_rows: Sequence[str],
) -> "Summary":
    """Each table grows as the estimates come, and gets its name when it is whole."""
    from fourwire.data_io.output.appending import growing_table
    from fourwire.data_io.output.whole_files import output_errors
    from fourwire.estimation.summary import Summary

    summary, appenders = Summary(), {}
    with ExitStack() as files:
        for part in parts:
            summary += Summary.of(part)
            for name, frame in part.tables.items():
                if name in names and (len(frame) or name not in only_with_rows):
                    if name not in appenders:
                        appenders[name] = files.enter_context(growing_table(folder.path(name)))
                    appenders[name](frame)
        if not summary.estimated:
            folder.keep_earlier()
    with output_errors(folder.folder):
        for name in set(only_with_rows).difference(appenders):
            folder.path(name).unlink(missing_ok=True)  # an earlier run's would mislead
    return summary
