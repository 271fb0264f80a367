"""Another loss function: Cauchy's, which all but ignores a reading that is far off."""

import pyomo.environ as pyo

import fourwire as fw

network = fw.read_network("four-bus")
readings = fw.read_readings("four-bus:synthetic").table.reset_index(drop=True)
clean = fw.estimate(network, readings)
readings.loc[0, "value"] += 12  # volts
SCALE = 3.0  # in standard deviations


def cauchy(model):
    for i in model.readings:
        model.loss[i] = SCALE**2 * pyo.log(1 + (model.residual[i] / SCALE) ** 2)


squares, softened = fw.estimate(network, readings), fw.estimate(network, readings, extend=cauchy)
errors = {}
for name, result in (("squares", squares), ("Cauchy", softened)):
    errors[name] = (result.voltages["v_volt"] - clean.voltages["v_volt"]).abs().max()
    print(f"{name}: the bad reading moves a voltage by up to {errors[name]:.2f} V")
