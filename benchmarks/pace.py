"""The cost of one more snapshot, by each solver and by the peers."""

import warnings
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import fourwire as fw
from benchmarks.cases import SCORED, Case
from benchmarks.measure import FEW_SHARE, command, cpu_seconds, one_more_ms, verdict
from benchmarks.peers import NL_SOLVER, peer_pace, stock_pyomo
from fourwire.solvers.routes import list_routes

BARE = ("--no-uncertainty", "--tables", "snapshots")
TARGETS = {("newton", 76): 2, ("newton", 906): 0.25, ("ipopt", 76): 15, ("ipopt", 906): 1.5}
SNAPSHOTS = {"newton": 2880, "current-based": 2880, "ipopt": 480, "cyipopt": 240}


def pace(scratch: Path, quick: bool) -> None:
    """One more snapshot, 54 metered customers, reading the CSV file included."""
    routes = {route.name for route in list_routes() if route.works}
    shrink, repeats = (6, 1) if quick else (1, 3)
    for buses in (76,) if quick else (76, 906):
        case = Case(scratch, buses)
        print(f"{case.name:<24}{'CPU ms':>9}{'ratio':>9}{'RMS error, V':>14}  target")
        peer = None
        if find_spec("power_grid_model"):
            many = (1440 if buses == 76 else 240) // shrink
            peer, error = peer_pace(case, many, repeats)
            _row("power-grid-model", peer, peer, error)
        else:
            print("  power-grid-model is not installed, so there are no ratios")
        for solver, many in SNAPSHOTS.items():
            if solver in routes:
                cost = _one_more(case, many // shrink, repeats, "--solver", solver, *BARE)
                _row(
                    solver,
                    cost,
                    peer,
                    error_volt(case, solver=solver),
                    TARGETS.get((solver, buses)),
                )
        cost = _one_more(case, SNAPSHOTS["cyipopt"] // shrink, repeats, "--no-warm-up", *BARE)
        _row("ipopt, no warm-up", cost, peer, error_volt(case, warm_up=False))
        for solver in ("newton", "ipopt"):
            options = ("--solver", solver, "--angle-reference", "mean", *BARE)
            cost = _one_more(case, SNAPSHOTS[solver] // shrink, repeats, *options)
            error = error_volt(case, solver=solver, angle_reference="mean")
            _row(f"{solver}, angle reference", cost, peer, error)
        if NL_SOLVER in routes:
            count = 2 if quick or buses > 76 else 8
            found = []
            case.day(count)
            seconds = cpu_seconds(lambda c=case, n=count, f=found: f.append(stock_pyomo(c, n)))
            _row(
                f"stock Pyomo ({count} solves)",
                1e3 * seconds / count,
                peer,
                case.error_volt(count, found[0]),
            )
        else:
            print("  the stock Pyomo route needs `pip install pyomo-pounce`")


def uncertainty(scratch: Path, quick: bool) -> None:
    """One more snapshot with standard deviations, over one without."""
    many, repeats = (40, 1) if quick else (160, 2)
    choices = {"voltages": ("--tables", "voltages"), "all tables": ()}
    for buses in (76,) if quick else (76, 906):
        case = Case(scratch, buses)
        print(f"{case.name:<30}{'without, ms':>12}{'with, ms':>10}{'ratio':>8}  target")
        for solver, (name, tables) in product(("ipopt", "newton"), choices.items()):
            without, with_ = (
                _one_more(case, many, repeats, "--solver", solver, *tables, *flag)
                for flag in (["--no-uncertainty"], [])
            )
            target = verdict(with_ / without, at_most=2 if solver == "ipopt" else None)
            label = f"{solver}, {name}"
            print(f"  {label:<28}{without:12.2f}{with_:10.2f}{with_ / without:8.2f}  {target}")


def _one_more(case: Case, many: int, repeats: int, *options: str) -> float:
    lines = {count: case.estimate(count, *options) for count in (many // FEW_SHARE, many)}
    return one_more_ms(lambda count: command(*lines[count]), *lines, repeats)


def error_volt(case: Case, **options: object) -> float:
    with warnings.catch_warnings(action="ignore", category=fw.FourwireWarning):
        readings = case.day(SCORED).readings
        table = fw.estimate(
            case.network, readings, tables="voltages", **{"uncertainty": False} | options
        ).voltages
    return case.error_volt(SCORED, table["v_pn_volt"].to_numpy().reshape(SCORED, -1, 4)[..., :3])


def _row(
    name: str, ms: float, peer: float | None, error: float, target: float | None = None
) -> None:
    ratio, met = (f"{ms / peer:.2f}", verdict(ms / peer, at_most=target)) if peer else ("", "")
    print(f"  {name:<24}{ms:7.2f}{ratio:>9}{error:14.3f}  {met}")
