"""The case studies of the three papers."""
