"""A bound from an inverter's rating: its apparent power cannot pass 5 kVA, whatever is read."""

import pandas as pd
import pyomo.environ as pyo

import fourwire as fw

tables = fw.network_tables(fw.read_network("four-bus"))
inverter = pd.DataFrame([{"load": "pv", "bus": "4", "phase": "a", "p_kw": -5.0, "q_kvar": 0.0}])
network = fw.read_network(tables | {"loads": pd.concat([tables["loads"], inverter])})

# Its active power is only a rough forecast, and one that is too high.
readings = fw.simulate(network, fw.default_plan(network, synthetic=True), seed=1).readings.table
of_inverter = readings["element"] == "pv"
readings.loc[of_inverter & (readings["kind"] == "p"), ["value", "sigma"]] = [-5.6, 0.1]


def rating(model):
    apparent_squared = model.p_kw["pv", "a"] ** 2 + model.q_kvar["pv", "a"] ** 2
    model.rating = pyo.Constraint(expr=apparent_squared <= 5.0**2)


plain, bounded = fw.estimate(network, readings), fw.estimate(network, readings, extend=rating)
for name, result in (("without the rating", plain), ("with it", bounded)):
    print(f"{name}: {result.loads.set_index('load').loc['pv', 'p_kw']:.3f} kW")
print(bounded.constraints)
