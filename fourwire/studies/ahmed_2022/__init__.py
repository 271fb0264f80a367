"""The case study of Ahmed et al. 2022, and our filter beside it."""
