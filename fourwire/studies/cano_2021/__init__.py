"""The two case studies of Cano et al. 2021."""
