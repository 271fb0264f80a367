"""Networks, readings and states: validated, immutable and in SI units."""
