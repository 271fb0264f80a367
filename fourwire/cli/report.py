"""`fourwire report`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from fourwire.cli import common
from fourwire.cli.console import say, with_flags


@common.shared_options("date_order", "timezone")
def report(
    folder: Annotated[
        Path,
        typer.Argument(
            metavar="DIR", help="The results of estimate, track, powerflow or diagnose."
        ),
    ],
    *,
    network: Annotated[
        str | None,
        typer.Option(
            "--network", metavar="NETWORK", help="Where it has moved, or was not recorded."
        ),
    ] = None,
    time: Annotated[
        str | None, typer.Option(help="Open at this snapshot. Default: the lowest voltage's.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="Default: the run's own folder.")
    ] = None,
    limits: dict[str, Any],
    dialect: dict[str, Any],
) -> None:
    """Write report.html for a finished run."""
    from fourwire.data_io.output.writing import OutputFolder
    from fourwire.report.saved_run import SavedRun
    from fourwire.report.write import add_report, folder_page
    from fourwire.wording import REPORT

    saved = SavedRun.open(folder.expanduser())
    page = folder_page(saved, saved.network(network, dialect), time, limits, with_flags)
    if out is None or out.expanduser().resolve() == saved.folder.resolve():
        say(f"written to {add_report(saved, page)}")
    else:
        say(f"written to {OutputFolder(out, inputs=[]).write_text(REPORT, page)}")
