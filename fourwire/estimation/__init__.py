"""What users call: estimates, series, robust criteria, tracking and placement."""
