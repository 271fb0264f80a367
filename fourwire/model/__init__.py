"""The Pyomo formulation, and nothing else."""
