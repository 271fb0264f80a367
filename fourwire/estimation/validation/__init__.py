"""Estimates judged against meters that they were not shown."""
