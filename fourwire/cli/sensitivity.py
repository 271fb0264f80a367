"""`fourwire sensitivity`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fourwire.cli import common
from fourwire.cli.console import say

if TYPE_CHECKING:
    import pandas as pd

SHOWN = 5  # readings, for the voltages and again for the angles


@common.shared_options()
def sensitivity(
    network: common.NetworkArgument,
    readings: common.ReadingsArgument,
    *,
    at: Annotated[
        Path | None, typer.Option(metavar="STATE.csv", help="Default: at the estimate.")
    ] = None,
    exact: Annotated[
        bool, typer.Option("--exact", help="The derivative of the noisy estimate itself.")
    ] = False,
    time: Annotated[str | None, typer.Option(help="Which snapshot of a series.")] = None,
    out: common.Out = common.DEFAULT_OUT,
    options: dict[str, Any],
    dialect: dict[str, Any],
) -> None:
    """Write M_xz, how each voltage follows each reading, and name those that matter most."""
    from fourwire.cli.summary import summarize
    from fourwire.data_io.output.writing import OutputFolder
    from fourwire.data_io.states import read_state
    from fourwire.estimation.estimate import estimate
    from fourwire.estimation.influences import influences
    from fourwire.estimation.sensitivity import one_snapshot
    from fourwire.estimation.sensitivity import sensitivity as run
    from fourwire.options import Options
    from fourwire.pseudo.unmetered import with_guesses

    grid, given = common.read_inputs(network, readings, dialect)
    table = one_snapshot(with_guesses(grid, given, Options.from_keywords(options)), time)
    state = None if at is None else read_state(at, **dialect)
    folder = OutputFolder(out, inputs=[grid, table, state, options.get("extend")], names=["mxz"])
    made = ["constraints", "residuals", "violations"]
    result = estimate(grid, table, tables=made, raise_on_failure=False, **options)
    matrix = run(result, at=state, exact=exact)
    folder.write("mxz", matrix)
    summarize(result)
    form = "the exact derivative" if exact else "Hachtel's form"
    say(f"M_xz, {len(matrix):,} by {matrix.shape[1]:,}: {form} at {at or 'the estimate'}")
    _say_influences(influences(matrix, result.residuals))
    say(f"written to {out}")


def _say_influences(table: "pd.DataFrame") -> None:
    for quantity, name, unit in (("v", "voltages", " V"), ("angle", "angles", "°")):
        rows = table[table["quantity"] == quantity].head(SHOWN)
        if rows.empty:
            continue
        say(f"readings that matter most to the {name}, by the effect of an error of one sigma:")
        width = rows["reading"].str.len().max()
        for row in rows.itertuples():
            say(
                f"  {row.reading:<{width}}  {row.share_percent:3.0f}% of the variance; "
                f"up to {row.largest:.3g}{unit}, at bus {row.bus}, phase {row.phase}"
            )
