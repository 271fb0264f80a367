"""One more snapshot as a Python program pays for it, by each way to the `voltages` table."""

import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import pyomo.environ as pyo

import fourwire as fw
from benchmarks.cases import Case
from benchmarks.measure import FEW_SHARE, one_more_ms, verdict
from benchmarks.pace import error_volt
from benchmarks.peers import peer_pace

# By buses and customers: the snapshots of the peer, of newton and of ipopt; and targets of ratios.
GRIDS = {
    (76, 54): (
        (1440, 1440, 240),
        {"newton": 1, "newton, sigmas": 2.5, "ipopt": 8, "ipopt, mean": 11, "ipopt, equality": 11},
    ),
    (906, 54): ((240, 480, 240), {"newton": None, "ipopt": None, "ipopt, mean": None}),
    (906, 250): ((120, 480, 120), {"newton": 0.6, "ipopt": 3, "ipopt, mean": 4}),
}
ALONE = "ipopt, no warm-up"


def routes(scratch: Path, quick: bool) -> None:
    """One more snapshot, from readings in memory to the voltages table."""
    if not find_spec("power_grid_model"):
        print("  skipped: power-grid-model is not installed")
        return
    shrink, repeats = (6, 1) if quick else (1, 3)
    for size in list(GRIDS)[: 1 if quick else None]:
        compare(Case(scratch, *size), shrink, repeats)


def compare(case: Case, shrink: int, repeats: int) -> None:
    customers = len(case.network.loads)
    counts, targets = GRIDS[len(case.network.buses), customers]
    of_peer, of_newton, of_ipopt = (count // shrink for count in counts)
    peer, error = peer_pace(case, of_peer, repeats)
    print(f"{case.name}, {customers} customers: CPU ms, ratio, RMS error in V, warm-up steps,")
    print("the solver's own iterations, and the target")
    print(f"  {'power-grid-model':<20}{peer:8.2f}{1:7.2f}{error:7.3f}")
    for name, many, options in (
        ("newton", of_newton, {"solver": "newton"}),
        ("newton, sigmas", of_ipopt, {"solver": "newton", "uncertainty": True}),
        ("ipopt", of_ipopt, {}),
        ("ipopt, mean", of_ipopt, {"angle_reference": "mean"}),
        ("ipopt, equality", of_ipopt, {"extend": partial(_hold_source, _source_pu(case))}),
        (ALONE, of_ipopt // 3, {"warm_up": False}),
    ):
        if name not in (*targets, ALONE):
            continue
        ms, result = _one_more(case, many, repeats, {"uncertainty": False} | options)
        steps, total = (result.snapshots[x].mean() for x in ("warm_up_steps", "iterations"))
        print(
            f"  {name:<20}{ms:8.2f}{ms / peer:7.2f}{error_volt(case, **options):7.3f}"
            f"{steps:6.1f}{total - steps:6.2f}  {verdict(ms / peer, at_most=targets.get(name))}",
            flush=True,
        )


def _one_more(case: Case, many: int, repeats: int, options: dict) -> tuple[float, fw.Result]:
    readings = {count: case.day(count).readings for count in (many // FEW_SHARE, many)}
    results = {}

    def work(count: int) -> None:
        results[count] = fw.estimate(
            case.network, readings[count], tables="voltages", raise_on_failure=True, **options
        )

    with warnings.catch_warnings(action="ignore", category=fw.FourwireWarning):
        return one_more_ms(work, *readings, repeats), results[many]


def _source_pu(case: Case) -> float:
    source = case.network.sources[0]
    return float(abs(source.emf[1]) / source.nominal_volt)


def _hold_source(per_unit: float, model: pyo.ConcreteModel) -> None:
    """A user's nonlinear equality, which is true: a regulator holds the source's phase b."""
    feed = model.feeds.at(2)
    model.held = pyo.Constraint(
        expr=model.emf_re[feed] ** 2 + model.emf_im[feed] ** 2 == per_unit**2
    )
