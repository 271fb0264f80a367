"""Each thing that may be wrong: how it is mended, how it shows, and how it is reported."""
