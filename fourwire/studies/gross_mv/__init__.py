"""The case study of Groß et al., on a generated 20 kV feeder."""
