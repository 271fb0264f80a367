"""A new kind of reading: a phasor measurement unit gives the angles that ordinary meters lack."""

import fourwire as fw

network, readings = fw.read_network("four-bus"), fw.read_readings("four-bus:standard")
ANGLES_DEG = {"b": -122.49, "c": 119.87}  # at bus 2, from the source's phase a
SIGMA_DEG = 0.05


def phasor_unit(model):
    for phase, angle in ANGLES_DEG.items():
        measured = model.angle_deg["2", phase]
        fw.add_reading(model, measured, value=angle, sigma=SIGMA_DEG, name=f"PMU {phase}")


plain, with_unit = (
    fw.estimate(network, readings),
    fw.estimate(network, readings, extend=phasor_unit),
)
for name, result in (("ordinary meters", plain), ("with the unit", with_unit)):
    node = result.voltages.set_index(["bus", "phase"]).loc["4", "b"]
    print(f"{name}: bus 4, phase b is at {node['angle_deg']:.2f}° ± {node['angle_sigma_deg']:.2f}°")
