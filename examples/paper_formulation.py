"""The four-bus case of Cano et al. 2021 in plain Pyomo, with the paper's polar unknowns.

fourwire gives it only the table of readings, and the answer to compare with.
"""

import cmath
import math
import tempfile
from pathlib import Path

import casadi
import pyomo.environ as pyo
from pyomo.repn.plugins.nl_writer import NLWriter

import fourwire as fw

V_BASE, S_BASE = 400 / math.sqrt(3), 10e3
BASES = {"v": V_BASE, "i": S_BASE / V_BASE, "p": S_BASE / 1e3, "q": S_BASE / 1e3}  # V, A, kW, kvar
BUSES, SLACK = "1234", "1"
FLAT = {"a": (1, 0), "b": (1, -120), "c": (1, 120), "n": (0.01, 0)}  # pu and degrees

# Table 1: the admittance of each conductor of each line, in both directions.
LINES = {  # R of a phase, R of the neutral, and X
    ("1", "2"): (1.8e-2, 2.9e-2, 1.7e-3),
    ("2", "3"): (3.2e-2, 5.1e-2, 3.0e-3),
    ("2", "4"): (2.4e-2, 3.8e-2, 2.9e-3),
}
Y = {
    (i, j, p): 1 / complex(r_neutral if p == "n" else r_phase, x)
    for ends, (r_phase, r_neutral, x) in LINES.items()
    for i, j in (ends, ends[::-1])
    for p in FLAT
}
readings = fw.read_readings("four-bus:synthetic")

# x = [θ | V], less the slack's earthed neutral and the angle of its phase a: 29 unknowns.
model = pyo.ConcreteModel()
model.V = pyo.Var(list(BUSES), list(FLAT), initialize=lambda _, i, p: FLAT[p][0])
model.theta = pyo.Var(list(BUSES), list(FLAT), initialize=lambda _, i, p: math.radians(FLAT[p][1]))
for fixed in (model.V[SLACK, "n"], model.theta[SLACK, "n"], model.theta[SLACK, "a"]):
    fixed.fix(0)


def across(first, second):
    """The voltage between two nodes, as a real and an imaginary part."""
    V, theta = model.V, model.theta
    return [V[first] * f(theta[first]) - V[second] * f(theta[second]) for f in (pyo.cos, pyo.sin)]


def flow(i, j, p):
    """The current from bus i to bus j in conductor p."""
    (re, im), g, b = across((i, p), (j, p)), Y[i, j, p].real, Y[i, j, p].imag
    return g * re - b * im, g * im + b * re


def drawn(i, p):
    """The current that the customers of bus i draw from conductor p."""
    arriving = [flow(j, i, p) for j in BUSES if (j, i, p) in Y]
    return [sum(parts) for parts in zip(*arriving, strict=True)]


def h(reading):
    """Eq. 2 and 3; and eq. 6 and 7, where the voltage probe is on another phase."""
    bus, p = reading.bus, reading.phase
    v_re, v_im = across((bus, reading.voltage_phase or p), (bus, "n"))
    i_re, i_im = flow("1", "2", p) if reading.element == "L1-2" else drawn(bus, p)
    return {
        "v": pyo.sqrt(v_re**2 + v_im**2),
        "i": pyo.sqrt(i_re**2 + i_im**2 + 1e-12),  # so that it has a slope at the flat start
        "p": v_re * i_re + v_im * i_im,
        "q": v_im * i_re - v_re * i_im,
    }[reading.kind]


model.J = pyo.Objective(
    expr=sum(((z.value - BASES[z.kind] * h(z)) / z.sigma) ** 2 for z in readings.table.itertuples())
)


# Every phase here has a meter, so there is no zero injection: 6 constraints.
@model.Constraint(list(BUSES.replace(SLACK, "")), [0, 1])
def current_balance(_, bus, part):
    return sum(drawn(bus, p)[part] for p in FLAT) == 0


# With an `ipopt` executable, this block is `pyo.SolverFactory("ipopt").solve(model)`.
with tempfile.TemporaryDirectory() as folder:
    with (path := Path(folder, "model.nl")).open("w") as file:
        variables = NLWriter().write(model, file, linear_presolve=False).variables
    nl = casadi.NlpBuilder()
    nl.import_nl(str(path))
ipopt = casadi.nlpsol("paper", "ipopt", nl, {"ipopt.print_level": 0, "print_time": False})
solution = ipopt(x0=nl.x_init, lbg=nl.g_lb, ubg=nl.g_ub)
for variable, value in zip(variables, solution["x"].elements(), strict=True):
    variable.value = value

ours = fw.estimate("four-bus", readings, solver="newton")
difference_volt = max(
    abs(
        cmath.rect(V_BASE * model.V[x.bus, x.phase].value, model.theta[x.bus, x.phase].value)
        - cmath.rect(x.v_volt, math.radians(x.angle_deg))
    )
    for x in ours.voltages.fillna({"angle_deg": 0}).itertuples()
)
print(f"objective {pyo.value(model.J):.6f}; fourwire's is {ours.snapshots['objective'][0]:.6f}")
print(f"the voltages differ by at most {difference_volt:.1g} V")
