"""A cable's length, with its error bar, from a day of hourly snapshots in one joint model."""

import fourwire as fw

true_network = fw.read_network("four-bus")
plan = fw.default_plan(true_network, synthetic=True)
readings = fw.simulate(true_network, plan, seed=1, snapshots=24, step_s=3600).readings

# The records have the cable 25% shorter than it is.
tables = fw.network_tables(true_network)
lines = tables["lines"]
lines.loc[lines["line"] == "L2-3", ["r_ohm", "x_ohm", "rn_ohm", "xn_ohm"]] *= 0.75

model = fw.build_model(tables, readings, joint=True)
model.impedance_scale["L2-3"].unfix()
result = fw.solve(model)

scale, sigma = result.variables.loc[0, ["value", "sigma"]]
print(f"the cable is {scale:.3f} ± {sigma:.3f} times its recorded length (truly {1 / 0.75:.3f})")
