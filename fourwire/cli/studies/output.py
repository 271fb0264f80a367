"""The two files that every study writes."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from fourwire.cli.console import say
from fourwire.wording import REPORT

if TYPE_CHECKING:
    from fourwire.data_io.output.writing import OutputFolder
    from fourwire.report.page import Page


def study_folder(out: Path, inputs: Iterable[object] = ()) -> "OutputFolder":
    """Call it before the work, so that a folder that will not do is refused at once."""
    from fourwire.data_io.output.writing import OutputFolder

    return OutputFolder(out, inputs=inputs, names=["results.json", REPORT])


def write_study(folder: "OutputFolder", results: object, page: "Page") -> None:
    folder.write_json("results.json", results)
    folder.write_text(REPORT, page.html())
    say(f"results.json and {REPORT} written to {folder.folder}")
