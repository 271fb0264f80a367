"""`fourwire crosscheck`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fourwire.cli import common
from fourwire.cli.console import progress_bar, say, say_notes
from fourwire.wording import counted

if TYPE_CHECKING:
    from fourwire.audit.crosscheck import Crosscheck
    from fourwire.audit.departures import Comparison
    from fourwire.audit.printed_run import PrintedRun
    from fourwire.audit.state_audit import Audit

SHOWN = 3
OTHER_OPTIMUM_VOLT = 1.0
FILES = ("crosscheck.json", "comparison", "differences", "matrices.npz", "matrices.mat")
ENDINGS = {
    "converged": "converges in {}",
    "singular": "STOPS after {}: Hachtel's matrix is singular",
    "diverged": "DIVERGES in {}",
    "iteration_limit": "does NOT converge in {}",
}
AUDIT_TABLES = ("voltages", "readings", "constraints")


@common.shared_options()
def crosscheck(
    network: common.NetworkArgument,
    readings: common.ReadingsArgument,
    *,
    state: Annotated[
        Path | None, typer.Option(metavar="STATE.csv", help="Audit this answer too.")
    ] = None,
    time: Annotated[str | None, typer.Option(help="Only this snapshot of a series.")] = None,
    as_printed: Annotated[
        bool, typer.Option("--as-printed", help="Also run the papers' own polar iteration.")
    ] = False,
    start: Annotated[
        Path | None, typer.Option(metavar="STATE.csv", help="Where it starts. Default: flat.")
    ] = None,
    iterates: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Compare these iterates with its own.")
    ] = None,
    tolerance_volt: Annotated[
        float, typer.Option(help="Phasors agree if they are this close.")
    ] = 5e-3,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with status 1 if anything disagrees.")
    ] = False,
    out: common.Out = common.DEFAULT_OUT,
    options: dict[str, Any],
    dialect: dict[str, Any],
) -> None:
    """Compare IPOPT with the independent Newton solver, audit a state, and export H, C and R."""
    from fourwire.audit.crosscheck import crosscheck as run
    from fourwire.data_io.output.matrix_files import write_mat, write_npz
    from fourwire.data_io.output.writing import OutputFolder
    from fourwire.data_io.states import read_iterates, read_state

    grid, table = common.read_inputs(network, readings, dialect)
    given = None if state is None else read_state(state, **dialect)
    names = [*FILES, *(f"audit_{name}" for name in AUDIT_TABLES if given)]
    first, theirs = (x and read_iterates(x, **dialect) for x in (start, iterates))
    names += ["iterates"] * bool(as_printed or first or theirs) + ["departures"] * bool(theirs)
    folder = OutputFolder(out, inputs=[grid, table, given, first, theirs], names=names)
    with progress_bar("snapshots") as progress:
        check = run(
            grid,
            table,
            state=given,
            time=time,
            as_printed=as_printed,
            start=first,
            iterates=theirs,
            tolerance_volt=tolerance_volt,
            progress=progress,
            **options,
        )
    has_estimate = check.snapshots[["objective", "objective_newton"]].notna().any(axis=None)
    if not has_estimate:
        folder.keep_earlier()
    folder.write("comparison", check.snapshots)
    folder.write("differences", check.voltages)
    folder.write_json("crosscheck", _figures(check))
    _say_comparison(check)
    if check.audit:
        for name in AUDIT_TABLES:
            folder.write(f"audit_{name}", getattr(check.audit, name))
        _say_audit(check.audit, str(state), tolerance_volt)
    if printed := check.as_printed:
        folder.write("iterates", printed.iterates)
        _say_iteration(printed)
        if printed.comparison:
            folder.write("departures", printed.comparison.table)
            _say_departure(printed.comparison, str(iterates))
    if printed or has_estimate:
        arrays = printed.arrays() if printed else check.matrices().arrays()
        write_npz(arrays, folder.path("matrices.npz"))
        write_mat(arrays, folder.path("matrices.mat"))
    say_notes(check.notes)
    say(f"written to {out}")
    raise typer.Exit(0 if check.converged and (check.agrees or not strict) else 1)


def _figures(check: "Crosscheck") -> dict[str, Any]:
    table = check.snapshots
    differences = ("difference_volt", "objective_difference", "mxz_difference")
    return {
        "agrees": check.agrees,
        "solvers": [check.solver, "newton"],
        "snapshots": len(table),
        "snapshots_agreeing": table["agrees"].sum(),
        **{name: table[name].abs().max() for name in differences},
        "audit": check.audit.figures() if check.audit else None,
        "as_printed": check.as_printed.figures() if check.as_printed else None,
    }


def _say_comparison(check: "Crosscheck") -> None:
    table, figures = check.snapshots, _figures(check)
    count = f" on {table['agrees'].sum():,} of {len(table):,} snapshots" * (len(table) > 1)
    is_compared = table["difference_volt"].notna()
    verdict = "agree" if table["agrees"].any() else "DISAGREE"
    say(
        f"{check.solver} and newton {verdict if is_compared.any() else 'cannot be compared'}{count}"
    )
    if is_compared.any():
        worst = table.loc[table["difference_volt"].idxmax()]
        say(f"  state      differs by at most {figures['difference_volt']:.2g} V")
        say(
            f"  objective  {worst['objective']:.8g} and {worst['objective_newton']:.8g}"
            + " there" * bool(count)
        )
    if table["mxz_difference"].notna().any():
        say(f"  M_xz       differs by at most {100 * figures['mxz_difference']:.2g}%")
    if check.solver != "current-based" and figures["difference_volt"] > OTHER_OPTIMUM_VOLT:
        say("  weak angles can leave several optima: try synthetic wiring or --angle-reference")
    for row in table[~is_compared].head(SHOWN).itertuples():
        when = f"{row.time}: " * bool(count)
        say(f"  {when}{check.solver} {row.status}, newton {row.status_newton}: {row.message}")


def _say_iteration(run: "PrintedRun") -> None:
    at, last = run.matrices(0), run.steps.iloc[-1]
    say(f"the papers' iteration {ENDINGS[run.status].format(counted(len(run.steps) - 1, 'step'))}")
    say(f"  size       {len(at.x):,} unknowns, {len(at.z):,} readings, {len(at.c):,} constraints")
    say(f"  objective  {last['objective']:.8g}")
    if last["difference_volt"] >= 0:
        other = run.status == "converged" and not run.is_optimum
        say(
            f"  ends       {last['difference_volt']:.2g} V from the optimum" + ": NOT there" * other
        )


def _say_departure(comparison: "Comparison", name: str) -> None:
    table, first = comparison.table.set_index("iteration"), comparison.departure
    if first is None:
        worst = table["difference_volt"].max()
        say(f"{name} agrees in {counted(len(table), 'iterate')}, to {worst:.2g} V")
        return
    row = table.loc[first]
    say(f"{name} DEPARTS at iteration {first}, most at bus {row['bus']}, phase {row['phase']}")
    say(f"  its own    {row['v_volt']:.7g} V at {row['angle_deg']:.7g}°")
    say(f"  ours       {row['v_ours_volt']:.7g} V at {row['angle_ours_deg']:.7g}°")
    say(
        f"  distance   {row['difference_volt']:.2g} V, where {row['allowed_volt']:.2g} V is allowed"
    )


def _say_audit(audit: "Audit", name: str, tolerance_volt: float) -> None:
    nodes = len(audit.voltages)
    scope = f", at the {nodes - audit.missing_nodes:,} of {nodes:,} nodes that it gives"
    verdict = f"{name} is {'' if audit.is_optimum else 'NOT '}the optimum, to {tolerance_volt:g} V"
    say(verdict + scope * bool(audit.missing_nodes))
    say(
        f"  objective     {audit.objective:.8g}; at the nearest state that obeys the network "
        f"{audit.objective_nearest:.8g}; at the optimum {audit.objective_optimum:.8g}"
    )
    say(f"  violation     {audit.violation_volt:.2g} V")
    say(
        f"  stationarity  {audit.stationarity_sigma:.2g} standard deviations to a Gauss-Newton step"
    )
    worst = audit.voltages.iloc[0]
    say(
        f"  distance      {audit.distance_sigma:.2g} standard deviations; "
        f"{audit.difference_volt:.2g} V at bus {worst['bus']}, phase {worst['phase']}"
    )
    if audit.missing_nodes:
        say(f"  {audit.missing_nodes:,} voltages that it does not give were fitted")
    if audit.is_optimum:
        return
    for row in audit.readings.head(SHOWN).itertuples():
        say(
            f"  reading {row.reading} is {row.residual_sigma:+.3g} sigma off, "
            f"and {row.residual_optimum_sigma:+.3g} at the optimum"
        )
    broken = audit.constraints[audit.constraints["violation_volt"] > tolerance_volt / 10]
    for row in broken.head(SHOWN).itertuples():
        say(
            f"  constraint {row.constraint} at {row.where} is off by {row.violation:.3g} {row.unit}"
        )
