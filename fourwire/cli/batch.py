"""`fourwire batch`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from fourwire.cli import common, long_runs
from fourwire.cli.console import complain, progress_bar, say, say_notes
from fourwire.wording import counted, some_names

NOTES_SHOWN = 10
FEEDERS_SHOWN = 20

Feeders = Annotated[
    Path,
    typer.Argument(
        metavar="FEEDERS",
        help="A table with the columns feeder, network and readings. Paths start at its folder.",
    ),
]


@common.shared_options()
def batch(
    feeders: Feeders,
    *,
    out: common.Out = common.DEFAULT_OUT,
    tables: common.Tables = None,
    no_uncertainty: common.NoUncertainty = False,
    strict: common.Strict = False,
    format: long_runs.Format = "csv",
    resume: long_runs.Resume = False,
    jobs: common.Jobs = 1,
    scheduler: common.Scheduler = None,
    options: dict[str, Any],
    dialect: dict[str, Any],
) -> None:
    """Estimate many feeders, each into a folder of its own."""
    from fourwire.data_io.output.writing import OutputFolder
    from fourwire.estimation.verdict.judgement import POOR
    from fourwire.long_runs.feeders import DONE, REFUSED, estimate_feeders

    listed = _read_feeders(feeders, dialect)
    OutputFolder(out, inputs=[feeders], format=format, names=["feeders"])
    with long_runs.resumable(out), progress_bar("feeders") as progress:
        overview = estimate_feeders(
            listed,
            out,
            tables=tables,
            uncertainty=not no_uncertainty,
            format=format,
            resume=resume,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
            **options,
            **dialect,
        )
    statuses = overview["status"]
    say(f"{(statuses == DONE).sum():,} of {len(overview):,} feeders estimated in full")
    if poor := overview.loc[overview["fit"] == POOR, "feeder"].tolist():
        say(f"poor fit on {counted(len(poor), 'feeder')}: {some_names(poor, FEEDERS_SHOWN)}")
    for row in overview[statuses != DONE].itertuples():
        if row.status == REFUSED:
            complain("\n".join(f"{row.feeder}: {line}" for line in row.message.splitlines()))
        else:
            say(f"{row.feeder}: {row.estimated:,} of {row.snapshots:,} snapshots; {row.message}")
    notes = overview["notes"].map(str.splitlines).explode().dropna().value_counts(sort=False)
    say_notes(f"{note} ({counted(count, 'feeder')})" for note, count in notes[:NOTES_SHOWN].items())
    if len(notes) > NOTES_SHOWN:
        say(f"the table feeders has {counted(len(notes) - NOTES_SHOWN, 'more note')}")
    say(f"written to {out}")
    has_failed = (statuses != DONE).any() or (strict and bool(poor))
    raise typer.Exit(2 if (statuses == REFUSED).any() else int(has_failed))


def _read_feeders(path: Path, dialect: dict[str, Any]) -> dict[str, tuple[Any, Any]]:
    import pandas as pd

    from fourwire.data_io.case_names import NETWORKS, READINGS
    from fourwire.data_io.dialect import Dialect
    from fourwire.data_io.names import clean_name
    from fourwire.data_io.networks import read_network
    from fourwire.data_io.tables.cells import Schema
    from fourwire.data_io.tables.reader import read_table

    schema = Schema(required=("feeder", "network", "readings"), aliases={"name": "feeder"})
    table = read_table(path, schema, name="feeders", dialect=Dialect.from_keywords(dialect))
    names, networks, readings = (table.text(x, clean_name, needed=True) for x in schema.required)
    is_repeat = pd.Index([name.lower() for name in names]).duplicated()
    table.fault(is_repeat, lambda k: f"feeder '{names[k]}' is listed twice")
    table.check()

    def located(text: str) -> Any:
        file = path.parent / Path(text.replace("\\", "/")).expanduser()
        if not file.exists() and text in NETWORKS:
            return read_network(text)
        return file if file.exists() else READINGS.get(text, file)

    rows = zip(names, networks, readings, strict=True)
    return {name: (located(network), located(file)) for name, network, file in rows}
