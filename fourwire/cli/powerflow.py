"""`fourwire powerflow`"""

from typing import Annotated, Any

import typer

from fourwire.cli import common
from fourwire.cli.console import say, say_notes, say_size
from fourwire.wording import REPORT

TABLES = ("voltages", "branches", "loads", "losses", "unbalance", "violations")


@common.shared_options()
def powerflow(
    network: common.NetworkArgument,
    *,
    out: common.Out = common.DEFAULT_OUT,
    tables: Annotated[
        str, typer.Option(metavar="A,B", help=f"Of {', '.join(TABLES)}.")
    ] = "voltages,branches,violations",
    report: common.Report = False,
    limits: dict[str, Any],
    dialect: dict[str, Any],
) -> None:
    """Solve the unbalanced power flow with the network's own loads."""
    from fourwire.cli.summary import say_limits
    from fourwire.data_io.networks import read_network
    from fourwire.data_io.output.writing import OutputFolder
    from fourwire.estimation.result import choose_tables
    from fourwire.estimation.summary import Summary
    from fourwire.simulation.powerflow import powerflow as run

    names = choose_tables(tables, TABLES)
    grid = read_network(network, **dialect)
    folder = OutputFolder(out, inputs=[grid], names=[*names, *[REPORT] * report])
    result = run(grid, **limits)
    folder.ledger.run.outcome = {"warnings": result.warnings, "notes": common.network_notes(grid)}
    for name in names:
        folder.write(name, getattr(result, name))
    if report:
        common.write_report(folder, result)

    summary = Summary.of_power_flow(result)
    say_limits(summary)
    say_size(grid.name, len(grid.buses), len(grid.loads))
    load, losses = result.loads["p_kw"].sum(), result.losses["loss_kw"].sum()
    say(f"load {load:,.3f} kW, losses {losses:,.3f} kW")
    say_notes([*common.network_notes(grid), *summary.unchecked.values()])
    say(f"written to {out}")
