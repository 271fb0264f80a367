"""Files to and from the types in `fourwire.grid`."""
