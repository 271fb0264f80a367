"""Small placement problems, and their answers by finite differences and plain enumeration."""

import itertools

import numpy as np
import pandas as pd

from fourwire.cases.grids import random_grid
from fourwire.data_io.readings import read_plan
from fourwire.estimation.estimate import estimate
from fourwire.grid.probes import resolve_probes
from fourwire.simulation.plans import Meters, default_plan, plan_from_rows, rewire
from fourwire.simulation.powerflow import powerflow
from fourwire.simulation.simulate import simulate

GOALS = [
    *itertools.product(["voltage", "angle", "current"], ["rms", "worst"]),
    ("d-optimal", "rms"),
]


def small_problem(seed, *, unmetered=2, priced=False, buses=9, customers=7):
    """A grid, a plan that lacks some smart meters, and those, supervisors and rewirings to buy."""
    rng = np.random.default_rng(seed)
    network = random_grid(seed, buses=buses, customers=customers, loops=seed % 2)
    full = default_plan(network)
    table = full.table.drop(columns="value")
    missing = table["meter"].isin(rng.choice([x.name for x in network.loads], unmetered, False))
    meters = Meters(network)
    lines = [branch for branch in network.branches if branch.kind == "line"][1:]
    rows = [row for b in lines for row in meters.supervisor(b, b.buses[0], f"LS{b.name}")]
    offers = [table[missing], plan_from_rows(rows).table.drop(columns="value")]
    offers = [offer.assign(cost=1.0, replaces="") for offer in offers]
    for rotation in ("bca", "cab"):
        wired = rewire(network, full, rotation=rotation).table.drop(columns="value")
        wired = wired[wired["voltage_phase"] != ""]
        offers.append(wired.assign(meter=rotation, cost=0.0, replaces="TS"))
    candidates = pd.concat(offers, ignore_index=True)
    if priced:
        prices = {name: rng.choice([0.5, 1, 1.5, 2]) for name in candidates["meter"].unique()}
        candidates["cost"] *= candidates["meter"].map(prices)
    return network, table[~missing], candidates


class Oracle:
    """The covariance with a free source, sharing no derivative and no algebra with `place`."""

    def __init__(self, network, plan, candidates):
        self.costs = candidates.groupby("meter", sort=False)["cost"].first().to_dict()
        self.rewirings = set(candidates["meter"][candidates["replaces"] != ""])
        readings = read_plan(pd.concat([plan, candidates], ignore_index=True))
        self.owner = np.array([""] * len(plan) + candidates["meter"].tolist())
        self.existing = np.array(plan["meter"].tolist() + [""] * len(candidates))
        self.is_rewired = (self.existing == "TS") & readings.table["kind"].isin(
            ["p", "q"]
        ).to_numpy()

        layout, volt = network.layout, network.sources[0].nominal_volt
        state = powerflow(network).state[:, None]
        bases = np.diag([volt] * 3 + [network.typical_va / volt] * len(layout.legs))
        moves = np.hstack([bases, 1j * bases[:, 1:]])  # phase a keeps its angle, which is zero
        step = 1e-5 * network.circuit.solve(moves[:3] + 0j, moves[3:])

        def slope(function):
            near, far = (function(state + k * step) - function(state - k * step) for k in (1, 2))
            return (8 * near - far) / 12e-5

        self.rows = slope(resolve_probes(network, readings)[0].evaluate) / readings.sigmas[:, None]
        nodes = [k for k, node in enumerate(layout.nodes) if node.phase != "n"]
        flows = [
            k
            for k, (branch, end) in enumerate(layout.terminals, layout.terminal_currents.start)
            if branch.kind == "line" and branch.terminals[end].phase != "n"
        ]
        self.targets = {
            "voltage": slope(lambda x: np.abs(x[nodes]) / volt),
            "angle": slope(lambda x: np.degrees(np.angle(x[nodes] / state[nodes]))),
            "current": slope(lambda x: np.abs(x[flows])),
        }

    def sigmas(self, chosen, without=None):
        """Every goal's value with some candidates, and perhaps without an existing meter."""
        active = np.isin(self.owner, ["", *chosen]) & (self.existing != without)
        if self.rewirings.intersection(chosen):
            active &= ~self.is_rewired
        _, sizes, directions = np.linalg.svd(self.rows[active], full_matrices=False)
        if len(sizes) < self.rows.shape[1] or sizes[-1] < 1e-6:
            return dict.fromkeys(GOALS, np.inf)
        values = {("d-optimal", "rms"): np.exp(-np.log(sizes).mean())}
        for name, target in self.targets.items():
            variances = ((target @ directions.T / sizes) ** 2).sum(axis=1)
            values[name, "rms"] = np.sqrt(variances.mean())
            values[name, "worst"] = np.sqrt(variances.max())
        return values

    def everything_within(self, budget):
        """A row for each affordable set, with its cost and the value of each goal."""
        priced = [name for name in self.costs if name not in self.rewirings]
        most = int(budget / min(self.costs[name] for name in priced))
        sets = [
            (*some, *free)
            for count in range(most + 1)
            for some in itertools.combinations(priced, count)
            if sum(self.costs[name] for name in some) <= budget
            for free in [(), *((name,) for name in self.rewirings)]
        ]
        return pd.DataFrame(
            [{"cost": sum(self.costs[name] for name in s), **self.sigmas(s)} for s in sets]
        )


def estimated_sigmas(network, plan, target, profiles="rated", **options):
    """The sigmas that `estimate` reports from noise-free readings, with their buses."""
    readings = simulate(network, read_plan(plan), noise=False, profiles=profiles).readings
    result = estimate(network, readings, tables=["voltages", "branches"], **options)
    table = result.branches if target == "current" else result.voltages
    table = table[table["phase"].isin(["a", "b", "c"])].set_index("bus")
    if target == "current":
        lines = [branch.name for branch in network.branches if branch.kind == "line"]
        return table["i_sigma_amp"][table["element"].isin(lines)]
    if target == "angle":
        return table["angle_sigma_deg"]
    return table["v_sigma_volt"] * table["v_pu"] / table["v_volt"]


def rms(sigmas):
    return np.sqrt((sigmas**2).mean())
