"""`fourwire screen`"""

from typing import Annotated, Any

import typer

from fourwire.cli import common
from fourwire.cli.console import say, say_notes, say_some

FINDINGS_SHOWN = 20


@common.shared_options()
def screen(
    network: common.NetworkArgument,
    readings: common.ReadingsArgument,
    *,
    out: common.Out = common.DEFAULT_OUT,
    two_way: Annotated[
        str, typer.Option(metavar="A,B", help="Meters whose power may have either sign all day.")
    ] = "",
    dialect: dict[str, Any],
) -> None:
    """Find dead, stuck and reversed meters, wrong units, and powers that disagree with V·I."""
    from fourwire.data_io.output.writing import OutputFolder
    from fourwire.diagnosis.screening import screen_readings

    grid, table = common.read_inputs(network, readings, dialect)
    folder = OutputFolder(out, inputs=[grid, table], names=["screening", "readings"])
    screening = screen_readings(grid, table, two_way=common.split_names(two_way))
    folder.write("screening", screening.findings)
    folder.write("readings", screening.readings.table)
    is_gap = screening.findings["fault"] == "gaps"
    faults = screening.findings[~is_gap]
    say(f"faulty meters: {faults['meter'].nunique():,}; meters with gaps: {is_gap.sum():,}")
    lines = (
        f"{x.meter}, {x.fault} ({x.channels}): {x.detail}" + f"; {x.action}" * (x.action != "none")
        for x in faults.itertuples()
    )
    say_some(lines, FINDINGS_SHOWN)
    say_notes(table.notes)
    say(f"written to {out}")
