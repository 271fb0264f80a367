"""`fourwire diagnose`"""

import json
import math
from typing import Annotated, Any

import typer

from fourwire.cli import common
from fourwire.cli.console import progress_bar, say, say_notes, say_some
from fourwire.wording import REPORT, counted, shown

FINDINGS_SHOWN = 20


@common.shared_options("criterion", "tp", "y")
def diagnose(
    network: common.NetworkArgument,
    readings: common.ReadingsArgument,
    *,
    out: common.Out = common.DEFAULT_OUT,
    causes: Annotated[
        str | None, typer.Option(metavar="A,B", help="Look only for these, such as phase,tap.")
    ] = None,
    snapshots: Annotated[int, typer.Option(min=1, help="The most that are used.")] = 1000,
    report: common.Report = False,
    jobs: common.Jobs = 1,
    scheduler: common.Scheduler = None,
    options: dict[str, Any],
    dialect: dict[str, Any],
) -> None:
    """Find what is wrong with the records or the meters, and mend it."""
    from fourwire.data_io.network_tables.writer import write_network
    from fourwire.data_io.output.writing import OutputFolder
    from fourwire.diagnosis.diagnose import diagnose as run

    grid, table = common.read_inputs(network, readings, dialect)
    inputs = [grid, table, options.get("extend")]
    folder = OutputFolder(out, inputs=inputs, names=["findings", "readings", *[REPORT] * report])
    with progress_bar("snapshots solved") as progress:
        found = run(
            grid,
            table,
            causes=causes,
            snapshots=snapshots,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
            **options,
        )
    stages = json.loads(found.fit.to_json(orient="records"))
    folder.ledger.run.outcome = {"stages": stages, "lines": dict(found.lines), "notes": found.notes}
    write_network(found.network, folder.subfolder("network"))
    folder.write("readings", found.readings.table)
    folder.write("findings", found.findings)
    if report:
        common.write_report(folder, found)
    say(counted(len(found.findings), "finding"))
    say_some(map(_described, found.findings.itertuples()), FINDINGS_SHOWN)
    for row in found.fit.itertuples():
        squares = f"objective {row.objective:,.0f} on {row.dof:,} degrees of freedom"
        say(f"fit {row.stage}: {row.fit or 'no estimate'}, {squares}")
    say_notes(found.notes)
    say(f"written to {out}")


def _described(row: Any) -> str:
    places = [
        row.element,
        row.meter,
        row.bus and f"bus {row.bus}",
        row.phase and f"phase {row.phase}",
    ]
    text = f"{row.cause}: {', '.join(dict.fromkeys(filter(None, places)))}"
    if math.isfinite(row.size):
        text += f": {row.size:.4g} ± {row.sigma:.2g}" + f" {row.unit}" * (row.unit != "factor")
    if row.cause in ("neutral", "unmetered_load", "switch"):
        text += f"; {row.check.partition(';')[0]}"
    return text + f" (or {shown(row.alternatives)})" * bool(row.alternatives)
