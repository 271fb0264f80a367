"""Estimates that resist wrong readings, and the tests that find those readings."""
