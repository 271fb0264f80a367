"""Generalised least squares, rᵀ R⁻¹ r: voltmeters of one make share most of their error.

Averaging many of them then gains little, and the sigmas say so.
"""

import numpy as np

import fourwire as fw

network, readings = fw.read_network("four-bus"), fw.read_readings("four-bus:synthetic")
is_voltage = (readings.table["kind"] == "v").to_numpy()
correlations = 0.6 * np.outer(is_voltage, is_voltage)
np.fill_diagonal(correlations, 1)
weights = np.linalg.inv(correlations)


def generalised(model):
    r = [model.weight[i] * model.residual[i] for i in model.readings]
    pairs = zip(*np.nonzero(np.abs(weights) > 1e-12), strict=True)
    model.objective.expr = sum(float(weights[i, j]) * r[i] * r[j] for i, j in pairs)


independent = fw.estimate(network, readings)
correlated = fw.estimate(network, readings, extend=generalised)
for name, result in (("independent errors", independent), ("correlated errors", correlated)):
    source = result.voltages.iloc[0]
    print(f"{name}: the source has {source['v_volt']:.2f} ± {source['v_sigma_volt']:.2f} V")
