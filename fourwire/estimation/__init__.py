"""From readings to a result: `estimate`, `build_model`, `solve`, and bad data."""
