"""The solver `newton`, and the equations that `current-based` shares with it."""
