"""Section V-B: three gross errors at once in one synchronous snapshot."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from fourwire.cases.lv_76 import lv_76
from fourwire.errors import FourwireWarning
from fourwire.estimation.bad_data.leverage import flat_jacobian, leverage
from fourwire.estimation.estimate import estimate
from fourwire.grid.network import Network
from fourwire.grid.readings import Readings
from fourwire.simulation.plans import default_plan
from fourwire.simulation.scenarios import make_scenario
from fourwire.simulation.simulate import Simulation, Simulator
from fourwire.studies.ahmed_2022 import published

EVENING = "2026-01-01T19:00"
# name: (whether the supervisor is wired for synthetic readings, options)
METHODS: dict[str, tuple[bool, dict[str, Any]]] = {
    "wls": (False, {}),
    "synthetic": (True, {}),
    "ps": (False, {"criterion": "ps", "angle_reference": "mean"}),
    "lnr": (False, {"criterion": "lnr"}),
    "synthetic_lnr": (True, {"criterion": "lnr"}),
    "robust": (False, {"criterion": "robust"}),
    "synthetic_robust": (True, {"criterion": "robust"}),
}


def gross_errors(seed: int) -> dict[str, Any]:
    """Tables II and III, on the scaled loads of an evening, with the paper's tampered customer."""
    network = lv_76()
    methods, types = {}, []
    for name, (is_synthetic, options) in METHODS.items():
        simulation, customer = _snapshot(network, is_synthetic, seed)
        readings, rows = corrupt(simulation.readings, customer, published.TAMPERED_PHASE)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FourwireWarning)
            result = estimate(network, readings, raise_on_failure=False, **options)
        errors = result.voltages["v_volt"] - simulation.truth["v_volt"]
        flagged = result.residuals["flagged"].to_numpy()
        methods[name] = {
            "status": result.snapshots["status"].iloc[0],
            "actual": simulation.readings.table["value"].to_numpy()[rows],
            "estimate": result.residuals["estimate"].to_numpy()[rows],
            "residual": result.residuals["residual"].to_numpy()[rows],
            "largest_voltage_error_volt": errors.abs().max(),
            "found": int(flagged[rows].sum()),
            "others_flagged": int(flagged.sum() - flagged[rows].sum()),
            "published_estimate": published.GROSS_ESTIMATES.get(name),
        }
        if name == "ps":
            jacobian = flat_jacobian(result.solved[0].estimator.problem)
            points = leverage(jacobian[: len(readings)], readings.sigmas)
            types = ["leverage" if weight < 1 else "outlier" for weight in points.weights[rows]]
    return {
        "readings": published.GROSS_READINGS,
        "types": types,
        "published_types": published.GROSS_TYPES,
        "published_actual": published.GROSS_ACTUAL,
        "methods": methods,
    }


def corrupt(
    readings: Readings, customer: str, phase: str, head_phase: str = published.HEAD_PHASE
) -> tuple[Readings, list[int]]:
    """Divide a meter's P and V by 20 and multiply a head flow by 20. Also gives their positions."""
    table = readings.table
    wanted = [(customer, "p", phase), ("TS", "p", head_phase), (customer, "v", phase)]
    keys = list(zip(table["meter"], table["kind"], table["phase"], strict=True))
    rows = [keys.index(key) for key in wanted]
    factors = np.ones(len(table))
    factors[rows] = published.FACTOR ** np.array([-1, 1, -1])
    return replace(readings, table=table.assign(value=table["value"] * factors)), rows


def _snapshot(network: Network, is_synthetic: bool, seed: int) -> tuple[Simulation, str]:
    place = (published.TAMPERED_BUS, published.TAMPERED_PHASE)
    leg = next(k for k, (x, leg) in enumerate(network.layout.legs) if (x.bus, leg.phase) == place)
    scenario = make_scenario(
        network,
        seed=seed,
        profiles="generated",
        snapshots=1,
        start=EVENING,
        load_scale=published.LOAD_SCALE,
        source_unbalance_deg=0.3,
    )
    powers = scenario.leg_powers(scenario.seconds)
    powers[:, leg] = 1e3 * published.GROSS_ACTUAL["standard"][0] * (1 + 0.1j)
    plan = default_plan(network, synthetic=is_synthetic)
    simulator = Simulator(network, plan, replace(scenario, leg_powers=lambda _: powers), seed=seed)
    return simulator.run(), network.layout.legs[leg][0].name
