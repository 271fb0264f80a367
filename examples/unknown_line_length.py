"""Replacing a law by your own: here Ohm's, on a cable that is longer than the records have it.

For a length alone, `model.impedance_scale` does the same; see cable_length.py.
"""

import pyomo.environ as pyo

import fourwire as fw

true_network = fw.read_network("four-bus")
plan = fw.default_plan(true_network, synthetic=True)
readings = fw.simulate(true_network, plan, seed=1).readings

tables = fw.network_tables(true_network)
lines = tables["lines"]
lines.loc[lines["line"] == "L2-3", ["r_ohm", "x_ohm", "rn_ohm", "xn_ohm"]] *= 0.75
model = fw.build_model(fw.read_network(tables), readings)
recorded = fw.solve(model)

model.stretch = pyo.Var(initialize=1.0, bounds=(0.2, 5))
model.branch_law["L2-3", :, :].deactivate()


@model.Constraint(["a", "b", "c", "n"], ["re", "im"])
def stretched_law(model, conductor, part):
    row = ("L2-3", conductor, part)
    return model.voltage_drop[row] == model.stretch * model.impedance_drop[row]


fitted = fw.solve(model)
print(f"objective as recorded: {recorded.snapshots['objective'][0]:.1f}")
print(f"with the length free:  {fitted.snapshots['objective'][0]:.1f}")
print(f"the cable is {model.stretch.value:.3f} times its recorded length (truly {1 / 0.75:.3f})")
