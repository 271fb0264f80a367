"""The figures of Ahmed et al. 2022, IEEE Transactions on Power Systems 37(5), section V."""

METHODS = ("wls", "synthetic", "deweight")  # from worst to best, by the paper's average errors
QUANTITIES = ("phase_magnitude_pu", "neutral_magnitude_pu", "phase_angle_deg", "neutral_angle_deg")

# Tables IV and V: the maximum and the average absolute error of each of `QUANTITIES`.
_ERRORS = {
    "typical": {
        "wls": ((0.0322, 0.0019), (0.0443, 0.0026), (179.81, 36.43), (179.998, 72.06)),
        "synthetic": ((0.0302, 0.0018), (0.0594, 0.0025), (25.05, 3.05), (179.997, 50.33)),
        "deweight": ((0.0177, 0.0013), (0.0442, 0.0024), (0.94, 0.13), (179.761, 49.67)),
    },
    "scaled": {
        "wls": ((0.0709, 0.0054), (0.0805, 0.0057), (176.82, 28.74), (179.997, 64.38)),
        "synthetic": ((0.0601, 0.0048), (0.0823, 0.0055), (17.20, 2.12), (179.991, 48.24)),
        "deweight": ((0.0450, 0.0028), (0.0788, 0.0050), (1.91, 0.37), (179.853, 45.26)),
    },
}
ERRORS = {
    scenario: {
        method: {
            quantity: {"max": largest, "mean": mean}
            for quantity, (largest, mean) in zip(QUANTITIES, pairs, strict=True)
        }
        for method, pairs in methods.items()
    }
    for scenario, methods in _ERRORS.items()
}

TRACED = {"typical": ("75", "c"), "scaled": ("37", "c")}  # Fig. 8 and 11
LOAD_SCALE = {"a": 3.5, "b": 4.5, "c": 2.0}  # eq. 21
DELAYS_S = {"min": 21.0, "mean": 45.56, "max": 141.0}

# Tables II and III, in kW and V, with consumption positive: the paper gives injections.
TAMPERED_BUS, TAMPERED_PHASE, HEAD_PHASE, FACTOR = "37", "a", "c", 20.0
GROSS_READINGS = ("customer_p_kw", "head_p_kw", "customer_v_volt")
GROSS_TYPES = ("leverage", "leverage", "outlier")
GROSS_ACTUAL = {"standard": (19.467, 22.96, 223.566), "synthetic": (19.467, -8.437, 223.566)}
GROSS_ESTIMATES = {
    "wls": (7.75, 450.2, 213.15),
    "synthetic": (7.31, -156.16, 226.24),
    "ps": (20.58, 25.06, 221.63),
}
