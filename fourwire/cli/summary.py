"""The few lines that a command prints about a result."""

from collections import Counter

import pandas as pd

from fourwire.cli.console import say, say_notes
from fourwire.estimation.result import Result
from fourwire.solvers.engine import CONVERGED

SHOWN = 8


def summarize(result: Result) -> None:
    network, snapshots = result.network, result.snapshots
    done = snapshots[snapshots["status"] == CONVERGED]
    say(f"{network.name}: {len(network.buses):,} buses, {len(network.loads):,} customers")
    used, skipped = (int(snapshots[name].sum()) for name in ("readings", "skipped"))
    why = " (blank, or outside the estimated part)" * bool(skipped)
    say(f"{used:,} readings used, {skipped:,} skipped{why}")
    line = f"{len(done):,} of {len(snapshots):,} snapshots estimated"
    if len(done):
        mean = "mean " * (len(done) > 1)
        line += f"; {mean}objective {done['objective'].mean():.6g}"
        line += f" with {done['dof'].mean():.6g} degrees of freedom"
    say(line)
    if len(result.tables.get("voltages", ())):
        _voltage_range(result.voltages)
    if "residuals" in result.tables and (flagged := int(result.residuals["flagged"].sum())):
        say(f"{flagged:,} readings flagged in the residuals")
    if "constraints" in result.tables:
        _active_constraints(result.constraints, len(done))
    if len(done) == 1 and "variables" in result.tables:
        for name, value in result.variables[["name", "value"]].head(SHOWN).to_numpy():
            say(f"variable {name} = {value:.6g}")
    say_notes(result.notes)
    say_failures(snapshots)


def say_failures(snapshots: pd.DataFrame) -> None:
    failed = snapshots[snapshots["status"] != CONVERGED]
    for time, status, message in failed[["time", "status", "message"]].head(SHOWN).to_numpy():
        say(f"{status}: {message}" if pd.isna(time) else f"{time}: {status}: {message}")
    if len(failed) > SHOWN:
        say(f"and {len(failed) - SHOWN:,} more snapshots without an estimate")


def _voltage_range(voltages: pd.DataFrame) -> None:
    live = voltages[voltages["v_pu"] > 0.3]
    if len(live):
        low, high = live.loc[live["v_pu"].idxmin()], live["v_pu"].max()
        where = f"bus {low['bus']}, phase {low['phase']}"
        say(f"voltages to earth from {low['v_pu']:.4f} pu ({where}) to {high:.4f} pu")


def _active_constraints(constraints: pd.DataFrame, snapshots: int) -> None:
    own = constraints[~constraints["name"].astype(str).str.startswith("angle_reference[")]
    active = own[own["active"].astype(bool)]
    if len(own) and not len(active):
        say("none of the added constraints is active")
    counts = Counter(active["name"])
    for name, count in counts.most_common(2 * SHOWN):
        multiplier = active.loc[active["name"] == name, "multiplier"].iloc[0]
        detail = f"multiplier {multiplier:.6g}" if snapshots == 1 else f"in {count:,} snapshots"
        say(f"active constraint {name} ({detail})")
    if len(counts) > 2 * SHOWN:
        say(f"and {len(counts) - 2 * SHOWN:,} more active constraints")
