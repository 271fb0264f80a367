"""Series and fleets of feeders too large for memory, from files to files."""
