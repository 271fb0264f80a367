"""Pseudo-measurements: stand-ins for the readings of unmetered loads (Groß et al., section V)."""
