"""Weighted least absolute values, stated exactly: each residual is split into two slacks.

The optimum passes through as many readings as there are unknowns, and its sigmas follow from those.
"""

import pyomo.environ as pyo

import fourwire as fw

model = fw.build_model("four-bus", "four-bus:synthetic")
model.above = pyo.Var(model.readings, within=pyo.NonNegativeReals)
model.below = pyo.Var(model.readings, within=pyo.NonNegativeReals)


@model.Constraint(model.readings)
def split(model, i):
    return model.above[i] - model.below[i] == model.weight[i] * model.residual[i]


model.objective.expr = sum(model.above[i] + model.below[i] for i in model.readings)
result = fw.solve(model)

met = int((result.residuals["residual"].abs() < 1e-6).sum())
source = result.voltages.iloc[0]
print(f"{met} of {len(result.residuals)} readings are met exactly")
print(f"the source has {source['v_volt']:.2f} ± {source['v_sigma_volt']:.2f} V")
