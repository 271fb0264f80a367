"""Power flow, meters and noise, PLC delays, load profiles and pseudo-measurements."""
