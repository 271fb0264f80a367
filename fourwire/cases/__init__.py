"""Bundled and generated grids."""
