"""The Pyomo model compiled for IPOPT, and the independent Newton solvers."""
