"""Power flow, meters and noise, PLC delays and load profiles."""
