"""Real telemetry held against the network: held-out meters, phase labels and taps."""
