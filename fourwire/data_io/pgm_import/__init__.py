"""power-grid-model's input data."""
