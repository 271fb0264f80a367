"""Generated cases with gross errors or delayed readings, and the errors of estimates on them."""

from dataclasses import replace

import numpy as np

import fourwire as fw
from fourwire.cases.grids import random_grid
from fourwire.studies.ahmed_2022.gross_errors import corrupt


def tampered(seed, *, synthetic):
    """A grid, readings with the three gross errors, their rows, and the true voltages.

    Every third grid is lv-76. In every other case the tampered customer draws 9 kW.
    """
    rng = np.random.default_rng(seed)
    size = {"buses": int(rng.integers(20, 77)), "customers": int(rng.integers(18, 55))}
    network = random_grid(seed, **size) if seed % 3 else fw.read_network("lv-76")
    loads, k = list(network.loads), rng.integers(len(network.loads))
    if seed % 2:
        legs = (loads[k].legs[0]._replace(power=9000 + 1500j), *loads[k].legs[1:])
        loads[k] = replace(loads[k], legs=legs)
        network = replace(network, loads=tuple(loads))
    simulation = fw.simulate(network, fw.default_plan(network, synthetic=synthetic), seed=seed)
    phases = loads[k].legs[0].phase, "abc"[rng.integers(3)]
    return network, *corrupt(simulation.readings, loads[k].name, *phases), simulation.truth


def small_stream(seed=0, *, estimates=20, synthetic=False, customers=6, **scenario):
    network = random_grid(seed, buses=customers + 2, customers=customers)
    scenario = {
        "start": "2026-01-01T17:00",
        "load_scale": 2.0,
        "source_drift_percent": 0.5,
        "source_unbalance_deg": 0.3,
    } | scenario
    plan = fw.default_plan(network, synthetic=synthetic)
    return network, fw.simulate_plc(network, plan, estimates=estimates, seed=seed, **scenario)


def phase_errors(result, truth):
    """The estimated phase voltages, with the columns `volt` and `degree` of absolute errors."""
    keys = ["bus", "phase"] + ["time"] * bool(truth["time"].notna().any())
    both = result.voltages.merge(truth, on=keys, suffixes=("", "_true"))
    both = both[both["phase"] != "n"]
    return both.assign(
        volt=(both["v_volt"] - both["v_volt_true"]).abs(),
        degree=((both["angle_deg"] - both["angle_deg_true"] + 180) % 360 - 180).abs(),
    )
