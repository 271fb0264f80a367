"""OpenDSS circuits, parsed by the OpenDSS engine in a process of its own."""
