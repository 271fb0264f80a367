"""Readings held against the network, to find what is wrong with either."""
