"""A known power factor: one equality, and the reactive power is known ten times better."""

import math

import pyomo.environ as pyo

import fourwire as fw

network, readings = fw.read_network("four-bus"), fw.read_readings("four-bus:synthetic")
model = fw.build_model(network, readings)
plain = fw.solve(model)

tangent = math.tan(math.acos(0.995))
model.power_factor = pyo.Constraint(
    expr=model.q_kvar["SM2", "a"] == tangent * model.p_kw["SM2", "a"]
)
known = fw.solve(model)

for name, result in (("readings alone", plain), ("with the power factor", known)):
    leg = result.loads.set_index(["load", "phase"]).loc["SM2", "a"]
    print(f"{name}: {leg['q_kvar']:.3f} ± {leg['q_sigma_kvar']:.3f} kvar")
