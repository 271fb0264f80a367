"""Eq. 1 of Cano et al. 2021 as a student would code it: loops, and numerical derivatives.

It takes the network's tables, and shares no code with fourwire. Conductors are not coupled.
"""

import cmath
import math

import numpy as np
import pandas as pd

V_BASE, S_BASE = 400 / math.sqrt(3), 10e3
BASES = {"v": V_BASE, "i": S_BASE / V_BASE, "p": S_BASE / 1e3, "q": S_BASE / 1e3}
FLAT = {"a": (1, 0), "b": (1, -120), "c": (1, 120), "n": (0.01, 0)}


class PolarNewton:
    """`lines` maps a pair of buses to the ohms of a phase and a neutral. Bus 1 is the slack."""

    def __init__(self, lines, loaded, readings, is_fine=False):
        self.is_fine = is_fine
        self.ohms = lines | {(j, i): ohms for (i, j), ohms in lines.items()}
        self.buses = list(dict.fromkeys(bus for ends in lines for bus in ends))
        self.nodes = [(bus, p) for bus in self.buses for p in "abcn"]
        self.idle = [x for x in self.nodes[4:] if x[1] != "n" and x not in loaded]
        self.readings = list(readings.itertuples())
        bases = readings["kind"].map(BASES).to_numpy(float)
        self.z, self.sigmas = (readings[name].to_numpy() / bases for name in ("value", "sigma"))
        count = len(self.nodes)
        self.free = [k for k in range(2 * count) if k not in (0, 3, count + 3)]

    def functions(self, x):
        """[h; c]"""
        v = dict(zip(self.nodes, map(cmath.rect, *np.split(x, 2)[::-1]), strict=True))
        drawn, flow = dict.fromkeys(self.nodes, 0), {}
        for (i, j), ohms in self.ohms.items():
            for p in "abcn":
                flow[i, j, p] = (v[i, p] - v[j, p]) / ohms[p == "n"] * V_BASE**2 / S_BASE
                drawn[j, p] += flow[i, j, p]
        values = []
        for z in self.readings:
            current = flow["1", "2", z.phase] if z.bus == "1" else drawn[z.bus, z.phase]
            voltage = v[z.bus, z.voltage_phase or z.phase] - v[z.bus, "n"]
            s = voltage * current.conjugate()
            values.append({"v": abs(voltage), "i": abs(current), "p": s.real, "q": s.imag}[z.kind])
        zeros = [(v[i, p] - v[i, "n"]) * -drawn[i, p].conjugate() for i, p in self.idle]
        zeros += [-sum(drawn[i, p] for p in "abcn") for i in self.buses[1:]]
        return np.concatenate([values, np.array(zeros).view(float)])

    def jacobian(self, x):
        """By central differences, which `is_fine` takes to the fourth order."""

        def slopes(size):
            moves = size * np.eye(len(x))[self.free]
            return np.array([self.functions(x + d) - self.functions(x - d) for d in moves]).T / size

        return (4 * slopes(1e-4) - slopes(2e-4)) / 6 if self.is_fine else slopes(1e-6) / 2

    def run(self, start=None, spoil=lambda jacobian, iteration: None, steps=40):
        """The table of iterates. `spoil` may change [H; C] on the way to each."""
        if start is None:
            rows = [(*x, FLAT[x[1]][0] * V_BASE, FLAT[x[1]][1]) for x in self.nodes]
            start = pd.DataFrame(rows, columns=["bus", "phase", "v_volt", "angle_deg"])
        start = start.set_index(["bus", "phase"]).loc[self.nodes]
        x = np.concatenate([np.radians(start["angle_deg"].fillna(0)), start["v_volt"] / V_BASE])
        x[len(self.nodes) + 3] = 0
        self.iterates, r, n = [x.copy()], len(self.z), len(self.free)
        for iteration in range(1, steps + 1):
            f, jacobian = self.functions(x), self.jacobian(x)
            spoil(jacobian, iteration)
            hachtel = np.zeros((len(f) + n,) * 2)
            hachtel[:r, :r] = np.diag(self.sigmas**2 / self.sigmas.min() ** 2)
            hachtel[np.r_[:r, r + n : len(hachtel)], r : r + n] = jacobian
            hachtel[r : r + n] = hachtel[:, r : r + n].T
            right = np.concatenate([self.z - f[:r], np.zeros(n), -f[r:]])
            x[self.free] += (step := np.linalg.solve(hachtel, right)[r : r + n])
            self.iterates.append(x.copy())
            if np.abs(step).max() <= 1e-5:
                break
        rows = [
            (k, *node, V_BASE * size, math.degrees(angle))
            for k, x in enumerate(self.iterates)
            for node, angle, size in zip(self.nodes, *np.split(x, 2), strict=True)
        ]
        return pd.DataFrame(rows, columns=["iteration", "bus", "phase", "v_volt", "angle_deg"])


def polar_newton(network, readings, is_fine=False):
    """For a generated grid. Customers who share a node get one injection."""
    lines = {
        x.buses: (x.impedance[0, 0], x.impedance[3, 3])
        for x in network.branches
        if x.kind == "line"
    }
    loaded = {(load.bus, leg.phase) for load in network.loads for leg in load.legs}
    table = readings.table.astype(dict.fromkeys(["kind", "bus", "phase", "voltage_phase"], str))
    is_power = table["kind"].isin(["p", "q"])
    groups = table[is_power].groupby(["kind", "bus", "phase", "voltage_phase"], as_index=False)
    powers = groups.agg(value=("value", "sum"), sigma=("sigma", np.linalg.norm))
    return PolarNewton(lines, loaded, pd.concat([table[~is_power], powers]), is_fine)
