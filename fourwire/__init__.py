"""State estimation for unbalanced four-wire distribution grids."""
