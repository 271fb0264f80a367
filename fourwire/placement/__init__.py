"""Meter placement: which meters to install or rewire, and what each one buys."""
