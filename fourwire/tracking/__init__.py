"""Estimates from a stream of readings that are taken one after another."""
