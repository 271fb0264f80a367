"""Bundled grids, and the papers' studies on them."""
